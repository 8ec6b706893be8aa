"""Make any name or label appear literally in LaTeX, Markdown and CSV."""

from __future__ import annotations

import re
import unicodedata

_LATEX = {symbol: "\\" + symbol for symbol in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    # After a row's \\, a bracket or a star would be read as an argument.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≠": r"$\neq$",
    "≈": r"$\approx$",
    "−": "$-$",
    "∞": r"$\infty$",
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "varsigma sigma tau upsilon phi chi psi omega"
)
_GREEK_NAMES = dict(zip("αβγδεζηθικλμνξοπρςστυφχψω", _GREEK.split(), strict=True))
_LATEX |= {letter: f"$\\{name}$" for letter, name in _GREEK_NAMES.items()}
_LATEX |= {letter: f"$\\{_GREEK_NAMES[letter.lower()].title()}$" for letter in "ΓΔΘΛΞΠΣΥΦΨΩ"}
_LATEX["ο"] = "$o$"  # LaTeX has no command for omicron.
# Without extra packages, pdflatex can typeset these symbols and letters with these accents.
_SYMBOLS = "¡£§©®°±²³µ¶·¹¼½¾¿×÷¢¥€–—‘’“”…‰™ßæÆœŒøØłŁı"
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)


def one_line(text: str) -> str:
    """Replace line breaks and other control characters, which would break a table."""
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", text)


def latex(text: str, unicode: bool = False) -> str:
    """Escape for LaTeX. Unless ``unicode``, unsupported characters become code points."""
    parts = []
    for character in unicodedata.normalize("NFC", one_line(text)):
        source = _latex_source(character, unicode)
        parts.append(source or f"{{[}}U+{ord(character):04X}{{]}}")
    return re.sub(r"-(?=-)", "-{}", "".join(parts))  # Two hyphens would join into a dash.


def count_unsupported(text: str) -> int:
    """Count the characters that `latex` writes as code points."""
    characters = unicodedata.normalize("NFC", one_line(text))
    return sum(_latex_source(character, unicode=False) is None for character in characters)


def _latex_source(character: str, unicode: bool) -> str | None:
    """Return the LaTeX for a character, or None if it cannot be typeset."""
    if character in _LATEX:
        return _LATEX[character]
    if character.isascii() or character in _SYMBOLS or unicode:
        return character
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    return " " if character.isspace() else None


def markdown(text: str) -> str:
    """Escape what could start a cell, emphasis, code, a link, HTML or mathematics."""
    text = re.sub(r"[\\`*_\[\]|$~]", r"\\\g<0>", one_line(text))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def spreadsheet(text: str) -> str:
    """Prefix an apostrophe to text that a spreadsheet would otherwise run as a formula."""
    text = one_line(text)  # A line break would start a row of its own.
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
