"""Text for a console whose encoding lacks the mathematical signs, as a redirected one on Windows does."""

import codecs
import sys
import unicodedata

#: The name of an error handler for encoding, which spells such signs in ASCII.
SPELL_OUT = "secant.spell-out"

_SPELLINGS = {
    "ᵀ": "^T",
    "‖": "|",
    "≈": "~",
    "≤": "<=",
    "≥": ">=",
    "√": "sqrt ",
    "·": "*",
    "×": "x",
    "⁻": "^-",
    "³": "^3",
}


def _spelling(sign: str) -> str:
    name = unicodedata.name(sign, "")
    if name.startswith("GREEK SMALL LETTER"):
        return name.split()[-1].lower()
    return (
        _SPELLINGS.get(sign)
        or unicodedata.normalize("NFKD", sign).encode("ascii", "ignore").decode()
        or ascii(sign)[1:-1]
    )


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelling, error.object[error.start : error.end])), error.end


codecs.register_error(SPELL_OUT, _spell_out)


def printable(text: str) -> str:
    """The same text, unless standard output could not take it."""
    encoding = None if text.isascii() else getattr(sys.stdout, "encoding", None)
    return text.encode(encoding, SPELL_OUT).decode(encoding) if isinstance(encoding, str) else text
