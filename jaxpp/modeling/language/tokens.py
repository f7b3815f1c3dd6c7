"""Splitting an expression into numbers, names and operators, as people type them."""

import re
import unicodedata
from typing import NamedTuple

from jaxpp.errors import InputError

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–—‐‑", "-") | dict.fromkeys("×·⋅∗", "*") | dict.fromkeys("÷∕", "/")
)
_SYNONYMS = {
    "^": "**", "≤": "<=", "≥": ">=", "≠": "!=", "&": "and", "&&": "and", "|": "or", "||": "or",
}  # fmt: skip
KEYWORDS = ("and", "or", "not", "if", "else")
NAME = rf"[^\W\d{_SUPERSCRIPTS}][^\W{_SUPERSCRIPTS}]*"
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})"
    rf"|(?P<power>⁻?[{_SUPERSCRIPTS}]+)"
    r"|(?P<operator>\*\*|[<>=!]=|&&|\|\||[-+*/%^<>()\[\],&|≤≥≠])|\s+"
)


class Token(NamedTuple):
    kind: str  # "number", "name", "operator" or "end"
    text: str
    column: int


def canonical(name: str) -> str:
    """One spelling for look-alikes, such as the micro sign and mu, or x₁ and x1."""
    return unicodedata.normalize("NFKC", name)


def tokenize(text: str) -> list[Token]:
    """The tokens of `text`, closed by one of kind "end"."""
    text = unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY)
    tokens, at = [], 0
    while at < len(text):
        match = _TOKEN.match(text, at)
        if match is None:
            raise InputError(f"{text[at]!r} at column {at + 1} has no meaning in an expression")
        kind, word = match.lastgroup, match.group()
        if kind == "power":
            exponent = canonical(word).translate(_TYPOGRAPHY)
            tokens += [Token("operator", "**", at + 1), Token("number", exponent, at + 1)]
        elif kind == "operator" or word in KEYWORDS:
            tokens.append(Token("operator", _SYNONYMS.get(word, word), at + 1))
        elif kind:
            tokens.append(Token(kind, word, at + 1))
        at = match.end()
    return [*tokens, Token("end", "", len(text) + 1)]
