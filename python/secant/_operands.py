"""Matrices and vectors as users bring them, turned into arrays that the engine can borrow.

Nothing here writes to the user's arrays, and nothing is copied that is already fit for use.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from secant._numbers import flat, is_finite, is_real
from secant._sparse import RationalMatrix, compressed, narrow_indices
from secant._types import Array, MatrixLike, Recipe

_FLOAT64 = np.dtype(np.float64)
_SPARSE = (sp.sparray, sp.spmatrix, RationalMatrix)


class Description(NamedTuple):
    """An operator, as the engine takes it."""

    name: str
    #: The flat values of a stored matrix, or a function.
    values: Any
    #: `indptr` and `indices`.
    structure: tuple[Array, Array] | None
    #: Complex, transposed, single.
    wording: tuple[bool, bool, bool]
    #: Whether symmetry is required, assumed or (`None`) to be found out.
    check: bool | None
    #: The function for the columns of a matrix, which it takes and returns flat.
    on_blocks: Callable[[Array], Array] | None = None


@dataclass(slots=True)
class Operand:
    """A matrix of any kind, with what is known of its size and type."""

    name: str
    matrix: Any
    size: int | None
    dtype: np.dtype[Any] | None
    stored: bool
    #: Multiplies several columns at once.
    matmat: Callable[[Array], Any] | None = None
    #: The memory of the copies that `describe` made.
    copied_bytes: int = 0

    def objects(self) -> Array | None:
        """The entries, if they are Python objects such as `Fraction`."""
        if not self.stored or self.dtype != object:
            return None
        return self.matrix.data if isinstance(self.matrix, RationalMatrix) else self.matrix.ravel()

    def describe(self, size: int, *, is_complex: bool, digits: int | None, check: bool | None) -> Description:
        if self.size not in (None, size):
            raise ValueError(f"{self.name} is {self.size}×{self.size}, but the system has {size} unknowns")
        if not is_complex and self.dtype is not None and self.dtype.kind == "c":
            raise TypeError(f"{self.name} is complex, but the problem is real. Pass a complex b")
        single = self.dtype is not None and self.dtype.char in "efF"
        matrix, structure, transposed = self.matrix, None, False
        if not self.stored:
            values = _on_real_pairs(matrix, size, self.name) if is_complex else matrix
            on_blocks = None if self.matmat is None or is_complex else _on_flat_blocks(self.matmat, size)
            return Description(f"the result of {self.name}", values, None, (False, False, False), check, on_blocks)
        if isinstance(matrix, np.ndarray) and digits is not None:
            matrix = RationalMatrix.from_dense(matrix)
        if isinstance(matrix, np.ndarray):
            if is_complex:
                matrix = _dense_real_form(to_floats(matrix, self.name, np.dtype(np.complex128)))
            transposed = matrix.flags.f_contiguous and not matrix.flags.c_contiguous
            values = to_floats(matrix.T if transposed else matrix, self.name).reshape(-1)
            self.copied_bytes = 0 if np.may_share_memory(values, self.matrix) else values.nbytes
        else:
            matrix = compressed(matrix, self.name, thorough=is_complex or digits is not None)
            if is_complex:
                matrix = sparse_real_form(matrix)
            transposed, structure = matrix.format == "csc", narrow_indices(matrix, self.name)
            values = matrix.data if digits is not None else to_floats(matrix.data, self.name)
            if digits is not None:
                places = (np.repeat(np.arange(size), np.diff(structure[0])), structure[1])[:: -1 if transposed else 1]
                _check_finite(values[: len(places[0])], lambda at: f"{self.name}[{places[0][at]}, {places[1][at]}]")
            fresh = matrix is not self.matrix
            self.copied_bytes = values.nbytes * (fresh or values is not matrix.data)
            self.copied_bytes += 4 * len(values) * (fresh or matrix.indices.itemsize != 4)
        return Description(self.name, values, structure, (is_complex, transposed, single), check)


def operand(matrix: MatrixLike, name: str) -> Operand:
    if isinstance(matrix, _SPARSE):
        return _square(name, matrix, matrix, stored=True)
    if hasattr(matrix, "matvec") and hasattr(matrix, "shape"):
        products = _square(name, matrix.matvec, matrix, stored=False)
        products.matmat = matrix.matmat if _has_own_matmat(matrix) else None
        return products
    if callable(matrix):
        return Operand(name, matrix, None, None, stored=False)
    array = numeric_array(matrix, name, "a matrix, a LinearOperator or a callable")
    array = array.reshape(0, 0) if array.shape == (0,) else array
    return _square(name, array, array, stored=True)


def real_recipe(M: MatrixLike, size: int, digits: int | None) -> Recipe:
    """The engine's recipe for a real `M` that needs no building, or for none."""
    if M is None:
        return ("none",)
    return ("given", operand(M, "M").describe(size, is_complex=False, digits=digits, check=None))


