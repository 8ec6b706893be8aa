"""A bare ``|``, which other packages read as fixed effects, random effects or an instrument.

Here a term is Python, so it is a logical or. That runs if both sides are 0/1 columns.
"""

from __future__ import annotations

import re

from mbpandas.design.formulas.dialects import unquoted

# A parenthesis after a name opens a call. Any other only groups terms.
_SIGN = re.compile(r"(?P<opens_call>(?<=[\w)\]])\s*\(|[\[{])|[(|)\]}]")
_NAME = re.compile(r"[\s|]*(?:C\(\s*)?(Q\(_+\)|(?!\d)[\w.]+(?![\w.(]))")


def _first_bar(masked: str) -> int | None:
    """Return the position of the first bar that is inside no call or subscript."""
    in_calls: list[bool] = []
    for sign in _SIGN.finditer(masked):
        if sign["opens_call"] or sign[0] == "(":
            in_calls.append(bool(sign["opens_call"]))
        elif sign[0] != "|":
            del in_calls[-1:]
        elif not any(in_calls):
            return sign.start()
    return None


def bar_advice(text: str) -> str:
    """Say how to write what a formula's bare bar may mean. Without one, return nothing."""
    if "|" not in text:
        return ""
    masked = unquoted(text)
    bar = _first_bar(masked)
    if bar is None:
        return ""
    name = _NAME.match(masked, bar)
    group = text[slice(*name.span(1))] if name else "group"
    return (
        "In a formula, | means 'or'. It does not add fixed effects, random effects or an "
        f"instrument. For fixed effects, take out the | and add the term C({group}). For rows "
        "that are correlated within groups, fit with cluster=. For an instrument, fit with it "
        "as the treatment, and divide its effect on the outcome by its effect on the treatment "
        "received. If you do mean 'or', put the whole term in I()."
    )


def bar_note(term: str, advice: str) -> str:
    """Say how a term with a bare bar was read."""
    return f"{term} was read as one yes/no column, which is true if either side is. {advice}"
