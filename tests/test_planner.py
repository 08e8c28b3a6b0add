"""What the default chooses on problems of each kind. Its choices follow from counts, so they can be tested."""

import numpy as np
import pytest
import scipy.sparse as sp
import secant
from fields import diffusion, smooth_noise, solid
from secant import gallery
from support import relative_residual


def rock(side=45, seed=0):
    return diffusion(10 ** (1.5 * smooth_noise((side,) * 3, seed)))[1:, 1:]


def chosen(A, solve=secant.solve, **options):
    b = np.ones(A.shape[0])
    result = solve(A, b, rtol=1e-6, **options)
    assert relative_residual(A, result.x, b) <= 1e-6
    return result


def test_an_easy_problem_pays_for_no_set_up():
    result = chosen(gallery.grid((40, 40, 40)) + 2 * sp.eye_array(64_000))
    assert (result.preconditioner, result.notes) == ("jacobi", ())


def test_a_hard_volume_gets_multigrid_early_and_the_same_on_any_threads():
    one, many = (chosen(rock(), threads=threads) for threads in (1, None))
    assert (one.preconditioner, one.iterations < 70) == ("multigrid", True)
    assert np.array_equal(one.x, many.x)


def test_a_solids_coordinates_reach_the_multigrid():
    A, points = solid(3, 14)
    result = chosen(A, coordinates=points)
    assert (result.preconditioner, "pass coordinates" in result.message) == ("multigrid", False)


def test_it_backs_out_of_a_multigrid_that_does_not_suit():
    """The square of a Laplacian has rows that sum to zero, but more smooth vectors than the constant."""
    grid = gallery.grid((260, 260))
    result = chosen(sp.csr_array(grid @ grid))
    assert ["multigrid" in result.notes[0], "factored" in result.notes[1], result.iterations < 90] == [True] * 3


@pytest.mark.parametrize(("change", "note"), [(0.01, "started from the multigrid"), (0.25, "multigrid at iteration 0")])
def test_a_sequence_keeps_its_multigrid_or_builds_the_next_at_once(change, note):
    A, solver = rock(), secant.Solver()
    chosen(A, solver.solve)
    assert (
        note
        in chosen(
            A + change * diffusion(10 ** (1.5 * smooth_noise((45,) * 3)), (2, 1, 0))[1:, 1:], solver.solve
        ).message
    )


def test_a_refreshed_multigrid_needs_about_the_iterations_of_a_new_one():
    solver, noise = secant.Solver(), smooth_noise((45,) * 3)
    matrices = [diffusion(10 ** (power * noise))[1:, 1:] for power in (1.0, 1.15, 1.3, 1.45)]
    results = [chosen(A, solver.solve) for A in matrices]
    assert "refreshed the multigrid" in results[-1].message
    assert results[-1].iterations <= 1.5 * chosen(matrices[-1], M="multigrid").iterations
