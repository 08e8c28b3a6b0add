"""`solve_qp` behind CVXPY's interface for solvers."""

import warnings
from typing import Any

import numpy as np
from cvxpy import settings
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver
from scipy.optimize import Bounds

from secant._errors import ConvergenceWarning
from secant._linear.result import Result, Status
from secant._quadratic.solve_qp import solve_qp

_STATUSES = {
    Status.CONVERGED: settings.OPTIMAL,
    Status.INFEASIBLE: settings.INFEASIBLE,
    Status.UNBOUNDED: settings.UNBOUNDED,
    Status.MAX_ITERATIONS: settings.USER_LIMIT,
    Status.STOPPED: settings.USER_LIMIT,
}


class Secant(QpSolver):  # type: ignore[misc]
    BOUNDED_VARIABLES = True

    def name(self) -> str:
        return "SECANT"

    def import_solver(self) -> None:
        """It is here already."""

    def cite(self, data: Any) -> str:
        return ""

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: Any = None,
    ) -> tuple[Result, float]:
        """The result and its value. It ignores `warm_start`, since an `x0` without multipliers seldom pays."""
        H, c, lower, upper = (
            data[key] for key in (settings.P, settings.Q, settings.LOWER_BOUNDS, settings.UPPER_BOUNDS)
        )
        bounds = Bounds(-np.inf if lower is None else lower, np.inf if upper is None else upper)
        equalities, constraints = (data[settings.A], data[settings.B]), (data[settings.F], None, data[settings.G])
        options: dict[str, Any] = {"progress": verbose} | solver_opts
        # This option is CVXPY's own.
        options.pop("use_quad_obj", None)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            result = solve_qp(H, c, bounds=bounds, equalities=equalities, constraints=constraints, **options)
        if result.status not in _STATUSES:
            raise SolverError(f"Secant ended with {result.status}: {result.message}")
        return result, float(result.x @ (H @ result.x / 2 + c))

    def invert(self, solution: tuple[Result, float], inverse_data: Any) -> Any:
        result, value = solution
        status = _STATUSES[result.status]
        stats = {
            settings.SOLVE_TIME: result.seconds,
            settings.NUM_ITERS: result.iterations,
            settings.EXTRA_STATS: result,
        }
        if status not in settings.SOLUTION_PRESENT:
            return failure_solution(status, stats)
        duals: dict[int, Any] = {}
        for multipliers, kind in [
            (result.multipliers, self.EQ_CONSTR),
            (result.constraint_multipliers, self.NEQ_CONSTR),
        ]:
            duals |= utilities.get_dual_values(multipliers, utilities.extract_dual_value, inverse_data[kind])
        return Solution(
            status, value + inverse_data[settings.OFFSET], {inverse_data[self.VAR_ID]: result.x}, duals, stats
        )
