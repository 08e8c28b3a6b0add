"""The engine's own method for bounds and linear constraints."""

from typing import Any, NamedTuple

from secant import _native
from secant._input.bounds import Box
from secant._input.constraints import Constraints
from secant._input.problem import Arguments, problem
from secant._linear.options import Options
from secant._linear.progress import ProgressBar
from secant._linear.result import presented
from secant._linear.run import Call, Ending
from secant._types import Array


class Program(NamedTuple):
    h: _native.Matrix
    c: Array
    x0: Array | None
    bounds: Box | None
    rows: list[Any]


def constrained(checked: Arguments, constraints: Constraints, options: Options, start: float) -> Ending:
    (box, equalities, others), ready = constraints, problem(checked, options.check)
    # A plugin's offer is for `H`, and the systems are others.
    call = Call(ready, options, start, takes_offers=False)
    method = call.method
    x0 = None if ready.x0 is None else ready.inward(ready.x0)
    program = Program(ready.matrix, ready.inward(ready.b), x0, box, constraints.arrays(None))

    bar = ProgressBar(1) if options.progress else None
    try:
        watch, limits = _native.Watch(options.callback, progress=bar), (options.threads, call.memory)
        report, y, z, certificate, error = _native.solve_qp(program, call.plan, method.preconditioner, *limits, watch)
        result = presented(report, None, report.x, method.rule_name, method.preconditioner_name, start)
        if bar is not None:
            bar.end_column(1, result.iterations, result.residual_norm, result.converged)
    finally:
        if bar is not None:
            bar.close()
    count = 0 if equalities is None else len(equalities.low)
    result.multipliers = None if equalities is None else y[:count]
    result.constraint_multipliers = None if others is None else y[count:]
    result.bound_multipliers, result.certificate = z, certificate
    return result, error
