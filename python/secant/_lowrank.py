"""Hessian approximations: the one that a rule returns, and the one that a result holds."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from secant import _native
from secant._memory import default_limit
from secant._numbers import decimal_context, is_real, natural_digits
from secant._operands import numeric_array, real_recipe
from secant._options import digits_of
from secant._types import Array, MatrixLike, Number, Precision


def _by_columns(native: _native.Approximation, v: Array, *, inverse: bool) -> Array:
    if v.ndim == 2:
        return (
            np.stack([_by_columns(native, column, inverse=inverse) for column in v.T], axis=1) if v.size else v.copy()
        )
    return native.apply(v, inverse)


class LowRank:
    """The matrix `scale · B₀ + U C Uᵀ`, where `U` is `n×k` and `C` is `k×k` and may be singular.

    A rule's `hessian` returns one, and the engine supplies `B₀`. On its own, `B₀` is the identity,
    or the inverse of `M`. Outside `M`, `Fraction` entries select exact arithmetic, and `Decimal`s big floats.
    """

    def __init__(self, U: Any, C: Any, scale: Number = 1, *, M: MatrixLike = None, precision: Precision = None) -> None:
        U, C = numeric_array(U, "U"), numeric_array([C] if is_real(C) else C, "C")
        self.U = U[:, None] if U.ndim == 1 else U
        if self.U.ndim != 2:
            raise ValueError(f"U must have shape (n, k), not {U.shape}")
        rank = self.U.shape[1]
        self.C = C.reshape(rank, rank) if C.size == rank <= 1 else C
        if self.C.shape != (rank, rank):
            raise ValueError(f"C has shape {C.shape}, but U has {rank} columns and needs ({rank}, {rank})")
        self.scale, self._M, self._digits = scale, M, digits_of(precision)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.U), len(self.U)

    @property
    def _parts(self) -> tuple[list[Array], Array, Number]:
        """What the engine reads."""
        return list(self.U.T), self.C.reshape(-1), self.scale

    def _apply(self, v: Any, *, inverse: bool) -> Array:
        v = numeric_array(v, "the vector")
        if v.ndim not in (1, 2) or len(v) != len(self.U):
            raise ValueError(f"the vector has shape {v.shape}, but the matrix is {len(self.U)}×{len(self.U)}")
        digits = self._digits if self._digits is not None else natural_digits(self.U, self.C, np.asarray(self.scale), v)
        recipe = real_recipe(self._M, len(v), digits)
        with decimal_context(digits):
            system = _native.System(len(v), digits, None, recipe, None, default_limit())
            return _by_columns(system.low_rank(self), v, inverse=inverse)

    def __matmul__(self, v: Any) -> Array:
        return self._apply(v, inverse=False)

    def solve(self, v: Any) -> Array:
        """`B⁻¹v`, by Woodbury's identity. A singular matrix raises `numpy.linalg.LinAlgError`."""
        return self._apply(v, inverse=True)

    def to_dense(self) -> Array:
        return self @ np.eye(len(self.U), dtype=int)

    def __repr__(self) -> str:
        return f"<secant.LowRank n={len(self.U)} rank={len(self.C)} scale={self.scale}>"


class Approximation(LinearOperator):  # type: ignore[misc]
    """A rule's final `B` or `B⁻¹`, in the arithmetic of its run. `B⁻¹` can serve as `M`."""

    def __init__(self, native: _native.Approximation, size: int, dtype: np.dtype[Any], *, inverse: bool) -> None:
        super().__init__(np.dtype({"f": float, "c": complex, "O": object}[dtype.kind]), (size, size))
        self._native, self._inverse = native, inverse

    @property
    def _real_size(self) -> int:
        return int(self.shape[0]) * (2 if self.dtype.kind == "c" else 1)

    def _on_pairs(self, apply: Callable[[Array], Array], v: Array) -> Array:
        v = np.asarray(v).reshape(-1)
        # A complex run learns a real matrix on (re, im) pairs, which is linear over the reals only.
        return apply(np.ascontiguousarray(v, complex).view(float)).view(complex) if self.dtype.kind == "c" else apply(v)

    def _matvec(self, v: Array) -> Array:
        return self._on_pairs(lambda v: self._native.apply(v, self._inverse), v)

    def _rmatvec(self, v: Array) -> Array:
        def transposed(v: Array) -> Array:
            image, (U, C, _) = self._native.apply(v, self._inverse), self.factors
            return image if np.array_equal(C, C.T) else image + U @ ((C.T - C) @ (U.T @ v))

        return self._on_pairs(transposed, v)

    def to_dense(self) -> Array:
        """For a complex run, the real matrix of twice the size that acts on (re, im) pairs."""
        return _by_columns(self._native, np.eye(self._real_size, dtype=int), inverse=self._inverse)

    todense = to_dense

    @cached_property
    def factors(self) -> tuple[Array, Array, Number]:
        """`(U, C, scale)`: this is `scale · B₀ + U C Uᵀ`, or for the inverse `scale · B₀⁻¹ + U C Uᵀ`."""
        columns, core, scale = self._native.factors(self._inverse)
        U = np.stack(columns, axis=1) if columns else np.empty((self._real_size, 0), core.dtype)
        return U, core.reshape(len(columns), len(columns)), scale
