"""Small problems of the kinds that multigrid and the factor meet."""

import functools

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.ndimage import gaussian_filter
from secant import gallery
from skfem.models import laplace
from skfem.models.elasticity import linear_elasticity
from support import laplacian


def diffusion(conductivity, stretch=(1, 1, 1)):
    """With no flow across the boundary, so it is singular."""
    at, k, edges = np.arange(conductivity.size).reshape(conductivity.shape), conductivity.ravel(), []
    for axis in range(at.ndim):
        i, j = np.delete(at, -1, axis).ravel(), np.delete(at, 0, axis).ravel()
        edges.append((i, j, stretch[axis] * 2 / (1 / k[i] + 1 / k[j])))
    return laplacian(*map(np.concatenate, zip(*edges, strict=True)))


def smooth_noise(shape, seed=0):
    field = gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.5)
    return field / field.std()


def network(size, links):
    rng, late = np.random.default_rng(0), np.repeat(np.arange(1, size), links)
    return laplacian(late, (late * rng.random(len(late)) ** 3).astype(int), 10 ** rng.uniform(-2, 2, len(late)))


@functools.cache
def solid(dimension=3, cells=6, *, clamped=True):
    """The stiffness matrix of a bar, and its nodes."""
    axes = [np.linspace(0, 4, 4 * cells + 1), *[np.linspace(0, 1, cells + 1)] * (dimension - 1)]
    mesh = (skfem.MeshTet if dimension == 3 else skfem.MeshQuad).init_tensor(*axes)
    A = sp.csr_array(linear_elasticity(1, 1).assemble(skfem.Basis(mesh, skfem.ElementVector(mesh.elem()))))
    is_free = mesh.p[0] > (0 if clamped else -1)
    return A[np.repeat(is_free, dimension)][:, np.repeat(is_free, dimension)], mesh.p.T[is_free]


def quadratic_elements():
    basis = skfem.Basis(skfem.MeshTet.init_ball(3), skfem.ElementTetP2())
    return sp.csr_array(laplace.assemble(basis))[1:, 1:]


def rescaled(A, scaling):
    return sp.csr_array(sp.diags_array(scaling) @ A @ sp.diags_array(scaling))


SCALAR = {
    "grid": lambda: gallery.grid((30, 30, 30)),
    "plane": lambda: gallery.grid((150, 150)),
    "line": lambda: gallery.grid((3000,)),
    "shuffled": lambda: gallery.shuffled(gallery.grid((42, 42, 42)), 10**6),
    "contrast": lambda: diffusion(10 ** (1.5 * smooth_noise((28, 28, 28))))[1:, 1:],
    "two phases": lambda: diffusion(np.where(smooth_noise((150, 150)) > 0.3, 1, 1e-6))[150:, 150:],
    "anisotropy": lambda: diffusion(np.ones((28, 28, 28)), (1, 1e-2, 1e-4))[1:, 1:],
    "quadratic": quadratic_elements,
    "neumann": lambda: diffusion(np.ones((25, 25, 25))),
    "parts": lambda: sp.block_diag([diffusion(np.ones((k, k))) for k in range(2, 40)] + [[[0.0]]] * 9, "csr"),
    "tree": lambda: network(20_000, 1),
    "hubs": lambda: network(20_000, 4),
    "rescaled": lambda: rescaled(gallery.grid((120, 120)), 10 ** np.random.default_rng(0).uniform(-2, 2, 14_400)),
    "dominant": lambda: gallery.grid((100, 100)) + 100 * sp.eye_array(10_000),
}


def consistent(A, seed=0):
    return A @ np.random.default_rng(seed).normal(size=A.shape[0])
