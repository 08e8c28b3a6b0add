"""Where a framework's stored entries lie, and the way from them to a matrix and back."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from secant._input.sparse import MOST_ENTRIES, compressed
from secant._types import Array

#: None for a dense matrix; `(places,)` with a row and a column for each entry; or `(indptr, indices)`.
Indices = tuple[Array, ...]


class Pattern:
    """It holds copies, so the caller's indices may change or be freed."""

    def __init__(self, size: int, indices: Indices) -> None:
        self.size, self._given = size, tuple(np.array(part) for part in indices)
        #: The stored entries in the order of the rows, without padding; `None` if that is how they come.
        self._order: Array | None = None
        if not indices:
            return
        if max(size, len(indices[-1])) > MOST_ENTRIES:
            raise ValueError(f"A has over {MOST_ENTRIES} rows or entries")
        starts, columns = self._given if len(indices) == 2 else self._by_rows(*self._given[0].T)
        checked = sp.csr_array((size, size))
        checked.indptr, checked.indices, checked.data = starts, columns, columns
        compressed(checked, "A", thorough=True)
        if starts[-1] < len(columns):
            self._order, columns = np.arange(starts[-1]), columns[: starts[-1]]
        self._starts, self._columns = (np.ascontiguousarray(part, np.int32) for part in (starts, columns))

    def _by_rows(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Entries beyond the shape are JAX's padding."""
        if min(rows.min(initial=0), columns.min(initial=0)) < 0:
            raise ValueError("A has a negative index")
        keys = np.where((rows < self.size) & (columns < self.size), rows.astype(np.int64) * self.size + columns, -1)
        if (keys[:1] < 0).any() or (keys[1:] < keys[:-1]).any():
            self._order = np.argsort(keys, kind="stable")[np.count_nonzero(keys < 0) :]
            rows, columns = rows[self._order], columns[self._order]
        return np.searchsorted(rows, np.arange(self.size + 1)), columns

    def is_same(self, size: int, indices: Indices) -> bool:
        return (size, len(indices)) == (self.size, len(self._given)) and all(map(np.array_equal, indices, self._given))

    def matrix(self, values: Array) -> Any:
        """It shares the values, unless they must be put in order."""
        if not self._given:
            return values
        ordered = values if self._order is None else values[self._order]
        return sp.csr_array((ordered, self._columns, self._starts), shape=(self.size, self.size))

    def compressed_rows(self) -> tuple[Array, Array]:
        if not self._given:
            return self.size * np.arange(self.size + 1), np.tile(np.arange(self.size, dtype=np.int32), self.size)
        return self._starts, self._columns

    def as_stored(self, entries: Array) -> Array:
        """From one number for each entry of `compressed_rows` to one for each stored value. Padding gets 0."""
        if not self._given:
            return entries.reshape(self.size, self.size)
        if self._order is None:
            return entries
        stored = np.zeros(len(self._given[-1]), entries.dtype)
        stored[self._order] = entries
        return stored

    @cached_property
    def places(self) -> tuple[Array, Array] | None:
        """The row and the column of each stored value; `None` for a dense matrix."""
        if not self._given:
            return None
        rows = np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self._starts))
        return self.as_stored(rows), self.as_stored(self._columns)
