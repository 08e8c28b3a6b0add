"""A rank's block of rows, split into its square part and the entries that reach other ranks."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from secant._input.arrays import numeric_array
from secant._input.pairs import sparse_real_form
from secant._input.sparse import compressed
from secant._types import Array, MatrixLike

_SINGLE_TOLERANCE = 1e-5


class Coupling(NamedTuple):
    """The entries that reach other ranks, as the engine takes them."""

    rows: Array
    starts: Array
    #: Places among the incoming values.
    columns: Array
    values: Array
    #: For each of those, its rank times 2³² plus its row there, and whether that row is pinned.
    incoming: list[int]
    is_pinned: list[bool]
    #: The rows whose values are sent, rank by rank.
    outgoing: Array
    #: The relative error of an entry.
    rounding: float


def is_stored(A: MatrixLike) -> bool:
    return sp.issparse(A) or not (callable(A) or hasattr(A, "matvec"))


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


def real_rest(rest: Any, first: int, *, is_complex: bool) -> Any:
    for at in np.flatnonzero(~np.isfinite(rest.data))[:1]:
        row = first + np.searchsorted(rest.indptr, at, "right") - 1
        raise ValueError(f"A[{row}, {rest.indices[at]}] is {rest.data[at]}; every entry must be finite")
    rest = sparse_real_form(rest) if is_complex else rest.astype(float)
    rest.sum_duplicates()
    return rest


def _noise(indices: Array, stream: float) -> Array:
    """A number in (-1, 1) for each global index, the same on every rank."""
    return np.asarray(np.sin(stream * (indices + 1.0)) * 1e4 % 2 - 1)


def pinned(square: Any, rest: Any) -> Array:
    """Which rows have a diagonal entry and no other: Dirichlet conditions, whose columns may have been left."""
    filled = sum(
        np.diff(np.r_[0, np.cumsum(part.data[: part.indptr[-1]] != 0)][part.indptr]) for part in (square, rest)
    )
    return np.asarray((filled == 1) & (square.diagonal() != 0) if np.any(filled == 1) else filled == 1)


def _of_columns(comm: Any, own: Array, columns: Array, firsts: Array) -> Array:
    """For each of these global indices, what its rank holds for it in `own`."""
    needed, places = np.unique(columns, return_inverse=True)
    requested = comm.alltoall(np.split(needed, np.searchsorted(needed, firsts[1:])))
    return np.concatenate(comm.alltoall([own[rows - firsts[comm.rank]] for rows in requested]))[places]


def check_symmetry(comm: Any, rest: Any, firsts: Array, is_pinned: Array) -> None:
    """Compares `uᵀA v` with `vᵀA u` over the entries between ranks, which takes no exchange of entries."""
    entries = rest.tocoo()
    rows, columns = entries.row.astype(np.int64) + firsts[comm.rank], entries.col
    terms = entries.data * (_noise(rows, 1) * _noise(columns, np.e) - _noise(rows, np.e) * _noise(columns, 1))
    terms = terms[~_of_columns(comm, is_pinned, columns, firsts)]
    total, size = np.sum(comm.allgather((terms.sum(), terms @ terms)), axis=0)
    # Errors of rounding add up at random, as the terms do.
    if abs(total) > _SINGLE_TOLERANCE * np.sqrt(size):
        raise ValueError(
            "A is not symmetric: the entries that join two ranks' rows differ from their mirror images. "
            "If it is meant to be, pass rows of (A + A.T) / 2"
        )


def coupling(
    comm: Any, rest: Any, firsts: Array, is_pinned: Array, rounding: float
) -> tuple[Coupling, list[int], list[int]]:
    """Tells each rank which of its entries this one needs. Also returns the counts to send and to receive."""
    needed, places = np.unique(rest.indices, return_inverse=True)
    requests = np.split(needed, np.searchsorted(needed, firsts[1:]))
    requested = comm.alltoall(requests)
    rows = np.flatnonzero(np.diff(rest.indptr))
    starts, outgoing = np.append(rest.indptr[rows], rest.indptr[-1]), np.concatenate(requested) - firsts[comm.rank]
    narrow = [np.ascontiguousarray(indices, np.uint32) for indices in (rows, starts, places, outgoing)]
    names = np.concatenate([part.astype(np.int64) - firsts[rank] + (rank << 32) for rank, part in enumerate(requests)])
    incoming = names.tolist(), _of_columns(comm, is_pinned, needed, firsts).tolist()
    described = Coupling(
        narrow[0], narrow[1], narrow[2], np.ascontiguousarray(rest.data), *incoming, narrow[3], rounding
    )
    return described, list(map(len, requested)), list(map(len, requests))
