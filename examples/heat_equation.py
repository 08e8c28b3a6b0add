"""Implicit time-stepping with scikit-fem: heat flows through a plate whose conductivity rises with temperature.

Every step has a new matrix, close to the last one. Needs scikit-fem.
"""

import numpy as np
import secant
import skfem
from skfem.helpers import dot, grad
from skfem.models.poisson import mass

basis = skfem.Basis(skfem.MeshTri().refined(7), skfem.ElementTriP1())
inside = basis.complement_dofs(basis.get_dofs())
capacity, dt = mass.assemble(basis), 2e-3


@skfem.BilinearForm
def conduction(u, v, w):
    return (1 + w["temperature"] / 2) * dot(grad(u), grad(v))


temperature = np.prod(np.sin(np.pi * basis.doflocs), axis=0)
solver = secant.Solver()
print("step  iterations  M          seconds  alone")
for step in range(12):
    matrix = capacity + dt * conduction.assemble(basis, temperature=temperature)
    A, b = skfem.condense(matrix, capacity @ temperature, I=inside, expand=False)
    result, alone = solver.solve(A, b), secant.solve(A, b)
    assert result.converged
    assert np.allclose(result.x, alone.x, atol=1e-6)
    temperature[inside] = result.x
    print(f"{step:4}  {result.iterations:10}  {result.preconditioner:9}  {result.seconds:7.3f}  {alone.seconds:5.3f}")
print(f"the centre has cooled from 1 to {temperature.max():.3f}")
