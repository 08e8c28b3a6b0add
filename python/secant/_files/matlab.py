"""MATLAB's text: `A = [ … ];`, a script for `spconvert` as PETSc writes it, and the display `(i,j) v`."""

import re
from typing import Any

from secant._files import numerals, tables, triplets
from secant._files.request import Request

_BRACKET = re.compile(r"^ *(?:([\w.]+) *= *)?\[", re.MULTILINE)
_SHOWN_ENTRY = re.compile(r"^ *\((\d+), ?(\d+)\)[ \t]+(?=\S)", re.MULTILINE)
_SIZE = re.compile(r"^% Size = (\d{1,30}) (\d{1,30})", re.MULTILINE | re.IGNORECASE)
_SPCONVERT = re.compile(r"^ *\w+ *= *spconvert\(\w+\);? *$", re.MULTILINE | re.IGNORECASE)
#: `format short` shows four decimals.
_SHORT_DIGITS = (4, 5)


def is_header(top: str) -> bool:
    return bool(_BRACKET.search(top) or _SHOWN_ENTRY.search(top))


def read(text: str, request: Request) -> Any:
    size = _SIZE.search(text)
    shape = size and (int(size[1]), int(size[2]))
    if not (opening := _BRACKET.search(text)):
        return _display(text, request)
    line = text.count("\n", 0, opening.end()) + 1
    body, closing, rest = text[opening.end() :].partition("]")
    if not closing:
        raise request.error("the file is cut short: this bracket is never closed", line)
    if "[" in rest or "[" in body:
        raise request.error("it holds more than one list in brackets", line)
    rest, conversions = _SPCONVERT.subn("", rest)
    changes = rf"\A *[^\s;,%#]|(?:^|;) *{re.escape(opening[1] or 'ans')}\b *(?:\(.*\) *)?[-+*/]?="
    if found := re.search(changes, rest, re.MULTILINE):
        last = line + body.count("\n") + rest.count("\n", 0, found.start())
        raise request.error("this MATLAB code changes the list in brackets. Save its result", last)
    table = tables.read("\n" * (line - 1) + re.sub(r";[ \t]*\n?", "\n", body), request)
    return (triplets.read if conversions else triplets.list_or_array)(table, request, shape)


def _display(text: str, request: Request) -> Any:
    remedy = "Save the triplets of find(A), or a .mat file"
    if factor := re.search(r"^.*\d \*$", text, re.MULTILINE):
        line = text.count("\n", 0, factor.start()) + 1
        raise request.error(f"MATLAB's display has a common factor and few digits. {remedy}", line)
    matrix = triplets.read(tables.read(_SHOWN_ENTRY.sub(r"\1 \2 ", text), request), request)
    numerals.warn_if_rounded(re.findall(r"\d\.\d{4,}", text), _SHORT_DIGITS, f"MATLAB's display. {remedy}", request)
    return matrix
