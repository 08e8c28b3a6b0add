"""One call: resolve the plugins, hand the problem to the engine, and present what comes back."""

import time
import warnings
from collections.abc import Callable
from contextlib import closing, nullcontext
from typing import Any

import numpy as np

from secant import _native, rules, steps
from secant._errors import ConvergenceWarning
from secant._inputs import Problem
from secant._methods import Preconditioner, Rule, Setting, StepPolicy
from secant._numbers import EXACT, decimal_context
from secant._operands import operand
from secant._options import Options, Plan, Watch
from secant._progress import ProgressBar
from secant._registry import registry
from secant._result import Result, Status, combined
from secant._types import Array, MatrixLike, Recipe
from secant.preconditioners import BuiltInPreconditioner, Jacobi

#: `b`, `x0`, and what led to `x0`.
_Column = tuple[Array, Array | None, _native.HeadStart | None]

_STATUSES = {status.value: status for status in Status}

# Secant's own choices are instances, as a plugin may have taken their names.
_CG, _TWO_VECTOR, _JACOBI = rules.CG(), rules.TwoVector(), Jacobi()

#: A column with fewer iterations says nothing about whether a factor pays.
_TELLING_RUN = 8


def default_preconditioner(*, is_auto: bool, is_stored: bool) -> Preconditioner | None:
    """What `M="auto"` starts from."""
    return _JACOBI if is_auto and is_stored else None


def preconditioner(M: Any, A: MatrixLike, problem: Problem) -> tuple[str, Recipe]:
    """The name and recipe for any `M` but `"auto"`."""
    if M is None or (isinstance(M, str) and M == "none"):
        return "none", ("none",)
    name, source = "user", "M"
    if isinstance(M, str | Preconditioner) or (isinstance(M, type) and issubclass(M, Preconditioner)):
        name, method = registry.resolve(Preconditioner, M)
        if isinstance(method, BuiltInPreconditioner):
            return name, method._recipe(problem)
        M, source = method.fresh().build(A), f"M from {type(method).__name__}.build"
    return name, ("given", problem.describe(operand(M, source), None))


