"""Recognise R, Stata and Python syntax that formulas do not accept, and suggest a fix."""

from __future__ import annotations

import re

_QUOTED = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`""")
# A column's name, bare or quoted. R's names may hold dots.
_NAME = r"(Q\('[^']*'\)|`[^`]*`|\w+)"
_R_NAME = r"(Q\('[^']*'\)|`[^`]*`|[\w.]+)"
_CODED = r" Put a category that is coded as numbers in C()."
# Each regular expression maps to its advice. The first that matches is used.
_ADVICE = {
    rf"\b(?:as\.)?factor\(\s*{_R_NAME}\s*[,)]": r"For R's factor(), write C(\1).",
    r"\b(?:as\.)?factor\(": "For R's factor(), write C() in its place.",
    rf"\bas\.(?:numeric|integer)\(\s*{_R_NAME}": r"For R's as.numeric(), write "
    r"\1.astype(float).",
    rf"\b(?:ns|rcs|s)\(\s*{_R_NAME}": r"For a natural spline, write cr(\1, df=4).",
    r"\bifelse\(": "For R's ifelse(), write np.where(condition, a, b).",
    rf"{_R_NAME}\s*% ?in ?%": r"For R's %in%, write \1.isin([...]).",
    rf"\bc\.{_NAME}##?c\.\1(?!\w)": r"For Stata's square, write \1 + I(\1**2).",
    rf"(?:\b[ic]\.)?{_NAME}##(?:[ic]\.)?{_NAME}": r"For Stata's ##, write \1 * \2." + _CODED,
    rf"(?:\b[ic]\.)?{_NAME}#(?:[ic]\.)?{_NAME}": r"For Stata's #, write \1:\2." + _CODED,
    rf"\bi(?:b\w+)?\.{_NAME}": r"For Stata's i. prefix, write C(\1).",
    rf"\bc\.{_NAME}": r"For Stata's c. prefix, write just \1.",
    r"\blambda \w": "A formula cannot hold a lambda. Write an expression such as "
    "I(x > 1), or define a function and call it.",
}


def unquoted(text: str) -> str:
    """Hide quoted names and text, keeping every other character in its place."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def advice(text: str) -> str | None:
    """Return advice on rewriting a formula's unsupported syntax, or None if none is found."""
    quotes = [match.span() for match in _QUOTED.finditer(text)]
    for pattern, template in _ADVICE.items():
        for match in re.finditer(pattern, text):
            # What a name or a label holds is no syntax.
            if not any(start < match.start() < end for start, end in quotes):
                return match.expand(template)
    return None
