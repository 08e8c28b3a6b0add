"""The built-in step policies. These classes hold parameters only; the policies run in Rust.
A plugin can call their `step_size`, by `super()` or on an instance that it holds.

A parameter that is out of its range raises `ValueError`, and one of the wrong kind `TypeError`.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar, Self

from secant._native import Line, StepRecipe
from secant._plugins.base import BuiltIn, Rule, StepPolicy
from secant._plugins.parameters import real, reals
from secant._types import Number

__all__ = ["Armijo", "Constant", "Exact", "Schedule", "Unit", "Wolfe"]


class _BuiltInPolicy(BuiltIn, StepPolicy):
    def __post_init__(self) -> None:
        # Bad parameters are refused where they are written.
        self._native_recipe(Rule())

    def _native_recipe(self, rule: Rule) -> StepRecipe:
        raise NotImplementedError

    def _recipe(self, rule: Rule) -> StepRecipe:
        """A subclass that overrides `step_size` runs as a plugin."""
        return super()._recipe(rule) if self._overrides(_BuiltInPolicy, "step_size") else self._native_recipe(rule)

    def step_size(self, line: Line) -> Number:
        """The policy's step along this `line`, for a plugin that builds on it."""
        recipe = self._native_recipe(line._rule)
        return recipe.working().step_size(line) if isinstance(recipe, StepRecipe.Python) else line._step_of(recipe)


@dataclass
class _Function(StepPolicy):
    function: Callable[[Line], Number]

    def fresh(self) -> Self:
        return self

    def step_size(self, line: Line) -> Number:
        return self.function(line)


@dataclass(frozen=True)
class Exact(_BuiltInPolicy):
    """The minimiser of a quadratic along the direction."""

    name: ClassVar[str] = "exact"

    def _native_recipe(self, rule: Rule) -> StepRecipe:
        return StepRecipe.Exact()


@dataclass(frozen=True)
class Unit(_BuiltInPolicy):
    """Always 1."""

    name: ClassVar[str] = "unit"

    def _native_recipe(self, rule: Rule) -> StepRecipe:
        return StepRecipe.Schedule([1])


@dataclass(frozen=True)
class Constant(_BuiltInPolicy):
    """Always the same step.

    Args:
        alpha: The step, or a function of the `secant.Line` that gives it.
    """

    name: ClassVar[str] = "constant"
    alpha: Number | Callable[[Line], Number] = 1

    def _native_recipe(self, rule: Rule) -> StepRecipe:
        if callable(function := self.alpha):
            return _Function(function)._python_recipe("alpha", rule)
        return StepRecipe.Schedule([real(self.alpha, "alpha")])


@dataclass(frozen=True)
class Schedule(_BuiltInPolicy):
    """The given steps in turn; the last one repeats.

    Args:
        values: At least one step, which may be 0 or negative. A function of the `secant.Line` also serves.
    """

    name: ClassVar[str] = "schedule"
    values: Iterable[Number] | Callable[[Line], Number] = (1,)

    def __post_init__(self) -> None:
        if not callable(self.values):
            object.__setattr__(self, "values", tuple(reals(self.values, "a step size")))
            if not self.values:
                raise ValueError("a schedule needs at least one step size")

    def _native_recipe(self, rule: Rule) -> StepRecipe:
        values = self.values
        if callable(values):
            return _Function(values)._python_recipe("values", rule)
        return StepRecipe.Schedule(list(values))


def _between(value: Number, name: str, low: Number, high: Number) -> Number:
    if not float(low) < float(real(value, name)) < float(high):
        raise ValueError(f"{name} must lie between {low} and {high}, not {value}")
    return value


@dataclass(frozen=True)
class Armijo(_BuiltInPolicy):
    """Backtracks to a sufficient decrease.

    Args:
        c1: A step must give this share of the decrease that the slope promises; between 0 and 1.
        shrink: The factor on a step that fails; between 0 and 1.
    """

    name: ClassVar[str] = "armijo"
    searches: ClassVar[bool] = True
    c1: Number = Fraction(1, 10_000)
    shrink: Number = 0.5

    def _native_recipe(self, rule: Rule) -> StepRecipe:
        return StepRecipe.Armijo(_between(self.c1, "c1", 0, 1), _between(self.shrink, "shrink", 0, 1))


@dataclass(frozen=True)
class Wolfe(_BuiltInPolicy):
    """A step that meets the strong Wolfe conditions.

    Args:
        c1: A step must give this share of the decrease that the slope promises; between 0 and `c2`.
        c2: The slope must fall to this share of its size; below 1. By default the rule's `wolfe_c2`.
    """

    name: ClassVar[str] = "wolfe"
    searches: ClassVar[bool] = True
    c1: Number = 1e-4
    c2: Number | None = None

    def _native_recipe(self, rule: Rule) -> StepRecipe:
        c2 = _between(rule.wolfe_c2 if self.c2 is None else self.c2, "c2", 0, 1)
        return StepRecipe.Wolfe(float(_between(self.c1, "c1", 0, c2)), float(c2))
