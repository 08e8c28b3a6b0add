"""Abaqus's `*MATRIX` and `*MATRIX INPUT`: keyword lines above lists of `node, dof, node, dof, value`."""

import re
from typing import Any

from secant._files import numerals, tables, triplets
from secant._files.request import Request

#: A keyword line goes on after a comma at its end, unless numbers follow.
_KEYWORD = re.compile(r"^ *\*([A-Za-z](?:.*, *\n(?= *[A-Za-z]))*.*)", re.MULTILINE)
_COMMENT = re.compile(r"^ *\*\*.*", re.MULTILINE)
#: Each keyword's parameters. Abaqus ignores blanks and letter case in both.
_PARAMETERS = {"MATRIX": {"TYPE"}, "MATRIXINPUT": {"NAME", "MATRIX", "SCALEFACTOR", "TYPE"}}


def is_header(top: str) -> bool:
    return bool(_KEYWORD.search(top) or _COMMENT.search(top))


def _parameters(keyword_line: str, request: Request, line: int) -> dict[str, str]:
    keyword, *given = "".join(keyword_line.split()).rstrip(",").split(",")
    if keyword.upper() == "CLOAD":
        cause = "it is an Abaqus load vector, which lists only the loaded nodes. Save every entry in a column"
        raise request.error(cause, line)
    if keyword.upper() not in _PARAMETERS:
        shown = numerals.shown("*" + keyword_line.partition(",")[0].strip())
        raise request.error(f"Abaqus's keyword {shown} is not read; *MATRIX and *MATRIX INPUT are", line)
    parameters = {name.upper(): value.strip('"') for name, _, value in (each.partition("=") for each in given)}
    known_types = ("SYMMETRIC", "UNSYMMETRIC") if keyword.upper() == "MATRIXINPUT" else None
    for name, value in parameters.items():
        if name not in _PARAMETERS[keyword.upper()] or (
            name == "TYPE" and known_types and value.upper() not in known_types
        ):
            raise request.error(f"Abaqus's parameter {numerals.shown(f'{name}={value}')} is not read", line)
    if known_types:
        return {"NAME": parameters.get("MATRIX", "")} | parameters
    return {"NAME": parameters.get("TYPE", "")}


def read(text: str, request: Request) -> Any:
    text = _COMMENT.sub("", text)
    if not (sections := numerals.sections(text, _KEYWORD)):
        return triplets.list_or_array(tables.read(text, request), request)
    if stray := re.search(r"^ *[-+]?\d+ *,", text[: sections[0][0].start()], re.MULTILINE):
        raise request.error("these entries come before Abaqus's first keyword", text.count("\n", 0, stray.start()) + 1)
    keywords = [_parameters(heading[1], request, line) for heading, _, line in sections]
    at = request.choose([parameters["NAME"] or str(at) for at, parameters in enumerate(keywords, 1)])
    (_, body, line), parameters = sections[at], keywords[at]
    table = tables.read_bare(body, request, line)
    if table.numbers.shape[1] != 5 or (places := triplets.places_of(table.numbers)) is None:
        raise request.error("Abaqus's entries need a node, a dof, a node, a dof and a value", table.lines[0])
    values = table.numbers[:, 4] * numerals.numbers([parameters.get("SCALEFACTOR", "1")], request, line)[0]
    may_mirror = parameters.get("TYPE", "").upper() != "UNSYMMETRIC"
    return triplets.by_nodes(list(places.T), values, request, may_mirror=may_mirror)
