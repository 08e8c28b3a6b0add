import numpy as np
import pytest
import secant


@pytest.mark.parametrize("rule", ["memoryless-bfgs", "memoryless-bfgs:self_scaling=false"])
def test_it_is_pcg_with_the_secant_condition_but_no_memory(rule):
    report = secant.check_rule(rule)
    assert report.terminates
    assert report.parallel_to_cg
    assert report.uses_preconditioner
    assert (report.secant, report.positive_definite, report.hereditary) == (True, True, False)
    assert (set(report.scalings[-1]) == {1}) == rule.endswith("false")


def test_its_matrix_gives_its_direction():
    A, b, states = secant.gallery.rational(5), [1, 2, 3, 4, 5], []
    secant.solve(A, b, rule="memoryless-bfgs", step="unit", rtol=0, maxiter=3, callback=states.append)
    B = secant.solve(A, b, rule="memoryless-bfgs", step="unit", rtol=0, maxiter=2).hessian
    assert list(B @ states[2].direction) == list(-states[1].gradient)


def test_it_solves_a_grid_in_about_as_many_steps_as_cg():
    A = secant.gallery.grid((30, 30))
    b = np.ones(900)
    result = secant.solve(A, b, rule="memoryless-bfgs", M="jacobi")
    assert result.converged
    assert result.iterations <= 1.1 * secant.solve(A, b, rule="cg", M="jacobi").iterations
