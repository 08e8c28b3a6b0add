"""A rank's block of rows, split into its square part and the entries that reach other ranks."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from secant._input.arrays import numeric_array
from secant._input.matrices import is_operator
from secant._input.pairs import sparse_real_form
from secant._input.sparse import compressed
from secant._native import SYMMETRY_TOLERANCE
from secant._types import Array, MatrixLike

#: Columns are renumbered these many at a time, which bounds the scratch memory.
_BATCH = 1 << 16


class Coupling(NamedTuple):
    """The entries that reach other ranks, as the engine takes them."""

    rows: Array
    starts: Array
    #: Places among the incoming values.
    columns: Array
    values: Array
    #: For each of those, its rank times 2³² plus its row there, and whether that row is a Dirichlet condition.
    incoming: list[int]
    is_dirichlet: list[bool]
    #: The entries were rounded to float32.
    single: bool


def is_stored(A: MatrixLike) -> bool:
    return sp.issparse(A) or not is_operator(A)


def checked_rows(A: MatrixLike, name: str, height: int, width: int) -> Any:
    """CSR with sound indices."""
    if not sp.issparse(A):
        A = numeric_array(A, name, "a matrix or a callable")
        if A.dtype == object:
            raise ValueError("secant.mpi runs in floating point only")
    if tuple(A.shape) != (height, width) and not (height == 0 and A.size == 0):
        raise ValueError(
            f"this rank's {name} has shape {A.shape}, but its part of b needs ({height}, {width}): "
            "its rows, with every column"
        )
    return (
        compressed(A, name, thorough=True).tocsr()
        if sp.issparse(A) and height
        else sp.csr_array(A if height else (0, width), dtype=A.dtype)
    )


def split(rows: Any, first: int) -> tuple[Any, Any]:
    """The square part with local columns, and the rest with global ones."""
    height, count = rows.shape[0], rows.indptr[-1]
    columns, values = rows.indices[:count], rows.data[:count]
    is_inside = (columns >= first) & (columns < first + height)
    outside = np.flatnonzero(~is_inside)
    outside_starts = np.searchsorted(outside, rows.indptr).astype(rows.indptr.dtype)
    rest = sp.csr_array((values[outside], columns[outside], outside_starts), shape=rows.shape)
    if len(outside) or first:
        columns, values = columns[is_inside], values[is_inside]
        columns -= first
    return sp.csr_array((values, columns, rows.indptr - outside_starts), shape=(height, height)), rest


def real_rest(rest: Any, first: int, *, is_complex: bool, name: str = "A") -> Any:
    for at in np.flatnonzero(~np.isfinite(rest.data))[:1]:
        row = first + np.searchsorted(rest.indptr, at, "right") - 1
        raise ValueError(f"{name}[{row}, {rest.indices[at]}] is {rest.data[at]}; every entry must be finite")
    rest = sparse_real_form(rest) if is_complex else rest.astype(float, copy=False)
    rest.sum_duplicates()
    return rest


def _noise(indices: Array, stream: float) -> Array:
    """A number in (-1, 1) for each global index, the same on every rank."""
    return np.asarray(np.sin(stream * (indices + 1.0)) * 1e4 % 2 - 1)


def _filled(rows: Any) -> Array:
    """The entries of each row that are not stored zeros."""
    zeros = np.flatnonzero(rows.data[: rows.indptr[-1]] == 0)
    return np.asarray(np.diff(rows.indptr - np.searchsorted(zeros, rows.indptr)))


def dirichlet_rows(square: Any, rest: Any) -> Array:
    """Which rows have a diagonal entry and no other: Dirichlet conditions, whose columns may have been left."""
    filled = _filled(square) + _filled(rest)
    return np.asarray((filled == 1) & (square.diagonal() != 0) if np.any(filled == 1) else filled == 1)


class OffDiagonal(NamedTuple):
    """The entries that reach other ranks, in the `rows` that have any, with a column for each unknown needed."""

    entries: Any
    rows: Array
    #: Those unknowns, by their owners.
    needed: list[Array]
    #: For each column, whether its row is a Dirichlet condition.
    is_dirichlet: Array


def off_diagonal(comm: Any, rest: Any, firsts: Array, is_dirichlet: Array) -> OffDiagonal:
    """Tells each rank which of its unknowns this one needs. It takes over the arrays of `rest`."""
    columns = np.unique(rest.indices)
    for start in range(0, len(rest.indices), _BATCH):
        batch = rest.indices[start : start + _BATCH]
        batch[:] = np.searchsorted(columns, batch)
    needed = np.split(columns.astype(np.int64), np.searchsorted(columns, firsts[1:]))
    exported = [rows - firsts[comm.rank] for rows in comm.alltoall(needed)]
    rows = np.flatnonzero(np.diff(rest.indptr))
    starts = np.append(rest.indptr[rows], rest.indptr[-1])
    entries = sp.csr_array((rest.data, rest.indices, starts), shape=(len(rows), len(columns)))
    return OffDiagonal(entries, rows, needed, np.concatenate(comm.alltoall([is_dirichlet[own] for own in exported])))


def check_symmetry(comm: Any, block: OffDiagonal, first: int, name: str = "A") -> None:
    """Compares `uᵀA v` with `vᵀA u` over the entries between ranks, which takes no exchange of entries."""
    A, rows, columns = block.entries, first + block.rows, np.concatenate(block.needed)
    (u, far_u), (v, far_v) = ((_noise(rows, k), _noise(columns, k) * ~block.is_dirichlet) for k in (1, np.e))
    squares = sp.csr_array((A.data**2, A.indices, A.indptr), shape=A.shape)
    # Σ aᵢⱼ (uᵢ vⱼ - vᵢ uⱼ), and the sum of the squares of those terms.
    own = (u * (A @ far_v) - v * (A @ far_u)).sum()
    spread = (u**2 * (squares @ far_v**2) + v**2 * (squares @ far_u**2) - 2 * u * v * (squares @ (far_u * far_v))).sum()
    total, size = np.sum(comm.allgather((own, spread)), axis=0)
    # Errors of rounding add up at random, as the terms do.
    if abs(total) > SYMMETRY_TOLERANCE * np.sqrt(abs(size)):
        raise ValueError(
            f"{name} is not symmetric: the entries that join two ranks' rows differ from their mirror images. "
            f"If it is meant to be, pass rows of ({name} + {name}.T) / 2"
        )


def coupling(block: OffDiagonal, firsts: Array, *, single: bool) -> Coupling:
    A = block.entries
    names = np.concatenate([part - firsts[rank] + (rank << 32) for rank, part in enumerate(block.needed)])
    return Coupling(
        rows=block.rows.astype(np.int32),
        starts=A.indptr.astype(np.int32),
        columns=A.indices.astype(np.int32, copy=False),
        values=A.data,
        incoming=names.tolist(),
        is_dirichlet=block.is_dirichlet.tolist(),
        single=single,
    )
