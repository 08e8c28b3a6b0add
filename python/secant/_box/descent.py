"""Projected Newton steps (Bertsekas 1982). Where the active set is slow to settle, interior-point steps find it."""

import time
from collections.abc import Iterator
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import norm

from secant._box.interior import interior_steps
from secant._box.quadratic import Quadratic
from secant._input.bounds import Box
from secant._input.problem import Arguments
from secant._linear.options import Options
from secant._linear.result import Result, Status
from secant._linear.run import finished, run
from secant._types import Array

#: A Newton step frees only the variables next to free ones, so a start that these do not finish is far off.
_FIRST_STEPS = 3
_MOST_STEPS, _MOST_IDLE, _MOST_HALVINGS = 1000, 4, 40


class _Point(NamedTuple):
    x: Array
    g: Array
    #: The gradient's, without the entries that push against a bound.
    norm: float

    def rise_to(self, other: "_Point") -> float:
        return float((self.g + other.g) @ (other.x - self.x)) / 2


class _Descent:
    def __init__(self, quadratic: Quadratic, box: Box, options: Options) -> None:
        self.quadratic, self.box = quadratic, box
        self.origin = self.at(np.zeros(len(box.lower)))
        size = max(norm(quadratic.c), norm(self.origin.g - quadratic.c, check_finite=False))
        self.goal = max(float(options.rtol) * size, float(options.atol))
        self.is_indefinite = False

    def at(self, x: Array) -> _Point:
        (lower, upper), x = self.box, self.box.clip(x)
        g = self.quadratic.times(x) + self.quadratic.c
        is_held = ((x <= lower) & (g > 0)) | ((x >= upper) & (g < 0))
        return _Point(x, g, float(norm(np.where(is_held, 0, g), check_finite=False)))

    def _search(self, point: _Point, p: Array) -> _Point:
        """Along the projected path, for a sufficient decrease."""
        for halvings in range(_MOST_HALVINGS):
            trial = self.at(point.x + p / 2**halvings)
            slope, rise = point.g @ (trial.x - point.x), point.rise_to(trial)
            if rise <= min(0.01 * slope, 0) or not self.goal < trial.norm < np.inf:
                return trial
        return point

    def _newton(self, point: _Point) -> _Point:
        (x, g, _), (lower, upper), quadratic = point, self.box, self.quadratic
        # A variable is held if Jacobi's step would take it to a bound.
        jacobi = self.box.clip(x - g / quadratic.diagonal)
        free = (lower < jacobi) & (jacobi < upper)
        p = np.where(free, 0, jacobi - x)
        if free.any():
            p += quadratic.solve(free, 0 * x, -g - quadratic.times(p), (1e-4, self.goal / 4))
            self.is_indefinite = quadratic.latest is not None and quadratic.latest.status == "not_positive_definite"
        point = self._search(point, p)
        # A gradient step as well, which alone makes the method converge.
        return self._search(point, -point.g / quadratic.diagonal) if point.norm > self.goal else point

    def points(self, point: _Point) -> Iterator[_Point]:
        start = point
        for _ in range(_FIRST_STEPS):
            yield (point := self._newton(point))
        length = np.sqrt(np.mean((point.x - start.x) ** 2) + np.mean((start.g / self.quadratic.diagonal) ** 2))
        for x in interior_steps(self.quadratic, self.box, point.x, start.g, length):
            yield (point := self.at(x))
        idle = 0
        while idle < _MOST_IDLE:
            before, point = point, self._newton(point)
            yield point
            rounding = 1e-15 * abs(point.x) @ (abs(point.g) + abs(self.quadratic.c))
            idle = idle + 1 if before.rise_to(point) >= -rounding and not point.norm < before.norm / 2 else 0


def _ending(descent: _Descent, points: list[_Point], history: list[float], options: Options) -> tuple[Status, str]:
    """Keeps the latest point and the lowest in `points`."""
    steps = descent.points(points[0])
    while not history[-1] <= descent.goal:
        if not np.isfinite(history[-1]):
            return Status.NON_FINITE, "a product with H holds NaN or infinity, or the objective has no lower bound"
        if len(history) > (most := _MOST_STEPS if options.maxiter is None else options.maxiter):
            return Status.MAX_ITERATIONS, f"not converged after maxiter = {most} steps"
        if (point := next(steps, None)) is None:
            if descent.is_indefinite:
                return Status.NOT_POSITIVE_DEFINITE, "H is not positive definite on the free variables"
            return Status.PRECISION_LIMIT, "rounding errors keep the projected gradient from falling. Loosen rtol"
        latest, lowest = points
        history.append(point.norm)
        points[:] = point, point if point.norm <= descent.goal or lowest.rise_to(point) <= 0 else lowest
        if options.callback is not None:
            shown: Any = SimpleNamespace(iteration=len(history) - 1, x=point.x.copy(), gradient=point.g.copy())
            shown.direction, shown.step_size, shown.residual_norm = point.x - latest.x, 1.0, point.norm
            try:
                options.callback(shown)
            except StopIteration:
                return Status.STOPPED, "the callback ended the run"
    return Status.CONVERGED, "converged: the projected gradient meets the tolerance"


def solve_in_box(checked: Arguments, box: Box, options: Options, start: float) -> Result:
    """`checked.b` is `-c`."""
    if checked.digits is not None or checked.dtype.kind == "c" or checked.b.ndim != 1:
        raise ValueError("with bounds, solve_qp takes one real vector c, in floating point")
    inner = replace(options, maxiter=None, callback=None, progress=False)
    # The engine checks H, as for any solve.
    run(checked._replace(x0=None), replace(inner, rule="cg", step=None, M=None, maxiter=0), start)
    quadratic = Quadratic(checked.A, -checked.b.astype(float), inner)

    def solve() -> tuple[Result, BaseException | None]:
        descent = _Descent(quadratic, box, options)
        first = descent.origin if checked.x0 is None else descent.at(checked.x0.astype(float))
        points, history, interrupt = [first, first], [first.norm], None
        try:
            with np.errstate(all="ignore"):
                status, message = _ending(descent, points, history, options)
        except KeyboardInterrupt as error:
            status, message, interrupt = Status.STOPPED, "interrupted", error
        best, latest = points[1], quadratic.latest
        rule, M, layout = (latest.rule, latest.preconditioner, latest.layout) if latest else ("none", "none", "")
        counts = len(history) - 1, quadratic.products
        seconds = time.perf_counter() - start
        return Result(
            best.x, status, message, *counts, best.norm, np.array(history), rule, M, seconds, layout
        ), interrupt

    return finished(solve)
