"""The constraints of a quadratic problem. The engine checks the indices and the entries of their matrices."""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from secant._input.arrays import check_entries, check_finite, numeric_array, to_floats
from secant._input.bounds import Box, between, box
from secant._input.foreign import native
from secant._input.numbers import as_fractions, is_real
from secant._input.sparse import RationalMatrix, compressed, narrow_indices
from secant._types import Array, Precision

_FORMS = "a scipy.optimize.LinearConstraint or a tuple (A, low, high), or a list of those"


class Rows(NamedTuple):
    """`low ≤ matrix @ x ≤ high`"""

    name: str
    #: Dense, or in compressed rows.
    matrix: Any
    low: Array
    high: Array

    @property
    def has_fractions(self) -> bool:
        objects = [array for array in (self.matrix, self.low) if array.dtype == object]
        return any(isinstance(entry, Fraction) for array in objects for entry in array.flat)

    def arrays(self, precision: Precision) -> tuple[Any, ...]:
        """As the engine takes them."""
        name, matrix, low, high = self
        is_dense = isinstance(matrix, np.ndarray)
        structure, values = (None, matrix.reshape(-1)) if is_dense else (narrow_indices(matrix, name), matrix.data)
        if precision is None:
            return name, structure, to_floats(values, name), (to_floats(low, "d"), to_floats(high, "d"))
        check_entries(values, lambda _: f"an entry of {name}")
        return name, structure, as_fractions(values), (as_fractions(low), as_fractions(high))


class Constraints(NamedTuple):
    bounds: Box | None
    equalities: Rows | None
    #: What was given as `constraints`.
    others: list[Rows] | None

    def arrays(self, precision: Precision) -> list[tuple[Any, ...]]:
        return [rows.arrays(precision) for rows in (self.equalities, *(self.others or ())) if rows is not None]


def _matrix(given: Any, name: str, size: int) -> Any:
    """One row may be a vector."""
    if type(given) is not sp.csr_array:
        given = given.toarray() if isinstance(given, RationalMatrix) else native(given, name)
        given = given if sp.issparse(given) else numeric_array(given, name, "a dense or sparse matrix")
    shape = given.shape
    if shape in ((size,), (0,)):
        given = given.reshape(min(shape[0], 1), size)
    elif len(shape) != 2 or shape[1] != size:
        raise ValueError(f"{name} has shape {shape}, but there are {size} variables, so it needs (m, {size})")
    if given.dtype.kind == "c":
        raise TypeError(f"{name} must be real")
    is_ready = isinstance(given, np.ndarray) or given.format == "csr"
    return given if is_ready else compressed(given, name, thorough=True).tocsr()


def _equalities(given: Any, size: int) -> Rows:
    """One number in `d` stands for all."""
    if not (isinstance(given, tuple | list) and len(given) == 2):
        raise TypeError("equalities must be a pair (C, d), for C x = d")
    C, is_number = _matrix(given[0], "C", size), is_real(given[1])
    d, count = numeric_array([given[1]] if is_number else given[1], "d"), C.shape[0]
    if d.shape not in ((), (count,), (count, 1)) and not is_number:
        raise ValueError(f"d has shape {d.shape}, but C has {count} rows")
    if d.dtype.kind == "c":
        raise TypeError("d must be real")
    d = d if d.shape == (count,) else np.array(np.broadcast_to(d.ravel(), count))
    check_finite(d, "d")
    return Rows("C", C, d, d)


def _two_sided(given: Any, name: str, size: int) -> Rows:
    if hasattr(given, "A") and hasattr(given, "lb"):
        given = given.A, given.lb, given.ub
    elif not (isinstance(given, tuple | list) and len(given) == 3):
        raise TypeError(f"constraints must be {_FORMS}")
    A = _matrix(given[0], name, size)
    return Rows(name, A, *between(given[1:], A.shape[0], "the ends of the constraints", "constraint")[0])


def _is_several(given: Any) -> bool:
    """A list holds several constraints, and so does a tuple of `LinearConstraint`s, as in SciPy."""
    return isinstance(given, list | tuple) and all(
        hasattr(each, "lb") or (isinstance(given, list) and isinstance(each, tuple)) for each in given
    )


def checked_constraints(bounds: Any, equalities: Any, constraints: Any, size: int) -> Constraints:
    if constraints is None:
        others = None
    elif _is_several(constraints):
        others = [_two_sided(each, f"constraints[{k}].A", size) for k, each in enumerate(constraints)]
    else:
        others = [_two_sided(constraints, "A", size)]
    return Constraints(box(bounds, size), None if equalities is None else _equalities(equalities, size), others)
