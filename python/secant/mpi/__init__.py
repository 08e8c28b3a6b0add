"""Solving and minimising on MPI, through mpi4py (the `mpi` extra)."""

from secant._public import publish
from secant.mpi._minimize import minimize
from secant.mpi._solve import solve

__all__ = ["minimize", "solve"]
publish(__name__, [minimize, solve])
