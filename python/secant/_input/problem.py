"""The way in, for every entry point: `arguments` checks them, and `problem` converts them."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from secant._input.arrays import check_finite, numeric_array, to_floats
from secant._input.matrices import Form, Operand, converted, operand
from secant._input.numbers import EXACT
from secant._native import Matrix
from secant._types import Array, MatrixLike

_FLOAT64, _COMPLEX128 = np.dtype(np.float64), np.dtype(np.complex128)


class Arguments(NamedTuple):
    """`A`, `b` and `x0`, checked for shape and type."""

    given: MatrixLike
    A: Operand
    b: Array
    x0: Array | None
    #: `None` for floating point.
    digits: int | None
    #: The type of the answer.
    dtype: np.dtype[Any]


@dataclass(slots=True)
class Problem:
    """`A x = b`, with `A` as the engine takes it."""

    #: `A` as the user passed it, for a plugin to build `M` from.
    given: MatrixLike
    matrix: Matrix
    form: Form
    b: Array
    x0: Array | None
    #: The type of the answer.
    dtype: np.dtype[Any]
    #: The memory that the input layer takes.
    copied_bytes: int

    @property
    def is_single(self) -> bool:
        return self.dtype.char in "fF"

    def inward(self, vector: Array) -> Array:
        """One column, as the engine takes it."""
        if self.form.digits is not None:
            return vector
        return to_floats(vector, "b", _COMPLEX128).view(np.float64) if self.form.is_complex else to_floats(vector, "b")

    def outward(self, x: Array) -> Array:
        return (
            x
            if x.dtype is self.dtype
            else (x.view(np.complex128) if self.form.is_complex else x).astype(self.dtype, copy=False)
        )


def problem(checked: Arguments, check: bool | None) -> Problem:
    """`check` says whether symmetry is required, assumed or (`None`) to be found out."""
    given, A, b, x0, digits, dtype = checked
    form = Form(len(b), dtype.kind == "c", digits)
    matrix, copied = converted(A, form, check)
    vectors = (b.dtype.char not in "dD") + (x0 is not None and x0.dtype.char not in "dD")
    if b.size > len(b):
        # The answer, and a block of columns from each input.
        vectors += b.shape[1] + min(b.shape[1], 16) * (1 + (x0 is not None))
    return Problem(given, matrix, form, b, x0, dtype, copied + (vectors and 8 * form.real_size * vectors))


def arguments(A: MatrixLike, b: Any, x0: Any, digits: int | None, names: tuple[str, str] = ("A", "b")) -> Arguments:
    matrix, b = operand(A, names[0]), numeric_array(b, names[1])
    if b.ndim not in (1, 2) or matrix.size not in (None, len(b)):
        size = "n" if matrix.size is None else matrix.size
        raise ValueError(
            f"{names[1]} has shape {b.shape}, but {names[0]} is {size}×{size} and needs ({size},) or ({size}, k)"
        )
    check_finite(b, names[1])
    if x0 is not None:
        x0 = numeric_array(x0, "x0")
        if x0.shape != b.shape and not (x0.shape[:1] == b.shape[:1] and x0.size == b.size == len(b)):
            raise ValueError(f"x0 has shape {x0.shape}, but {names[1]} has shape {b.shape}")
        x0 = x0.reshape(b.shape)
        check_finite(x0, "x0")
    if digits is None and matrix.dtype is _FLOAT64 and b.dtype is _FLOAT64 and (x0 is None or x0.dtype is _FLOAT64):
        return Arguments(A, matrix, b, x0, None, _FLOAT64)

    objects = [array for array in (matrix.objects(), b, x0) if array is not None and array.dtype == object]
    if digits is None and any(isinstance(entry, Fraction) for array in objects for entry in array.flat):
        digits = EXACT
    dtypes = [b.dtype] if matrix.dtype is None else [b.dtype, matrix.dtype]
    is_complex = any(dtype.kind == "c" for dtype in dtypes) or (x0 is not None and x0.dtype.kind == "c")
    if digits is not None:
        if is_complex:
            raise ValueError(
                "complex input is solved in floating point only; leave precision unset, and use no Fractions"
            )
        return Arguments(A, matrix, b, x0, digits, np.dtype(object))
    single = np.result_type(*dtypes).char in "efF"
    return Arguments(A, matrix, b, x0, None, np.dtype(("dD", "fF")[single][is_complex]))
