"""A preconditioner plugin's `M`, for one solve or along the sequence of a `Solver`."""

import inspect
from typing import Any

import numpy as np

from secant._input.arrays import checksum
from secant._input.matrices import given_preconditioner
from secant._input.problem import Problem
from secant._native import PreconditionerRecipe
from secant._plugins.base import Preconditioner


def _fingerprint(matrix: Any) -> tuple[Any, ...] | None:
    """`None` for what may change unseen, as an operator may."""
    if isinstance(matrix, np.ndarray):
        arrays = [matrix]
    elif getattr(matrix, "format", None) in ("csr", "csc"):
        arrays = [matrix.data, matrix.indices, matrix.indptr]
    else:
        return None
    if any(array.dtype.hasobject for array in arrays):
        return None
    sums = [(array.dtype, array.strides, checksum(array)) for array in arrays]
    return type(matrix), *sums


class Plugged:
    """With `keeps`, it remembers the plugin and its `M` for the next solve."""

    def __init__(self, *, keeps: bool = False) -> None:
        self._keeps = keeps
        #: What a refresh needs to be the same: the form of the problem, and the coordinates.
        self._setting: Any = None
        self._fingerprint: Any = None
        self._method: Preconditioner | None = None
        self._built: tuple[Any, Any] = None, None

    def recipe(self, method: Preconditioner, problem: Problem, coordinates: Any) -> PreconditionerRecipe:
        A = problem.given
        setting = (
            problem.form,
            None if coordinates is None or not self._keeps else _fingerprint(np.asarray(coordinates)),
        )
        fingerprint = _fingerprint(A) if self._keeps else None
        # If the plugin raises, the next solve starts afresh.
        kept, self._method = self._method if setting == self._setting else None, None
        if kept is None or fingerprint is None or fingerprint != self._fingerprint:
            M = None if kept is None else kept.refresh(A, self._built[0])
            if kept is None or M is None:
                kept = method.fresh()
                wanted = (
                    {"coordinates": coordinates} if "coordinates" in inspect.signature(kept.build).parameters else {}
                )
                M = kept.build(A, **wanted)
            self._built = M, None if M is None else kept.build_b0(A)
        source = f"M from {type(kept).__name__}.build"
        if self._built[0] is None:
            raise TypeError(f"{source} must be a matrix, a LinearOperator or a callable, not NoneType")
        self._method, self._setting, self._fingerprint = kept, setting, fingerprint
        return given_preconditioner(self._built[0], problem.form, source, self._built[1])
