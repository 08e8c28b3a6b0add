"""Problems from the field that are badly conditioned, or only look as if they had no solution."""

from itertools import pairwise
from math import perm

import numpy as np
import pytest
import scipy.sparse as sp
import secant
from conduction import penalised, sandwich
from ordinary_systems import difference, error, refined
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import aslinearoperator

FREE = (None, None)


def line(n):
    return sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n), format="csr")


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
def test_penalty_rows_with_an_idle_bound(form):
    A, b, x = penalised(1e12)
    assert error(secant.solve_qp(form(A), -b, bounds=[(-5, None)]).x, x) < 1e-4


@pytest.mark.parametrize("kind", ["equality", "bound", "inequality", "multigrid"])
def test_a_floating_plate(kind):
    (A, b, x), first = sandwich((30, 30), 1e10), np.eye(1, 900)
    options = {
        "equality": {"equalities": (first, x[:1])},
        "bound": {"bounds": [(-1, 2)]},
        "inequality": {"constraints": (first, -1, 2)},
        "multigrid": {"bounds": [(-1, 2)], "M": "multigrid"},
    }
    assert error(secant.solve_qp(A, -b, **options[kind]).x, x) < 1e-3


def test_smoothing_across_a_gap():
    w, D = np.ones(1000), difference(1000, 2)
    w[333:633] = 0
    y = 300 + np.sin(6 * np.arange(1000) / 1000) + 0.1 * np.random.default_rng(0).standard_normal(1000)
    A = sp.csr_array(sp.diags_array(w) + D.T @ D)
    assert error(secant.solve_qp(A, -w * y, bounds=[(0, None)]).x, refined(A, w * y)[0]) < 1e-4


@pytest.mark.parametrize(("side", "form"), [(50, sp.csr_array), (8, sp.csr_array), (30, aslinearoperator)])
def test_a_saddle_just_past_the_buckling_load(side, form):
    T, n = line(side), side**3
    H = sp.kronsum(sp.kronsum(T, T), T) - 1.01 * 6 * (1 - np.cos(np.pi / (side + 1))) * sp.eye_array(n)
    with pytest.warns(secant.ConvergenceWarning, match="not convex"):
        assert secant.solve_qp(form(H), np.zeros(n), bounds=[(-1, 1)]).status == "not_positive_definite"


def test_a_negative_eigenvalue_counts_unless_printing_explains_it():
    H = np.exp(-((np.subtract.outer(*2 * [np.arange(100)]) / 6) ** 2)).round(6)
    assert np.linalg.eigvalsh(H)[0] < -1e-6
    assert "rounding of its digits" in secant.solve_qp(H, np.cos(np.arange(100)), bounds=[(0, 1)]).message
    for indefinite in (H - 1e-3 * np.eye(100), np.diag([1, -1e-6]), [[1, 1.001], [1.001, 1]]):
        with pytest.warns(secant.ConvergenceWarning, match="not convex"):
            secant.solve_qp(indefinite, np.zeros(len(indefinite)), bounds=[(-1, 1)])


def test_a_fine_string_over_an_obstacle():
    n = 120_000
    s, result = (
        np.arange(1, n + 1) / (n + 1),
        secant.solve_qp(line(n), np.full(n, 8 / (n + 1) ** 2), bounds=[(-0.2, None)]),
    )
    assert error(result.x, 4 * np.maximum(0.05**0.5 - np.minimum(s, 1 - s), 0) ** 2 - 0.2) < 1e-4


@pytest.mark.parametrize("has_slacks", [False, True])
def test_a_convex_regression(has_slacks):
    """The expected misfit is from an active-set method on hinge functions."""
    m, D = 6000, difference(6000, 2)
    y = np.linspace(-1, 1, m) ** 2 + 0.1 * np.random.default_rng(0).standard_normal(m)
    if has_slacks:
        H, C = sp.diags_array(np.r_[np.ones(m), np.zeros(m - 2)]), sp.hstack([D, -sp.eye_array(m - 2)])
        bounds = [FREE] * m + [(0, None)] * (m - 2)
        x = secant.solve_qp(H, np.r_[-y, np.zeros(m - 2)], bounds=bounds, equalities=(C, 0)).x[:m]
    else:
        x = secant.solve_qp(sp.eye_array(m), -y, constraints=(D, 0, None)).x
    assert abs(((x - y) ** 2).sum() - 59.121433) < 1e-4


