"""The Hessian approximation that a result holds."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from secant import _native
from secant._plugins.lowrank import by_columns
from secant._types import Array, Number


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
        return by_columns(self._native, np.eye(self._real_size, dtype=int), inverse=self._inverse)

    todense = to_dense

    @cached_property
    def factors(self) -> tuple[Array, Array, Number]:
        """`(U, C, scale)`: this is `scale · B₀ + U C Uᵀ`, or for the inverse `scale · B₀⁻¹ + U C Uᵀ`."""
        columns, core, scale = self._native.factors(self._inverse)
        U = np.stack(columns, axis=1) if columns else np.empty((self._real_size, 0), core.dtype)
        return U, core.reshape(len(columns), len(columns)), scale
