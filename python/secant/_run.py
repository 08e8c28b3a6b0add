"""One call: resolve the plugins, hand the problem to the engine, and present what comes back."""

import time
import warnings
from typing import Any

import numpy as np

from secant import _native, rules, steps
from secant._errors import ConvergenceWarning
from secant._inputs import Problem
from secant._methods import Preconditioner, Rule, Setting, StepPolicy
from secant._numbers import EXACT, decimal_context
from secant._operands import operand
from secant._options import Options, Watch
from secant._progress import ProgressBar
from secant._registry import registry
from secant._result import Result, Status, combined
from secant._types import Array, MatrixLike, Recipe
from secant.preconditioners import BuiltInPreconditioner

_STATUSES = {status.value: status for status in Status}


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

    def __init__(self, A: MatrixLike, problem: Problem, options: Options, start: float) -> None:
        self.problem, self.options, self.start = problem, options, start
        exact = problem.digits == EXACT
        self.rule_name, self.rule = registry.resolve(Rule, options.rule, exact=exact)
        step = self.rule.default_step if options.step is None else options.step
        _, self.policy = registry.resolve(StepPolicy, step, exact=exact)
        M, is_auto = options.M, isinstance(self.rule, rules.Auto)
        if is_auto:
            self.rule_name, self.rule = registry.resolve(
                Rule, "cg" if isinstance(self.policy, steps.Exact) else "two-vector"
            )
        if isinstance(M, str) and M == "auto":
            M = "jacobi" if is_auto and problem.A.stored else None
        self.preconditioner, recipe = preconditioner(M, A, problem)

        matrix, size = problem.describe(problem.A, options.check), problem.real_size
        memory = max(options.memory() - problem.A.copied_bytes, 0)
        self.setting = Setting(size, memory // (8 * size + 1))
        self.limits = options.limits(size, problem.digits, problem.is_single)
        self.system = _native.System(size, problem.digits, matrix, recipe, options.threads, memory)

    def column(self, b: Array, x0: Array | None) -> Result:
        problem, options = self.problem, self.options
        bar = ProgressBar(self.limits.maxiter) if options.progress else None
        try:
            watch = Watch(options.callback, bar, problem.is_complex, options.shows_matrix)
            start = None if x0 is None else problem.inward(x0)
            rule, policy = self.rule._recipe(self.setting), self.policy._recipe()
            outcome = self.system.solve(problem.inward(b), start, rule, policy, self.limits, watch)
            result = self._present(outcome)
            if bar:
                bar(result.iterations, result.history[0], result.residual_norm, result.residual_norm * result.converged)
        finally:
            if bar:
                bar.close()
        if (error := outcome.error) is not None:
            if isinstance(error, KeyboardInterrupt):
                error.result = result  # type: ignore[attr-defined]
            raise error
        return result

    def _present(self, outcome: _native.Outcome) -> Result:
        notes, history = tuple(outcome.notes), outcome.history
        return Result(
            self.problem.outward(outcome.x),
            _STATUSES[outcome.status],
            "; ".join((outcome.message, *notes)),
            len(history) - 1,
            outcome.matvecs,
            outcome.residual_norm,
            history,
            self.rule_name,
            self.preconditioner,
            time.perf_counter() - self.start,
            outcome.layout,
            notes,
            _outcome=outcome,
        )

    def solve(self) -> Result:
        b, x0 = self.problem.b, self.problem.x0
        if b.ndim == 1:
            return self.column(b, x0)
        x = np.zeros(b.shape, self.problem.dtype) if x0 is None else x0.astype(self.problem.dtype)
        columns: list[Result] = []
        try:
            for j in range(b.shape[1]):
                columns.append(self.column(b[:, j], None if x0 is None else x0[:, j]))
                x[:, j] = columns[j].x
        except KeyboardInterrupt as error:
            if partial := getattr(error, "result", None):
                x[:, len(columns)] = partial.x
                error.result = combined([*columns, partial], x, time.perf_counter() - self.start)  # type: ignore[attr-defined]
            raise
        return combined(columns, x, time.perf_counter() - self.start)


def run(A: MatrixLike, problem: Problem, options: Options, start: float) -> Result:
    try:
        if problem.digits:
            with decimal_context(problem.digits):
                return Run(A, problem, options, start).solve()
        return Run(A, problem, options, start).solve()
    except KeyboardInterrupt as error:
        vars(error).setdefault("result", None)
        raise


def warn_unless_solved(result: Result, options: Options) -> None:
    """Warns on behalf of a public function. Ends that the user asked for are no failures."""
    for column in result.columns or (result,):
        spent = (
            column.status is Status.MAX_ITERATIONS and options.maxiter is not None and options.rtol == options.atol == 0
        )
        if column.status not in (Status.CONVERGED, Status.STOPPED) and not spent:
            warnings.warn(f"{result.status}: {result.message}", ConvergenceWarning, stacklevel=3)
            return
