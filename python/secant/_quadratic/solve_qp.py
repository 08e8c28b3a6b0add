"""`solve_qp`."""

import time
from typing import Any, Unpack

from secant._box.descent import solve_in_box
from secant._input.bounds import box
from secant._input.numbers import as_fractions
from secant._input.problem import arguments
from secant._input.scalars import digits_of
from secant._linear.options import SolveOptions, options_from
from secant._linear.result import Result
from secant._linear.run import run, warn_unless_solved
from secant._types import MatrixLike


def solve_qp(H: MatrixLike, c: Any, x0: Any = None, *, bounds: Any = None, **keywords: Unpack[SolveOptions]) -> Result:
    """Minimises `½ xᵀH x + cᵀx`, which without bounds is `solve(H, -c)`, with the same options.

    `bounds` is a `scipy.optimize.Bounds`, or a `(lower, upper)` pair for each variable, with `None` for no bound.
    The residual is then the gradient without the entries that push against a bound, and an iteration is a step
    that solves a linear system or two.
    """
    start, options = time.perf_counter(), options_from(keywords)
    quadratic = arguments(H, c, x0, digits_of(options.precision), ("H", "c"))
    # Converted first, since unsigned and boolean entries have no negatives, and Decimals round theirs.
    b = -(quadratic.b.astype(quadratic.dtype) if quadratic.digits is None else as_fractions(quadratic.b))
    quadratic, limits = quadratic._replace(b=b), box(bounds, len(b))
    result = run(quadratic, options, start) if limits is None else solve_in_box(quadratic, limits, options, start)
    warn_unless_solved(result, options)
    return result
