"""topology.py [PICTURE.png]: the stiffest cantilever for its weight, by the method of optimality criteria.

Each design takes a solve with a new stiffness matrix, and `secant.Solver` carries what it can from one to the next.
"""

import itertools
import sys

import numpy as np
import scipy.ndimage
import scipy.sparse as sp
import secant


def element_stiffness(dimension, poisson=0.3):
    """Of a unit square or cube with Young's modulus 1, by Gauss's rule."""
    mu, lam = 1 / (2 + 2 * poisson), poisson / (1 + poisson) / (1 - (dimension - 1) * poisson)
    corners, unit = np.array(list(itertools.product([0, 1], repeat=dimension))), np.eye(dimension)
    stiffness = 0
    for point in 0.5 + (2 * corners - 1) / 12**0.5:
        hats = np.where(corners, point, 1 - point)
        slopes = (2 * corners - 1) * hats.prod(axis=1, keepdims=True) / hats
        G = np.einsum("ai,bj->aibj", slopes, slopes) / len(corners)
        stiffness += lam * G + mu * G.swapaxes(1, 3) + mu * np.einsum("akbk,ij->aibj", G, unit)
    return stiffness.reshape(corners.size, -1), corners


def optimise(cells, solve, steps, volume=0.4):
    """The densities after some steps. `solve(K, f, nodes)` returns the displacements."""
    dimension, shape = len(cells), np.add(cells, 1)
    element, corners = element_stiffness(dimension)
    at = np.indices(cells).reshape(dimension, -1, 1) + corners.T[:, None]
    # The nodes at x = 0 are clamped, and get negative numbers.
    nodes = np.ravel_multi_index(tuple(at), shape) - shape[1:].prod()
    unknowns = (dimension * nodes[:, :, None] + np.arange(dimension)).reshape(len(nodes), -1)
    rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :])
    is_free = (rows >= 0) & (columns >= 0)
    points = np.indices(shape).reshape(dimension, -1).T[shape[1:].prod() :]
    load = np.zeros(points.shape)
    load[(points[:, 0] == cells[0]) & (points[:, 1] == cells[1] // 2), 1] = -1
    density, places = np.full(len(nodes), volume), (rows[is_free].astype(np.int32), columns[is_free].astype(np.int32))
    for _ in range(steps):
        stiffness = sp.csr_array((((1e-6 + density**3)[:, None, None] * element)[is_free], places))
        moves = np.where(unknowns >= 0, solve(stiffness, load.ravel(), points)[unknowns], 0)
        gain = density**3 * np.einsum("ea,ab,eb->e", moves, element, moves)
        gain = scipy.ndimage.gaussian_filter(gain.reshape(cells), 1).ravel().clip(0) / density
        low, high = 1e-12, 1e12
        while high > 1.001 * low:
            price = (low * high) ** 0.5
            new = np.clip(density * np.sqrt(gain / price), (density - 0.2).clip(1e-3), (density + 0.2).clip(max=1))
            low, high = (price, high) if new.mean() > volume else (low, price)
        density = new
    return density.reshape(cells)


if __name__ == "__main__":
    solver = secant.Solver(rtol=1e-6)
    design = optimise((120, 54), lambda K, f, nodes: solver.solve(K, f, coordinates=nodes).x, 40)
    print(f"{(design > 0.9).mean():.0%} of the cells are solid, and {(design < 0.1).mean():.0%} are empty")
    if sys.argv[1:]:
        import matplotlib.image

        matplotlib.image.imsave(sys.argv[1], np.kron(design.T, np.ones((5, 5))), cmap="gray_r", origin="lower")
