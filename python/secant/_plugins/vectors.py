"""The parts of `secant.Vector` that meet NumPy, and its advice on what it cannot do."""

from typing import Any

import numpy as np

from secant._input.foreign import scalar
from secant._input.numbers import checked_vector, is_real
from secant._native import Vector
from secant._types import Array

_DOT = "Write state.dot(u, v), state.dots(us, vs) or state.matvec(v); for a combination of several, a sum of multiples"
_ADVICE = {
    "@": _DOT,
    "dot": _DOT,
    "matmul": _DOT,
    "assignment": "It is immutable: write v = v + …, or change np.array(v), which is a copy",
    "out": "It is immutable: write a = a + v, not a += v",
    "truth value": "Write `v is None`, or state.dot(v, v) == 0",
    "any": "Write state.dot(v, v) != 0",
}
_METHODS = {"add": "add", "subtract": "sub", "multiply": "mul", "divide": "truediv"}


def advice(what: str) -> str:
    remedy = _ADVICE.get(what, "np.asarray(v) gives its entries, and the state's methods take arrays too")
    return f"a secant.Vector has no {what}. {remedy}"


def checked_weight(value: Any, exact: bool) -> Any:
    number = value if isinstance(value, Vector) else scalar(value, "a vector's factor")
    if not is_real(number):
        raise TypeError(
            f"a secant.Vector can be multiplied or divided by a real number only, not by {type(value).__name__}. Write "
            "state.dot(u, v) for an inner product, or np.asarray(v) * d for one entry by entry"
        )
    return (
        checked_vector([number], 1, "a vector's factor", False, True)[0]
        if exact and isinstance(number, float)
        else number
    )


def is_zero(value: Any) -> bool:
    """Whether a term is the number 0. Any other number is refused."""
    if not is_real(value):
        return False
    if value != 0:
        raise TypeError(
            f"only the number 0 can be added to a secant.Vector, not {value}. Write np.asarray(v) + {value}"
        )
    return True


def as_array(entries: Array, dtype: Any, copy: bool | None) -> Array:
    return np.array(entries, dtype) if copy else np.asarray(entries, dtype)


def apply_ufunc(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any] | None) -> Any:
    """NumPy's numbers and arrays hand their arithmetic with a vector over to this."""
    if ufunc is np.negative and not options:
        return -inputs[0]
    if options or method != "__call__" or ufunc.__name__ not in _METHODS:
        raise TypeError(advice("out" if options and "out" in options else ufunc.__name__))
    (left, right), name = inputs, _METHODS[ufunc.__name__]
    return getattr(left, f"__{name}__")(right) if isinstance(left, Vector) else getattr(right, f"__r{name}__")(left)
