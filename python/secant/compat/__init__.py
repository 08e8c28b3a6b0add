"""Stand-ins for SciPy's solvers, and plug-ins for its optimisers and for CVXPY."""

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from secant._public import publish
from secant.compat._cg import cg

if TYPE_CHECKING:
    from secant.compat._optimize import HessianUpdate, method

__all__ = ["HessianUpdate", "cg", "cvxpy_solver", "method"]


def cvxpy_solver() -> Any:
    """`solve_qp` as a solver for CVXPY: `problem.solve(solver=cvxpy_solver())`.

    Further keywords of `problem.solve` are options of `solve_qp`. `problem.solver_stats.extra_stats` is its `Result`.

    Returns:
        A new solver, whose name is `"SECANT"`.

    Raises:
        ImportError: CVXPY is not installed.
    """
    if find_spec("cvxpy") is None:
        raise ImportError("cvxpy_solver needs CVXPY: install Secant with its extra, cvxpy")
    from secant.compat._cvxpy import Secant

    return Secant()


publish(__name__, [cg, cvxpy_solver])


def __getattr__(name: str) -> Any:
    """Imports `scipy.optimize`, which is slow to load, only for those who use it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from secant.compat import _optimize

    return getattr(_optimize, name)
