"""Equalities without bounds, as a linear solve by any rule."""

from dataclasses import replace

from secant._input.constraints import Constraints
from secant._input.problem import Arguments, problem
from secant._linear.options import Options
from secant._linear.run import Call, Ending


def projected(checked: Arguments, rows: Constraints, options: Options, start: float) -> Ending:
    ready = problem(checked, options.check)
    # The planner judges its preconditioners on `H`, and not on the projected matrix.
    is_auto = isinstance(options.M, str) and options.M == "auto"
    call = Call(ready, replace(options, M=None) if is_auto else options, start)
    result, error = call.run(call.system(None), rows.arrays(checked.precision))
    result.relative_error = None
    return result, error
