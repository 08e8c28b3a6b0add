"""The built-in step policies. These classes hold parameters only; the policies run in Rust."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import ClassVar

from secant._methods import BuiltIn, StepPolicy
from secant._native import Line
from secant._parameters import real, reals
from secant._types import Number, Recipe

__all__ = ["Constant", "Exact", "Schedule", "Unit"]


class _BuiltInPolicy(BuiltIn, StepPolicy):
    def __post_init__(self) -> None:
        # Bad parameters are refused where they are written.
        self._recipe()


@dataclass(frozen=True)
class Exact(_BuiltInPolicy):
    """The minimiser of a quadratic along the direction."""

    name: ClassVar[str] = "exact"

    def _recipe(self) -> Recipe:
        return ("exact",)


@dataclass(frozen=True)
class Unit(_BuiltInPolicy):
    """Always 1."""

    name: ClassVar[str] = "unit"

    def _recipe(self) -> Recipe:
        return ("schedule", [1])


@dataclass(frozen=True)
class Constant(_BuiltInPolicy):
    """Always `alpha`, which may also be a function of the `secant.Line`."""

    name: ClassVar[str] = "constant"
    alpha: Number | Callable[[Line], Number] = 1

    def _recipe(self) -> Recipe:
        return ("python", "alpha", self.alpha) if callable(self.alpha) else ("schedule", [real(self.alpha, "alpha")])


@dataclass(frozen=True)
class Schedule(_BuiltInPolicy):
    """The given steps in turn; the last one repeats. A function of the `secant.Line` also serves."""

    name: ClassVar[str] = "schedule"
    values: Iterable[Number] | Callable[[Line], Number] = (1,)

    def __post_init__(self) -> None:
        if not callable(self.values):
            object.__setattr__(self, "values", tuple(reals(self.values, "a step size")))
            if not self.values:
                raise ValueError("a schedule needs at least one step size")

    def _recipe(self) -> Recipe:
        return ("python", "values", self.values) if callable(self.values) else ("schedule", list(self.values))