class Run:
    """A problem with its method, ready in the engine."""

    def __init__(
        self, A: MatrixLike, problem: Problem, options: Options, start: float, session: _native.Session | None
    ) -> None:
        self.problem, self.options, self.start = problem, options, start
        exact = problem.digits == EXACT
        self.rule_name, self.rule = registry.resolve(Rule, options.rule, exact=exact)
        step = self.rule.default_step if options.step is None else options.step
        _, self.policy = registry.resolve(StepPolicy, step, exact=exact)
        is_auto, has_exact_steps = isinstance(self.rule, rules.Auto), isinstance(self.policy, steps.Exact)
        if is_auto:
            self.rule_name, self.rule = registry.resolve(Rule, _CG if has_exact_steps else _TWO_VECTOR)
        self.is_cg = has_exact_steps and isinstance(self.rule, rules.CG)
        self.chooses_rule, self.may_factor = is_auto and self.is_cg, False
        # A result that holds a rule's memory would take it from the solves that follow.
        self.keeps_matrix = (
            not self.chooses_rule and problem.b.size == problem.size and not (session and options.memory_limit)
        )

        M = options.M
        if isinstance(M, str) and M == "auto":
            M = default_preconditioner(is_auto=is_auto, is_stored=problem.A.stored)
            self.may_factor = M is not None and problem.digits is None
        matrix, size = problem.describe(problem.A, options.check), problem.real_size
        memory = max(options.memory(session.held() if session else 0) - problem.copied_bytes(), 0)
        self.setting = Setting(size, memory // (8 * size + 1))
        if not self.may_factor:
            self.preconditioner, recipe = preconditioner(M, A, problem)
        elif self.setting.room >= 5:
            self.preconditioner, recipe = "jacobi", ("auto",)
        else:
            # CG itself takes four vectors.
            self.preconditioner, recipe = "none", ("none",)
        self.limits = options.limits(size, problem.digits, problem.is_single)
        self.system = _native.System(size, problem.digits, matrix, recipe, options.threads, memory, session)

    def _watch(self, bar: ProgressBar | None) -> Watch:
        return Watch(self.options.callback, bar, self.problem.is_complex, self.options.shows_matrix)

    def _inward(self, b: Array, x0: Array | None) -> _Column:
        return self.problem.inward(b), None if x0 is None else self.problem.inward(x0), None

    def _column(self, column: _Column, waiting: int = 0) -> tuple[Result, BaseException | None]:
        plan = Plan(
            self.rule._recipe(self.setting),
            self.policy._recipe(self.rule),
            self.chooses_rule,
            self.keeps_matrix,
            waiting,
        )
        if not self.options.progress or column[2] is not None:
            outcome = self.system.solve(column, plan, self.limits, self._watch(None))
            return self._present(outcome), outcome.error
        with closing(ProgressBar(self.limits.maxiter)) as bar:
            outcome = self.system.solve(column, plan, self.limits, self._watch(bar))
            result = self._present(outcome)
            bar(result.iterations, result.history[0], result.residual_norm, result.residual_norm * result.converged)
        return result, outcome.error

    def _present(self, outcome: _native.Outcome) -> Result:
        notes, history, (rule, preconditioner) = tuple(outcome.notes), outcome.history, outcome.chosen
        return Result(
            self.problem.outward(outcome.x),
            _STATUSES[outcome.status],
            "; ".join((outcome.message, *notes)),
            len(history) - 1,
            outcome.matvecs,
            outcome.residual_norm,
            history,
            rule or self.rule_name,
            preconditioner or self.preconditioner,
            time.perf_counter() - self.start,
            outcome.layout,
            notes,
            _outcome=outcome,
        )

    def _next_columns(self, done: int, longest: int) -> tuple[list[_Column], BaseException | None]:
        """One column, or a block that has advanced together. No column so far took over `longest` iterations."""
        b, x0 = self.problem.b, self.problem.x0
        limits = self.limits
        if self.may_factor:
            # A lone column shows whether a factor pays for them all. One that proves much harder goes on alone.
            limits = limits._replace(maxiter=min(limits.maxiter, 2 * longest) if longest >= _TELLING_RUN else 0)
        together = self.is_cg and self.options.callback is None and limits.maxiter > 0
        count = self.system.block_size(b.shape[1] - done) if together else 0
        chosen = slice(done, done + max(count, 1))
        sides = np.ascontiguousarray(b[:, chosen].T)
        starts = [None] * len(sides) if x0 is None else np.ascontiguousarray(x0[:, chosen].T)
        columns = list(map(self._inward, sides, starts))
        if not count:
            return columns, None
        with closing(ProgressBar(self.limits.maxiter)) if self.options.progress else nullcontext() as bar:
            heads, error = self.system.advance_together(columns, limits, self._watch(bar))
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
        longest = 0
        while (done := len(results)) < b.shape[1]:
            if results and (error is not None or results[-1].status is Status.STOPPED):
                columns = [
                    (*self._inward(b[:, done], None if x0 is None else x0[:, done])[:2], _native.HeadStart.stopped())
                ]
            else:
                columns, error = self._next_columns(done, longest)
            for column in columns:
                if error is not None and not isinstance(error, KeyboardInterrupt):
                    raise error
                result, raised = self._column(column, b.shape[1] - len(results) - 1)
                x[:, len(results)] = result.x
                result.x, error = x[:, len(results)], error or raised
                results.append(result)
                longest = max(longest, result.iterations)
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
    return result


def run(
    A: MatrixLike, problem: Problem, options: Options, start: float, session: _native.Session | None = None
) -> Result:
    def solve() -> tuple[Result, BaseException | None]:
        return Run(A, problem, options, start, session).solve()

    if not problem.digits:
        return finished(solve)
    with decimal_context(problem.digits):
        return finished(solve)


def warn_unless_solved(result: Result, options: Options) -> None:
    """Warns on behalf of a public function. Ends that the user asked for are no failures."""
    for column in () if result.status is Status.CONVERGED else result.columns or (result,):
        spent = (
            column.status is Status.MAX_ITERATIONS and options.maxiter is not None and options.rtol == options.atol == 0
        )
        if column.status not in (Status.CONVERGED, Status.STOPPED) and not spent:
            warnings.warn(f"{result.status}: {result.message}", ConvergenceWarning, stacklevel=3)
            return
