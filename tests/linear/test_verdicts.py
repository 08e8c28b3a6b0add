"""With no tolerance named, `converged` means that `x` is right, and a good answer is no failure."""

import pickle
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import secant
from conduction import penalised, sandwich
from forward_errors import case
from ordinary_systems import FAMILIES, difference, error, quads, refined
from scipy.ndimage import gaussian_filter
from secant import gallery
from support import RULES, failing, quietly, relative_residual, traced


def ridge():
    r = np.random.default_rng(0)
    X = r.standard_normal((250, 10)) @ r.standard_normal((10, 50)) + 1e-3 * r.standard_normal((250, 50))
    A, b = X.T @ X + 1e-6 * np.eye(50), X.T @ (X @ r.standard_normal(50))
    return A, b, refined(A, b)[0]


def cantilever(young):
    (nx, ny), A = young.shape, quads(*young.shape, 1, 1, young, 0.3)
    return A[2 * ny + 2 :][:, 2 * ny + 2 :], -np.eye(1, 2 * nx * (ny + 1), 2 * nx * (ny + 1) - 1)[0]


#: A residual of 1e-8 leaves each of these wrong by over 10%.
MISLEADING = {
    "floating plate": lambda: sandwich((30, 30), 1e9),
    "penalty": lambda: penalised(1e8),
    "large penalty": lambda: penalised(1e30),
    "ridge": ridge,
}


@pytest.fixture(params=MISLEADING)
def misleading(request):
    return MISLEADING[request.param]()


def assert_right(result, x):
    assert result.converged
    assert error(result.x, x) < min(1e-4, 10 * result.relative_error + 1e-6)
    assert result.relative_error <= 1e-4


def test_a_named_tolerance_means_the_residual_and_does_not_vouch_for_x(misleading):
    A, b, x = misleading
    result = quietly(A, b, rule="cg", M="jacobi", rtol=1e-8)
    assert (result.converged, result.matvecs) == (True, result.iterations + 1)
    assert result.history[-2] > 1e-8 * np.linalg.norm(b)
    assert 0.1 < error(result.x, x) < 10 * result.relative_error
    assert secant.compare((A, b), [{"rule": "cg", "M": "jacobi"}]).results["0"]["cg M=jacobi"].matvecs == result.matvecs
    assert quietly(A, b, rule="cg", M="jacobi", atol=1e-300).iterations == result.iterations


@pytest.mark.parametrize("M", ["auto", None, "jacobi", "ichol", "multigrid", "cholesky"])
@pytest.mark.parametrize("rule", ["auto", "cg"])
def test_every_preconditioner_goes_on_to_the_answer(misleading, rule, M):
    A, b, x = misleading
    assert_right(secant.solve(A, b, rule=rule, M=M), x)


@pytest.mark.parametrize("rule", RULES)
def test_every_rule_goes_on_to_the_answer(misleading, rule):
    A, b, x = misleading
    assert_right(secant.solve(A, b, rule=rule, M="jacobi"), x)


def test_every_way_in_goes_on_to_the_answer(misleading):
    A, b, x = misleading
    solver, wrong = secant.Solver(), quietly(A, b, rule="cg", M="jacobi", rtol=1e-8).x
    for matrix in (A, A, sla.aslinearoperator(A), sla.aslinearoperator(A)):
        assert_right(solver.solve(matrix, b), x)
    for column in secant.solve(A, np.outer(b, np.ones(20))).columns:
        assert_right(column, x)
    assert_right(secant.solve(sla.aslinearoperator(A), b), x)
    assert_right(secant.solve(A, b, wrong), x)
    assert_right(secant.solve(A, 1j * b), 1j * x)
    assert_right(secant.solve_qp(A, -b), x)
    assert_right(secant.solve(A, b, M=sp.diags_array(1 / A.diagonal())), x)


