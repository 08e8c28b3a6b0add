"""Bounds on the variables, in SciPy's forms."""

from typing import Any, NamedTuple

import numpy as np

from secant._input.arrays import numeric_array
from secant._input.foreign import native, scalar
from secant._types import Array

_FORMS = "a scipy.optimize.Bounds, or a (lower, upper) pair for each variable, with None for no bound"


class Box(NamedTuple):
    lower: Array
    upper: Array

    def clip(self, x: Array) -> Array:
        return np.asarray(np.clip(x, self.lower, self.upper))


def _side(values: Any, size: int, missing: float, name: str, kind: str) -> Array:
    if type(values) is np.ndarray and values.shape == (size,) and values.dtype.kind == "f":
        return values.astype(float)
    if not (isinstance(values, np.ndarray) and values.dtype.kind in "fiu"):
        values = np.array(values, object)
        values = np.where(np.equal(values, None), missing, values).tolist()  # type: ignore[call-overload]
    side = numeric_array(values, name)
    if side.dtype.kind == "c":
        raise TypeError(f"{name} must be real")
    if side.ndim > 1 or side.size not in (1, size):
        raise ValueError(f"there are {len(side)} bounds for {size} {kind}s")
    return np.full(size, side, float)


def between(sides: Any, size: int, name: str = "bounds", kind: str = "variable") -> tuple[Box, bool]:
    """The lower and the upper ends for these many of a `kind`, and whether any is finite."""
    lower, upper = _side(sides[0], size, -np.inf, name, kind), _side(sides[1], size, np.inf, name, kind)
    # `argmax` and `argmin` cost less than `max` and `min`.
    highest, lowest = (lower.item(lower.argmax()), upper.item(upper.argmin())) if size else (-np.inf, np.inf)
    if highest == np.inf or lowest == -np.inf or not (highest <= lowest or np.count_nonzero(lower <= upper) == size):
        i = (~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)).argmax()
        fault = "hold NaN" if np.isnan([lower[i], upper[i]]).any() else "leave it no value"
        raise ValueError(f"the bounds of {kind} {i}, ({lower[i]}, {upper[i]}), {fault}")
    return Box(lower, upper), highest > -np.inf or lowest < np.inf


def _pairs(bounds: Any) -> Array:
    """Each bound is a number, an array of one entry, or `None`."""
    return np.array([[each if type(each) is float else _number(each) for each in pair] for pair in bounds], object)


def _number(bound: Any) -> Any:
    return _number(bound[0]) if isinstance(bound, list | tuple) and len(bound) == 1 else scalar(bound, "bounds")


def box(bounds: Any, size: int) -> Box | None:
    """`None` where nothing is bounded. One pair stands for all the variables, as in SciPy."""
    if bounds is None:
        return None
    bounds = native(bounds, "bounds")
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        sides = bounds.lb, bounds.ub
    else:
        try:
            pairs = bounds if isinstance(bounds, np.ndarray) and bounds.dtype != object else _pairs(bounds)
        except (TypeError, ValueError):
            raise TypeError(f"bounds must be {_FORMS}") from None
        if pairs.ndim == 3 and pairs.shape[2] == 1:
            pairs = pairs[..., 0]
        if pairs.shape[1:] != (2,):
            raise ValueError(f"bounds must be {_FORMS}")
        sides = pairs[:, 0], pairs[:, 1]
    ends, is_bounded = between(sides, size)
    return ends if is_bounded else None
