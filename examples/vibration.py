"""The lowest vibration modes of a bar, clamped and free, with `eigsh` and `lobpcg`. `vibration.py FILE` draws them."""

import sys

import numpy as np
import secant
import skfem
from scipy.sparse.linalg import eigsh, lobpcg
from skfem.helpers import dot
from skfem.models.elasticity import linear_elasticity


def bar(cells):
    """Its mesh, stiffness and mass."""
    mesh = skfem.MeshHex.init_tensor(*map(np.linspace, (0, 0, 0), (6, 1.4, 1), np.multiply(cells, (6, 1, 1)) + 1))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex1()), intorder=2)
    return mesh, linear_elasticity(1, 1).assemble(basis), skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(basis)


def by_factor(K, M, count):
    """Shift and invert. The shift is below 0, so that a free body's singular `K` has a factor too."""
    shift = -1e-6 * K.diagonal().mean() / M.diagonal().mean()
    return eigsh(K, count, M, sigma=shift, OPinv=secant.factor(K - shift * M))


def by_multigrid(K, M, count, points):
    """For a body whose factor would be too large."""
    start, cycle = np.random.default_rng(0).normal(size=(K.shape[0], count)), secant.preconditioners.Multigrid()
    return lobpcg(K, start, M, cycle.build(K + 1e-2 * M, points), largest=False, tol=1e-5, maxiter=200)


if __name__ == "__main__":
    mesh, K, M = bar(6)
    held = np.repeat(mesh.p[0] > 0, 3)
    clamped, free = by_factor(K[held][:, held], M[held][:, held], 3), by_factor(K, M, 9)
    print("clamped, the squared frequencies are", clamped[0].round(5))
    print("free, six rigid motions come first:", free[0].round(5))
    print(f"lobpcg agrees to {abs(by_multigrid(K, M, 9, mesh.p.T)[0] - free[0]).max():.0e}")

    if sys.argv[1:]:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(9, 3.4), layout="constrained")
        shapes = np.zeros((6, K.shape[0]))
        shapes[:3, held], shapes[3:] = clamped[1].T, free[1].T[6:]
        for k, shape in enumerate(shapes.reshape(6, -1, 3)):
            ax, size = figure.add_subplot(2, 3, k + 1, projection="3d"), np.linalg.norm(shape, axis=1)
            ax.scatter(*mesh.p + 0.7 * shape.T / size.max(), c=size, s=9, depthshade=False, clip_on=False)
            ax.set(title=f"{'clamped' if k < 3 else 'free'}, mode {k % 3 + 1}", ylim=(-0.8, 2.2), zlim=(-1, 2))
            ax.set_box_aspect((6, 3, 3), zoom=1.55)
            ax.set_axis_off()
        figure.savefig(sys.argv[1], dpi=90)
