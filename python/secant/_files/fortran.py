"""Fortran's formats, as far as they say where the numbers of a line are."""

import re
from typing import NamedTuple

_ITEM = re.compile(
    r"(?P<scale>[+-]?\d{1,2})p"
    r"|(?P<skip>\d{0,3})x|t(?P<tab>[rl]?)(?P<column>\d{1,3})"
    r"|(?P<count>\d{0,5})(?:(?P<open>\()|(?:es|en|[iedfg])(?P<width>\d{1,5})(?:\.(?P<decimals>\d{1,3}))?(?:e\d)?)"
    r"|(?P<close>\))|(?P<slash>/)|[,:]|b[nz]|s[ps]?",
    re.ASCII,
)
_MOST_ITEMS = 100_000


class Field(NamedTuple):
    start: int
    end: int
    decimals: int
    #: The power of ten by which a number without an exponent was multiplied.
    scale: int


class Format(NamedTuple):
    """The fields of each line: of the first few, and of those that then repeat."""

    first: list[list[Field]]
    repeated: list[list[Field]]

    def fields(self, line: int) -> list[Field]:
        later = line - len(self.first)
        return self.first[line] if later < 0 else self.repeated[later % len(self.repeated)]


def formats(line: str) -> list[Format]:
    """Every format in a line. The `ValueError` means that one is malformed."""
    text, found, at = line.lower().replace(" ", ""), [], 0
    while (at := text.find("(", at)) >= 0:
        items, reverted, at = _expanded(text, at + 1)
        first, scale = _lines(items, 0)
        # With numbers left over, Fortran takes a new line and goes back to the last outermost group.
        found.append(Format(first, _lines(items[reverted:], scale)[0]))
    return found


def _expanded(text: str, at: int, depth: int = 0) -> tuple[list[re.Match[str]], int, int]:
    """The items up to a closing bracket with their repeats written out, where the last group starts, and the end."""
    items: list[re.Match[str]] = []
    reverted = 0
    while (item := _ITEM.match(text, at)) and not item["close"] and depth < 9:
        at, group = item.end(), [item]
        if item["open"]:
            reverted = len(items)
            group, _, at = _expanded(text, at, depth + 1)
        count = int(item["count"] or 1)
        if len(items) + count * len(group) > _MOST_ITEMS:
            raise ValueError(text)
        items += count * group
    if not (item and item["close"]):
        raise ValueError(text)
    return items, reverted, item.end()


def _lines(items: list[re.Match[str]], scale: int) -> tuple[list[list[Field]], int]:
    lines: list[list[Field]] = [[]]
    column = 0
    for item in items:
        if item["scale"]:
            scale = int(item["scale"])
        elif item["skip"] is not None:
            column += int(item["skip"] or 1)
        elif item["column"]:
            moved = int(item["column"])
            column = max({"r": column + moved, "l": column - moved, "": moved - 1}[item["tab"]], 0)
        elif item["slash"]:
            lines, column = [*lines, []], 0
        elif item["width"] and int(item["width"]):
            is_whole = "i" in item[0]
            start, column = column, column + int(item["width"])
            lines[-1].append(Field(start, column, *((0, 0) if is_whole else (int(item["decimals"] or 0), scale))))
    if not any(lines):
        raise ValueError("a format without fields")
    return [line for line in lines if line], scale
