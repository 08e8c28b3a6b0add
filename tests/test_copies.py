"""Pickles, deep copies, and what is left behind."""

import contextlib
import copy
import gc
import pickle
import weakref
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
import secant
from scipy.optimize import minimize, rosen, rosen_der
from secant import gallery

A, b = gallery.grid((4, 4)), np.arange(16.0)
every_way = pytest.mark.parametrize("copied", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])


@every_way
def test_public_names(copied):
    for module in (secant, secant.compat, secant.mpi, secant.rules, secant.steps, secant.preconditioners):
        for value in filter(callable, (getattr(module, name) for name in module.__all__)):
            assert copied(value) is value or value is secant.hookimpl


@every_way
@pytest.mark.parametrize("M", [None, "jacobi", "ichol", lambda v: v / 3])
@pytest.mark.parametrize("side", [b, b + 1j])
def test_a_rules_matrices(copied, M, side):
    result = secant.solve(A, side, rule="bfgs", M=M)
    for matrix in (result.hessian, result.inverse_hessian):
        np.testing.assert_allclose(copied(copied(matrix)) @ side, matrix @ side, rtol=1e-7)
        np.testing.assert_allclose(copied(matrix).to_dense(), matrix.to_dense(), atol=1e-9)


@every_way
def test_an_exact_matrix(copied):
    H = gallery.rational(3)
    assert (copied(secant.solve(H, [1, Fraction(1, 3), 2], rule="bfgs").hessian).to_dense() == H).all()


@every_way
@pytest.mark.parametrize(
    ("size", "M"),
    [(4, None), (5000, None), (5000, sp.diags_array([0.1, 1, 0.1], offsets=[-1, 0, 1], shape=(5000, 5000)))],
)
def test_minimize_and_its_result(copied, size, M):
    options = {"maxiter": 9, "M": M}
    result = minimize(rosen, np.zeros(size), jac=rosen_der, method=copied(secant.compat.method()), options=options)
    assert np.array_equal(copied(result).x, result.x)
    np.testing.assert_allclose(copied(result).hess_inv @ result.jac, result.hess_inv @ result.jac, atol=1e-9)


@every_way
@pytest.mark.parametrize("rule", ["bfgs", "l-bfgs:memory=2"])
def test_an_update_strategy_keeps_what_it_has_learnt(copied, rule):
    strategy = secant.compat.HessianUpdate(rule)
    strategy.initialize(16, "inv_hess")
    for s in np.random.default_rng(0).normal(size=(20, 16)):
        strategy.update(s, A @ s)
    np.testing.assert_allclose(copied(strategy).get_matrix(), strategy.get_matrix(), atol=1e-12)


@every_way
def test_states_lines_and_reports(copied):
    states, lines = [], []
    step = secant.steps.Constant(lambda line: lines.append(line) or line.exact)
    secant.solve(A, b, rule="cg", step=step, callback=states.append)
    assert np.array_equal(copied(states)[1].x, states[1].x)
    assert copied(lines)[1].exact == lines[1].exact
    assert str(copied(report := secant.check_rule("dfp"))) == str(report)


def is_freed(attempt):
    held = weakref.ref(attempt())
    gc.collect()
    return held() is None


@pytest.mark.parametrize("side", [b, np.outer(b, [1, 2])])
@pytest.mark.parametrize("kind", [TimeoutError, KeyboardInterrupt])
def test_an_exception_from_a_callback_leaves_nothing(side, kind):
    def stop(state):
        raise kind

    def attempt():
        matrix = A.copy()
        with contextlib.suppress(kind):
            secant.solve(matrix, side, rule="bfgs", callback=stop)
        return matrix

    assert is_freed(attempt)


class Model:
    def product(self, v):
        return A @ v

    def smooth(self, v):
        return v / 4

    def solved(self):
        self.result = secant.solve(self.product, b, rule="bfgs", M=self.smooth)
        self.inverse = self.result.inverse_hessian
        return self


def test_a_result_that_is_kept_on_its_operators_owner():
    assert is_freed(lambda: Model().solved())
    inverse = Model().solved().inverse
    gc.collect()
    np.testing.assert_allclose(A @ (inverse @ b), b, atol=1e-6)
