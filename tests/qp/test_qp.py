"""`solve_qp` with bounds and linear constraints: its answers, and its verdicts."""

import pickle
import warnings
from fractions import Fraction

import numpy as np
import oracles
import pytest
import random_qps
import scipy.optimize
import scipy.sparse as sp
import secant
from plain_rules import Steepest
from scipy.optimize import Bounds
from scipy.sparse.linalg import aslinearoperator
from secant import gallery
from support import RULES, failing, random_sparse, small_problem


def ending(status, match, *args, **options):
    with pytest.warns(secant.ConvergenceWarning, match=match):
        result = secant.solve_qp(*args, **options)
    assert (result.status, np.isfinite(result.x.astype(float)).all()) == (status, True)
    return result


def by_lagrange(H, c, C, d):
    both = np.linalg.solve(np.block([[H, C.T], [C, np.zeros((len(d), len(d)))]]), np.r_[-c, d])
    return both[: len(c)], both[len(c) :]


def constrained(n=30, m=8):
    rng = np.random.default_rng(1)
    return *small_problem(n), rng.normal(size=(m, n)), rng.normal(size=m)


def line(n):
    return sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n), format="csr")


@pytest.mark.parametrize(("seeds", "most"), [(range(1000), 40), (range(1000, 2000), 40), (range(40), 300)])
def test_random_problems_get_their_verdict(seeds, most):
    assert not {seed: fault for seed in seeds if (fault := random_qps.fault(seed, most))}


def test_the_judge_finds_a_loose_answer_and_a_false_certificate():
    assert any("off by" in (random_qps.fault(seed, rtol=0.5) or "") for seed in range(30))
    for seed in (7, 8):
        given, *_, proof = random_qps.solved(seed)
        assert (random_qps.is_proof(given, proof), random_qps.is_proof(given, -proof)) == (True, False)


@pytest.mark.parametrize("options", [{}, {"M": "jacobi"}, {"rule": "bfgs"}])
def test_penalty_rows(options):
    H, b = line(50).toarray(), np.r_[1e8, np.full(48, -20 / 50**2), 2e8]
    H[0, 0] = H[-1, -1] = 1e8
    U = np.linalg.cholesky(H[1:-1, 1:-1]).T
    right = scipy.optimize.nnls(U, np.linalg.solve(U.T, b[1:-1] + np.r_[1, np.zeros(46), 2]), maxiter=10_000)[0]
    np.testing.assert_allclose(
        secant.solve_qp(sp.csr_array(H), -b, bounds=Bounds(0), **options).x[1:-1], right, atol=1e-5
    )


@pytest.mark.parametrize("seed", range(45, 55))
def test_columns_in_different_units(seed):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(0, 10, 8)
    X = rng.uniform(0.1, 1, (40, 8))
    y = X @ rng.normal(size=8).clip(-0.2) + 0.01 * rng.normal(size=40)
    x = secant.solve_qp((X * units).T @ (X * units), -(X * units).T @ y, bounds=Bounds(0)).x
    np.testing.assert_allclose(x * units, scipy.optimize.nnls(X, y)[0], atol=1e-6)


@pytest.mark.parametrize("M", ["auto", "cholesky"])
@pytest.mark.parametrize("seed", range(3))
def test_the_dual_of_total_variation(seed, M):
    D, eye = sp.eye_array(31, 32, k=1) - sp.eye_array(31, 32), sp.eye_array(32)
    G = sp.csr_array(sp.vstack([sp.kron(D, eye), sp.kron(eye, D)]))
    y = (np.arange(1024) % 32 > 12) + 0.3 * np.random.default_rng(seed).normal(size=1024)
    u = y - G.T @ (dual := secant.solve_qp(G @ G.T, -G @ y, bounds=[(-0.2, 0.2)], M=M).x)
    assert 0.2 * abs(G @ u).sum() - dual @ (G @ u) < 1e-5


