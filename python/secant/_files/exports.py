"""What PETSc, MATLAB, Octave and Abaqus write around their tables."""

import re
from typing import Any

import numpy as np

from secant._files import numerals, tables, triplets
from secant._files.assembly import assembled, indices
from secant._files.request import Request

#: PETSc's headings, Abaqus's keywords, and statements of MATLAB that hold no entries.
_CHATTER = re.compile(
    r"^ *(?:(?:Mat|Vec) Object:|type: \w+$|Process \[\d+\]$|\*[*A-Za-z]|\w+ = (?:zeros|spconvert)\().*",
    re.MULTILINE | re.IGNORECASE,
)
_BRACKETS = re.compile(r"^ *(?:[\w.]+ *= *)?\[", re.MULTILINE)
_PETSC_ROW = re.compile(r"^ *row (\d{1,9}):(.*)", re.MULTILINE | re.IGNORECASE)
_PETSC_ENTRY = re.compile(r"\s*\((\d{1,9}), ([^()]+)\)\s*")
_SHOWN_ENTRY = re.compile(r"^ *\((\d+), ?(\d+)\)[ \t]+(?=\S)", re.MULTILINE)
_SIZE = re.compile(
    r"^% Size = (\d{1,30}) (\d{1,30})|^# rows: (\d{1,30})\n# columns: (\d{1,30})", re.MULTILINE | re.IGNORECASE
)


def read(text: str, request: Request, *, may_be_dense: bool) -> Any | None:
    """Any table, dressed up or not. `None` if it is dense and may not be."""
    top = text[:10_000]
    if re.search(r"^\*CLOAD", top, re.MULTILINE | re.IGNORECASE):
        raise request.error(
            "it is an Abaqus load vector, which lists only the loaded nodes. Save every entry in a column"
        )
    if _PETSC_ROW.search(top) and "(" in top:
        return _petsc_rows(text, request)
    size = _SIZE.search(top)
    shape = size and (int(size[1] or size[3]), int(size[2] or size[4]))
    is_list = "spconvert" in text[-1000:].lower() or bool(re.search(r"^# type: sparse", top, re.MULTILINE))
    if _CHATTER.search(top) or is_list:
        text = _CHATTER.sub("", text)
    if opening := _BRACKETS.search(text, 0, 10_000):
        text = _inside_brackets(text, opening, request)
    if _SHOWN_ENTRY.search(top):
        if factor := re.search(r"^.*\d \*$", top, re.MULTILINE):
            cause = "MATLAB's display has a common factor and few digits. Save the triplets of find(A), or a .mat file"
            raise request.error(cause, top.count("\n", 0, factor.start()) + 1)
        text, is_list = _SHOWN_ENTRY.sub(r"\1 \2 ", text), True
    table = tables.read(text, request)
    if is_list or triplets.lists_entries(table, request):
        return triplets.read(table, request, shape)
    return tables.without_numbering(table, request) if may_be_dense else None


def _inside_brackets(text: str, opening: re.Match[str], request: Request) -> str:
    """The rows of `A = [ … ];`, on the lines where they were."""
    before = text.count("\n", 0, opening.end())
    body, closing, rest = text[opening.end() :].partition("]")
    if not closing:
        raise request.error("the file is cut short: this bracket is never closed", before + 1)
    if "[" in rest or "[" in body:
        raise request.error("it holds more than one list in brackets", before + 1)
    return "\n" * before + re.sub(r";[ \t]*\n?", "\n", body)


def _petsc_rows(text: str, request: Request) -> Any:
    """`row 0: (0, 4.)  (1, 1.5)`"""
    rows, columns, values, lines, height = [], [], [], [], 0
    for line, content in numerals.lines(text):
        if not content.strip() or _CHATTER.match(content) or (not height and "row" not in content.lower()):
            continue
        found = _PETSC_ROW.fullmatch(content)
        if not found or int(found[1]) != height or _PETSC_ENTRY.sub("", found[2]).strip():
            raise request.error(f"expected PETSc's row {height}, with entries such as (0, 1.5)", line)
        entries = _PETSC_ENTRY.findall(found[2])
        columns += [int(column) + 1 for column, _ in entries]
        values += numerals.numbers([value.replace(" ", "") for _, value in entries], request, line)
        rows += [height] * len(entries)
        lines += [line] * len(entries)
        height += 1
    places = np.array(rows, int), indices(np.array(columns, int), height, "column (from 1)", request, lines.__getitem__)
    symmetry = "symmetric" if "sbaij" in text[:1000].lower() else "general"
    return assembled(
        *places, numerals.as_array(values, request), (height, height), symmetry, request, lines.__getitem__
    )
