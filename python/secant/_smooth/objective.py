"""The user's function and derivatives, counted, with finite differences where there is no gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np

from secant._errors import OutOfEvaluations
from secant._input.numbers import checked_number
from secant._types import Array

_EPSILON = float(np.finfo(float).eps)


class Objective:
    def __init__(self, fun: Callable[..., Any], jac: Any, args: Any, maxfun: float) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be callable, not {type(fun).__name__}")
        if not (
            callable(jac)
            or isinstance(jac, bool)
            or jac is None
            or (isinstance(jac, str) and jac in ("2-point", "3-point"))
        ):
            raise TypeError(f'jac must be a callable, True, None, "2-point" or "3-point", not {jac!r}')
        self.fun, self.jac, self.maxfun = fun, jac, maxfun
        self.args = args if isinstance(args, tuple) else (args,)
        self.values = self.gradients = 0
        #: The relative rounding error of the function's values.
        self._epsilon = _EPSILON

    def functions(self) -> tuple[Callable[[Array], Any], Callable[[Array, float], Any] | None]:
        """What the engine calls."""
        return self._value, None if self.jac is True else self._given if callable(self.jac) else self._differences

    def _value(self, x: Array) -> Any:
        if self.values >= self.maxfun:
            raise OutOfEvaluations
        self.values += 1
        self.gradients += self.jac is True
        value = self.fun(x, *self.args)
        if self.values == 1 and str(getattr(value, "dtype", "")).endswith("float32"):
            self._epsilon = float(np.finfo(np.float32).eps)
        return value

    def _spacings(self, x: Array) -> Array:
        return np.asarray(self._epsilon ** (1 / 2 if self.jac == "2-point" else 1 / 3) * np.maximum(abs(x), 1))

    def uncertainty(self, x: Array, value: float) -> float:
        """How large a gradient the rounding of the values could hide from finite differences."""
        is_given = self.jac is True or callable(self.jac)
        return 0 if is_given else self._epsilon * abs(value) / 2 / float(self._spacings(x).min(initial=np.inf))

    def _given(self, x: Array, value: float) -> Any:
        self.gradients += 1
        return self.jac(x, *self.args)

    def _differences(self, x: Array, value: float) -> Array:
        """Central unless asked otherwise: forward differences are too rough to certify a small gradient."""
        self.gradients += 1
        is_forward, gradient = self.jac == "2-point", np.empty(len(x))
        for i, spacing in enumerate(self._spacings(x)):
            here = float(x[i]), value
            ahead = self._beside(x, i, spacing) or here
            behind = here if is_forward and ahead is not here else self._beside(x, i, -spacing) or here
            gradient[i] = np.nan if ahead is behind else (ahead[1] - behind[1]) / (ahead[0] - behind[0])
        return gradient

    def _beside(self, x: Array, i: int, spacing: float) -> tuple[float, float] | None:
        """The coordinate and the value at a nearby point; `None` outside the function's domain."""
        moved = x.copy()
        moved[i] += spacing
        coordinate = float(moved[i])
        self.values += 1
        value = float(checked_number(self.fun(moved, *self.args), "the result of fun"))
        return (coordinate, value) if np.isfinite(value) else None