def _has_own_matmat(operator: Any) -> bool:
    """SciPy's fallback passes columns of shape `(n, 1)` one by one, which saves nothing and trips many a `matvec`."""
    kind = type(operator)
    if not kind.__module__.startswith("scipy."):
        return isinstance(operator, LinearOperator) and kind._matmat is not LinearOperator._matmat
    return (
        kind.__name__ == "MatrixLinearOperator"
        or getattr(operator, "_CustomLinearOperator__matmat_impl", None) is not None
    )


def _on_flat_blocks(matmat: Callable[[Array], Any], size: int) -> Callable[[Array], Array]:
    return lambda block: np.asarray(matmat(block.reshape(size, -1))).reshape(-1)


def _square(name: str, matrix: Any, shaped: Any, *, stored: bool) -> Operand:
    shape, dtype = shaped.shape, getattr(shaped, "dtype", None)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"{name} must be a square matrix, but its shape is {tuple(shape)}")
    return Operand(name, matrix, int(shape[0]), dtype if stored or dtype is None else np.dtype(dtype), stored)


def numeric_array(value: Any, name: str, expected: str = "an array of numbers") -> Array:
    if type(value) is np.ndarray and value.dtype is _FLOAT64:
        return value
    if isinstance(value, sp.sparray | sp.spmatrix):
        value = (
            compressed(value.reshape(-1, 1) if value.ndim == 1 else value, name, thorough=True)
            .toarray()
            .reshape(value.shape)
        )
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them first")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be {expected}, but its rows differ in length") from None
    if array.dtype.kind == "O" and array.ndim:
        stray = next((entry for entry in array.flat if not is_real(entry)), 0)
        if isinstance(stray, complex):
            return array.astype(np.complex128)
        if not is_real(stray):
            raise TypeError(f"{name} must hold numbers only, but it holds {stray!r}")
    elif array.dtype.kind not in "biufc":
        hint = (
            "; read a file with secant.read_matrix or read_vector"
            if isinstance(value, str) or hasattr(value, "__fspath__")
            else ""
        )
        raise TypeError(f"{name} must be {expected}, not {type(value).__name__}{hint}")
    return array


def to_floats(array: Array, name: str, dtype: np.dtype[Any] = _FLOAT64) -> Array:
    """Contiguous, aligned and in native byte order."""
    if array.dtype is dtype and array.flags.c_contiguous and array.flags.aligned:
        return array
    try:
        return np.require(array, dtype, ["C", "A"])
    except OverflowError:
        raise ValueError(f'{name} has an entry beyond the range of float64; pass precision="exact"') from None


def check_finite(array: Array, name: str) -> None:
    if array.dtype is _FLOAT64 and np.count_nonzero(np.isfinite(array)) == array.size:
        return
    _check_finite(array.reshape(-1), lambda at: f"{name}[{', '.join(map(str, np.unravel_index(at, array.shape)))}]")


def _check_finite(values: Array, place: Callable[[int], str]) -> None:
    finite = np.fromiter(map(is_finite, values), bool) if values.dtype.kind == "O" else np.isfinite(values)
    if np.count_nonzero(finite) < finite.size:
        at = int(finite.argmin())
        raise ValueError(f"{place(at)} is {values[at]}; every entry must be finite")


# A Hermitian matrix is a real symmetric one on (re, im) pairs, with a block [[a, -b], [b, a]] for a + ib.


def _dense_real_form(matrix: Array) -> Array:
    real = np.empty((2 * len(matrix),) * 2)
    real[::2, ::2] = real[1::2, 1::2] = matrix.real
    real[1::2, ::2] = matrix.imag
    np.negative(matrix.imag, out=real[::2, 1::2])
    return real


def sparse_real_form(matrix: Any) -> Any:
    rows = (
        sp.csr_array((matrix.data.astype(float), matrix.indices, matrix.indptr), shape=matrix.shape)
        if isinstance(matrix, RationalMatrix)
        else matrix.tocsr()
    )
    values = rows.data.astype(np.complex128)
    blocks = np.stack([values.real, -values.imag, values.imag, values.real], axis=1).reshape(-1, 2, 2)
    real = sp.bsr_array((blocks, rows.indices, rows.indptr), shape=(2 * rows.shape[0], 2 * rows.shape[1])).tocsr()
    real.eliminate_zeros()
    return real


def _on_real_pairs(function: Callable[[Array], Any], size: int, name: str) -> Callable[[Array], Array]:
    def apply(pairs: Array) -> Array:
        image = flat(function(pairs.view(np.complex128)), size, f"the result of {name}")
        return to_floats(image, name, np.dtype(np.complex128)).view(np.float64)

    return apply
