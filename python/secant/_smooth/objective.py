"""The user's function and derivatives, counted, with finite differences where there is no gradient."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from secant._input.numbers import checked_number
from secant._smooth.differences import Differences, Fit
from secant._smooth.request import Choices
from secant._types import Array

#: How many times its error a slope must be for a forward difference to serve.
_MARGINS = {None: 1e3, False: 1e3, "2-point": 1e2, "3-point": np.inf}


@dataclass
class Tally:
    """What lasts from one call of `Minimizer.run` to the next."""

    values: int = 0
    gradients: int = 0
    #: The points that count towards `maxfun`.
    points: int = 0
    differences: Differences | None = None

    def add_point(self, *, has_value: bool, has_gradient: bool) -> None:
        self.points, self.values, self.gradients = (
            self.points + 1,
            self.values + has_value,
            self.gradients + has_gradient,
        )


class Objective:
    def __init__(
        self, fun: Callable[..., Any] | None, jac: Any, choices: Choices, tally: Tally, most_points: float
    ) -> None:
        if not (callable(fun) or (fun is None and callable(jac))):
            raise TypeError(f"fun must be callable, or None beside a callable jac, not {type(fun).__name__}")
        if not (callable(jac) or isinstance(jac, bool | None) or (isinstance(jac, str) and jac in _MARGINS)):
            raise TypeError(f'jac must be a callable, True, None, "2-point" or "3-point", not {jac!r}')
        self._fun: Any = fun
        self._jac, self._args, self._tally, self._most_points = jac, choices.args, tally, most_points
        self._box, self._gtol = choices.bounds, choices.gtol
        self.is_estimated = not (jac is True or callable(jac))
        if self.is_estimated and choices.sparsity is not None:
            raise ValueError("sparsity takes differences of the gradient, so it needs jac")
        if tally.differences is not None:
            tally.differences.function = self._value

    @property
    def is_spent(self) -> bool:
        return self._tally.points >= self._most_points

    def evaluate(self, x: Array, value: float | None) -> tuple[Any, Any] | None:
        """The value or the gradient or both, given the `value` if that is known. `None` once `maxfun` is used up."""
        tally, is_joint = self._tally, self._jac is True
        if value is not None and not is_joint:
            tally.gradients += 1
            return value, self._estimated(x, value) if self.is_estimated else self._gradient(x)
        if tally.points >= self._most_points:
            return None
        if not is_joint and self._fun is not None:
            return self._value(x), None
        tally.add_point(has_value=is_joint, has_gradient=True)
        if not is_joint:
            return None, self._gradient(x)
        returned = self._fun(x, *self._args)
        try:
            value, gradient = returned
        except (TypeError, ValueError):
            gradient = None
        if gradient is None:
            raise TypeError("with jac=True, fun must return the value and the gradient")
        return value, gradient

    def _gradient(self, x: Array) -> Any:
        if (gradient := self._jac(x, *self._args)) is None:
            raise TypeError("jac must return the gradient, not None")
        return gradient

    def _value(self, x: Array) -> float:
        self._tally.add_point(has_value=True, has_gradient=False)
        value = self._fun(x, *self._args)
        if isinstance(value, float):
            return float(value)
        if isinstance(value, tuple) and len(value) == 2:
            raise TypeError("fun returned a pair; pass jac=True if that is the value and the gradient")
        return float(checked_number(value, "the result of fun"))

    def _estimated(self, x: Array, value: float) -> Array:
        if self._tally.differences is not None:
            return self._tally.differences.gradient(x, value)
        differences = Differences(self._value, self._box, x, _MARGINS[self._jac])
        differences.find_sizes(x, value)
        gradient = differences.fit(x, value, np.full(len(x), self._gtol or 0.0)).gradient
        self._tally.differences = differences
        return gradient

    def refit(self, x: Array, value: float, allowed: Array) -> Fit | None:
        """The gradient from central steps that are fitted to `x`, so that its entries err by less than `allowed`."""
        if (differences := self._tally.differences) is None:
            return None
        differences.go_central()
        if (fit := differences.latest_fit(x)) is None:
            self._tally.gradients += 1
            fit = differences.fit(x, value, allowed)
        return fit if np.isfinite(fit.gradient).all() else None
