"""Splits a formula into numbers, names and signs, however it was typed or pasted."""

import re
import unicodedata
from typing import NamedTuple

MAX_LENGTH = 20_000

_PASTED = str.maketrans(
    dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("×·⋅∙∗", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("\u200b\ufeff", "")
    | {"≤": "<=", "≥": ">=", "≠": "!=", "√": " sqrt", "π": " pi "}
)
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_SYNONYMS = {"**": "^", "&": "and", "&&": "and", "||": "or"}
_TOKEN = re.compile(
    r"(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)"
    r"|(?P<sign>\*\*|[<>=!]=|&&|\|\||\S)"
)
WORDS = ("and", "or", "not")


class FormulaError(ValueError):
    """A formula does not fit the grammar."""


class Token(NamedTuple):
    kind: str  # number, name, sign or end
    text: str


def tokenize(formula: str) -> list[Token]:
    if len(formula) > MAX_LENGTH:
        raise FormulaError(
            f"it has {len(formula):,} characters and the limit is {MAX_LENGTH:,}. "
            "Name repeated parts under [parameters]"
        )
    plain = _SUPERSCRIPT.sub(r"^(\g<0>)", formula)
    plain = unicodedata.normalize("NFKC", plain).translate(_PASTED)
    tokens = []
    for match in _TOKEN.finditer(plain):
        if match[0].lower() in WORDS:
            tokens.append(Token("sign", match[0].lower()))
        else:
            tokens.append(Token(str(match.lastgroup), _SYNONYMS.get(match[0], match[0])))
    return [*tokens, Token("end", "")]
