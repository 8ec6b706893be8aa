"""Numbers that are really codes for dates, such as 201912, which 202001 follows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mbpandas.design.times.periods import Periods
from mbpandas.utils.sample import Array

YEARS = (1800, 2199)
AS_DATE = "pd.to_datetime({{0}}.astype(str).str[:{}]{}, format={!r}, errors='coerce')"
AS_COUNT = "{} * ({{0}}.astype(float) // {}) + ({{0}}.astype(float) % {} * {}).round()"


@dataclass(frozen=True)
class Code:
    """A way to write a year and a part of it as one number."""

    meaning: str
    decimals: int  # how many of its digits follow the decimal point
    base: int  # the year is multiplied by this
    highest: int  # the last part of a year
    conversion: str  # code in which {0} stands for the column

    def fits(self, numbers: Array) -> bool:
        digits = numbers * 10**self.decimals
        years, parts = np.divmod(np.rint(digits), self.base)
        is_code = np.abs(digits - np.rint(digits)) < (0.05 if self.decimals else 1e-9)
        is_code &= (years >= YEARS[0]) & (years <= YEARS[1])
        return bool((is_code & (parts >= 1) & (parts <= self.highest)).all())


CODES = (
    Code("quarters", 0, 10, 4, AS_COUNT.format(4, 10, 10, 1)),
    Code("months", 0, 100, 12, AS_DATE.format(6, "", "%Y%m")),
    Code("weeks", 0, 100, 53, AS_DATE.format(6, " + '1'", "%G%V%u")),
    Code("days", 0, 10_000, 1231, AS_DATE.format(8, "", "%Y%m%d")),
    Code("quarters", 1, 10, 4, AS_COUNT.format(4, 1, 1, 10)),
    Code("months", 2, 100, 12, AS_COUNT.format(12, 1, 1, 100)),
)


def code_notes(periods: Periods, others: Sequence[str] = ()) -> list[str]:
    """Tell of periods that look like codes. ``others`` names more columns of such times."""
    if not periods.numeric:
        return []
    numbers = periods.labels.to_numpy(float)
    gaps = np.diff(numbers)
    code = next((code for code in CODES if code.fits(numbers)), None)
    # Evenly spaced codes, such as the months of one year, are as good as any numbers.
    if code is None or gaps.max() < 1.5 * gaps.min():
        return []
    jump = int(gaps.argmax())
    columns = [f"df[{name!r}]" for name in (periods.name, *others)]
    line = "; ".join(f"{column} = {code.conversion.format(column)}" for column in columns)
    return [
        f"{periods.name!r} looks like years and {code.meaning} written as one number, but was "
        f"read as plain numbers, so {periods.labels[jump + 1]} comes {gaps[jump]:g} after "
        f"{periods.labels[jump]}. To count in {code.meaning}, first run: {line}"
    ]
