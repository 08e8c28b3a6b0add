"""The options of a solve, checked once."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypedDict, cast

from secant._input.scalars import checked_precision, tolerance, upper_bound, whole_number
from secant._memory import default_limit
from secant._native import State
from secant._plugins.base import Rule, StepPolicy
from secant._types import MatrixLike, Number, Precision

#: Which solution is wanted where the graph shows a null space. The last two are `A⁺b`, and the last takes any `b`.
Singular = Literal["any", "least norm", "least squares"]


@dataclass(slots=True)
class Options:
    """The keywords of `secant.solve`."""

    rule: Any = "auto"
    step: Any = None
    M: Any = "auto"
    rtol: Number | None = None
    atol: Number = 0.0
    maxiter: int | None = None
    precision: Precision = None
    threads: int | None = None
    memory_limit: float | None = None
    callback: Callable[[State], object] | None = None
    progress: bool = False
    #: `None` looks for symmetry, and accepts its absence.
    check: bool | None = True
    coordinates: Any = None
    free: Any = None
    safeguards: bool = True
    #: Whether negative curvature ends the run.
    definite: bool = True
    #: Whether the callback's states carry the rule's matrix.
    shows_matrix: bool = False
    #: Whether `x` is the answer itself, and not a step of another method that has its own verdict.
    is_final: bool = True
    singular: Singular = "any"
    #: What `secant._linear.method.planned` made of them last, with what for.
    latest: Any = field(default=None, init=False, compare=False)

    def __post_init__(self) -> None:
        self.rtol = None if self.rtol is None else tolerance(self.rtol, "rtol")
        self.atol = tolerance(self.atol, "atol")
        self.precision = checked_precision(self.precision)
        self.safeguards = bool(self.safeguards)
        if self.maxiter is not None:
            self.maxiter = upper_bound(self.maxiter, "maxiter", 0)
        if self.threads is not None:
            self.threads = whole_number(self.threads, "threads", 1)
        if self.memory_limit is not None:
            self.memory_limit = whole_number(int(tolerance(self.memory_limit, "memory_limit")), "memory_limit", 1)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, not {type(self.callback).__name__}")

    @property
    def has_only_names(self) -> bool:
        """Whether no object of the user's says which methods to use."""
        chosen = self.rule, self.step, self.M, self.coordinates
        return all(choice is None or isinstance(choice, str) for choice in chosen)

    def memory(self, held: int = 0) -> int:
        """The limit, for a solver that already holds some memory."""
        return default_limit() + held if self.memory_limit is None else int(self.memory_limit)


class SolveOptions(TypedDict, total=False):
    """The keywords of `solve`, for the functions that pass them on."""

    rule: str | Rule
    step: str | StepPolicy | None
    M: MatrixLike
    rtol: Number | None
    atol: Number
    maxiter: int | None
    precision: Precision
    threads: int | None
    memory_limit: float | None
    callback: Callable[[State], object] | None
    progress: bool
    check: bool
    coordinates: Any
    free: Any
    safeguards: bool


def check_names(keywords: Mapping[str, object], options: type) -> None:
    """Each keyword must be a field of the class `options`."""
    for name in keywords.keys() - options.__annotations__.keys():
        raise TypeError(f"there is no option {name!r}; the options are {', '.join(options.__annotations__)}")


def options_from(keywords: SolveOptions) -> Options:
    check_names(keywords, SolveOptions)
    options = Options(**keywords)
    options.check = bool(options.check)
    return options


def shared_options(names: tuple[str, ...], values: tuple[Any, ...]) -> Options:
    """Options that the caller does not change. Plain values are checked once, and the user's objects are not held."""
    return (_remembered if _PLAIN.issuperset(map(type, values)) else _checked)(names, *values)


def _checked(names: tuple[str, ...], *values: Any) -> Options:
    return options_from(cast(SolveOptions, dict(zip(names, values, strict=True))))


_PLAIN = frozenset((str, int, float, bool, type(None)))
_remembered = functools.lru_cache(maxsize=32, typed=True)(_checked)
