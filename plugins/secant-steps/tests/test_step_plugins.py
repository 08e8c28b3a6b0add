import itertools
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse.linalg
import secant


def test_barzilai_borwein_is_ss_over_sy():
    A, states = secant.gallery.rational(4), []
    secant.solve(
        A, [1, 2, 3, 4], rule="gradient-descent", step="barzilai-borwein", rtol=0, maxiter=4, callback=states.append
    )
    for before, after in itertools.pairwise(states):
        s = before.step_size * before.direction
        assert after.step_size == (s @ s) / (s @ A @ s)


def test_barzilai_borwein_beats_exact_steps_along_the_gradient():
    A, b = secant.gallery.spectrum(40, 200), np.ones(40)
    lagged, exact = (
        secant.solve(A, b, rule="gradient-descent", step=step, maxiter=5000) for step in ("barzilai-borwein", "exact")
    )
    assert lagged.converged
    assert lagged.iterations < exact.iterations / 4


def test_over_relaxation_stays_exact():
    A, b, states = secant.gallery.rational(3), np.array([1, 2, 3]), []
    secant.solve(
        A, b, rule="gradient-descent", step="over-relaxed:omega=4/3", rtol=0, maxiter=1, callback=states.append
    )
    assert states[0].step_size == Fraction(4, 3) * int(b @ b) / (b @ A @ b)


@pytest.mark.parametrize("rule", ["cg", "two-vector", "bfgs"])
def test_over_relaxed_rules_converge(rule):
    assert secant.solve(secant.gallery.spectrum(30, 100), np.ones(30), rule=rule, step="over-relaxed").converged


def test_omega_is_checked():
    with pytest.raises(ValueError, match="between 0 and 2"):
        secant.solve([[1]], [1], step="over-relaxed:omega=2")


def test_the_short_step_is_sy_over_yy():
    A, states = secant.gallery.rational(4), []
    options = {"rule": "gradient-descent", "step": "short-barzilai-borwein", "rtol": 0, "maxiter": 4}
    secant.solve(A, [1, 2, 3, 4], callback=states.append, **options)
    for before, after in itertools.pairwise(states):
        y = A @ before.direction
        assert after.step_size == (before.direction @ y) / (y @ y)


def test_conjugate_residual_is_minres_at_one_product_an_iteration():
    A, b, iterates = secant.gallery.spectrum(60, 100), np.ones(60), []
    result = secant.solve(A, b, rule="conjugate-residual", rtol=0, maxiter=12)
    scipy.sparse.linalg.minres(A, b, maxiter=12, rtol=0, callback=iterates.append)
    np.testing.assert_allclose(result.x, iterates[-1], rtol=1e-8)
    assert result.matvecs == 13
    assert secant.check_rule("conjugate-residual", sizes=[2, 5]).terminates
