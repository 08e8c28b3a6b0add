"""The copy of a plugin that one run works on, and how it is saved."""

import copy
from contextlib import suppress
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from secant._native import Running

#: Keys in the memo of `copy.deepcopy`, whose own keys are positive.
_SAVING, _LOADING = -1, -2


@dataclass(frozen=True)
class Held:
    """In a saved plugin, the place of a `secant.Vector` or of a built-in rule's memory. The engine saves those."""

    index: int

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return memo[_LOADING][self.index] if _LOADING in memo else self


def copy_of_held(held: object, memo: dict[int, Any], otherwise: object) -> object:
    if _SAVING not in memo:
        return otherwise
    memo[_SAVING].append(held)
    return Held(len(memo[_SAVING]) - 1)


class WorkingCopy:
    """The engine calls the plugin's methods through it."""

    def __init__(self, plugin: Any) -> None:
        self._original = plugin
        self.renew()

    def renew(self) -> None:
        """Goes on with a fresh copy."""
        self._plugin = self._original.fresh()

    def direction(self, state: Any) -> Any:
        return self._plugin.direction(state)

    def hessian(self, state: Any) -> Any:
        return self._plugin.hessian(state)

    def update(self, step: Any) -> None:
        self._plugin.update(step)

    def project(self, state: Any, x: Any) -> Any:
        return self._plugin.project(state, x)

    def step_size(self, line: Any) -> Any:
        return self._plugin.step_size(line)

    def running(self) -> Running | None:
        """The memory of the built-in rule that the plugin derives from."""
        running = vars(self._plugin).get("_running")
        return running if isinstance(running, Running) and not running.is_dormant else None

    def save(self) -> tuple[Any, list[Any]]:
        """A deep copy, and what its `Held`s stand for.

        A plugin that is shared, or cannot be copied, gives its data as it is. A pickle then holds that or fails.
        """
        held: list[Any] = []
        if self._plugin is not self._original:
            with suppress(TypeError):
                return copy.deepcopy(self._plugin, {_SAVING: held}), held
        return SimpleNamespace(**{name: value for name, value in vars(self._plugin).items() if not callable(value)}), []

    def load(self, saved: Any, held: list[Any]) -> None:
        if isinstance(saved, SimpleNamespace):
            vars(self._plugin).update(vars(saved))
        else:
            self._plugin = copy.deepcopy(saved, {_LOADING: held})
