"""`minimize_many`."""

import itertools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from secant import _native, rules
from secant._errors import ConvergenceWarning
from secant._input.arrays import numeric_array, to_floats
from secant._input.bounds import box
from secant._linear.method import resolve_rule
from secant._linear.result import Status
from secant._plugins.base import Rule, Setting, StepPolicy
from secant._smooth.minimizer import attach_result
from secant._smooth.request import Choices, code_of, resolve_smooth_rule, starts
from secant._types import Array

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

#: Up to these many unknowns, a dense matrix takes 40% less time a step than the default rule, for 15% more steps.
_MOST_FOR_BFGS = 8


def _flat(returned: Any, name: str, shape: tuple[int, ...]) -> Array:
    array = numeric_array(returned, name)
    if array.shape != shape or array.dtype.kind == "c":
        raise ValueError(f"{name} must be real and of shape {shape}, not {array.dtype} and {array.shape}")
    return np.ascontiguousarray(to_floats(array, name)).ravel()


def _checked(returned: Any, shape: tuple[int, ...]) -> tuple[Array | None, Array]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError("fun must return the values and the gradients")
    values, gradients = returned
    return None if values is None else _flat(values, "the values", shape[:1]), _flat(gradients, "the gradients", shape)


def _result(engine: _native.Many, shape: tuple[int, ...], counts: Array, *, has_raised: bool) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    result = OptimizeResult(engine.report(has_raised))
    names, which = np.unique(np.array(result.reason, str), return_inverse=True)
    reasons = np.array([Status(name) for name in names], object)[which]
    codes = np.array([code_of(Status(name)) for name in names], int)[which]
    result.update(x=result.x.reshape(shape), jac=result.jac.reshape(shape), nit=np.array(result.nit, int), nfev=counts)
    result.update(success=codes == 0, status=codes, reason=reasons, message=np.array(result.message, object))
    return result


def minimize_many(
    fun: Callable[..., Any],
    x0s: Any,
    *,
    rule: str | Rule = "auto",
    step: str | StepPolicy | None = "wolfe",
    bounds: Any = None,
    max_step: float | None = None,
    gtol: float | None = None,
    rtol: float | None = None,
    ftol: float | None = None,
    args: Any = (),
    maxiter: int | None = None,
    maxfun: int | None = None,
    threads: int | None = None,
    safeguards: bool = True,
) -> "OptimizeResult":
    """Minimises many small functions, or one from many starts. Each row takes the steps of `minimize`.

    Args:
        fun: `fun(X, which, *args)`. `X` has a point for each of the problems that are still running, and `which` has
            their rows in `x0s`. It returns their values, or `None`, and their gradients by rows.
        x0s: A matrix with the start of one problem in each row.
        rule: As for `minimize`, like all the keywords that follow. Up to eight unknowns, `"auto"` is `bfgs`.
        step: The step policy.
        bounds: The same for every problem.
        max_step: The most that an entry may change in a step.
        gtol: The tolerance on the gradient; by default an accurate `x`.
        rtol: The tolerance on the gradient, relative to the first.
        ftol: The tolerance on the decrease in a step.
        args: Further arguments for `fun`.
        maxiter: The most steps for each problem.
        maxfun: The most calls of `fun`.
        threads: The most threads for the rule's own work.
        safeguards: `False` runs the rule as published.

    Returns:
        An `OptimizeResult` whose `x`, `fun`, `jac`, `nit`, `nfev`, `success`, `status`, `reason` and `message` are
            arrays, with an entry or a row for each problem. An exception carries it as its `result`.

    Warns:
        ConvergenceWarning: Some of the runs failed.

    Raises:
        ValueError: The input cannot be right. The message names the cause.
        TypeError: An argument is of the wrong kind.
    """
    if not callable(fun):
        raise TypeError(f"fun must be callable, not {type(fun).__name__}")
    X = starts(x0s, "x0s", 2)
    count, size = shape = X.shape
    choices = Choices(
        rule, step, box(bounds, size), max_step, gtol, rtol, ftol, args=args, maxiter=maxiter, maxfun=maxfun,
        threads=threads, safeguards=safeguards,
    )  # fmt: skip
    options, X = choices.shared_with_solve(), X if choices.bounds is None else choices.bounds.clip(X)
    setting = Setting.within(size, options.memory() // max(count, 1), quadratic=False, safeguards=options.safeguards)
    if size <= _MOST_FOR_BFGS and isinstance(resolve_rule(rule)[1], rules.Auto):
        rule = rules.BFGS()
    request = choices.request(*resolve_smooth_rule(rule), setting, options.maxiter)
    engine, counts = _native.Many(np.ravel(X), count, request, options.threads), np.zeros(count, int)
    try:
        which, points = engine.advance(None, np.empty(0))
        for calls in itertools.count():
            if not len(which) or calls == choices.maxfun:
                break
            counts[which] += 1
            X = points.reshape(len(which), size)
            which, points = engine.advance(*_checked(fun(X, which, *choices.args), (len(which), size)))
    except BaseException as error:
        attach_result(error, lambda: _result(engine, shape, counts, has_raised=True))
        raise
    result = _result(engine, shape, counts, has_raised=False)
    for row in (failed := np.flatnonzero(~result.success))[:1]:
        cause = (
            f"{len(failed)} of {count} runs failed. Row {row} ended with {result.reason[row]}: {result.message[row]}"
        )
        warnings.warn(cause, ConvergenceWarning, stacklevel=2)
    return result
