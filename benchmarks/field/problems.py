"""Twelve large problems as users bring them. Each function gives `A`, `b`, and for a solid its nodes.

Where there is a `share`, it scales the number of unknowns.
"""

import subprocess
from pathlib import Path

import numpy as np
import scipy.ndimage
import scipy.sparse as sp


def laplacian(rows, columns, weights, n):
    W = sp.csr_array((weights, (rows, columns)), shape=(n, n))
    W = W + W.T
    return sp.csr_array(sp.diags_array(W.sum(axis=1)) - W)


def neighbours(mask):
    """For each axis, the pairs of adjacent cells inside the mask."""
    index = np.full(mask.shape, -1)
    index[mask] = np.arange(mask.sum())
    for axis in range(mask.ndim):
        along = np.moveaxis(index, axis, 0)
        i, j = along[:-1].ravel(), along[1:].ravel()
        yield i[(i >= 0) & (j >= 0)], j[(i >= 0) & (j >= 0)]


def finite_volumes(conductivity, mask=None, stretch=(1, 1, 1)):
    mask = np.ones(conductivity.shape, bool) if mask is None else mask
    k = conductivity[mask]
    parts = [(i, j, s * 2 / (1 / k[i] + 1 / k[j])) for (i, j), s in zip(neighbours(mask), stretch, strict=False)]
    return laplacian(*map(np.concatenate, zip(*parts, strict=True)), len(k))


def without(A, b, fixed):
    free = np.setdiff1d(np.arange(len(b)), fixed)
    return sp.csr_array(A)[free][:, free], b[free]


def balanced_load(A, seed):
    """A right-hand side in the range of a singular Laplacian."""
    b = np.random.default_rng(seed).normal(size=A.shape[0])
    _, part = sp.csgraph.connected_components(A)
    return b - (np.bincount(part, b) / np.bincount(part))[part]


def metis_graph(name):
    listing = subprocess.check_output(["dpkg", "-L", "libmetis-doc"], text=True).split()
    lines = Path(next(path for path in listing if path.endswith(name))).read_text().splitlines()
    n = int(lines[0].split()[0])
    edges = np.array(
        [(i, int(j) - 1) for i, line in enumerate(lines[1 : n + 1]) for j in line.split() if int(j) > i + 1]
    )
    A = laplacian(*edges.T, np.ones(len(edges)), n)
    return A, balanced_load(A, 1)


def smoothing(image, strength):
    """Edge-preserving smoothing by weighted least squares (Farbman et al. 2008)."""
    log = np.log(image + 1e-3).ravel()
    i, j = map(np.concatenate, zip(*neighbours(np.ones(image.shape, bool)), strict=True))
    L = laplacian(i, j, strength / (abs(log[i] - log[j]) ** 1.2 + 1e-4), image.size)
    return L + sp.eye_array(image.size), image.ravel()


def matting(image, trimap):
    import pymatting

    return pymatting.make_linear_system(pymatting.cf_laplacian(image), trimap)


def solid(mesh, element, is_clamped, poisson_ratio=0.3):
    """Linear elasticity under gravity. Three unknowns a node, one after another."""
    import skfem

    basis = skfem.Basis(mesh, element)
    mu, lam = 1 / (2 + 2 * poisson_ratio), poisson_ratio / (1 + poisson_ratio) / (1 - 2 * poisson_ratio)
    G = [
        [skfem.BilinearForm(lambda u, v, _, i=i, j=j: v.grad[i] * u.grad[j]).assemble(basis) for j in range(3)]
        for i in range(3)
    ]
    trace, unit = G[0][0] + G[1][1] + G[2][2], np.eye(3)
    A = sum(
        sp.kron(lam * G[i][j] + mu * G[j][i] + mu * (i == j) * trace, sp.csr_array(np.outer(unit[i], unit[j])), "csr")
        for i in range(3)
        for j in range(3)
    )
    b = np.kron(skfem.LinearForm(lambda v, _: v).assemble(basis), [0, -0.3, -1])
    clamped = is_clamped(basis.doflocs)
    return *without(210e9 * A, 7.7e4 * b, np.flatnonzero(np.repeat(clamped, 3))), basis.doflocs.T[~clamped]


