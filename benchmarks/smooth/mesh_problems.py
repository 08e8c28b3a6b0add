"""Energies on meshes in two and three dimensions, on which the sparse `B₀` was not tuned.

Each function returns `fun, x0`, as those of `smooth_problems.py` do, and `fun.pattern()` is the Hessian's.
"""

import itertools
import math
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.spatial

from benchmarks.smooth.smooth_problems import Problem, coupled


def lattice(*shape: int) -> tuple[Any, Any]:
    """The points of a grid with unit spacing, and the simplices that fill its cells."""
    numbers = np.arange(math.prod(shape)).reshape(shape)
    corners, strides = numbers[(slice(-1),) * len(shape)].ravel(), np.array(numbers.strides) // numbers.itemsize
    paths = [np.cumsum([0, *order]) for order in itertools.permutations(strides)]
    return np.argwhere(numbers >= 0).astype(float), np.concatenate([corners[:, None] + path for path in paths])


def scattered(*shape: int) -> tuple[Any, Any]:
    """The inner points of such a grid are shaken, numbered at random, and joined by Delaunay's rule."""
    rng, points = np.random.default_rng(0), lattice(*shape)[0]
    is_inner = (points > 0) & (points < np.array(shape) - 1)
    points = rng.permutation(points + is_inner * rng.uniform(-0.3, 0.3, points.shape))
    cells = scipy.spatial.Delaunay(points).simplices
    return points, cells[abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) > 1e-3]


def gradients(points: Any, cells: Any, is_free: Any) -> tuple[Any, Any, Any]:
    """For linear elements: the matrix of their gradients, their volumes, and which free nodes each one has."""
    (count, corners), edges = cells.shape, points[cells[:, 1:]] - points[cells[:, :1]]
    inverse = np.linalg.inv(edges)
    slopes = np.concatenate([-inverse.sum(axis=2, keepdims=True), inverse], axis=2)
    rows, columns = np.arange(count * (corners - 1)).repeat(corners), cells.repeat(corners - 1, axis=0).ravel()
    nodes = sp.csr_array((np.ones(cells.size), (np.arange(count).repeat(corners), cells.ravel())))
    volumes = abs(np.linalg.det(edges)) / math.factorial(corners - 1)
    return sp.csr_array((slopes.ravel(), (rows, columns)))[:, is_free], volumes, nodes[:, is_free]


def on_surface(points: Any) -> Any:
    return ((points == 0) | (points == points.max(axis=0))).any(axis=1)


def glacier(side: int = 220) -> Problem:
    """Ice flows along a square channel by Glen's law, on unstructured triangles."""
    points, cells = scattered(side, side)
    G, volumes, nodes = gradients(points / side, cells, ~on_surface(points))
    load = nodes.T @ volumes / 3

    def fun(u: Any) -> tuple[float, Any]:
        slope = (G @ u).reshape(-1, 2)
        square = 1e-5 + np.einsum("ij,ij->i", slope, slope)
        viscosity = volumes / np.cbrt(square)
        return 0.75 * viscosity @ square - load @ u, G.T @ (slope * viscosity[:, None]).ravel() - load

    return coupled(fun, nodes), np.zeros(G.shape[1])


def magnet(side: int = 30) -> Problem:
    """The potential around a core of iron that saturates, on unstructured tetrahedra."""
    points, cells = scattered(side, side, side)
    G, volumes, nodes = gradients(points / side, cells, ~on_surface(points))
    x, y, z = points[cells].mean(axis=1).T / side - 0.5
    iron = 500 * volumes * ((abs(x) < 0.35) & (np.hypot(y, z) < 0.15))
    load = nodes.T @ (volumes * 300 * x * np.exp(-20 * (y**2 + z**2)))

    def fun(u: Any) -> tuple[float, Any]:
        field = (G @ u).reshape(-1, 3)
        square = np.einsum("ij,ij->i", field, field)
        root = np.sqrt(1 + square)
        flux = field * (volumes + iron / root)[:, None]
        return volumes @ square / 2 + iron @ root - load @ u, G.T @ flux.ravel() - load

    return coupled(fun, nodes), np.zeros(G.shape[1])


def _solid(shape: tuple[int, ...], weight: float, lame: float) -> Problem:
    """A cantilever of Saint Venant and Kirchhoff's material bends under its weight."""
    (points, cells), d = lattice(*shape), len(shape)
    G, volumes, nodes = gradients(points, cells, points[:, 0] > 0)
    load = np.outer(nodes.T @ volumes / (d + 1), -weight * np.eye(d)[-1]).ravel()

    def fun(u: Any) -> tuple[float, Any]:
        F = (G @ u.reshape(-1, d)).reshape(-1, d, d)
        strain = (F + F.transpose(0, 2, 1) + F @ F.transpose(0, 2, 1)) / 2
        stress = (2 * strain + lame * np.einsum("kii->k", strain)[:, None, None] * np.eye(d)) * volumes[:, None, None]
        force = G.T @ (stress + stress @ F).reshape(-1, d)
        return (stress * strain).sum() / 2 - load @ u, force.ravel() - load

    return coupled(fun, nodes, d), np.zeros(len(load))


def strip(length: int = 240, height: int = 40) -> Problem:
    """A rubber strip in plane strain."""
    return _solid((length, height), 1e-5, 10)


def bar(length: int = 48, side: int = 10) -> Problem:
    """A bar in three dimensions."""
    return _solid((length, side, side), 4e-5, 2)


def _differences(*shape: int) -> Any:
    """Those between the neighbours of a grid, with 0 around it."""

    def along(axis: int) -> Any:
        step = sp.eye_array(shape[axis] + 1, shape[axis]) - sp.eye_array(shape[axis] + 1, shape[axis], k=-1)
        return sp.kron(sp.kron(sp.eye_array(math.prod(shape[:axis])), step), sp.eye_array(math.prod(shape[axis + 1 :])))

    return sp.vstack([along(axis) for axis in range(len(shape))], "csr")


def combustion(side: int = 250, heat: float = 6.0) -> Problem:
    """Bratu's problem of a solid fuel, near ignition."""
    D, source = _differences(side, side), heat / (side + 1) ** 2

    def fun(u: Any) -> tuple[float, Any]:
        slope, rate = D @ u, source * np.exp(u)
        return slope @ slope / 2 - rate.sum(), D.T @ slope - rate

    return coupled(fun, D), np.zeros(side**2)


def electrolyte(side: int = 48) -> Problem:
    """The Poisson-Boltzmann equation, for a charged molecule in salt water."""
    rng, D = np.random.default_rng(0), _differences(side, side, side)
    is_inside = np.linalg.norm(lattice(side, side, side)[0] / side - 0.5, axis=1) < 0.25
    permittivity, salt = np.where(abs(D) @ is_inside.astype(float) > 0, 2.0, 80.0), 0.05 * ~is_inside
    charge = is_inside * (rng.random(side**3) < 0.01) * rng.normal(50, 100, side**3)

    def fun(u: Any) -> tuple[float, Any]:
        slope, ions = D @ u, np.clip(u * ~is_inside, -50, 50)
        flux = permittivity * slope
        return flux @ slope / 2 + salt @ np.cosh(ions) - charge @ u, D.T @ flux + salt * np.sinh(ions) - charge

    return coupled(fun, D), np.zeros(side**3)


HELD_OUT = [glacier, strip, combustion, magnet, bar, electrolyte]
