"""`solve`."""

import time
from collections.abc import Callable
from typing import Any, cast

from secant._input.problem import arguments
from secant._input.scalars import DEFAULT_RTOL, digits_of
from secant._linear.everyday import everyday_solve
from secant._linear.options import Options, SolveOptions, options_from
from secant._linear.result import Result, Status
from secant._linear.run import run, warn_unless_solved
from secant._native import State
from secant._plugins.base import Rule, StepPolicy
from secant._types import MatrixLike, Number, Precision


def solve(
    A: MatrixLike,
    b: Any,
    x0: Any = None,
    *,
    rule: str | Rule = "auto",
    step: str | StepPolicy | None = None,
    M: MatrixLike = "auto",
    rtol: Number = DEFAULT_RTOL,
    atol: Number = 0.0,
    maxiter: int | None = None,
    precision: Precision = None,
    threads: int | None = None,
    memory_limit: float | None = None,
    callback: Callable[[State], object] | None = None,
    progress: bool = False,
    check: bool = True,
    coordinates: Any = None,
    free: Any = None,
    safeguards: bool = True,
) -> Result:
    """Solves `A x = b` for a symmetric (or Hermitian) positive definite `A`.

    Args:
        A: An array or nested list, a SciPy sparse matrix, a `LinearOperator`, or a callable `v -> A v`.
        b: Shape `(n,)` or `(n, k)`; `x` has the same shape.
        x0: The starting point; zero by default.
        rule: The update rule, by name or as an instance.
        step: The step policy, by name or as an instance. `None` is the rule's default.
        M: An approximation of `A⁻¹`: anything that `A` may be, a name, or a `Preconditioner`. `None` is
            the identity. `"auto"` chooses when `rule="auto"`, and is the identity for a named rule.
        rtol, atol: Converged means `‖b - A x‖₂ ≤ max(rtol ‖b‖₂, atol)`, recomputed from the returned `x`.
            Both 0 with `maxiter` is a fixed budget. For float32 the default aims at 1e-6, and accepts 3e-4 where
            rounding `x` costs that. `rule="auto"` also looks at each row divided by its diagonal entry.
        maxiter: By default `max(10 n, 1000)`, or `2 n + 50` in exact arithmetic.
        precision: `None` for floating point, `"exact"` for `Fraction`s, or a number of decimal digits.
        threads: The most threads to use. By default every core, or what `OMP_NUM_THREADS` or threadpoolctl allows.
        memory_limit: The most bytes to allocate. By default three quarters of what is free.
        callback: Called with a `State` after each step. Raising `StopIteration` ends the run.
        progress: Show a progress bar.
        check: Check that a stored `A` is symmetric.
        coordinates: The nodes of a solid or a frame, of shape `(nodes, 2 or 3)`. Multigrid needs far fewer iterations
            with them.
        free: Where unknowns were removed, as on rollers: a mask of the nodes' components, true for those that are left.
            It has a row for each node, or is flat.
        safeguards: `False` runs a named rule as its paper states it: nothing is rescaled, reorthogonalised or
            replaced. Otherwise each safeguard that acts leaves a note.

    A run that fails returns its best finite `x`, and warns with `ConvergenceWarning`.
    Input that cannot be right raises `ValueError` or `TypeError`.
    """
    keywords: dict[str, Any] = locals()
    changed = {name: keywords[name] for name, default in _DEFAULTS if keywords[name] is not default}
    start = time.perf_counter()
    if x0 is None and changed.keys() <= _TOLERANCES and (result := everyday_solve(A, b, rtol, atol, start)):
        if result.status is not Status.CONVERGED:
            warn_unless_solved(result, Options())
        return result
    options = options_from(cast(SolveOptions, changed))
    result = run(arguments(A, b, x0, digits_of(precision)), options, start)
    warn_unless_solved(result, options)
    return result


_DEFAULTS = tuple((solve.__kwdefaults__ or {}).items())
#: The only options that the short way in takes.
_TOLERANCES = {"rtol", "atol"}