def flange(size):
    """Tetrahedra of a pipe on a drilled plate, numbered as gmsh leaves them."""
    import gmsh
    import skfem

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    body, _ = occ.fuse([(3, occ.addBox(-2, -2, 0, 4, 4, 0.3))], [(3, occ.addCylinder(0, 0, 0, 0, 0, 5, 0.9))])
    holes = [occ.addCylinder(x, y, -1, 0, 0, 2, 0.25) for x in (-1.4, 1.4) for y in (-1.4, 1.4)]
    occ.cut(body, [(3, hole) for hole in [*holes, occ.addCylinder(0, 0, -1, 0, 0, 7, 0.6)]])
    occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.Algorithm3D", 10)
    gmsh.model.mesh.generate(3)
    tags, points, _ = gmsh.model.mesh.getNodes()
    cells = gmsh.model.mesh.getElementsByType(4)[1].reshape(-1, 4).astype(int) - 1
    gmsh.finalize()
    return skfem.MeshTet(points.reshape(-1, 3)[np.argsort(tags)].T.copy(), cells.T.copy())


def sides(share, *full):
    """Those of a box with this share of the cells."""
    return tuple(round(side * share ** (1 / len(full))) for side in full)


def poisson(share=1):
    import pyamg

    A = pyamg.gallery.poisson(sides(share, 100, 100, 100), format="csr")
    return A, np.ones(A.shape[0])


def reservoir(share=1):
    """Pressure between two wells, in flat cells whose permeability spans seven orders."""
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=sides(share, 60, 220, 70)), (2, 6, 0.7))
    A = finite_volumes(10 ** (1.2 * field / field.std()), stretch=(1, 4, 30))
    b = np.zeros(field.shape)
    b[0, 0] = 1
    return without(A, b.ravel(), np.arange(b.size).reshape(b.shape)[-1, -1])


def rotated():
    import pyamg

    stencil = pyamg.gallery.diffusion_stencil_2d(epsilon=1e-3, theta=np.pi / 8, type="FE")
    return pyamg.gallery.stencil_grid(stencil, (700, 700), format="csr"), np.ones(700**2)


def photo(share=1):
    import skimage

    image = skimage.color.rgb2gray(skimage.data.hubble_deep_field())
    return smoothing(image[tuple(map(slice, sides(share, *image.shape)))], 10)


def matte():
    import skimage

    image = skimage.data.astronaut() / 255
    radius = np.hypot(*(np.mgrid[:512, :512] - np.array([130, 225])[:, None, None]))
    return matting(image, np.where(radius < 40, 1, np.where(radius < 240, 0.5, 0)))


def heat(share=1):
    import skfem
    from skfem.models import laplace, unit_load

    basis = skfem.Basis(flange(0.07 / share**0.38), skfem.ElementTetP2())
    return without(laplace.assemble(basis), unit_load.assemble(basis), np.flatnonzero(basis.doflocs[2] < 1e-9))


def pipe(share=1):
    import skfem

    return solid(flange(0.06 / share**0.4), skfem.ElementTetP1(), lambda x: x[2] < 1e-9)


def beam(share=1):
    import skfem

    mesh = skfem.MeshHex.init_tensor(*map(np.linspace, (0, 0, 0), (10, 1, 1), sides(share, 161, 21, 21)))
    return solid(mesh, skfem.ElementHex1(), lambda x: x[0] < 1e-9)


def plate():
    """A clamped Kirchhoff plate on Morley elements: fourth order, so multigrid's assumptions fail."""
    import skfem
    from skfem.helpers import dd, ddot
    from skfem.models import unit_load

    basis = skfem.Basis(skfem.MeshTri.init_lshaped().refined(6), skfem.ElementTriMorley())
    A = skfem.BilinearForm(lambda u, v, _: ddot(dd(u), dd(v))).assemble(basis)
    return without(A, unit_load.assemble(basis), basis.get_dofs().all())


def dual():
    return metis_graph("mdual.graph")


def hubs(share=1):
    """A network with power-law degrees, long chains of leaves, and weights over four orders."""
    n, rng = round(400_000 * share), np.random.default_rng(0)
    late = np.concatenate([np.arange(1, n), rng.integers(1, n, n // 2)])
    A = laplacian(late, (late * rng.random(len(late)) ** 3).astype(int), 10 ** rng.uniform(-2, 2, len(late)), n)
    return A, balanced_load(A, 2)


def stepping():
    """One short implicit time step: easy, so that any set-up is a loss."""
    A, _ = poisson()
    return sp.eye_array(10**6) + 0.5 * A, np.random.default_rng(3).normal(size=10**6)


TITLES = {
    "poisson": "3-D grid",
    "stepping": "one easy time step",
    "reservoir": "flow at high contrast",
    "photo": "edge-aware smoothing",
    "rotated": "rotated anisotropy",
    "matte": "image matting",
    "heat": "quadratic tetrahedra",
    "pipe": "solid on tetrahedra",
    "beam": "solid on bricks",
    "plate": "fourth-order plate",
    "dual": "graph of a mesh",
    "hubs": "network with hubs",
}
