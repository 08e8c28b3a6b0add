"""Poisson's equation on a cube, where no rank ever holds more than its own slab of the matrix.

Run it as: mpiexec -n 2 python examples/mpi_poisson.py [points along a side]
"""

import sys

import numpy as np
import scipy.sparse as sp
import secant
from mpi4py import MPI

comm, side = MPI.COMM_WORLD, int(sys.argv[1]) if len(sys.argv) > 1 else 60
n = side**3
mine = np.arange(n * comm.rank // comm.size, n * (comm.rank + 1) // comm.size)
place = np.unravel_index(mine, (side,) * 3)

rows, columns, values = [np.arange(len(mine))], [mine], [np.full(len(mine), 6.0)]
for coordinate, stride in zip(place, (side**2, side, 1), strict=True):
    for move in (-1, 1):
        (inside,) = np.nonzero((coordinate + move >= 0) & (coordinate + move < side))
        rows.append(inside)
        columns.append(mine[inside] + move * stride)
        values.append(np.full(len(inside), -1.0))
A = sp.csr_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), shape=(len(mine), n))

# With b = A·1, the answer is all ones.
result = secant.mpi.solve(A, A.sum(axis=1), comm=comm)
error = comm.allreduce(abs(result.x - 1).max(initial=0), MPI.MAX)
assert result.converged
assert error < 1e-5
if comm.rank == 0:
    print(
        f"{n:,} unknowns on {comm.size} ranks: {result.iterations} iterations, "
        f"{result.seconds:.2f} s, error {error:.1e}"
    )
