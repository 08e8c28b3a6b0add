"""`Minimizer`."""

import math
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from secant import _native
from secant._input.bounds import Box, box
from secant._input.matrices import Form, given_preconditioner
from secant._input.scalars import upper_bound
from secant._linear.approximation import Approximation
from secant._linear.method import resolve_rule
from secant._linear.options import Options, check_names
from secant._linear.result import Status
from secant._plugins.base import Rule, Setting, StepPolicy
from secant._smooth.base import GivenBase, StoredInverse
from secant._smooth.differences import Differences
from secant._smooth.newton import Newton
from secant._smooth.objective import Objective, Tally
from secant._smooth.request import Choices, code_of, resolve_smooth_rule, starts
from secant._types import Array

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

#: Of a pickle. The names in `Choices`, in `Differences` and in the core's `saved_fields!` all belong to it.
FORMAT = 1


def attach_result(error: BaseException, result: Callable[[], object]) -> None:
    """Gives an exception the run so far, unless it has a `result` of its own."""
    if isinstance(error, KeyboardInterrupt) or not hasattr(error, "result"):
        vars(error)["result"] = result()


class _Turn:
    """Refuses a second caller, who could otherwise tell one point's value for another's."""

    def __init__(self) -> None:
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        if not self._lock.acquire(blocking=False):
            raise RuntimeError("a step is being taken already, by another thread or by the caller of this function")

    def __exit__(self, *exception: object) -> None:
        self._lock.release()


