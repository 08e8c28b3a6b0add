"""One call: convert the problem for the engine's driver, and present what comes back."""

import time
import warnings
from collections.abc import Callable

import numpy as np

from secant._errors import ConvergenceWarning
from secant._input.numbers import decimal_context
from secant._input.problem import Arguments, Problem, problem
from secant._linear.method import Method, resolve
from secant._linear.options import Options
from secant._linear.plugged import Plugged
from secant._linear.progress import ProgressBar
from secant._linear.result import Result, Status, combined, presented
from secant._native import Outcome, Plan, Session, System, Watch
from secant._plugins.base import Setting
from secant._types import Array


class Call:
    """A problem with its method. It gives the driver the columns that it asks for, and gathers their results."""

    def __init__(self, problem: Problem, method: Method, options: Options, start: float, held: int = 0) -> None:
        """`held` is the memory that a sequence holds already."""
        self._problem, self._method, self._options, self._start = problem, method, options, start
        self.memory = max(options.memory(held) - problem.copied_bytes, 0)
        self._count = problem.b.shape[1] if problem.b.ndim == 2 else 1
        self._results: list[Result] = []
        self._bar: ProgressBar | None = None
        self._x: Array | None = None
        self.setting = Setting.within(problem.form.real_size, self.memory, safeguards=options.safeguards)

    def plan(self) -> Plan:
        rule, policy = self._method.rule, self._method.policy
        recipes = rule._recipe(self.setting), policy._recipe(rule)
        return self._options.plan(*recipes, columns=self._count, single=self._problem.is_single)

    def system(self, plan: Plan | None, session: Session | None = None, *, is_block: bool = False) -> System:
        """Has the engine check the matrix, and set its preconditioner up."""
        form, parts = self._problem.form, (self._problem.matrix, self._method.preconditioner, self._options.threads)
        return System(form.real_size, form.digits, *parts, self.memory, plan=plan, session=session, is_block=is_block)

    def _columns(self, start: int, stop: int) -> list[tuple[Array, Array | None]]:
        def converted(array: Array) -> list[Array]:
            columns = [array] if array.ndim == 1 else np.ascontiguousarray(array[:, start:stop].T)
            return [self._problem.inward(column) for column in columns]

        if self._bar is not None:
            self._bar.columns = range(start, stop)
        b, x0 = converted(self._problem.b), self._problem.x0
        return list(zip(b, [None] * len(b) if x0 is None else converted(x0), strict=True))

    def _deliver(self, outcome: Outcome) -> None:
        x, method = self._problem.outward(outcome.x), self._method
        if self._x is not None:
            self._x[:, len(self._results)] = x
            x = self._x[:, len(self._results)]
        result = presented(outcome, x, method.rule_name, method.preconditioner_name, self._start)
        self._results.append(result)
        if self._bar is not None:
            self._bar.end_column(len(self._results), result.iterations, result.residual_norm, result.converged)

    def solve(self, system: System, plan: Plan) -> tuple[Result, BaseException | None]:
        """The result, and the exception that cut it short if one did."""
        problem, options = self._problem, self._options
        self._x = np.zeros(problem.b.shape, problem.dtype, "F") if problem.b.ndim == 2 else None
        self._bar = bar = ProgressBar(self._count) if options.progress else None
        watch = Watch(
            options.callback, progress=bar, complex=problem.form.is_complex, shows_matrix=options.shows_matrix
        )
        try:
            error = system.solve(plan, self._columns, self._deliver, watch)
        finally:
            if bar is not None:
                bar.close()
        seconds = time.perf_counter() - self._start
        return self._results[0] if self._x is None else combined(self._results, self._x, seconds), error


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


def run(
    checked: Arguments, options: Options, start: float, session: Session | None = None, plugged: Plugged | None = None
) -> Result:
    def solve() -> tuple[Result, BaseException | None]:
        ready = problem(checked, options.check)
        call = Call(ready, resolve(options, ready, plugged), options, start, session.held() if session else 0)
        plan = call.plan()
        return call.solve(call.system(plan, session), plan)

    if not checked.digits:
        return finished(solve)
    with decimal_context(checked.digits):
        return finished(solve)


def has_failed(column: Result, options: Options) -> bool:
    """Ends that the user asked for are no failures."""
    spent = column.status is Status.MAX_ITERATIONS and options.maxiter is not None and options.rtol == options.atol == 0
    return column.status not in (Status.CONVERGED, Status.STOPPED) and not spent


def warn_unless_solved(result: Result, options: Options) -> None:
    """Warns on behalf of a public function."""
    for column in result.columns or (result,):
        if result.converged and column._outcome is not None and column._outcome.is_doubtful:
            warnings.warn(column.message, ConvergenceWarning, stacklevel=3)
            return
        if has_failed(column, options):
            warnings.warn(f"{result.status}: {result.message}", ConvergenceWarning, stacklevel=3)
            return
