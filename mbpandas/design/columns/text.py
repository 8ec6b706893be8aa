"""Detect text columns that really hold yes/no answers, numbers, dates or identifiers."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from mbpandas.design.columns.dtypes import Labels
from mbpandas.errors import BalancingError, listing
from mbpandas.utils.notes import Note
from mbpandas.utils.sample import Array

# Pairs of labels that are read as (0, 1). TREATED adds those accepted for a treatment.
YES_NO = [("0", "1"), ("0.0", "1.0"), ("no", "yes"), ("n", "y"), ("false", "true")]
TREATED = [
    *YES_NO,
    ("f", "t"),
    ("control", "treated"),
    ("control", "treatment"),
    ("control", "treat"),
    ("control", "intervention"),
    ("untreated", "treated"),
    ("unexposed", "exposed"),
]
# Text that often stands for a missing value.
PLACEHOLDERS = {"n/a", "na", "n.a.", "#n/a", "nan", "<na>", "null", "-", "--", "?", "."}
# Text with up to this many distinct numbers is read as categories. With more it is refused.
MAX_NUMERIC_LEVELS = 10
# Numeric labels that are closer than this share of their size differ by rounding error.
TWIN_RTOL = 1e-14

_NUMBER = re.compile(
    r"[-+−(<>~'=\" ]*(?:[$€£¥₹]|USD|EUR|GBP)?[-+− ]*[.,]?\d[\d,.\s'’]*(?:[eE][-+]?\d+)?"
    r"\s*(?:[%$€£¥)\"kK-]|USD|EUR|GBP)?"
)
_PLAIN_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
# No option of read_csv removes these.
_UNIT = re.compile(r"[%$€£¥₹]|USD|EUR|GBP")
# A band such as 18-24 or 3+ shows that its column holds labels.
_BAND = re.compile(r"\d[\d.,]*[kK%]?\s*(?:\+|(?:[-–]|to)\s*\d[\d.,]*[kK%]?|or more)")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d{4}|\d\d)"
    rf"|\d\d?[-. ]*{_MONTH}[-, ]*\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})(?:[T ].*)?",
    re.IGNORECASE,
)


def positive_level(levels: Sequence[Any], pairs: list[tuple[str, str]]) -> int | None:
    """Return the position of the level that means 1, or None if they are not a known pair."""
    words = tuple(str(level).lower() for level in levels)
    if words in pairs:
        return 1
    return 0 if words[::-1] in pairs else None


def number_like(levels: Sequence[Any]) -> list[str]:
    """Return the levels that look like numbers, if most do, ignoring those such as "n/a"."""
    texts = [str(level) for level in levels if str(level).lower() not in PLACEHOLDERS]
    if len(texts) <= MAX_NUMERIC_LEVELS and any(map(_BAND.fullmatch, texts)):
        return []
    numeric = [level for level in texts if _NUMBER.fullmatch(level)]
    return numeric if 2 * len(numeric) > len(texts) else []


def near_twins(levels: Sequence[Any]) -> tuple[str, str] | None:
    """Say how some labels differ from each other only in form, and how to make them agree."""
    groups: dict[str, list[str]] = {}
    for level in map(str, levels):
        key = unicodedata.normalize("NFKC", level).casefold()
        groups.setdefault(key.rstrip(".。") or key, []).append(level)
    twins = [group for group in groups.values() if len(group) > 1]
    if not twins:
        return None
    shown = listing((level for group in twins for level in group), 8)
    if all(len({level.casefold() for level in group}) == 1 for group in twins):
        return f"differ only in letter case: {shown}", ".str.lower()"
    return (
        f"differ only in letter case, full-width letters or a final full stop: {shown}",
        ".str.normalize('NFKC').str.rstrip('.。').str.lower()",
    )


def conversion_advice(name: str, levels: Sequence[Any]) -> str:
    """Say what keeps some text from being numbers, and how to convert it if that is meant."""
    texts = list(map(str, levels))
    if not number_like(texts):
        return f"{name!r} holds labels such as {listing(texts[:4])}."
    bad = [value for value in texts if not _PLAIN_NUMBER.fullmatch(value)]
    if len(bad) == 1 and len(texts) > 2 and not _NUMBER.fullmatch(bad[0]):
        return (
            f"{name!r} holds numbers except for the text {bad[0]!r}. Read the file with "
            f"pd.read_csv(..., na_values=[{bad[0]!r}]), or with skiprows=[1] if that is a row "
            "of units under the header; or use pd.to_numeric(..., errors='coerce')."
        )
    advice = "Convert it with pd.to_numeric"
    if bad:
        advice += " once .str.replace() has made plain numbers of it"
    if not any(map(_UNIT.search, bad)):
        advice += (
            ", or read the file with pd.read_csv(..., decimal=..., thousands=..., "
            "na_values=...)"
        )
    return f"{name!r} holds text such as {listing((bad or texts)[:4])}. {advice}."


def check_covariate(name: str, written: str, labels: Labels) -> list[str]:
    """Refuse text that looks like dates, numbers or IDs. Return notes on suspect labels.

    ``written`` is the covariate as a formula must write it.
    """
    levels = labels.levels
    notes = []
    # The text at fault may be in a row that was dropped.
    all_levels = levels + labels.unused
    if not labels.wrapped:
        some_levels = levels[:: max(len(levels) // 500, 1)]
        looks_numeric = not labels.declared and number_like(some_levels)
        if not labels.declared and _mostly_dates(some_levels):
            raise BalancingError(
                f"{name!r} holds dates as text, such as {listing(levels[:2])}. Convert it with "
                f"pd.to_datetime and use a number such as {written}.dt.year, or leave it "
                "out."
            )
        if looks_numeric and len(levels) > MAX_NUMERIC_LEVELS:
            raise BalancingError(
                f"Numbers typed as text: {conversion_advice(name, all_levels)} If its "
                f"{len(levels):,} values really are categories, write C({written})."
            )
        rows = labels.counts().sum()
        if len(levels) > max(2 * MAX_NUMERIC_LEVELS, rows / 2):
            raise BalancingError(
                f"{name!r} looks like an identifier: it has {len(levels):,} distinct labels in "
                f"{rows:,} rows. Leave it out, or write C({written}) to keep it."
            )
        if looks_numeric and len(levels) > 2:
            notes.append(
                f"{conversion_advice(name, all_levels)} Here its values were taken as "
                f"categories; write C({written}) if that is meant."
            )
            return notes + doubtful_labels(name, [v for v in levels if not _is_placeholder(v)])
        if (
            labels.declared
            and len(levels) > MAX_NUMERIC_LEVELS
            and len(number_like(some_levels)) > MAX_NUMERIC_LEVELS
        ):
            notes.append(
                f"{name!r} is a categorical of {len(levels):,} numbers, and each was taken as "
                "a category of its own. To balance it as a number, convert it with "
                f"pd.to_numeric({written}.astype('object')), after recoding any labels; if it "
                f"is meant, write C({written})."
            )
    to_check = [level for level in levels if not (labels.wrapped and _is_placeholder(level))]
    return notes + doubtful_labels(name, to_check)


def _mostly_dates(levels: Sequence[Any]) -> bool:
    dates = sum(bool(_DATE.fullmatch(str(level))) for level in levels)
    return 2 * dates > len(levels)


def _is_placeholder(level: Any) -> bool:
    return isinstance(level, str) and level.lower() in PLACEHOLDERS


def doubtful_labels(name: str, levels: Sequence[Any]) -> list[str]:
    """Return notes on labels that may stand for a missing value, or for each other."""
    notes = []
    texts = [level for level in levels if isinstance(level, str)]
    if blanks := list(filter(_is_placeholder, texts)):
        notes.append(
            f"{name!r} has the label {listing(blanks)}, which was taken as a category. If "
            "it marks missing values, read the file with pd.read_csv(..., na_values=...)."
        )
    if twins := near_twins(texts):
        difference, remedy = twins
        notes.append(
            f"Labels of {name!r} {difference}. They were kept apart. If they mean the same, "
            f"use {remedy}."
        )
    if pair := _rounding_twins(levels):
        notes.append(
            f"{name!r} has the values {pair[0]!r} and {pair[1]!r}, which differ only by "
            "rounding error. They were kept apart. If they mean the same, round the column, "
            "as with .round(6)."
        )
    return notes


def _rounding_twins(levels: Sequence[Any]) -> tuple[float, float] | None:
    """Return two numbers that arithmetic has set apart, as 0.3 and 0.1 * 3."""
    # Whole numbers are held as integers, and long identifiers must not count as close.
    if not any(isinstance(level, float) for level in levels):
        return None
    values = np.sort([float(level) for level in levels if isinstance(level, int | float)])
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return None
    whole = values == values.round()
    # Near 0, as in a difference, the error is of the size of the other values' own.
    sizes = np.maximum(np.abs(values[1:]), np.median(np.abs(values)))
    close = np.diff(values) <= TWIN_RTOL * sizes
    for j in np.flatnonzero(close & ~(whole[:-1] & whole[1:])):
        return float(values[j]), float(values[j + 1])
    return None


def doubtful_identifiers(name: str, levels: Sequence[Any]) -> list[str]:
    """Do as `doubtful_labels` does for units or clusters, whose labels a report leaves out."""
    anonymous = f"Some labels of {name!r} look mistyped, or stand for a missing value."
    return [Note(doubt, anonymous=anonymous) for doubt in doubtful_labels(name, levels)]


def yes_or_no(labels: Labels) -> tuple[Array, str] | None:
    """Return a yes/no column as 1 and 0, with the label coded 1. Otherwise return None."""
    words = [str(level).lower() for level in labels.levels]
    used = {word for word, count in zip(words, labels.counts(), strict=True) if count}
    for no, yes in [*YES_NO, ("f", "t")]:
        if used <= {no, yes}:
            lookup = np.array([*(word == yes for word in words), np.nan], dtype=float)
            positive = labels.levels[words.index(yes)] if yes in words else yes
            return lookup[labels.codes], str(positive)
    return None
