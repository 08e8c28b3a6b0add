"""The options of a solve, checked once."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from secant._memory import default_limit
from secant._native import State
from secant._numbers import EXACT, is_finite, is_real
from secant._types import Number, Precision, Recipe

MOST_DIGITS = 100_000
_MOST = 2**62


class Limits(NamedTuple):
    """When a run ends, as the engine takes it."""

    rtol: Number
    atol: Number
    maxiter: int
    fixed_budget: bool
    single: bool
    definite: bool


class Plan(NamedTuple):
    """How to solve one column, as the engine takes it."""

    rule: Recipe
    step: Recipe
    #: Whether the engine may change the rule.
    chooses_rule: bool
    #: Whether the result keeps the rule's memory, to show its matrix.
    keeps_matrix: bool
    #: The columns that follow.
    waiting: int


class Watch(NamedTuple):
    """Who watches a run, as the engine takes it."""

    callback: Callable[[State], object] | None
    progress: Callable[[int, float, float, float], None] | None
    is_complex: bool
    shows_matrix: bool


def whole_number(value: Any, name: str, least: int) -> int:
    """Floats such as `1e6` count."""
    if type(value) is not int:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be a whole number, not {value!r}")
        if not is_finite(value) or value % 1:
            raise ValueError(f"{name} must be a whole number, not {value!r}")
        value = int(value)  # type: ignore[call-overload]
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return min(value, _MOST)


def tolerance(value: Any, name: str) -> Number:
    if type(value) in (float, int) and 0 <= value < math.inf:
        return value  # type: ignore[no-any-return]
    if not is_real(value):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not is_finite(value) or value < 0:
        raise ValueError(f"{name} must be finite and at least 0, not {value}")
    return value  # type: ignore[no-any-return]


def digits_of(precision: Precision) -> int | None:
    if precision is None:
        return None
    if isinstance(precision, str):
        if precision != "exact":
            raise ValueError(f'precision must be None, "exact" or a number of digits, not {precision!r}')
        return EXACT
    digits = whole_number(precision, "precision", 2)
    if digits > MOST_DIGITS:
        raise ValueError(f"precision may be at most {MOST_DIGITS} digits, not {digits}")
    return digits


@dataclass(slots=True)
class Options:
    """The keywords of `secant.solve`."""

    rule: Any = "auto"
    step: Any = None
    M: Any = "auto"
    rtol: Number = 1e-8
    atol: Number = 0.0
    maxiter: int | None = None
    precision: Precision = None
    threads: int | None = None
    memory_limit: float | None = None
    callback: Callable[[State], object] | None = None
    progress: bool = False
    #: `None` looks for symmetry, and accepts its absence.
    check: bool | None = True
    #: Whether negative curvature ends the run.
    definite: bool = True
    #: Whether the callback's states carry the rule's matrix.
    shows_matrix: bool = False

    def __post_init__(self) -> None:
        tolerance(self.rtol, "rtol")
        tolerance(self.atol, "atol")
        digits_of(self.precision)
        if self.maxiter is not None:
            self.maxiter = whole_number(self.maxiter, "maxiter", 0)
        if self.threads is not None:
            self.threads = whole_number(self.threads, "threads", 1)
        if self.memory_limit is not None:
            self.memory_limit = whole_number(int(tolerance(self.memory_limit, "memory_limit")), "memory_limit", 1)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, not {type(self.callback).__name__}")

    def memory(self, held: int = 0) -> int:
        """The limit, for a solver that already holds some memory."""
        return default_limit() + held if self.memory_limit is None else int(self.memory_limit)

    def is_fixed_budget(self, digits: int | None) -> bool:
        return self.maxiter is not None and (digits == EXACT or (self.rtol == 0 and self.atol == 0))

    def limits(self, size: int, digits: int | None, single: bool) -> Limits:
        exact = digits == EXACT
        default = 2 * size + 50 if exact else max(10 * size, 1000)
        rtol, atol = (0, 0) if exact else (self.rtol, self.atol)
        maxiter = default if self.maxiter is None else self.maxiter
        return Limits(rtol, atol, maxiter, self.is_fixed_budget(digits), single, self.definite)
