"""`b0` and `sparsity`."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.sparse.linalg
import secant
from membranes import Membrane, Scaled

MESH = Membrane(60)
A, START = MESH.laplacian, np.zeros(MESH.size)
SOURCES = {
    "matrix": {"b0": A},
    "function": {"b0": MESH.hessian},
    "pattern": {"sparsity": A},
    "auto": {"sparsity": "auto"},
}
every_source = pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)


def minimum(fun=MESH, x0=START, **keywords):
    result = secant.minimize(fun, x0, jac=True, **keywords)
    assert result.success, result.message
    return result


@every_source
def test_the_answer_is_right_and_takes_fewer_evaluations(source):
    result = minimum(**source)
    assert MESH.error(result.x) < 1e-4
    assert result.nfev < minimum().nfev / 2


def test_the_evaluations_do_not_grow_with_the_mesh():
    small, large = (minimum(mesh, np.zeros(mesh.size), sparsity=mesh.laplacian) for mesh in map(Membrane, (40, 160)))
    assert large.nfev <= 2 * small.nfev


class Fused(Scaled):
    fused = True


class MemorylessBFGS(secant.Rule):
    matrix = None

    def hessian(self, state):
        return self.matrix

    def update(self, step):
        bs = step.b0(step.s)
        self.matrix = secant.LowRank([bs, step.y], np.diag([-1 / step.dot(step.s, bs), 1 / step.dot(step.s, step.y)]))


@pytest.mark.parametrize(
    "rule", ["l-bfgs", "flexible-cg", "bfgs", "cg", "two-vector", "vsr1", Scaled(), Fused(), MemorylessBFGS()]
)
@every_source
def test_other_rules(rule, source):
    assert MESH.error(minimum(rule=rule, **source).x) < 1e-4


@pytest.mark.parametrize("rule", ["auto", "l-bfgs", "bfgs", "dfp", "sr1"])
def test_a_rule_keeps_its_pairs_when_b0_changes(rule):
    """Its matrix then still meets the latest secant condition, which the new `B₀` alone does not."""
    asked, states = [], []

    def b0(u):
        asked.append(len(states))
        return (1 + len(asked)) * sp.eye_array(MESH.size) + A.diagonal().max() * sp.diags_array(MESH.load / 30)

    run = secant.Minimizer(START, rule, b0=b0, callback=lambda state: states.append((state.x, state.gradient)))
    while len(asked) < 2:
        run.tell(*MESH(run.ask()))
    s, y = np.subtract(states[-1], states[-2])
    assert asked[-1] == len(states)
    assert np.linalg.norm(run.result.hess_inv @ y - s) < 1e-3 * np.linalg.norm(s)


def test_auto_finds_the_pattern_beside_a_dense_row():
    def fun(z):
        (value, gradient), gap = MESH(z[:-1]), z[:-1] - z[-1]
        return value + gap @ gap / 2, np.r_[gradient + gap, -gap.sum()]

    expected, result = (minimum(fun, np.r_[START, 0], sparsity=sparsity) for sparsity in (None, "auto"))
    assert abs(result.x - expected.x).max() < 1e-3 * expected.x.max()
    assert result.nfev < expected.nfev


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_auto_in_float32_uses_a_stencil_or_gives_up_at_once(is_shuffled):
    order = np.random.default_rng(0).permutation(MESH.size) if is_shuffled else np.arange(MESH.size)

    def fun(z):
        value, gradient = MESH(z[np.argsort(order)].astype(np.float32).astype(float))
        return value, gradient[order].astype(np.float32)

    plain, auto = (minimum(fun, gtol=0.05, sparsity=sparsity).nfev for sparsity in (None, "auto"))
    assert auto <= (plain + 2 if is_shuffled else plain / 2)


@pytest.mark.parametrize(
    "b0",
    [A - sp.diags_array(A.sum(axis=1)), A - 2000 * sp.eye_array(MESH.size), 1e12 * A, 1e-12 * A, A.diagonal()],
    ids=["singular", "indefinite", "large", "small", "diagonal"],
)
def test_a_poor_b0_leaves_the_answer_right(b0):
    assert MESH.error(minimum(b0=b0).x) < 1e-4


def test_an_operator():
    mesh = Membrane(12)
    assert mesh.error(minimum(mesh, np.zeros(144), b0=scipy.sparse.linalg.aslinearoperator(mesh.laplacian)).x) < 1e-4


@every_source
def test_every_evaluation_is_within_the_bounds(source):
    top = MESH.solution.max() / 2

    def fun(u):
        assert u.min() >= 0
        assert u.max() <= top
        return MESH(u)

    assert abs(minimum(fun, bounds=scipy.optimize.Bounds(0, top), **source).x - MESH.below(top)).max() < 1e-4 * top


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("sparsity", [A, "auto"], ids=["pattern", "auto"])
def test_other_units(unit, sparsity):
    def fun(x):
        value, gradient = MESH(x / unit)
        return value, gradient / unit

    assert MESH.error(minimum(fun, sparsity=sparsity).x / unit) < 1e-4


def test_a_pattern_that_lacks_entries():
    lines = sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=A.shape)
    assert MESH.error(minimum(sparsity=lines).x) < 1e-4


def test_a_dense_hessian_is_told_in_two_evaluations():
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(600, 600)))[0]
    H, x = basis * np.logspace(0, 4, 600) @ basis.T, rng.normal(size=600)

    def fun(z):
        gradient = H @ (z - x)
        return gradient @ (z - x) / 2, gradient

    assert minimum(fun, np.zeros(600), sparsity="auto").nfev <= minimum(fun, np.zeros(600)).nfev + 2


@pytest.mark.parametrize("sparsity", [A, "auto"], ids=["pattern", "auto"])
def test_a_pickle_goes_on_to_the_same_bits(sparsity):
    run = secant.Minimizer(START, sparsity=sparsity)
    while not run.done:
        run.tell(*MESH(run.ask()))
        run = pickle.loads(pickle.dumps(run))
    assert np.array_equal(run.result.x, minimum(sparsity=sparsity).x)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"b0": A[:5, :5]}, "b0"),
        ({"b0": A * np.nan}, "b0"),
        ({"sparsity": A[:5, :5]}, "sparsity"),
        ({"sparsity": "automatic"}, "sparsity"),
        ({"sparsity": A, "b0": A}, "sparsity"),
    ],
)
def test_bad_input_names_its_cause(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        minimum(**keywords)
