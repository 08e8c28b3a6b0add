"""`secant.mpi` on several ranks of this machine."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import HELPERS, ROOT

MPIEXEC = Path(sys.executable).with_name("mpiexec")
HERE = Path(__file__).parent
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the mpich wheel has no Windows build")


def launch(ranks, *program):
    # `-m mpi4py` aborts every rank when one fails an assertion.
    command = [MPIEXEC, "-n", str(ranks), sys.executable, "-m", "mpi4py", *program]
    path = os.pathsep.join(filter(None, [HELPERS, os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"MPIEXEC_TIMEOUT": "200", "PYTHONPATH": path}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.parametrize(
    "cases",
    [
        "real_matrices verdicts",
        "boundary_rows every_rule fused_plugins empty_blocks",
        "other_input block_preconditioners callable_operator reductions long_messages kept_states threads",
        "bad_input exceptions failures interrupts",
    ],
)
def test_cases(ranks, cases):
    assert launch(ranks, HERE / "mpi_cases.py", *cases.split()).count("done") == ranks


@pytest.mark.parametrize(
    ("ranks", "cases"),
    [
        (1, "gathering odd_blocks singular"),
        (2, "every_kind scattered_rows gathering the_cycle_is_symmetric_and_definite solids singular"),
        (2, "odd_blocks other_input the_default failures interrupts rollers an_inner_solve_on_uneven_blocks"),
        (3, "scattered_rows discontinuous gathering solids singular odd_blocks failures"),
        # From twelve on, ranks share their turns.
        (13, "shared_turns"),
    ],
)
def test_multigrid(ranks, cases):
    assert launch(ranks, HERE / "mpi_multigrid_cases.py", *cases.split()).count("done") == ranks


@pytest.mark.parametrize("ranks", [1, 2, 4])
def test_minimize(ranks):
    cases = ["as_on_one_process", "bounds", "a_plugin", "failures", "one_rank_stops_all"]
    assert launch(ranks, HERE / "mpi_minimize_cases.py", *cases).count("done") == ranks


def test_the_example():
    assert "8,000 unknowns on 2 ranks" in launch(2, ROOT / "examples/mpi_poisson.py", "20")
