from fractions import Fraction

import numpy as np
import pytest
import secant
from secant_poster import Poster


def path(A, b, rule, sizes):
    states = []
    step = secant.steps.Schedule(sizes)
    result = secant.solve(A, b, rule=rule, step=step, rtol=0, maxiter=len(sizes), callback=states.append)
    return result.converged, [(list(state.direction), list(state.x)) for state in states]


@pytest.mark.parametrize("seed", range(12))
def test_the_built_in_rule_takes_the_posters_directions_for_any_steps(seed):
    rng, n = np.random.default_rng(seed), 2 + seed % 4
    A, b, sigma = secant.gallery.rational(n, seed=seed), rng.integers(1, 9, n), Fraction(1 + seed, 3)
    sizes = [Fraction(int(k), 2) for k in rng.integers(-2, 4, n + 2)] + [1]
    literal = path(A, b, Poster(sigma), sizes)
    assert literal == path(A, b, secant.rules.TwoVector(sigma), sizes)
    assert literal[0]


def test_it_terminates_with_unit_steps():
    assert secant.check_rule("poster:sigma=2", step="unit", sizes=[2, 3, 4]).terminates
