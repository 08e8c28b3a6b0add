"""Primal-dual interior-point steps (Mehrotra 1992), which find the active set in a count that barely grows with `n`."""

from collections.abc import Iterator

import numpy as np

from secant._box.quadratic import Quadratic
from secant._input.bounds import Box
from secant._types import Array

_MOST_STEPS, _RTOL = 60, 1e-3
#: A step stops this share of the way to the boundary.
_NEARLY = 0.995
#: The steps end once this share of the bounds, or fewer, have changed between active and inactive twice running.
_SETTLED = 2e-4


def _longest(values: Array, changes: Array) -> float:
    return 1 / max(float((-changes / values).max(initial=0)), 1)


def interior_steps(quadratic: Quadratic, box: Box, x: Array, g: Array, length: float) -> Iterator[Array]:
    """Yields each point, with the variables that seem active on their bounds. `length` is the size of a likely move."""
    lower, upper = box
    free, n = lower < upper, len(x)
    # Each finite bound has a gap, `sign · (x[at] - edge)`, and a force.
    below, above = (np.flatnonzero(free & np.isfinite(side)) for side in box)
    at, edge = np.r_[below, above], np.r_[lower[below], upper[above]]
    sign = np.repeat([1.0, -1.0], [len(below), len(above)])
    if not len(at):
        return
    margin = np.minimum(length, (upper - lower) / 4)
    x = np.clip(x, lower + margin, upper - margin)
    gap = np.maximum(sign * (x[at] - edge), margin[at])
    force = length * np.sqrt(np.mean(g[free] ** 2)) / gap
    active, calm = np.zeros(len(at), bool), 0
    for _ in range(_MOST_STEPS):
        g, shift, mean = quadratic.times(x) + quadratic.c, np.bincount(at, force / gap, n), gap @ force / len(at)
        move = quadratic.solve(free, shift, -g, (_RTOL, 0))
        opening = sign * move[at]
        change = -force - force / gap * opening
        reached = (gap + _longest(gap, opening) * opening) @ (force + _longest(force, change) * change) / len(at)
        target = (mean * (reached / mean) ** 3 - opening * change) / gap
        rest = np.bincount(at, sign * target, n)
        move += quadratic.solve(free, shift, rest, (_RTOL, 0))
        opening = sign * move[at]
        change = target - force - force / gap * opening
        primal, dual = _NEARLY * _longest(gap, opening), _NEARLY * _longest(force, change)
        if not np.isfinite(primal * dual * move).all():
            return
        # Of a gap and its force, the one that falls faster is on its way to 0 (Tapia 1980).
        before, active = active, opening / gap < change / force
        x, gap, force = x + primal * move, gap + primal * opening, force + dual * change
        point = box.clip(x)
        point[at[active]] = edge[active]
        yield point
        calm = calm + 1 if np.count_nonzero(before != active) <= _SETTLED * len(at) else 0
        if calm == 2:
            return
