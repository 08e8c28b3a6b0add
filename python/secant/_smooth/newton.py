"""The truncated Newton method (Dembo and Steihaug 1983), as a rule whose inner systems form a sequence."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from secant._linear.options import Options
from secant._linear.session import Session
from secant._native import State
from secant._plugins.base import Rule
from secant._types import Array


class TruncatedNewton(Rule):
    is_newton_like: ClassVar[bool] = True

    def __init__(self, hessp: Callable[..., Any], args: tuple[Any, ...], options: Options) -> None:
        self.hessp, self.args, self.options, self.session = hessp, args, options, Session()
        self.products = 0
        self.first_norm: float | None = None

    def fresh(self) -> Self:
        """One run owns the instance."""
        return self

    def direction(self, state: State) -> Array:
        x, g, free = state.x, state.gradient, state.free
        self.first_norm = self.first_norm or state.residual_norm
        inner: list[State] = []

        def product(v: Array) -> Any:
            self.products += 1
            if free is None:
                return self.hessp(x.copy(), v, *self.args)
            # The identity stands in for the rows and columns of the variables that are held.
            return np.where(free, np.ravel(self.hessp(x.copy(), v * free, *self.args)), v)

        def keep_latest(latest: State) -> None:
            inner[:] = [latest]

        # The inner tolerance tightens with the gradient, which makes convergence superlinear.
        forcing = min(0.1, math.sqrt(state.residual_norm / self.first_norm))
        options = replace(self.options, rtol=forcing, maxiter=max(2 * len(g), 50), callback=keep_latest)
        result = self.session.solve(product, -g, np.zeros(len(g)), options)
        # Where the curvature turns negative, the last inner iterate still points downhill.
        p = result.x if result.converged or not inner else inner[0].x
        return p if g @ p < 0 else -g / max(state.residual_norm, 1)