@pytest.mark.parametrize(("rows", "size", "most"), [(60, 1, 1), (200, 100, 10), (500, 1, 1e3)])
@pytest.mark.parametrize("has_bias", [False, True])
def test_a_linear_support_vector_machine_has_no_duality_gap(rows, size, most, has_bias):
    rng = np.random.default_rng(0)
    X = size * rng.normal(size=(rows, 4))
    label = np.sign(X[:, 0] + size * rng.normal(size=rows))
    Z = X * label[:, None]
    result = secant.solve_qp(Z @ Z.T, -np.ones(rows), bounds=[(0, most)], equalities=(label, 0) if has_bias else None)
    w, bias = Z.T @ result.x, result.multipliers[0] if has_bias else 0
    primal = w @ w / 2 + most * np.maximum(0, 1 - Z @ w - bias * label).sum()
    assert primal == pytest.approx(result.x.sum() - w @ w / 2, rel=1e-6)


def test_the_steps_hardly_grow_with_the_mesh():
    def steps(n):
        t = np.linspace(0, 1, n + 2)[1:-1]
        return secant.solve_qp(line(n), np.zeros(n), bounds=Bounds(np.sin(9 * t) ** 2 * t * (1 - t) - 0.02)).iterations

    assert steps(100_000) <= 2 * steps(1000) <= 30


def test_a_linear_variable_goes_to_its_bound():
    assert list(secant.solve_qp(np.diag([1.0, 0]), [0.5, 1e-14], bounds=[(-1, 1)]).x) == pytest.approx([-0.5, -1])


def test_a_linear_program_agrees_with_highs():
    rng = np.random.default_rng(0)
    C, c = random_sparse((40, 120), density=0.1, rng=rng), rng.normal(size=120)
    d = C @ rng.random(120)
    result = secant.solve_qp(sp.csr_array((120, 120)), c, bounds=[(0, 2)], equalities=(C, d))
    assert c @ result.x == pytest.approx(scipy.optimize.linprog(c, A_eq=C, b_eq=d, bounds=(0, 2)).fun)


@pytest.mark.parametrize("seed", range(4))
def test_float32_with_an_exact_fit(seed):
    rng = np.random.default_rng(seed)
    X, y = (rng.normal(size=(100, 300)) / 11).astype("f"), rng.normal(size=100).astype("f")
    result = secant.solve_qp(X.T @ X, -X.T @ y, bounds=[(0, 30.1)] if seed % 2 else Bounds(0))
    assert (result.x.dtype, result.x.min() >= 0, result.iterations < 40) == (np.float32, True, True)
    assert np.linalg.norm(X @ result.x - y) < 1e-3 * np.linalg.norm(y)


def test_float32_is_given_up_where_it_cannot_meet_the_tolerance():
    H, c = (array.astype("f") for array in small_problem())
    result = secant.solve_qp(H, c, bounds=[(-0.1, 0.1)], rtol=1e-12)
    assert (result.x.dtype, "float64" in result.message) == (np.float64, True)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("bounds", [None, [(-9, 9)]])
def test_equalities_give_lagranges_solution(form, bounds):
    H, c, C, d = constrained()
    result = secant.solve_qp(form(H), c, equalities=(sp.coo_array(C), d), bounds=bounds)
    for ours, right in zip((result.x, result.multipliers), by_lagrange(H, c, C, d), strict=True):
        np.testing.assert_allclose(ours, right, atol=1e-6)
    assert np.array_equal(pickle.loads(pickle.dumps(result)).multipliers, result.multipliers)


@pytest.mark.parametrize("options", [*({"rule": rule, "M": None} for rule in [*RULES, Steepest()]), {"M": "cholesky"}])
@pytest.mark.parametrize("rows", [8, 20])
def test_every_rule_runs_on_the_projected_problem(options, rows):
    (H, c, C, d), misses = constrained(m=rows), []
    twice = np.r_[C, C[:2] - C[2:4]], np.r_[d, d[:2] - d[2:4]]
    result = secant.solve_qp(
        H, c, np.ones(30), equalities=twice, callback=lambda s: misses.append(C @ s.x - d), **options
    )
    np.testing.assert_allclose(result.x, by_lagrange(H, c, C, d)[0], atol=1e-6)
    np.testing.assert_allclose(H @ result.x + c + twice[0].T @ result.multipliers, 0, atol=1e-6)
    np.testing.assert_allclose(misses, 0, atol=1e-9)


