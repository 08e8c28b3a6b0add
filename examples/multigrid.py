"""Algebraic multigrid from pyamg as the preconditioner. Needs pyamg."""

import numpy as np
import pyamg
import secant

A = secant.gallery.grid((300, 300))
b = np.ones(A.shape[0])
result = secant.solve(A, b, M=pyamg.smoothed_aggregation_solver(A).aspreconditioner())
jacobi = secant.solve(A, b, M="jacobi")
assert result.converged
assert result.iterations < jacobi.iterations / 10
print(f"multigrid: {result.iterations} iterations; Jacobi: {jacobi.iterations}")
