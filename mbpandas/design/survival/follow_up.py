"""Follow-up times, events, and a Cox model's covariates, on the rows of a fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from mbpandas.design.columns.lookup import first_rows
from mbpandas.design.design import Design
from mbpandas.design.outcome import aligned_numbers
from mbpandas.errors import BalancingError
from mbpandas.sample import Array


def follow_up(design: Design, time: Any, event: Any) -> tuple[Array, Array, dict[str, str]]:
    """Return survival times and event flags on the design's rows, with their names."""
    found = []
    for role, values in ("time", time), ("event", event):
        name = str(getattr(values, "name", None) or role)
        if getattr(getattr(values, "dtype", None), "kind", "") in ("m", "M"):
            raise BalancingError(
                f"{name!r} holds dates or spans. Give numbers, such as (end - start).dt.days."
            )
        found.append(
            aligned_numbers(design, values, role, "Leave those rows out, and fit again.")
        )
    (times, time_name, _), (events, event_name, _) = found
    for fault, bad in (
        (f"The time {time_name!r} is negative", times < 0),
        (
            f"The event {event_name!r} must be 1 for an event and 0 for censoring, but is "
            "neither",
            (events != 0) & (events != 1),
        ),
    ):
        if bad.any():
            raise BalancingError(
                f"{fault} in {first_rows(design.index, np.sort(design.rows[bad]))}."
            )
    if not events.any():
        raise BalancingError(f"There are no events: {event_name!r} is 0 in every row.")
    return times, events, {"time": time_name, "event": event_name}
