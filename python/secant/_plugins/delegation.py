"""The base of the built-in rules, whose methods a plugin can call: on an instance that it holds, or by `super()`."""

from collections.abc import Iterator
from typing import Any

from secant._native import RuleRecipe, Running, State, Step
from secant._plugins.base import BuiltIn, Rule, Setting
from secant._plugins.lowrank import LowRank


class BuiltInRule(BuiltIn, Rule):
    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if isinstance(value, Iterator):
                object.__setattr__(self, name, tuple(value))
        # Bad parameters are refused where they are written.
        self._native_recipe(Setting(size=1, room=1))

    def _native_recipe(self, setting: Setting) -> RuleRecipe:
        raise NotImplementedError

    def _recipe(self, setting: Setting) -> RuleRecipe:
        """A subclass that overrides a method runs as a plugin."""
        direction, hessian, update = (self._overrides(BuiltInRule, name) for name in ("direction", "hessian", "update"))
        if not (direction or hessian or update or self._overrides(Rule, "project")):
            return self._native_recipe(setting)
        traits = self._traits(direction or not hessian, hessian, update=True)
        return self._python_recipe(traits._replace(base=self._native_recipe(setting)))

    def restart(self) -> None:
        """Forgets what its `update` has learnt."""
        vars(self).pop("_running", None)

    def _started(self, state: State) -> Running:
        running = vars(self).get("_running")
        running = running if isinstance(running, Running) else None
        dormant = running if running is not None and running.is_dormant else None
        if running is None or dormant is not None or state.iteration == 0:
            running = vars(self)["_running"] = state._start(self._native_recipe(Setting(*state._setting())), dormant)
        return running

    def direction(self, state: State) -> Any:
        """The rule's direction from this `state`, for a plugin that builds on it."""
        return state._direction_of(self._started(state))

    def hessian(self, state: State) -> LowRank | None:
        """Its matrix at this `state`. A rule without one, such as `cg`, raises `NotImplementedError`."""
        if (factors := state._hessian_of(self._started(state))) is None:
            raise NotImplementedError(f"{type(self).__name__} has no matrix; call its direction")
        columns, core, scale = factors
        return LowRank(columns, core.reshape(len(columns), len(columns)), scale)

    def update(self, step: Step) -> None:
        """Learns from a `step` for which it has given the direction or the matrix."""
        step._update(self._started(step))
