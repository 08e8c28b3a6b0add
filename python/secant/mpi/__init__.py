"""Solving on MPI, through mpi4py (the `mpi` extra)."""

from secant.mpi._solve import solve

__all__ = ["solve"]
