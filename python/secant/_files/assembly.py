"""From a file's list of entries to a matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from secant._files.request import Request
from secant._input.sparse import RationalMatrix
from secant._types import Array

#: Gives the line that holds an entry.
Locator = Callable[[int], int | None]

MIRRORS: dict[str, Callable[[Array], Array]] = {
    "symmetric": np.positive,
    "hermitian": np.conj,
    "skew-symmetric": np.negative,
}


def indices(numbers: Array, size: int, what: str, request: Request, line_of: Locator) -> Array:
    """From numbers that count from 1 to indices that count from 0."""
    if numbers.dtype == np.uint32 and numbers.min(initial=1) >= 1 and numbers.max(initial=0) <= size:
        return np.subtract(numbers, 1, out=numbers).view(np.int32)
    with np.errstate(invalid="ignore"):
        fits = (numbers >= 1) & (numbers <= size)
        whole = np.where(fits, numbers, 0).astype(np.int64)
        fits &= whole == numbers
    if not fits.all():
        at = int(fits.argmin())
        value = numbers[at] if abs(numbers[at]) < 1e18 else np.inf
        raise request.error(f"the {what} {float(value):.15g} is not a whole number from 1 to {size}", line_of(at))
    return whole - 1


def assembled(
    rows: Array,
    columns: Array,
    values: Array,
    shape: tuple[int, int],
    symmetry: str,
    request: Request,
    line_of: Locator,
) -> Any:
    """A sparse matrix, with the other triangle filled in. Duplicates are added up."""
    if symmetry != "general":
        if shape[0] != shape[1]:
            raise request.error(f"a {symmetry} matrix must be square, not {shape[0]}×{shape[1]}")
        _check_one_triangle(rows, columns, shape[0], symmetry, request, line_of)
        # With the part that lies left of the diagonal first, a sorted file gives sorted rows.
        off, order = rows != columns, 1 if (rows >= columns).all() else -1
        parts = [(rows, columns[off]), (columns, rows[off]), (values, MIRRORS[symmetry](values[off]))]
        rows, columns, values = (np.concatenate(pair[::order]) for pair in parts)
    if request.exact:
        return RationalMatrix.from_entries(rows, columns, values, shape)
    return sp.csr_array(
        (values, (rows.astype(np.int32, copy=False), columns.astype(np.int32, copy=False))), shape=shape
    )


def _check_one_triangle(
    rows: Array, columns: Array, size: int, symmetry: str, request: Request, line_of: Locator
) -> None:
    above, below = rows < columns, rows > columns
    if above.any() and below.any():
        rows, columns = rows.astype(np.int64), columns.astype(np.int64)
        twice = above & np.isin(columns * size + rows, (rows * size + columns)[below])
        if twice.any():
            at = int(twice.argmax())
            entry = f"({rows[at] + 1}, {columns[at] + 1})"
            cause = f"a {symmetry} file lists one triangle, but this has both {entry} and its mirror image"
            raise request.error(cause, line_of(at))
