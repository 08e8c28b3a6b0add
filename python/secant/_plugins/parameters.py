"""Checks on the parameters of built-in methods. A callable is wrapped, so that each result is checked."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias, TypeVar

from secant._input.numbers import checked_number, is_finite
from secant._input.scalars import whole_number
from secant._native import State
from secant._types import Number

T = TypeVar("T")
#: A value, or a function of the state that gives one.
Dynamic: TypeAlias = T | Callable[[State], T]


class Selection(NamedTuple):
    """The steps that a rule holds: the first few, the latest few, and any that are listed."""

    first: int = 0
    last: int = 0
    listed: tuple[int, ...] = ()


EVERYTHING = Selection(first=2**62)


def checked(value: Any, check: Callable[[Any], T]) -> Dynamic[T]:
    return (lambda state: check(value(state))) if callable(value) else check(value)


def real(value: Any, name: str, *, positive: bool = False, nonzero: bool = False) -> Number:
    number: Number = checked_number(value, name)
    if not is_finite(number) or (positive and number <= 0) or (nonzero and number == 0):
        raise ValueError(f"{name} must be finite{' and positive' * positive}{' and not 0' * nonzero}, not {number}")
    return number


def reals(values: Any, name: str, *, nonzero: bool = False) -> list[Number]:
    """One number, or a sequence of them."""
    several = isinstance(values, Iterable) and not isinstance(values, str) and getattr(values, "ndim", 1) > 0
    return [real(value, name, nonzero=nonzero) for value in (values if several else [values])]


def selection(value: Any, name: str) -> Selection:
    """`"all"`, a count of the latest, or the numbers of the steps themselves."""
    if isinstance(value, str):
        if value != "all":
            raise ValueError(f'{name} must be "all", a count or a list of steps, not {value!r}')
        return EVERYTHING
    if isinstance(value, Iterable):
        return Selection(listed=tuple(whole_number(step, f"a step in {name}", 0) for step in value))
    return Selection(last=whole_number(value, name, 0))
