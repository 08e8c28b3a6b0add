"""One call: convert the problem for the engine's driver, and present what comes back."""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from secant._errors import ConvergenceWarning
from secant._input.numbers import decimal_context
from secant._input.problem import Arguments, Problem, problem
from secant._linear.method import planned
from secant._linear.options import Options
from secant._linear.plugged import Plugged
from secant._linear.progress import ProgressBar
from secant._linear.result import Result, Status, combined, presented
from secant._native import Outcome, Plan, Report, Session, System, Watch
from secant._types import Array, Precision

#: The result, and the exception that cut it short if one did.
Ending = tuple[Result, BaseException | None]
_UNWATCHED = Watch(None)


class Call:
    """A problem with its method. It gives the driver the columns that it asks for, and gathers their results."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        start: float,
        held: int = 0,
        plugged: Plugged | None = None,
        takes_offers: bool = True,
    ) -> None:
        """`held` is the memory that a sequence holds already."""
        self._problem, self._options, self._start = problem, options, start
        self.memory = max(options.memory(held) - problem.copied_bytes, 0)
        self.method, self.plan = planned(options, problem, self.memory, plugged, takes_offers=takes_offers)
        self._results: list[Result] = []
        self._bar: ProgressBar | None = None
        self._x: Array | None = None

    def system(self, plan: Plan | None, session: Session | None = None, is_block: bool = False) -> System:
        """Has the engine check the matrix, and set its preconditioner up."""
        form, parts = self._problem.form, (self._problem.matrix, self.method.preconditioner, self._options.threads)
        return System(form.real_size, form.precision, *parts, self.memory, plan, session, is_block)

    def _columns(self, start: int, stop: int) -> list[tuple[Array, Array | None]]:
        b, x0, inward = self._problem.b, self._problem.x0, self._problem.inward
        if self._bar is not None:
            self._bar.columns = range(start, stop)
        if b.ndim == 1:
            return [(inward(b), None if x0 is None else inward(x0))]
        sides, starts = (array if array is None else np.ascontiguousarray(array[:, start:stop].T) for array in (b, x0))
        return [(inward(side), None if starts is None else inward(starts[k])) for k, side in enumerate(sides)]  # type: ignore[arg-type]

    def _deliver(self, report: Report, outcome: Outcome) -> None:
        x, method = self._problem.outward(report.x), self.method
        if self._x is not None:
            self._x[:, len(self._results)] = x
            x = self._x[:, len(self._results)]
        result = presented(report, outcome, x, method.rule_name, method.preconditioner_name, self._start)
        self._results.append(result)
        if self._bar is not None:
            self._bar.end_column(len(self._results), result.iterations, result.residual_norm, result.converged)

    def run(self, system: System, equalities: list[Any] | None = None) -> Ending:
        problem, options, watch = self._problem, self._options, _UNWATCHED
        self._x = np.zeros(problem.b.shape, problem.dtype, "F") if problem.b.ndim == 2 else None
        self._bar = bar = ProgressBar(problem.columns) if options.progress else None
        if bar is not None or options.callback is not None:
            watch = Watch(
                options.callback, progress=bar, complex=problem.form.is_complex, shows_matrix=options.shows_matrix
            )
        try:
            multipliers, certificate, error = system.solve(self.plan, self._columns, self._deliver, watch, equalities)
        finally:
            if bar is not None:
                bar.close()
        if self._x is not None:
            return combined(self._results, self._x, time.perf_counter() - self._start), error
        self._results[0].multipliers, self._results[0].certificate = multipliers, certificate
        return self._results[0], error


@contextmanager
def interruptible(precision: Precision) -> Iterator[None]:
    """Holds a solve. A Ctrl-C that comes before there is a result carries `None` for it."""
    try:
        with decimal_context(precision):
            yield
    except KeyboardInterrupt as interrupt:
        vars(interrupt).setdefault("result", None)
        raise


def finished(result: Result, error: BaseException | None) -> Result:
    """Raises the exception that cut the solve short, if one did. Ctrl-C carries the result so far."""
    if error is None:
        return result
    if isinstance(error, KeyboardInterrupt):
        vars(error)["result"] = result
    try:
        raise error
    finally:
        # The exception's traceback holds this frame.
        del error


def run(
    checked: Arguments, options: Options, start: float, session: Session | None = None, plugged: Plugged | None = None
) -> Result:
    with interruptible(checked.precision):
        call = Call(problem(checked, options.check), options, start, session.held() if session else 0, plugged)
        return finished(*call.run(call.system(call.plan, session)))


def has_failed(column: Result, options: Options) -> bool:
    """Ends that the user asked for are no failures."""
    spent = column.status is Status.MAX_ITERATIONS and options.maxiter is not None and options.rtol == options.atol == 0
    return column.status not in (Status.CONVERGED, Status.STOPPED) and not spent


def warn_unless_solved(result: Result, options: Options) -> None:
    """Warns on behalf of a public function."""
    for column in result.columns or (result,):
        if result.status is Status.CONVERGED:
            if column._outcome is None or not column._outcome.is_doubtful:
                continue
            warnings.warn(column.message, ConvergenceWarning, stacklevel=3)
            return
        if has_failed(column, options):
            warnings.warn(f"{result.status}: {result.message}", ConvergenceWarning, stacklevel=3)
            return
