"""`minimize`."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from secant import _native
from secant._errors import ConvergenceWarning
from secant._linear.result import Status
from secant._plugins.base import Rule, StepPolicy
from secant._smooth.minimizer import Minimizer
from secant._types import MatrixLike

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class SingleRun(Minimizer):
    """Nobody can resume it, so it does not copy a plugin's policy before each search."""

    _is_resumable = False


def warn_of_failure(result: "OptimizeResult") -> None:
    """Warns on behalf of a public function."""
    if result.reason not in (Status.CONVERGED, Status.STOPPED):
        warnings.warn(f"{result.reason}: {result.message}", ConvergenceWarning, stacklevel=3)


def minimize(
    fun: Callable[..., Any] | None,
    x0: Any,
    *,
    jac: Callable[..., Any] | bool | str | None = None,
    hessp: Callable[..., Any] | None = None,
    hess: Callable[..., MatrixLike] | None = None,
    rule: str | Rule = "auto",
    step: str | StepPolicy | None = "wolfe",
    gtol: float | None = None,
    rtol: float | None = None,
    ftol: float | None = None,
    args: Any = (),
    maxiter: int | None = None,
    maxfun: int | None = None,
    M: MatrixLike = None,
    threads: int | None = None,
    memory_limit: float | None = None,
    callback: Callable[[_native.State], object] | None = None,
    safeguards: bool = True,
    bounds: Any = None,
    max_step: float | None = None,
    b0: Any = None,
    sparsity: Any = None,
) -> "OptimizeResult":
    """Minimises a smooth function, within bounds if there are any.

    Args:
        fun: `fun(x, *args)`, a number; with `jac=True`, the number and the gradient. `None` goes by `jac` alone.
        x0: The starting point, a real vector.
        jac: `jac(x, *args)`, or `True`. Without one, forward differences where they are accurate, and central ones
            elsewhere. `"2-point"` keeps to forward ones for longer, and `"3-point"` takes none.
        hessp: `hessp(x, v, *args)`, the Hessian times `v`. It selects the truncated Newton method, and `rule` then
            solves the inner systems.
        hess: `hess(x, *args)`, the Hessian or an approximation such as Gauss-Newton's, as any matrix that `solve`
            takes. It selects Newton's method. `rule` and `M` are then those of `solve`.
        rule: The update rule, by name or as an instance. `"auto"` is `rules.ConjugateLBFGS`.
        step: The step policy, by name or as an instance: any but `exact`. `"armijo"` takes no gradient at a step that
            it rejects.
        gtol: `success` then means that no entry of the gradient at `x` is larger than this. With bounds, that is the
            projected gradient, `P(x - g) - x`, as in L-BFGS-B. By default it means that further steps would change
            neither `x` nor the value materially, in any units, and that the gradient is below 1e-5 or is noise.
        rtol: The run also succeeds once the gradient's largest entry is this share of that at `x0`.
        ftol: It also succeeds once a step lowers `f` by no more than `ftol · max(|f|, 1)`, as in L-BFGS-B.
        args: Further arguments for `fun` and its derivatives.
        maxiter: By default `max(200 n, 15000)`.
        maxfun: No line search goes on after this many evaluations of `fun`. A gradient by differences is finished.
        M: A first approximation of the inverse Hessian.
        threads: The most threads for the rule's own work, as for `solve`.
        memory_limit: The most bytes to allocate, as for `solve`.
        callback: Called with a `State` after each step. Raising `StopIteration` ends the run.
        safeguards: `False` runs the rule as published. Otherwise each safeguard that acts is in the result's `notes`.
        bounds: A `scipy.optimize.Bounds`, or a `(lower, upper)` pair for each variable, with `None` for no bound. `fun`
            is never called outside them, and `x0` is clipped to them.
        max_step: No trial point differs from the iterate by more than this in any entry.
        b0: The matrix that the rule starts from: any that `solve` takes, a vector for a diagonal, or `b0(x, *args)`
            that gives one. It need only resemble the Hessian up to a scale, and may be singular or indefinite.
        sparsity: A matrix with the pattern of the Hessian, which is then estimated from differences of the gradient
            and serves as `b0`. `"auto"` finds the pattern too, or finds that there is none.

    Returns:
        SciPy's `OptimizeResult`, at the lowest point reached. It also has a `Status` in `reason`, `notes`, and for a
            method with a matrix `hess_inv` as an operator. `message` says which test was met. `status` is 0 for
            success, 1 for a limit, 2 for the rounding floor, 3 for NaN, 4 for a breakdown, and 99 if it was stopped.

    Warns:
        ConvergenceWarning: The run failed.

    Raises:
        ValueError: The input cannot be right. The message names the cause.
        TypeError: An argument is of the wrong kind.
        BaseException: Ctrl-C, or what `fun` or a plugin raises, has the run so far as its `result`.
    """
    result = SingleRun(
        x0, rule, step, bounds, max_step, hessp=hessp, hess=hess, gtol=gtol, rtol=rtol, ftol=ftol, args=args,
        maxiter=maxiter, maxfun=maxfun, M=M, threads=threads, memory_limit=memory_limit, callback=callback,
        safeguards=safeguards, b0=b0, sparsity=sparsity,
    ).run(fun, jac)  # fmt: skip
    warn_of_failure(result)
    return result