@pytest.mark.parametrize("rule", ["auto", "bfgs", "two-vector", "sympcgs"])
@pytest.mark.parametrize("is_preconditioned", [False, True])
def test_exact_arithmetic_ends_within_the_dimension_of_the_null_space(rule, is_preconditioned):
    H, c, M, _ = oracles.quadratic(6, is_preconditioned)
    C, d = (
        np.array([[1, 2, 0, -1, 0, 3], [0, 1, 1, 0, 5, 1], [1, 3, 1, -1, 5, 4]]),
        np.array([Fraction(1, 3), 1, Fraction(4, 3)]),
    )
    result = secant.solve_qp(H, c, equalities=(C, d), rule=rule, M=M)
    assert result.iterations == 4
    assert np.array_equal(C @ result.x, d)
    assert not (H @ result.x + c + C.T @ result.multipliers).any()


def test_big_floats_and_fractions_in_the_equalities_alone():
    options = {"H": [[2, 0], [0, 4]], "c": [0, 0]}
    assert list(secant.solve_qp(**options, equalities=([1, 1], Fraction(1))).x) == [Fraction(2, 3), Fraction(1, 3)]
    x = secant.solve_qp(**options, equalities=([[1, 1], [2, 2]], [1, 2]), precision=50, rtol=1e-45).x
    assert abs(Fraction(x[0]) - Fraction(2, 3)) < 1e-45


@pytest.mark.parametrize("options", [{}, {"rule": "cg"}, {"bounds": [(-5, 5)]}])
def test_h_need_only_be_convex_along_the_equalities(options):
    H, c, C, d = np.array([[2.0, 0, 1], [0, -1, 0], [1, 0, 3]]), np.ones(3), np.array([[0.1, 1, 0]]), np.ones(1)
    np.testing.assert_allclose(
        secant.solve_qp(H, c, equalities=(C, d), **options).x, by_lagrange(H, c, C, d)[0], atol=1e-7
    )


@pytest.mark.parametrize("options", [{}, {"rule": "cg"}, {"precision": "exact"}])
def test_verdicts_without_bounds(options):
    y = ending(
        "infeasible", "infeasible", np.eye(2), [1, 1], equalities=([[1, 1], [2, 2]], [1, 3]), **options
    ).certificate
    assert (float(y[0] / y[1]), y @ [1, 3] < 0) == (pytest.approx(-2), True)
    status = "not_positive_definite" if options else "unbounded"
    ending(status, "unbounded", np.diag([1.0, 0, 0]), [0, 1, 0], equalities=([0, 1, 1], 1), **options)
    ending("not_positive_definite", "not convex", np.diag([1.0, -1]), [1, 1], equalities=([1, 0], 1), **options)


@pytest.mark.parametrize("form", [np.array, sp.csr_array, lambda H: aslinearoperator(np.array(H))])
def test_verdicts_with_bounds(form):
    results = [
        ending("not_positive_definite", "not convex", form([[1.0, 4], [4, 1]]), [-1, -1], bounds=[(-1, 1)]),
        ending("unbounded", "unbounded", form([[1.0, -1], [-1, 1]]), [-1, 0], bounds=Bounds(0)),
        ending("unbounded", "unbounded", form([[1.0, 0], [0, 0]]), [1, -1], bounds=Bounds(0)),
        ending("infeasible", "infeasible", form([[1.0, 0], [0, 1]]), [0, 0], bounds=[(0, 1)], equalities=([1, 1], 3)),
        ending(
            "infeasible", "infeasible", form([[1.0, 0], [0, 0]]), [0, -1], bounds=Bounds(0), equalities=([1, 0], -1)
        ),
    ]
    assert max(result.iterations for result in results) < 30


@pytest.mark.parametrize("M", ["auto", "cholesky", "multigrid", None])
def test_solve_points_here_for_a_saddle_point_matrix(M):
    H, c, C, d = constrained()
    K = sp.block_array([[sp.csr_array(H), C.T], [C, None]], format="csr")
    assert "equalities=" in failing("not_positive_definite", K, np.r_[-c, d], M=M).message


def large(kind):
    H = gallery.grid((22, 22, 22) if kind == "solid" else (130, 130))
    n, rng = H.shape[0], np.random.default_rng(0)
    rows = random_sparse((50, n), density=1e-3, rng=rng) if kind == "equalities" else None
    return {
        "H": H,
        "c": 0.1 * rng.normal(size=n),
        "bounds": Bounds(0),
        "equalities": None if rows is None else (rows, rows @ np.ones(n)),
    }


