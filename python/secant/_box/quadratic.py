"""The objective, and the linear systems that the methods need of it, solved as one sequence."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from secant._input.matrices import Operand, operand
from secant._input.numbers import checked_vector
from secant._linear.options import Options
from secant._linear.result import Result
from secant._linear.session import Session
from secant._plugins.base import Preconditioner
from secant._types import Array, MatrixLike


def _product(given: Operand, size: int) -> Callable[[Array], Array]:
    if given.stored:
        return lambda v: np.asarray(given.matrix @ v, float)
    return lambda v: checked_vector(given.matrix(v.copy()), size, f"the result of {given.name}", True, False)


class Quadratic:
    """`½ xᵀH x + cᵀx`. Its systems all have the pattern of `H`, so that a preconditioner can be kept or refreshed."""

    def __init__(self, H: Operand, c: Array, options: Options) -> None:
        self.c, self.products, self._session, self._options = c, 0, Session(), options
        self.latest: Result | None = None
        self._stored: Any = None
        if H.stored:
            self._stored = np.asarray(H.matrix, float) if isinstance(H.matrix, np.ndarray) else _with_diagonal(H.matrix)
        self._times = _product(replace(H, matrix=self._stored) if H.stored else H, len(c))
        if H.stored:
            diagonal = self._stored.diagonal()
        else:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], len(c))
            diagonal = np.full(len(c), signs @ self.times(signs) / len(c))
        #: Positive, and for an operator an estimate of the mean.
        self.diagonal = np.where(diagonal > 0, diagonal, diagonal.max(initial=0) if (diagonal > 0).any() else 1)

    def times(self, v: Array) -> Array:
        self.products += 1
        return self._times(v)

    def solve(self, free: Array, shift: Array, b: Array, tolerances: tuple[float, float]) -> Array:
        """With `H + diag(shift)` on the free variables; the others get 0."""
        if not np.isfinite(b).all():
            return np.full(len(b), np.nan)
        added = np.where(free, shift, self.diagonal)
        rtol, atol = tolerances
        options = replace(self._options, M=self._preconditioner(free, shift), rtol=rtol, atol=atol)
        self.latest = self._session.solve(self._matrix(free, added), b * free, np.zeros(len(b)), options)
        self.products += self.latest.matvecs
        return np.asarray(self.latest.x * free)

    def _matrix(self, free: Array, added: Array) -> MatrixLike:
        if self._stored is None:
            return lambda v: free * self._times(free * v) + added * v
        if isinstance(self._stored, np.ndarray):
            matrix = self._stored * free * free[:, None]
            matrix[np.diag_indices(len(free))] += added
            return matrix
        matrix = self._stored.copy()
        if not free.all():
            matrix.data *= np.repeat(free, np.diff(matrix.indptr)) & free[matrix.indices]
        matrix.setdiag(matrix.diagonal() + added)
        return matrix

    def _preconditioner(self, free: Array, shift: Array) -> MatrixLike:
        """A name is built for each system. The user's own `M` fades into Jacobi where `H` counts for little."""
        M, whole = self._options.M, self.diagonal + shift
        is_named = isinstance(M, str | Preconditioner | type)
        if M is None or (isinstance(M, str) and (M == "none" or (M == "auto" and self._stored is None))):
            return sp.diags_array(1 / whole)
        if is_named:
            return M
        weights, apply = free * self.diagonal / whole, _product(operand(M, "M"), len(free))
        return lambda v: weights * apply(weights * v) + (1 - weights**2) / whole * v


def _with_diagonal(matrix: Any) -> Any:
    """A copy in which the whole diagonal is stored."""
    entries, every = sp.coo_array(matrix), np.arange(matrix.shape[0], dtype=np.int32)
    places = np.r_[entries.row, every], np.r_[entries.col, every]
    return sp.csr_array((np.r_[entries.data.astype(float), np.zeros(len(every))], places), shape=matrix.shape)
