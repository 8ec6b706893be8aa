"""The caution on a Monte Carlo study in which fits failed."""

from __future__ import annotations

from mbpandas.fitting.cautions.record import Caution, caution


def failed_runs(errors: list[str], fits: int) -> Caution | None:
    """Point out fits that failed, given their messages."""
    if not errors:
        return None
    return caution(
        "failed_runs",
        f"{len(errors):,} of {fits:,} fits failed, and the figures leave them out.",
        "The column 'error' of runs has the reason for each failure.",
    )