@pytest.mark.parametrize(("of_A", "of_b"), [(2.0**400, 1), (2.0**-400, 1), (1, 2.0**-560), (2.0**400, 2.0**480)])
@pytest.mark.parametrize("is_stored", [True, False])
def test_the_verdict_holds_in_any_units(misleading, of_A, of_b, is_stored):
    A, b, x = misleading
    result = secant.solve(of_A * A if is_stored else sla.aslinearoperator(of_A * A), of_b * b)
    result.x /= of_b / of_A
    assert_right(result, x)


def test_big_floats_and_float32_go_on_too():
    A, b, x = sandwich((10, 4), 1e12)
    assert error(secant.solve(A, b, precision=40).x.astype(float), x) < 1e-3
    A, b, x = penalised(2.0**40)
    assert_right(secant.solve(A.astype(np.float32), b.astype(np.float32)), x)


@pytest.mark.parametrize("rtol", [1e-5, 1e-8])
@pytest.mark.parametrize("form", [lambda A: A, sla.aslinearoperator], ids=["stored", "operator"])
def test_the_drop_in_for_scipy_goes_on(misleading, form, rtol):
    A, b, x = misleading
    found, info = secant.compat.cg(form(A), b, rtol=rtol)
    assert (info, error(found, x) < 1e-4) == (0, True)


def test_jax_gets_the_answer_in_float32():
    jax, adapter = pytest.importorskip("jax"), pytest.importorskip("secant.jax")
    A, b, x = penalised(2.0**40)
    assert error(np.asarray(adapter.solve(jax.numpy.asarray(A.toarray(), "float32"), b.astype("float32"))), x) < 1e-4


def test_the_steps_that_reduce_the_error_are_steps_of_the_run(misleading):
    A, b, _ = misleading
    result, states = traced(A, b, rule="cg", M="jacobi")
    assert [state.iteration for state in states] == list(range(1, result.iterations + 1))
    assert np.array_equal(states[-1].x, result.x)
    assert len(result.history) == result.iterations + 1


@pytest.mark.parametrize("method", ["Cholesky", "IChol", "Multigrid"])
def test_a_preconditioner_of_another_matrix_proves_nothing(method):
    (other, _, _), (A, b, x) = sandwich((24, 24), 1e2), sandwich((24, 24), 1e9)
    for M in (getattr(secant.preconditioners, method)().build(other), secant.factor(other)):
        assert_right(secant.solve(A, b, M=M), x)


@pytest.mark.parametrize("options", [{}, {"rule": "cg"}, {"M": "jacobi"}], ids=str)
def test_a_b_that_hides_the_smooth_part_of_x(options):
    A, places = gallery.grid((30_000,)), np.pi * np.arange(1, 30_001) / 30_001
    x = np.sin(20_000 * places) + np.sin(places)
    result = secant.solve(A, A @ x, **options)
    assert (result.converged, error(result.x, x) < 1e-4) == (True, True)


def test_a_start_whose_error_is_smooth():
    A, places, solver = gallery.grid((3000,)), np.pi * np.arange(1, 3001) / 3001, secant.Solver(M="jacobi")
    x = np.random.default_rng(0).standard_normal(3000)
    solver.solve(sp.csr_array(A + sp.diags_array(np.arange(3000) % 2.0)), A @ x)
    assert_right(solver.solve(A, A @ x, x + 5e-3 * np.sin(places)), x)


def test_a_residual_that_rounds_to_zero_proves_nothing():
    A, start = np.array([[1, 1], [1, 1 + 2.0**-50]]), [1.125, 0.875]
    for result in (quietly(sla.aslinearoperator(A), A.sum(1), start), quietly(A, A.sum(1), start, maxiter=0)):
        assert error(result.x, np.ones(2)) < 10 * result.relative_error


@pytest.mark.parametrize(("contrast", "dtype"), [(2.0**20, np.float32), (1e13, float), (1e15, float)])
def test_a_floating_plate_behind_an_operator_is_not_taken_for_a_null_space(contrast, dtype):
    A, b, x = sandwich((24, 24), contrast)
    result = quietly(lambda v: A @ v, b.astype(dtype))
    assert error(result.x, x) < 1e-2 if result.converged else contrast > 1e12