@pytest.mark.parametrize(
    ("A", "B", "start", "horizon"),
    [([[1.0, 1], [0, 1]], [[0.5], [1]], [1000, 0], 50), ([[1.5]], [[0.1]], [5], 40)],
    ids=["double integrator", "unstable plant"],
)
def test_control_with_saturated_inputs(A, B, start, horizon):
    """The states are free, so it is always feasible. The reference eliminates them."""
    states, A = len(A) * horizon, np.array(A)
    C = np.c_[np.eye(states) - np.kron(np.eye(horizon, k=-1), A), -np.kron(np.eye(horizon), B)]
    d = np.r_[A @ start, np.zeros(states - len(A))]
    response = np.linalg.solve(C[:, :states], np.c_[d, -C[:, states:]])
    stacked, target = np.r_[response[:, 1:], np.eye(horizon)], np.r_[-response[:, 0], np.zeros(horizon)]
    least = lsq_linear(stacked, target, (-1, 1), method="bvls", tol=1e-14, max_iter=5000).cost
    bounds = [FREE] * states + [(-1, 1)] * horizon
    x = secant.solve_qp(sp.eye_array(len(bounds)), np.zeros(len(bounds)), bounds=bounds, equalities=(C, d)).x
    assert x @ x / 2 == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("has_slack", [False, True])
def test_an_inequality_that_is_an_equality_rounded_to_six_decimals(has_slack):
    rng = np.random.default_rng(0)
    row, multiple, level = rng.standard_normal(5).round(3), -rng.uniform(0.2, 2), rng.standard_normal()
    c, twin, top = 3 * rng.standard_normal(5), (multiple * row).round(6), round(multiple * level, 6)
    best = -c + row * (level + row @ c) / (row @ row)
    if twin @ best > top:
        best = -c + np.linalg.lstsq(np.array([row, twin]), [level + row @ c, top + twin @ c], rcond=None)[0]
    if has_slack:
        rows, bounds = ([[*twin, -1], [*row, 0]], [0, level]), [FREE] * 5 + [(None, top)]
        result = secant.solve_qp(np.diag([1.0] * 5 + [0]), [*c, 0], bounds=bounds, equalities=rows)
    else:
        result = secant.solve_qp(np.eye(5), c, equalities=(row, level), constraints=(twin, None, top))
    np.testing.assert_allclose(result.x[:5], best, atol=1e-2)


@pytest.mark.filterwarnings("ignore::secant.ConvergenceWarning")
def test_least_snap_with_uneven_segments():
    """The polynomials are in powers of the time itself, so a dense LU meets the equalities only to 1e-2 too."""
    knots, places, size, pieces = np.cumsum([0, 0.5, 10, 0.2, 8]), [0, 1, -1, 0, 0.5], 10, 4

    def derivative(piece, t, order):
        row = np.zeros((pieces, size))
        row[piece, order:] = [perm(i, order) * t ** (i - order) for i in range(order, size)]
        return row.ravel()

    H, rows, (i, j) = np.zeros((pieces, size, pieces, size)), [], 4 + np.indices((size - 4,) * 2)
    factors = np.array([perm(power, 4) for power in range(size)])
    for k, (a, b) in enumerate(pairwise(knots)):
        H[k, i, k, j] = factors[i] * factors[j] * (b ** (i + j - 7) - a ** (i + j - 7)) / (i + j - 7)
        rows += [(derivative(k, a, 0), places[k]), (derivative(k, b, 0), places[k + 1])]
        rows += [(derivative(k, b, q) - derivative(k + 1, b, q), 0) for q in range(1, 5) if k + 1 < pieces]
    rows += [(derivative(k, t, q), 0) for q in range(1, 4) for k, t in ((0, knots[0]), (pieces - 1, knots[-1]))]
    C, d = map(np.array, zip(*rows, strict=True))
    result = secant.solve_qp(H.reshape(pieces * size, -1), np.zeros(pieces * size), equalities=(C, d))
    assert abs(C @ result.x - d).max() < 1e-2


@pytest.mark.parametrize("seed", range(10))
def test_an_answer_of_0_and_a_problem_without_an_objective(seed):
    rng = np.random.default_rng(seed)
    A, x = rng.normal(size=(30, 10)), rng.normal(size=10)
    cone = secant.solve_qp(np.zeros((10, 10)), A.T @ rng.random(30), [1] * 10, constraints=(A, 0, None))
    assert abs(cone.x).max() < 1e-12
    found = secant.solve_qp(
        np.zeros((10, 10)), np.zeros(10), equalities=(A[:3], A[:3] @ x), constraints=(A, A @ x, None)
    )
    assert (A @ (found.x - x)).min() > -1e-7
