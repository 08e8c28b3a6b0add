"""Cases for `secant.mpi.minimize`, which `test_mpi.py` runs on several ranks."""

import sys
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import secant
from membranes import Membrane, Scaled
from mpi4py import MPI

comm = MPI.COMM_WORLD
WHOLE = Membrane(24)
OWN = np.array_split(np.arange(WHOLE.size), comm.size)[comm.rank]
START = np.zeros(len(OWN))


def gathered(part):
    return np.concatenate(comm.allgather(part))


def fun(part):
    value, gradient = WHOLE(gathered(part))
    return value, gradient[OWN]


def as_on_one_process():
    A = WHOLE.laplacian
    for rows, whole in [
        (None, None),
        (A[OWN], A),
        (A.diagonal()[OWN], A.diagonal()),
        (lambda part: sp.csr_array(WHOLE.hessian(gathered(part)))[OWN], WHOLE.hessian),
    ]:
        result = secant.mpi.minimize(fun, START, b0=rows)
        assert WHOLE.error(gathered(result.x)) < 1e-4
        alone = secant.minimize(WHOLE, np.zeros(WHOLE.size), jac=True, b0=whole)
        assert result.nfev <= 1.2 * alone.nfev + 8, (result.nfev, alone.nfev)


def bounds():
    top = WHOLE.solution.max() / 2
    expected = WHOLE.below(top)
    for b0 in (None, WHOLE.laplacian[OWN]):
        result = secant.mpi.minimize(fun, START, b0=b0, bounds=[(None, top)] * len(OWN))
        assert result.x.max() <= top
        assert abs(gathered(result.x) - expected).max() < 1e-4 * top


def a_plugin():
    result = secant.mpi.minimize(fun, START, b0=WHOLE.laplacian[OWN], rule=Scaled())
    assert WHOLE.error(gathered(result.x)) < 1e-4


def failures():
    is_last = comm.rank == comm.size - 1

    def failing(part):
        found = fun(part)
        if is_last and part.any():
            raise ZeroDivisionError("in the user's code")
        return found

    with pytest.raises(Exception, match="in the user's code"):
        secant.mpi.minimize(failing, START)
    with pytest.raises(ValueError, match="at least one variable"):
        secant.mpi.minimize(fun, START[: 0 if is_last else None])
    with pytest.raises(ValueError, match="takes no sparsity"):
        secant.mpi.minimize(fun, START, sparsity="auto")
    if comm.size > 1:
        with pytest.raises(ValueError, match="whole value"):
            secant.mpi.minimize(lambda part: (comm.rank + 1.0, part), START)
        with pytest.raises(ValueError, match="maxiter"):
            secant.mpi.minimize(fun, START, maxiter=5 + comm.rank)


def one_rank_stops_all():
    steps = []

    def callback(x):
        steps.append(x)
        if comm.rank == 0 and len(steps) == 3:
            raise StopIteration

    assert secant.mpi.minimize(fun, START, callback=callback).nit == 3


if __name__ == "__main__":
    warnings.simplefilter("error")
    for case in sys.argv[1:]:
        globals()[case]()
    print(f"rank {comm.rank} done\n", end="")
