"""One call: hand the problem to the engine, column by column, and present what comes back."""

import time
import warnings
from collections.abc import Callable
from contextlib import closing, nullcontext

import numpy as np

from secant._errors import ConvergenceWarning
from secant._input.numbers import decimal_context
from secant._input.problem import Arguments, Problem, problem
from secant._linear.method import Method, resolve
from secant._linear.options import Options
from secant._linear.progress import ProgressBar
from secant._linear.result import Result, Status, combined, presented
from secant._native import HeadStart, Outcome, Plan, Session, System, Watch
from secant._plugins.base import Setting
from secant._types import Array
from secant.rules import Auto

#: `b`, `x0`, and what led to `x0`.
_Column = tuple[Array, Array | None, HeadStart | None]


def set_up(problem: Problem, method: Method, options: Options, session: Session | None) -> tuple[System, Setting]:
    """Has the engine check the matrix, and build its preconditioner."""
    size, digits = problem.form.real_size, problem.form.digits
    memory = max(options.memory(session.held() if session else 0) - problem.copied_bytes, 0)
    solves = problem.b.shape[1] if problem.b.ndim == 2 else 1
    system = System(size, digits, problem.matrix, method.preconditioner, options.threads, memory, session, solves)
    return system, Setting.within(size, memory, safeguards=options.safeguards or isinstance(method.rule, Auto))


class Run:
    """The columns of a problem, on a system that is set up. `setting` is that of all the ranks together."""

    def __init__(
        self, problem: Problem, method: Method, options: Options, system: System, setting: Setting, start: float
    ) -> None:
        self.problem, self.method, self.options = problem, method, options
        self.system, self.setting, self.start = system, setting, start
        self.limits = options.limits(setting.size, problem.form.digits, problem.is_single)

    def _plan(self, waiting: int) -> Plan:
        rule, keeps_matrix = self.method.rule, self.options.keeps_matrix and self.problem.b.size == len(self.problem.b)
        recipes = rule._recipe(self.setting), self.method.policy._recipe(rule)
        return Plan(*recipes, keeps_matrix=keeps_matrix, waiting=waiting, safeguards=self.setting.safeguards)

    def _watch(self, bar: ProgressBar | None) -> Watch:
        options = self.options
        return Watch(
            options.callback, progress=bar, complex=self.problem.form.is_complex, shows_matrix=options.shows_matrix
        )

    def _inward(self, b: Array, x0: Array | None) -> _Column:
        return self.problem.inward(b), None if x0 is None else self.problem.inward(x0), None

    def _column(self, column: _Column, waiting: int = 0) -> tuple[Result, BaseException | None]:
        plan = self._plan(waiting)
        if not self.options.progress or column[2] is not None:
            outcome = self.system.solve(column, plan, self.limits, self._watch(None))
            return self._present(outcome), outcome.take_error()
        with closing(ProgressBar(self.limits.maxiter)) as bar:
            outcome = self.system.solve(column, plan, self.limits, self._watch(bar))
            result = self._present(outcome)
            bar(result.iterations, result.history[0], result.residual_norm, result.residual_norm * result.converged)
        return result, outcome.take_error()

    def _present(self, outcome: Outcome) -> Result:
        x, method = self.problem.outward(outcome.x), self.method
        return presented(outcome, x, method.rule_name, method.preconditioner_name, self.start)

    def _next_columns(self, done: int) -> tuple[list[_Column], BaseException | None]:
        """One column, or a block that has advanced together."""
        b, x0 = self.problem.b, self.problem.x0
        count = self.system.block_size(self._plan(b.shape[1] - done - 1), self.limits, self._watch(None))
        chosen = slice(done, done + max(count, 1))
        sides = np.ascontiguousarray(b[:, chosen].T)
        starts = [None] * len(sides) if x0 is None else np.ascontiguousarray(x0[:, chosen].T)
        columns = list(map(self._inward, sides, starts))
        if not count:
            return columns, None
        with closing(ProgressBar(self.limits.maxiter)) if self.options.progress else nullcontext() as bar:
            heads, error = self.system.advance_together(columns, self.limits, self._watch(bar))
        return [(b, x0 if x is None else x, head) for (b, x0, _), (x, head) in zip(columns, heads, strict=True)], error

    def solve(self) -> tuple[Result, BaseException | None]:
        """The result, and the exception that cut it short if one did."""
        b, x0 = self.problem.b, self.problem.x0
        if b.ndim == 1:
            return self._column(self._inward(b, x0))
        x = np.zeros(b.shape, self.problem.dtype, "F") if x0 is None else x0.astype(self.problem.dtype, "F")
        results: list[Result] = []
        columns: list[_Column]
        error: BaseException | None = None
        while (done := len(results)) < b.shape[1]:
            if results and (error is not None or results[-1].status is Status.STOPPED):
                columns = [(*self._inward(b[:, done], None if x0 is None else x0[:, done])[:2], HeadStart.stopped())]
            else:
                columns, error = self._next_columns(done)
            for column in columns:
                if error is not None and not isinstance(error, KeyboardInterrupt):
                    raise error
                result, raised = self._column(column, b.shape[1] - len(results) - 1)
                x[:, len(results)] = result.x
                result.x, error = x[:, len(results)], error or raised
                results.append(result)
        return combined(results, x, time.perf_counter() - self.start), error


def finished(solve: Callable[[], tuple[Result, BaseException | None]]) -> Result:
    """Raises the exception that cut a run short. Ctrl-C carries the result so far, or `None`."""
    result = None
    try:
        result, error = solve()
        if error is not None:
            raise error
    except KeyboardInterrupt as interrupt:
        interrupt.result = result  # type: ignore[attr-defined]
        raise
    finally:
        # The exception's traceback holds this frame.
        error = None
    return result


def run(checked: Arguments, options: Options, start: float, session: Session | None = None) -> Result:
    def solve() -> tuple[Result, BaseException | None]:
        ready = problem(checked, options.check)
        method = resolve(options, ready)
        return Run(ready, method, options, *set_up(ready, method, options, session), start).solve()

    if not checked.digits:
        return finished(solve)
    with decimal_context(checked.digits):
        return finished(solve)


def warn_unless_solved(result: Result, options: Options) -> None:
    """Warns on behalf of a public function. Ends that the user asked for are no failures."""
    for column in result.columns or (result,):
        if column.status is Status.CONVERGED:
            if result.converged and column._outcome is not None and column._outcome.is_doubtful:
                warnings.warn(column.message, ConvergenceWarning, stacklevel=3)
                return
            continue
        spent = (
            column.status is Status.MAX_ITERATIONS and options.maxiter is not None and options.rtol == options.atol == 0
        )
        if column.status is not Status.STOPPED and not spent:
            warnings.warn(f"{result.status}: {result.message}", ConvergenceWarning, stacklevel=3)
            return
