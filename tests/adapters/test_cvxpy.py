"""`secant.compat.cvxpy_solver`, against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
from secant.compat import cvxpy_solver

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:cvxpy")
RNG = np.random.default_rng(0)
A, b = RNG.normal(size=(30, 8)), RNG.normal(size=30)
MODELS = {
    "simplex": lambda x: (cp.sum_squares(A @ x - b), [x >= 0, cp.sum(x) == 1]),
    "lasso": lambda x: (cp.sum_squares(A @ x - b) + 5 * cp.norm1(x) + 3, []),
    "huber": lambda x: (cp.sum(cp.huber(A @ x - b, 0.3)), [cp.diff(x) >= 0]),
    "minimax": lambda x: (cp.norm_inf(A @ x - b), [x[0] == x[1]]),
    "free": lambda x: (cp.quad_form(x, A.T @ A) + b[:8] @ x, []),
}


@pytest.mark.parametrize("attributes", [{}, {"bounds": [-0.05, 0.2]}], ids=["unbounded", "bounded"])
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_the_answer_and_the_duals(model, attributes):
    found = []
    for options in ({"solver": cvxpy_solver()}, {"solver": "CLARABEL", "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11}):
        objective, constraints = model(x := cp.Variable(8, **attributes))
        value = cp.Problem(cp.Minimize(objective), constraints).solve(**options)
        # With bounds as well, the duals are not unique.
        found.append(np.hstack([value, x.value, *(each.dual_value for each in constraints if not attributes)]))
    np.testing.assert_allclose(*found, atol=1e-5)


def test_a_parameter_and_an_option():
    x, top = cp.Variable(3), cp.Parameter()
    problem = cp.Problem(cp.Maximize(cp.sum(x) - cp.sum_squares(x)), [x <= top])
    for top.value, expected in [(0.25, 0.25), (2, 0.5)]:
        problem.solve(solver=cvxpy_solver(), rtol=1e-10)
        assert list(x.value) == pytest.approx([expected] * 3)
    assert problem.solver_stats.extra_stats.iterations == problem.solver_stats.num_iters > 0
    with pytest.raises(TypeError, match="no option 'eps'"):
        problem.solve(solver=cvxpy_solver(), eps=1)


def test_the_verdicts():
    x = cp.Variable(2)
    for status, constraints in [
        ("infeasible", [x >= 1, cp.sum(x) <= 1]),
        ("unbounded", [x[0] >= 0]),
        ("unbounded", []),
    ]:
        problem = cp.Problem(cp.Minimize(x[0] ** 2 + x[1]), constraints)
        problem.solve(solver=cvxpy_solver())
        assert problem.status == status
