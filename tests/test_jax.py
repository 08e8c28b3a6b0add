"""`secant.jax`, against JAX's dense solver and its gradient checker."""

import runpy
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import secant
from secant import gallery
from secant._autodiff import systems
from support import python

jax = pytest.importorskip("jax")
jnp, sparse, adapter = (pytest.importorskip(name) for name in ("jax.numpy", "jax.experimental.sparse", "secant.jax"))
check_grads = pytest.importorskip("jax.test_util").check_grads

GRID = sp.coo_array(gallery.grid((4, 3)))
RNG = np.random.default_rng(0)
WEIGHTS, SIDES = RNG.uniform(1, 2, 12), RNG.normal(size=(12, 3))


@pytest.fixture(autouse=True)
def float64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


def untidy(values):
    """Shuffled, with each entry in two halves, and padded."""
    order = np.random.default_rng(1).permutation(2 * GRID.nnz + 2)
    places = np.r_[np.tile(np.c_[GRID.row, GRID.col], (2, 1)), [[12, 12]] * 2]
    return sparse.BCOO((jnp.concatenate([values / 2, values / 2, jnp.ones(2)])[order], places[order]), shape=(12, 12))


def by_rows(values, padding=0):
    rows = GRID.tocsr()
    indices = np.r_[rows.indices, np.full(padding, 12, np.int32)]
    return sparse.BCSR((jnp.pad(values, (0, padding)), indices, rows.indptr), shape=(12, 12))


FORMS = {
    "dense": lambda values: jnp.zeros((12, 12), values.dtype).at[GRID.row, GRID.col].set(values),
    "BCOO": lambda values: sparse.BCOO((values, np.c_[GRID.row, GRID.col]), shape=(12, 12)),
    "untidy BCOO": untidy,
    "BCSR": by_rows,
    "padded BCSR": lambda values: by_rows(values, 3),
}
forms = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def entries(weights):
    """Any change of the weights keeps the matrix symmetric."""
    return GRID.data * (weights[GRID.row] * weights[GRID.col])


def dense_solve(values, b):
    return jnp.linalg.solve(FORMS["dense"](values), b)


@forms
@pytest.mark.parametrize("b", [SIDES[:, 0], SIDES], ids=["vector", "columns"])
def test_solve_and_its_gradients_are_those_of_the_dense_solver(form, b):
    def loss(solve):
        return jax.value_and_grad(lambda values, b: jnp.sin(solve(values, b)).sum(), (0, 1))

    ours, given = loss(lambda values, b: adapter.solve(form(values), b, rtol=1e-13)), (jnp.array(entries(WEIGHTS)), b)
    for function in (ours, jax.jit(ours)):
        for found, expected in zip(*map(jax.tree.leaves, (function(*given), loss(dense_solve)(*given))), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-10)


@forms
def test_the_gradient_checker_passes_to_second_order(form):
    solved = jax.jit(lambda weights, b: adapter.solve(form(entries(jnp.asarray(weights))), b, rtol=1e-13))
    check_grads(solved, (WEIGHTS, SIDES[:, 0]), order=2)
    check_grads(jax.jit(lambda weights: adapter.logdet(form(entries(jnp.asarray(weights))))), (WEIGHTS,), order=1)


@forms
def test_logdet_and_its_gradient_are_those_of_slogdet(form):
    values = jnp.array(entries(WEIGHTS))
    found = jax.value_and_grad(lambda values: adapter.logdet(form(values)))(values)
    expected = jax.value_and_grad(lambda values: jnp.linalg.slogdet(FORMS["dense"](values))[1])(values)
    np.testing.assert_allclose(np.hstack(found), np.hstack(expected), atol=1e-12)
    with pytest.raises(NotImplementedError, match="no second derivative"):
        jax.hessian(lambda values: adapter.logdet(form(values)))(values)


@pytest.mark.parametrize("form", [FORMS["dense"], FORMS["BCOO"], FORMS["BCSR"]])
def test_vmap_over_matrices_and_right_hand_sides(form):
    batch = jnp.stack([entries(WEIGHTS**power) for power in (1, 2, 3)])

    def ours(values, b):
        return adapter.solve(form(values), b, rtol=1e-13)

    for transform in (
        lambda solve: jax.vmap(solve, (0, 1))(batch, SIDES),
        lambda solve: jax.vmap(jax.vmap(solve, (None, 1)), (0, None))(batch, SIDES),
        lambda solve: jax.hessian(lambda weights: solve(entries(weights), SIDES[:, 0]).sum())(jnp.array(WEIGHTS)),
    ):
        np.testing.assert_allclose(transform(ours), transform(dense_solve), atol=1e-9)
    logdets = jax.vmap(jax.value_and_grad(lambda values: adapter.logdet(form(values))))(batch)[0]
    np.testing.assert_allclose(logdets, [np.linalg.slogdet(FORMS["dense"](values))[1] for values in batch])


