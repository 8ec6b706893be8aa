"""Times that are written as text, such as Q42010 or wave10, and the code that converts them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import pandas as pd

from mbpandas.design.times.columns import Times
from mbpandas.errors import BalancingError, listing

QUARTER = r"(?i)^(?:Q([1-4])[ ./_-]*(\d{4})|(\d{4})[ ./_-]*Q([1-4]))$"
YEAR_FIRST = r"\2\3Q\1\4"
DATE_FORMATS = (
    *("ISO8601", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%d%b%Y", "%d %b %Y", "%d-%b-%Y"),
    *("%b %Y", "%B %Y", "%b-%Y", "%b%Y", "%b-%y", "%Y %b", "%Y-%b", "%m/%Y", "%Ym%m"),
)


@dataclass(frozen=True)
class Conversion:
    """A way to turn text into times."""

    convert: Callable[[pd.Series], pd.Series]
    code: str  # the same as code, in which TEXT stands for the column
    condition: str = ""


def _quarters(text: pd.Series) -> pd.Series:
    if not text.str.match(QUARTER).all():
        raise ValueError("These are not quarters.")
    year_first = text.str.replace(QUARTER, YEAR_FIRST, regex=True)
    return pd.Series(pd.PeriodIndex(year_first, freq="Q"))


def _numbered(text: pd.Series) -> pd.Series:
    parts = text.str.extract(r"^(\D*)(\d+)(\D*)$")
    if len(parts[[0, 2]].drop_duplicates()) > 1:
        raise ValueError("These differ in more than one number.")
    return pd.to_numeric(parts[1])


def _dates(form: str, condition: str = "") -> Conversion:
    code = f"pd.to_datetime(TEXT, format={form!r})"
    return Conversion(partial(pd.to_datetime, format=form), code, condition)


# The first family that fits is used. Within one, the same text may be read in several ways.
FAMILIES = (
    [Conversion(pd.to_numeric, "pd.to_numeric(TEXT)")],
    [
        Conversion(
            _quarters,
            f"pd.PeriodIndex(TEXT.str.replace(r'{QUARTER}', r'{YEAR_FIRST}', regex=True), "
            "freq='Q')",
        )
    ],
    [_dates(form) for form in DATE_FORMATS],
    [_dates(form, "if the months are all of one calendar year, ") for form in ("%b", "%B")],
    [Conversion(_numbered, r"pd.to_numeric(TEXT.str.extract(r'(\d+)')[0])")],
)


def _readings(times: Times) -> dict[Conversion, pd.Series]:
    """Try the conversions, and keep those that give each label a time of its own."""
    if not all(isinstance(value, str) for value in times.values):
        return {}
    text = pd.Series(times.values, dtype=object)
    found: dict[Conversion, pd.Series] = {}
    for family in FAMILIES:
        for conversion in family:
            try:
                values = conversion.convert(text)
            except (ValueError, OverflowError):
                continue
            is_new = not any(map(values.equals, found.values()))
            if is_new and values.is_unique and not values.hasnans:
                found[conversion] = values
        if found:
            break
    return found


def _remedy(name: str, readings: dict[Conversion, pd.Series]) -> str:
    column = f"df[{name!r}]"
    if not readings:
        return (
            "Drop any row of totals, and list the periods from first to last, as in "
            f"{column} = pd.Categorical({column}, [first, second, ...], ordered=True)."
        )
    lines = [
        f"{way.condition}run: {column} = {way.code.replace('TEXT', column + '.str.strip()')}"
        for way in readings
    ]
    return f"To convert it, and likewise any other column of such times, {' or '.join(lines)}"


def unordered_error(times: Times) -> BalancingError:
    """Return the error for text that has no declared order."""
    return BalancingError(
        f"The time {times.name!r} is text, such as {times.values[0]!r}, which has no order. "
        f"{_remedy(times.name, _readings(times))}"
    )


def alphabetical_notes(times: Times) -> list[str]:
    """Tell of an ordered category that has the alphabet's order where time has another."""
    if times.kind != "labels" or not times.order:
        return []
    labels = [str(value) for value in times.values]
    if labels != sorted(labels):
        return []
    readings = _readings(times)
    if not readings or any(values.is_monotonic_increasing for values in readings.values()):
        return []
    values = next(iter(readings.values())).to_numpy()
    fall = int((values[1:] < values[:-1]).argmax())
    return [
        f"The categories of {times.name!r} are in alphabetical order ({listing(labels)}), so "
        f"{labels[fall]!r} was taken to come before {labels[fall + 1]!r}. If it does not, the "
        f"results are wrong. {_remedy(times.name, readings)}"
    ]
