"""Other programs' text. A header names the program, and its reader then accounts for every line."""

from typing import Any

from secant._files import abaqus, hypre, matlab, octave, petsc, tables, triplets
from secant._files.request import Request

#: A header lies within these many characters.
_TOP = 10_000


def read(text: str, request: Request, *, may_be_dense: bool) -> Any | None:
    """An export or a plain table. `None` for a dense table that may not be one."""
    for program in (octave, abaqus, petsc, hypre, matlab):
        if program.is_header(text[:_TOP]):
            return program.read(text, request)
    table = tables.read(text, request)
    return triplets.list_or_array(table, request) if may_be_dense or triplets.lists_entries(table, request) else None