def test_float32_is_accurate_even_where_its_residual_could_not_be():
    jax.config.update("jax_enable_x64", False)
    A = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(3000, 3000), format="csr")
    matrix, exact = sparse.BCSR.from_scipy_sparse(A), np.arange(1, 3001) * np.arange(3000, 0, -1) / 2
    x, gradient = (
        adapter.solve(matrix, jnp.ones(3000)),
        jax.grad(lambda b: adapter.solve(matrix, b).sum())(jnp.ones(3000)),
    )
    assert x.dtype == gradient.dtype == adapter.logdet(matrix).dtype == np.float32
    np.testing.assert_allclose([x, gradient], [exact, exact], rtol=1e-6)
    assert adapter.solve([[2, 0], [0, 4]], [1, 1]).tolist() == [0.5, 0.25]


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda A: adapter.solve(A - 3 * jnp.eye(12), SIDES[:, 0]), "positive definite"),
        (lambda A: adapter.solve(A, SIDES[:, 0], maxiter=1, M=None), "max_iterations"),
        (lambda A: adapter.solve(jnp.triu(A), SIDES), "symmetric|triangle"),
        (lambda A: adapter.solve(A, SIDES * jnp.nan), "NaN|nan"),
        (lambda A: adapter.solve(1e-30 * A.astype("f4"), jnp.full(12, 1e30, "f4")), "too large for float32"),
        (lambda A: adapter.logdet(-A), "not positive definite"),
    ],
)
def test_a_failure_inside_jit_is_an_error(function, cause):
    with pytest.raises(Exception, match=cause):
        jax.jit(function)(GRID.toarray()).block_until_ready()


@pytest.mark.parametrize(
    ("A", "b", "options", "cause"),
    [
        (np.eye(2) * 1j, np.ones(2), {}, "real"),
        (np.ones((2, 3)), np.ones(2), {}, "square"),
        (np.eye(2), np.ones(3), {}, "b has shape"),
        (sp.eye_array(2), np.ones(2), {}, "from_scipy_sparse"),
        (np.eye(2), np.ones(2), {"tol": 1}, "no option 'tol'"),
        (np.eye(2), np.ones(2), {"precision": "exact"}, "precision"),
    ],
)
def test_bad_input_is_refused_at_once(A, b, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        adapter.solve(A, b, **options)


def test_the_backward_solve_and_later_calls_reuse_the_preconditioner():
    builds = []

    class Counted(secant.Preconditioner):
        def build(self, A):
            builds.append(A.data[0])
            return secant.factor(A)

        def refresh(self, A, M):
            return M

    M = Counted()
    gradient = jax.jit(jax.grad(lambda values: adapter.solve(FORMS["BCSR"](values), SIDES[:, 0], M=M).sum()))
    for scale in (1, 1.01):
        gradient(scale * GRID.data).block_until_ready()
    assert builds == [GRID.data[0]]


def test_the_cache_is_bounded_and_serves_threads():
    def error(k):
        A = gallery.grid((20 + k % 7, 20)) * (1 + k)
        return abs(A @ np.asarray(adapter.solve(sparse.BCSR.from_scipy_sparse(A), np.ones(A.shape[0]))) - 1).max()

    with ThreadPoolExecutor(4) as pool:
        assert max(pool.map(error, range(28))) < 1e-6
    assert len(systems._systems) == 4
    adapter.clear_cache()
    assert not systems._systems


def test_importing_secant_loads_neither_framework():
    assert python("import sys, secant; print({'jax', 'torch'} & sys.modules.keys())").strip() == "set()"


def test_the_example_recovers_the_conductivity(monkeypatch):
    monkeypatch.setattr("sys.argv", ["conductivity"])
    found = runpy.run_path(str(Path(__file__).parents[1] / "examples/conductivity.py"))
    assert abs(found["result"].x - found["truth"]).mean() < 0.3 * abs(found["truth"]).mean()
