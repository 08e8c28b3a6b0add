"""Octave's `save -text`: for each variable a name, a type, lines of `# keyword: value`, and the entries."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from secant._files import numerals
from secant._files.assembly import assembled, indices
from secant._files.request import Request
from secant._types import Array

_VARIABLE = re.compile(r"^[#%] name: *(.*?) *\n\s*[#%] type: *(?:global )?(.*?) *$", re.MULTILINE | re.IGNORECASE)
_KEYWORD = re.compile(
    r"[#%] *(nnz|rows|columns|ndims): *(\d{1,18})|[#%] *base, (limit|length), increment", re.IGNORECASE
)
#: The words of a type that only say what its entries are.
_ENTRY_TYPES = re.compile(r"\b(?:float|complex|bool|u?int\d+) |double_")
#: They hold no numbers of their own. A struct's fields follow as variables.
_NOT_NUMERIC = {
    "string",
    "sq_string",
    "null_string",
    "null_sq_string",
    "cell",
    "struct",
    "scalar struct",
    "function handle",
}


class _Variable(NamedTuple):
    keywords: dict[str, int]
    entries: Array
    #: That of each entry.
    lines: list[int]
    line: int


def is_header(top: str) -> bool:
    return bool(_VARIABLE.search(top))


def read(text: str, request: Request) -> Any:
    sections = [each for each in numerals.sections(text, _VARIABLE) if each[0][2].lower() not in _NOT_NUMERIC]
    kinds = [_ENTRY_TYPES.sub("", heading[2].lower()) for heading, _, _ in sections]
    fits = [
        kind not in ("scalar", "bool") and _is_square(body) == request.wants_matrix
        for kind, (_, body, _) in zip(kinds, sections, strict=True)
    ]
    at = request.choose([heading[1] for heading, _, _ in sections], fits)
    heading, body, line = sections[at]
    if kinds[at] not in _READERS:
        raise request.error(f"Octave's type {numerals.shown(heading[2])} is not read. Save full(A) or sparse(A)", line)
    variable = _variable(body, line, request)
    try:
        return _READERS[kinds[at]](variable, request)
    except KeyError as error:
        raise request.error(f"Octave's {heading[2]} needs the keyword {error}", line) from None


def _is_square(body: str) -> bool:
    sizes = re.search(r"rows: *(\d+)\s+[#%] *columns: *(\d+)|ndims: *2\s+(\d+) +(\d+)", body[:300], re.IGNORECASE)
    return bool(sizes and (sizes[1] or sizes[3]) == (sizes[2] or sizes[4]))


def _variable(body: str, first: int, request: Request) -> _Variable:
    keywords, values, lines = {}, [], []
    for line, content in numerals.lines(body, first):
        if found := _KEYWORD.fullmatch(content.strip()):
            keywords[(found[1] or found[3]).lower()] = int(found[2] or 0)
        elif content.lstrip().startswith(("#", "%")):
            # A comment has no colon, and `save -append` repeats the first line of the file.
            if re.match(r"\s*[#%] *\w+(?::|, )", content):
                raise request.error(f"Octave's keyword {numerals.shown(content.strip())} is not read", line)
        else:
            tokens = re.sub(r"\(([^,()]+),\+?([^,()]+)\)", r"\1+\2j", content).replace("+-", "-").split()
            values += numerals.numbers(tokens, request, line)
            lines += [line] * len(tokens)
    return _Variable(keywords, numerals.as_array(values, request), lines, first)


def _entries(variable: _Variable, count: int, request: Request) -> Array:
    if len(variable.entries) != count:
        cause = f"Octave's header promises {count} numbers, and {len(variable.entries)} follow"
        raise request.error(cause, variable.line)
    return variable.entries


def _scalar(variable: _Variable, request: Request) -> Array:
    return _entries(variable, 1, request).reshape(1, 1)


def _matrix(variable: _Variable, request: Request) -> Array:
    if count := variable.keywords.get("ndims"):
        # The sizes come first, and then the entries by columns.
        sizes = indices(variable.entries[:count].real, 2**31, "size", request, variable.lines.__getitem__) + 1
        return _entries(variable, count + math.prod(sizes.tolist()), request)[count:].reshape(sizes, order="F")
    shape = variable.keywords["rows"], variable.keywords["columns"]
    request.check_shape(shape, len(variable.entries), variable.line)
    return _entries(variable, math.prod(shape), request).reshape(shape)


def _diagonal(variable: _Variable, request: Request) -> Any:
    shape = variable.keywords["rows"], variable.keywords["columns"]
    values = _entries(variable, min(shape), request)
    request.check_shape(shape, len(values), variable.line)
    return assembled(np.arange(len(values)), np.arange(len(values)), values, shape, "general", request, lambda _: None)


def _sparse(variable: _Variable, request: Request) -> Any:
    shape = variable.keywords["rows"], variable.keywords["columns"]
    table, line_of = (
        _entries(variable, 3 * variable.keywords["nnz"], request).reshape(-1, 3),
        variable.lines[::3].__getitem__,
    )
    request.check_shape(shape, len(table), variable.line)
    rows, columns = (
        indices(table[:, k].real, shape[k], what, request, line_of) for k, what in enumerate(["row", "column"])
    )
    return assembled(rows, columns, table[:, 2], shape, "general", request, line_of)


def _range(variable: _Variable, request: Request) -> Array:
    """The second number is the limit, or the length where the increment is 0."""
    base, limit, increment = _entries(variable, 3, request)
    with np.errstate(all="ignore"):
        steps = limit - 1 if increment == 0 else (limit - base) / increment
    if isinstance(steps, complex) or not abs(steps) < 2**31:
        raise request.error("Octave's range is too long, or not finite", variable.line)
    # A limit that is met but for rounding belongs to the range.
    count = max(math.floor(float(steps) * (1 + 1e-14)) + 1, 0)
    request.check_memory(64 * count, "the range")
    return np.asarray(base + increment * np.arange(count).astype(variable.entries.dtype))[None]


_READERS = {
    "scalar": _scalar,
    "bool": _scalar,
    "matrix": _matrix,
    "diagonal matrix": _diagonal,
    "sparse matrix": _sparse,
    "range": _range,
}
