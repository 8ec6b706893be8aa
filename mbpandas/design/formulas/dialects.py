"""Recognise R, Stata and Python syntax that formulas do not accept, and suggest a fix."""

from __future__ import annotations

import re

# Each regular expression maps to its advice. The first that matches is used.
_ADVICE = {
    r"\b(?:as\.)?factor\(\s*([\w.]+)": r"For R's factor(), write C(\1).",
    r"\bas\.(?:numeric|integer)\(\s*([\w.]+)": r"For R's as.numeric(), write \1.astype(float).",
    r"\b(?:ns|rcs|s)\(\s*([\w.]+)": r"For a natural spline, write cr(\1, df=4).",
    r"\bifelse\(": "For R's ifelse(), write np.where(condition, a, b).",
    r"([\w.]+)\s*% ?in ?%": r"For R's %in%, write \1.isin([...]).",
    r"\bc\.(\w+)##?c\.\1\b": r"For Stata's square, write \1 + I(\1**2).",
    r"(?:\b[ic]\.)?(\w+)##(?:[ic]\.)?(\w+)": r"For Stata's ##, write \1 * \2.",
    r"(?:\b[ic]\.)?(\w+)#(?:[ic]\.)?(\w+)": r"For Stata's #, write \1:\2.",
    r"\bi(?:b\w+)?\.(\w+)": r"For Stata's i. prefix, write C(\1).",
    r"\bc\.(\w+)": r"For Stata's c. prefix, write just \1.",
    r"\blambda \w": "A formula cannot hold a lambda. Write an expression such as "
    "I(x > 1), or define a function and call it.",
}


def advice(text: str) -> str | None:
    """Return advice on rewriting a formula's unsupported syntax, or None if none is found."""
    for pattern, template in _ADVICE.items():
        if found := re.search(pattern, text):
            return found.expand(template)
    return None