@pytest.mark.parametrize("kind", ["plane", "solid", "equalities"])
def test_any_threads_and_a_tight_memory_limit_give_the_same_answer(kind):
    one, two = (secant.solve_qp(**large(kind), threads=threads) for threads in (1, 2))
    assert np.array_equal(one.x, two.x)
    tight = secant.solve_qp(**large(kind), memory_limit=8 * 70 * len(one.x))
    np.testing.assert_allclose(tight.x, one.x, atol=1e-5)
    with pytest.raises(secant.MemoryLimitError):
        secant.solve_qp(**large(kind), memory_limit=8 * 8 * len(one.x))


def test_callbacks_progress_and_ctrl_c(capsys):
    states = []
    result = secant.solve_qp(**large("plane"), callback=states.append, progress=True)
    assert [state.residual_norm for state in states] == pytest.approx(list(result.history[1:]))
    np.testing.assert_allclose(states[1].x + states[2].direction, states[2].x, atol=1e-12)
    assert "100%" in capsys.readouterr().err

    def interrupt(state):
        if state.iteration == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        secant.solve_qp(**large("plane"), callback=interrupt)
    assert (caught.value.result.status, caught.value.result.iterations) == ("stopped", 3)


def test_corners():
    assert secant.solve_qp(np.zeros((0, 0)), [], equalities=(np.zeros((0, 0)), [])).converged
    assert list(secant.solve_qp(np.eye(2), [1, 1], equalities=([], [])).x) == pytest.approx([-1, -1])
    assert list(secant.solve_qp(np.eye(2), [1, 1], bounds=[(2, 2)], equalities=([1, 1], 4)).x) == [2, 2]
    assert secant.solve_qp(np.zeros((2, 2)), [0, 0], bounds=Bounds(0), equalities=([1, 2], 4)).x @ [
        1,
        2,
    ] == pytest.approx(4)
    assert secant.solve_qp(np.eye(2), [0, 0], [3, 3], bounds=[(-1e300, 1e300)]).x.tolist() == [0, 0]
    for size in (1e-150, 1e150):
        x = secant.solve_qp(size * line(3), [-size, size, size], bounds=[(0, 1e20)], equalities=([1, 0, 1], 1)).x
        assert list(x) == pytest.approx([1, 0, 0], abs=1e-7)


@pytest.mark.parametrize(
    ("equalities", "error", "match"),
    [
        (np.eye(2), TypeError, "a pair"),
        ((np.eye(3), np.ones(3)), ValueError, "C has shape"),
        ((np.eye(2), np.ones(3)), ValueError, "d has shape"),
        (([[1, np.nan]], [1]), ValueError, r"C\[0, 1\]"),
        ((sp.csr_array([[0, 0], [1, np.inf]]), [1, 1]), ValueError, r"C\[1, 1\]"),
        (([1, 1], np.inf), ValueError, "d"),
        (([1, 1j], 1), TypeError, "real"),
        ((aslinearoperator(np.eye(2)), [1, 1]), TypeError, "dense or sparse"),
    ],
)
def test_equalities_that_cannot_be_right(equalities, error, match):
    with warnings.catch_warnings(action="error"), pytest.raises(error, match=match):
        secant.solve_qp(np.eye(2), [1, 1], equalities=equalities)


def test_float32_does_not_excuse_an_infeasible_problem():
    H, c = np.eye(2, dtype="f"), np.zeros(2, "f")
    with pytest.warns(secant.ConvergenceWarning):
        assert not secant.solve_qp(H, c, bounds=[(0, 1)], equalities=([1, 1], 2.0001)).converged


def test_an_x_that_runs_far_off_does_not_hide_infeasibility():
    assert random_qps.solved(627, 300)[1].status == "infeasible"


@pytest.mark.parametrize("seed", range(20))
def test_the_projection_does_not_lie_about_badly_scaled_variables(seed):
    H, c, C, d = constrained(24, 9 if seed % 2 else 20)
    units = 10 ** np.random.default_rng(seed).uniform(-5, 5, 24)
    with warnings.catch_warnings(action="ignore", category=secant.ConvergenceWarning):
        result = secant.solve_qp(H * np.outer(units, units), c * units, equalities=(C * units, d), rule="cg")
    assert result.status != "infeasible"
    assert not result.converged or np.allclose(result.x * units, by_lagrange(H, c, C, d)[0], atol=1e-3)