def test_negative_curvature_that_b_hides_is_named():
    result = secant.solve(sla.aslinearoperator(np.diag([1.0, 2, 3, -1])), [1, 1, 1, 1e-9])
    assert ("indefinite" in result.message, result.relative_error) == (True, np.inf)


def test_an_operator_that_fails_late_is_blamed():
    A, b, _ = penalised(1e8)
    products = secant.solve(lambda v: A @ v, b).matvecs
    for last in range(1, products, 7):
        count = iter(range(products + 100))
        result = quietly(lambda v, last=last, count=count: A @ v * (1 if next(count) < last else np.nan), b)
        assert result.status == "non_finite", (last, result.message)


@pytest.mark.parametrize("size", ["1e400", "1e-400"])
def test_big_floats_beyond_the_range_of_float64(size):
    assert secant.solve(gallery.grid((6,)), [Decimal(size) * k for k in range(6)], precision=50).converged


def test_a_solver_forgets_what_it_knew_of_another_matrix():
    solver, plain, (A, b, x) = secant.Solver(rule="cg", M="jacobi"), sandwich((30, 30), 1), sandwich((30, 30), 1e9)
    assert_right(solver.solve(*plain[:2]), plain[2])
    assert_right(solver.solve(A, b), x)
    solver, matrix = secant.Solver(), [plain[0]]
    first, again = (solver.solve(lambda v: matrix[0] @ v, side) for side in np.eye(2, 900, 400))
    assert again.matvecs < again.iterations + 10 < first.matvecs
    matrix[0] = A
    assert_right(solver.solve(lambda v: matrix[0] @ v, b), x)


@pytest.mark.parametrize(
    ("shape", "contrast", "options"),
    [
        ((300, 300), 1e7, {}),
        ((30, 30, 30), 1e8, {}),
        ((450, 450), 3e6, {"M": "cholesky"}),
        ((450, 450), 3e6, {"M": "cholesky", "rtol": 1e-8}),
    ],
)
def test_a_large_floating_plate(shape, contrast, options):
    A, b, x = sandwich(shape, contrast)
    result = secant.solve(A, b, **options)
    assert error(result.x, x) < 1e-4
    assert options or result.condition_estimate > contrast / 10


def test_a_float32_factor_is_kept_where_it_is_good():
    A, b, x = sandwich((450, 450), 1)
    result = secant.solve(A, b, M="cholesky")
    assert_right(result, x)
    assert "float32" in result.message


def test_a_design_with_voids_keeps_its_factor():
    A, b = cantilever(np.where(gaussian_filter(np.random.default_rng(0).standard_normal((192, 16)), 2) > 0, 1, 1e-9))
    result = secant.solve(A, b)
    assert (result.preconditioner, result.iterations < 100) == ("cholesky", True)
    assert error(result.x, refined(A, b)[0]) < 1e-3


def test_an_answer_at_the_rounding_floor_is_a_success_unless_a_tolerance_was_named():
    A, b = cantilever(np.full((1000, 10), 2e11))
    result = secant.solve(A, b)
    assert_right(result, refined(A, b)[0])
    assert 1e-8 < relative_residual(A, result.x, b) < 2 * relative_residual(A, sla.spsolve(A.tocsc(), b), b)
    failing("precision_limit", A, b, rtol=1e-8)


@pytest.mark.parametrize("n", range(2, 31))
@pytest.mark.parametrize("is_smooth", [True, False])
def test_hilberts_matrix_is_right_or_says_how_many_digits_it_has(n, is_smooth):
    A = la.hilbert(n)
    b = A.sum(axis=1) if is_smooth else np.cos(np.arange(n))
    # From 13 on it is singular to working precision, and an operator does not always show that it has no gap.
    for matrix in (A, sp.csr_array(A), *[sla.aslinearoperator(A)] * (n < 13)):
        result = quietly(matrix, b)
        assert result.converged or n > 9, result.message
        if result.converged:
            exact = secant.solve(A, b, precision="exact").x.astype(float) if n < 14 else None
            assert exact is not None, result.message
            assert error(result.x, exact) < min(10 * result.relative_error, 1e-2)
        elif matrix is A:
            assert "digit" in result.message


