"""The caution on a published hazard ratio."""

from __future__ import annotations

import math

from mbpandas.fitting.cautions.record import Caution, caution

# A log ratio should lie midway between its limits, to within this share of their width.
ASYMMETRY = 0.15


def asymmetric_limits(lower: float, log_ratio: float, upper: float) -> Caution | None:
    """Point out published limits, given as logarithms, that seem to be miscopied."""
    if abs((lower + upper) / 2 - log_ratio) <= ASYMMETRY * (upper - lower):
        return None
    return caution(
        "published_limits",
        "The published limits are far from symmetric about their ratio on the log scale: they "
        f"are centred on {math.exp((lower + upper) / 2):.3g}.",
        "Check the three figures against their source.",
    )
