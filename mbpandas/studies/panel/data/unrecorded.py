"""Covariates that were not recorded in a cohort's base period, as in a first-wave survey."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from mbpandas.errors import listing
from mbpandas.studies.panel.data.long_frame import Panel
from mbpandas.utils.number_format import as_text
from mbpandas.utils.sample import Array


def unrecorded_in(
    panel: Panel, period: int, observed: Array, groups: tuple[Array, ...]
) -> Iterator[str]:
    """Yield the covariates that all observed units of some group lack in a period."""
    for name, recorded in panel.recorded.items():
        present = [group & observed[:, period] for group in groups]
        if any(units.any() and not recorded[units, period].any() for units in present):
            yield name


def unrecorded_notes(panel: Panel, cases: dict[str, dict[Any, int]]) -> list[str]:
    """Name each such covariate. ``cases`` has its cohorts' labels, with their base periods."""
    unit, time = panel.roles["unit"], panel.roles["time"]
    notes = []
    for name, base_periods in cases.items():
        cohorts = listing(map(as_text, base_periods), quote=False)
        noun = "cohort" if len(base_periods) == 1 else "cohorts"
        labels = panel.grid.periods.labels[sorted(set(base_periods.values()))]
        finding = (
            f"Covariates count as they stood in a cohort's base period, but {name!r} was not "
            f"recorded then for the {noun} of {cohorts}, or for the comparison units "
            f"({time} = {listing(map(as_text, labels), quote=False)})."
        )
        by_unit = f"df[{name!r}] = df.groupby({unit!r})[{name!r}]"
        # Carrying forward needs an earlier value for the units that have any.
        recorded = panel.recorded[name]
        has_earlier = recorded[:, : min(base_periods.values()) + 1].any(axis=1)
        if has_earlier.sum() > 0.9 * recorded.any(axis=1).sum():
            remedy = f"Carry it forward with df = df.sort_values({time!r}); {by_unit}.ffill()"
        else:
            remedy = (
                "Leave it out or, if treatment cannot change it, fill it in with "
                f"{by_unit}.transform('first')"
            )
        notes.append(f"{finding} {remedy}.")
    return notes