@pytest.mark.parametrize("contrast", [1e16, 1e18, 1e22])
def test_a_plate_that_rounding_sets_afloat_is_no_success(contrast):
    A, b, _ = sandwich((30, 30), contrast)
    result = quietly(A, b)
    assert (result.converged, "digit" in result.message) == (False, True)


@pytest.mark.parametrize("seed", range(12))
def test_a_matrix_that_is_singular_by_its_nature_is_still_solved(seed):
    r = np.random.default_rng(seed)
    bending, X = difference(40 * seed + 20, 2), r.random((200, 5 + 8 * seed)) + 3
    collinear = np.c_[X, X @ r.random((X.shape[1], 20))]
    for A in (sp.csr_array(r.uniform(1, 2) * bending.T @ bending), collinear.T @ collinear):
        b = A @ r.standard_normal(A.shape[0])
        for matrix in (A, sla.aslinearoperator(A)):
            result = secant.solve(matrix, b)
            assert relative_residual(A, result.x, b) < 1e-8


def test_an_answer_that_its_type_cannot_hold_is_no_success():
    for size, cause in [(1e30, "too large for float32"), (1e-30, "too small for float32")]:
        result = quietly(np.float32(1 / size) * np.eye(2, dtype="f"), np.full(2, size, "f"))
        assert (result.status, cause in result.message) == ("precision_limit", True)


@pytest.mark.parametrize("A", [gallery.grid((40, 40)), gallery.grid((40, 40)) + sp.eye_array(1600)])
@pytest.mark.parametrize("M", [None, "jacobi", "multigrid", "cholesky"])
def test_an_easy_matrix_pays_no_step_and_no_product(A, M):
    b = np.random.default_rng(0).standard_normal(1600)
    result, named = (secant.solve(A, b, rule="cg", M=M, rtol=rtol) for rtol in (None, 1e-8))
    assert (result.matvecs, result.relative_error) == (named.matvecs, named.relative_error)
    assert_right(result, refined(A, b)[0])


def test_the_condition_estimate_is_that_of_a_unless_m_was_chosen():
    A, b = gallery.spectrum(200, 1e9), np.ones(200)
    assert 1e7 < secant.solve(A, b).condition_estimate < 1.01e9
    assert secant.solve(A, b, M="cholesky").condition_estimate < 1.01
    assert secant.solve(*sandwich((30, 30, 30), 1e8)[:2], rtol=1e-8).condition_estimate is None


def test_the_relative_error_of_other_results():
    A, b = gallery.rational(4), [1, 2, 3, 4]
    assert secant.solve(A, np.multiply(b, Fraction(1))).relative_error == 0
    assert secant.solve(gallery.grid((3, 3)), np.zeros(9)).relative_error == 0
    assert failing("max_iterations", gallery.grid((9, 9)), np.ones(81), maxiter=2).relative_error == np.inf
    assert secant.solve_qp(np.eye(2), [1, -1], bounds=[(0, 2)] * 2).relative_error == 0
    result = secant.solve(gallery.grid((9, 9)), np.eye(81, 3))
    assert result.relative_error == max(column.relative_error for column in result.columns) > 0
    assert pickle.loads(pickle.dumps(result)).to_dict()["relative_error"] == result.relative_error


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_ordinary_systems(family):
    ways = [("default", 0), ("default", 1), ("default", 2), ("default", 3), ("columns", 4), ("multigrid", 5)]
    cases = [found for way, seed in ways if (found := case(family, seed, way, size=0.5))]
    assert len(cases) > 3
    assert not [str(found) for found in cases if found.faults]