class Minimizer:
    """A minimisation that its caller drives: `ask` for a point, evaluate it anywhere, and `tell` what was found.

    It can be pickled at any moment, and the copy goes on bit for bit. No exception loses the run.

    Args:
        x0: The starting point, a real vector.
        rule: The update rule, by name or as an instance.
        step: The step policy, likewise.
        bounds: As for `minimize`.
        max_step: No point that is asked for differs from the iterate by more than this in any entry.
        options: The other keywords of `minimize`, but for `jac`. Its functions are pickled with the run.

    Raises:
        ValueError: The input cannot be right. The message names the cause.
        TypeError: An argument is of the wrong kind.
    """

    _is_resumable = True

    def __init__(
        self,
        x0: Any,
        rule: str | Rule = "auto",
        step: str | StepPolicy | None = "wolfe",
        bounds: Any = None,
        max_step: float | None = None,
        **options: Any,
    ) -> None:
        check_names(options, Choices)
        x = starts(x0, "x0", 1)
        self._choices = Choices(rule, step, box(bounds, len(x)), max_step, **options)
        is_newton = self._choices.is_newton
        if isinstance(rule, str) and rule == "newton":
            if not is_newton:
                raise ValueError("Newton's method needs hess or hessp")
            rule = "auto"
        self._name, self._choices.rule = ("newton", resolve_rule(rule)[1]) if is_newton else resolve_smooth_rule(rule)
        self._start(self._clipped(x), None)

    def _clipped(self, x: Array) -> Array:
        return x if self._choices.bounds is None else self._choices.bounds.clip(x)

    def _start(self, x: Array, room: int | None) -> None:
        """`room` is how many vectors fit in memory, if that has been decided already."""
        choices, options = self._choices, self._choices.shared_with_solve()
        rule, M, memory = choices.rule, choices.M, options.memory()
        self._newton, self._turn = None, _Turn()
        if choices.is_newton:
            rule, M = (newton := Newton(choices, replace(options, rule=rule, M=M))), None
            self._newton = newton
        self._base = None if choices.b0 is None else self._given_base(len(x), options)
        M = M if self._base is None else self._base.solve
        if isinstance(M, str):
            raise TypeError("in minimize, M must be a matrix, an operator or a callable")
        setting = Setting.within(len(x), memory, quadratic=False, safeguards=options.safeguards)
        self._setting = setting if room is None else setting._replace(room=room)
        system = _native.System(len(x), None, None, given_preconditioner(M, Form(len(x))), options.threads, memory)
        system, setting = self._whole(system, self._setting)
        request = choices.request(self._name, rule, setting, options.maxiter)
        self._engine = _native.Minimizer(system, x, request, self._is_resumable)
        self._tally, self._interruption, self._has_asked = Tally(), "pause", False

    def _given_base(self, size: int, options: Options) -> GivenBase:
        return GivenBase(self._choices.b0, self._choices.args, size, options)

    def _whole(self, system: _native.System, setting: Setting) -> tuple[_native.System, Setting]:
        """The same for the whole problem, where this process has only a part of it."""
        return system, setting

    def _most_points(self) -> float:
        return self._choices.maxfun or math.inf

    def _advance(self, objective: Objective | None = None) -> str:
        """Goes on to the next step or request, and returns which it is."""
        served = (None, False) if objective is None else (objective.evaluate, objective.is_estimated)
        while (need := self._engine.advance(*served)) == "matrix" and self._base is not None:
            self._engine.rebase(self._base.system(np.array(self._engine.state().x)))
        if need == "step" and self._choices.callback is not None:
            try:
                self._choices.callback(self._engine.state())
            except StopIteration:
                self._interruption = "callback"
                return "end"
        return need

    @property
    def done(self) -> bool:
        """Whether the run has ended, or has used up `maxfun`, or its callback has stopped it."""
        with self._turn:
            return self._is_done()

    def _is_done(self) -> bool:
        """Goes on to the next evaluation, to find out."""
        while self._interruption != "callback" and (need := self._advance()) != "end":
            if need == "refit":
                self._engine.refit(None)
            elif need == "evaluation":
                self._interruption = "maxfun" if self._tally.points >= self._most_points() else "pause"
                return self._interruption == "maxfun"
        return True

    def ask(self) -> Array:
        """The point to evaluate next, as a new array. It stays the same until `tell`.

        Raises:
            RuntimeError: The run is done.
        """
        request = None if self.done else self._engine.request()
        if request is None:
            raise RuntimeError(f"the run is done, so it has no point to ask for: {self.result.message}")
        self._has_asked = True
        return request[0]

    def tell(self, value: float | None, gradient: Any) -> None:
        """Takes what was found at the point of `ask`.

        Args:
            value: The function's value, or `None` throughout a run that has only gradients. NaN says that the function
                is not defined there, and the search then backs off.
            gradient: Its gradient, which is copied.

        Raises:
            RuntimeError: No point has been asked for since the last `tell`.
        """
        if not self._has_asked:
            raise RuntimeError("tell() must follow ask()")
        if gradient is None:
            raise TypeError("tell() needs the gradient. For finite differences, call run(fun, jac=None)")
        with self._turn:
            self._engine.tell(value, gradient)
            self._has_asked = False
            self._tally.add_point(has_value=True, has_gradient=True)
            self._is_done()

    def run(self, fun: Callable[..., Any] | None, jac: Any = True, maxfun: int | None = None) -> "OptimizeResult":
        """Asks and tells until the run is done, and returns the `result`. It does not warn of a failure.

        Args:
            fun: As for `minimize`. An exception passes through, with the run so far as its `result`.
            jac: As for `minimize`, but by default `fun` returns the gradient too.
            maxfun: It pauses after these many more evaluations.
        """
        objective = self._objective(fun, jac, math.inf if maxfun is None else upper_bound(maxfun, "maxfun", 0))
        try:
            self._drive(objective)
        except BaseException as error:
            # The run is busy if this call came from one of its own plugins.
            with suppress(RuntimeError):
                attach_result(error, lambda: self._result("exception"))
            raise
        return self.result

    def _objective(self, fun: Callable[..., Any] | None, jac: Any = True, more: float = math.inf) -> Objective:
        return Objective(fun, jac, self._choices, self._tally, min(self._most_points(), self._tally.points + more))

    def _drive(self, objective: Objective, *, pauses: bool = False) -> str:
        """Serves the engine until the run is done, or if it `pauses` has taken a step. Returns what it last said."""
        engine = self._engine
        with self._turn:
            self._interruption, self._has_asked = "pause", False
            while (need := self._advance(objective)) != "end" and not (pauses and need == "step"):
                if need == "evaluation" and (request := engine.request()) and (found := objective.evaluate(*request)):
                    engine.tell(*found)
                elif need == "refit" and not objective.is_spent:
                    self._refit(objective)
                elif need != "step":
                    self._interruption = "maxfun"
                    break
        return need

    def _refit(self, objective: Objective) -> None:
        state = self._engine.state()
        fit = objective.refit(state.x, state.fun or 0.0, self._engine.allowed_errors())
        self._engine.refit(fit and ([fit.gradient, fit.errors, fit.least_curvatures], fit.noise))

    def restart(self, x0: Any = None) -> None:
        """Says that the function has changed. The run forgets its values, and keeps the curvature that it has learnt.

        `maxiter` and `maxfun` count anew, and `nit` and `nfev` count on.

        Args:
            x0: Where to go on from; by default the `x` of the `result`.
        """
        x = self._engine.report(self._interruption)["x"] if x0 is None else starts(x0, "x0", 1)
        if len(x) != self._setting.size:
            raise ValueError(f"x0 has {len(x)} entries, but the run has {self._setting.size} variables")
        with self._turn:
            self._engine.restart(self._clipped(x))
        self._tally.points, self._tally.differences, self._interruption, self._has_asked = 0, None, "pause", False
        if self._newton is not None:
            self._newton.forget_hessian()

    def _restart_with(self, x: Array, value: float | None, gradient: Array) -> None:
        """At a point that has been evaluated. The rule is not yet asked for a direction."""
        with self._turn:
            self._engine.restart(x)
            self._advance()
            self._engine.tell(value, gradient)

    @property
    def result(self) -> "OptimizeResult":
        """What `minimize` returns, at any moment. Until the run is done, its `reason` is `stopped`."""
        return self._result(self._interruption)

    def _result(self, interruption: str) -> "OptimizeResult":
        from scipy.optimize import OptimizeResult

        result = OptimizeResult(self._engine.report(interruption))
        reason, tally, notes = Status(result.reason), self._tally, result.notes
        result.update(success=reason is Status.CONVERGED, status=code_of(reason), reason=reason, rule=self._name)
        result.update(nfev=tally.values, njev=tally.gradients)
        # After an exception, the user's code is in no state to be relied on.
        with suppress(*[Exception] * (interruption == "exception")):
            if result.jac is not None and (inverse := self._inverse(result.x, reason)) is not None:
                result.hess_inv = inverse
        if self._newton is not None:
            result.nhev, notes = self._newton.calls, [*notes, *self._newton.notes]
        result.notes = tuple(notes)
        return result

    def _inverse(self, x: Array, reason: Status) -> Any:
        if self._newton is not None:
            return self._newton.inverse(x, is_final=reason not in (Status.STOPPED, Status.NON_FINITE))
        if (matrix := self._engine.matrix()) is None:
            return None
        # A result is pickled with what `B₀⁻¹` can be made from again.
        base, given = self._engine.base_matrix(), self._choices.M if self._base is None else self._base.solve
        return Approximation(matrix, len(x), x.dtype, inverse=True, source=StoredInverse(*base) if base else given)

    def _progress(self) -> dict[str, Any]:
        """All that has changed since the start, as plain data but for the plugins' own objects."""
        differences = self._tally.differences
        tally = vars(self._tally) | {"differences": differences and differences.saved()}
        flags: dict[str, Any] = {"interruption": self._interruption, "has_asked": self._has_asked}
        flags |= {} if self._base is None else {"operator": self._base.operator}
        return {"format": FORMAT, "room": self._setting.room, "engine": self._engine.save(), "tally": tally, **flags}

    def _resume(self, progress: dict[str, Any]) -> None:
        if progress["format"] > FORMAT:
            raise ValueError("this Minimizer was saved by a later release of Secant")
        self._start(progress["engine"]["state"]["x"].copy(), progress["room"])
        self._engine.load(progress["engine"])
        if self._base is not None:
            self._base.operator = progress["operator"]
        saved = progress["tally"]["differences"]
        self._tally = Tally(**progress["tally"] | {"differences": saved and Differences.restored(saved)})
        self._interruption, self._has_asked = progress["interruption"], progress["has_asked"]

    def __getstate__(self) -> dict[str, Any]:
        bounds = self._choices.bounds
        choices = vars(self._choices) | {"bounds": bounds and tuple(bounds)}
        return {"name": self._name, "choices": choices, **self._progress()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] <= FORMAT:
            bounds = state["choices"]["bounds"]
            self._name, self._choices = state["name"], Choices(**state["choices"] | {"bounds": bounds and Box(*bounds)})
        self._resume(state)

    def __repr__(self) -> str:
        return f"<secant.Minimizer rule={self._name} n={self._setting.size} nfev={self._tally.values}>"
