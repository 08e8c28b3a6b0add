"""A primal-dual interior-point method for an obstacle problem: min ½ xᵀH x - fᵀx with x ≥ 0.

Each Newton system is `H + diag(z/x)`. Its diagonal is changed in place, which `Solver` notices.
"""

import numpy as np
import secant

H = secant.gallery.grid((120, 120))
n = H.shape[0]
f = 0.01 * np.sin(np.linspace(0, 3 * np.pi, n))
x, z = np.ones(n), np.ones(n)
newton, solver = H.copy(), secant.Solver(rtol=1e-10)


def longest_step(v, dv):
    return min(1, 0.99 * np.min(-v[dv < 0] / dv[dv < 0], initial=np.inf))


print("      gap  iterations  M")
while (gap := x @ z / n) > 1e-10:
    newton.setdiag(H.diagonal() + z / x)
    result = solver.solve(newton, f - H @ x + 0.2 * gap / x)
    assert result.converged
    dx = result.x
    dz = (0.2 * gap - z * dx) / x - z
    step = min(longest_step(x, dx), longest_step(z, dz))
    x, z = x + step * dx, z + step * dz
    print(f"{gap:9.2e}  {result.iterations:10}  {result.preconditioner}")

assert np.linalg.norm(H @ x - f - z) < 1e-7
print(f"{np.mean(x < z):.0%} of the membrane rests on the obstacle")
