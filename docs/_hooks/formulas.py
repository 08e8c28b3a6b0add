"""Typesets the formulas as MathML while the site is built, so that a browser needs no script and no network."""

import html
import re

from latex2mathml.converter import convert

#: As the extension `arithmatex` leaves them.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content: str, **_: object) -> str:
    def typeset(formula: re.Match[str]) -> str:
        return convert(html.unescape(formula[2]), display="block" if formula[1] == "div" else "inline")

    return FORMULA.sub(typeset, content)
