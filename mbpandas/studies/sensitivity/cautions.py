"""The caution on a sensitivity analysis under poor overlap."""

from __future__ import annotations

from mbpandas.fitting.cautions.inheritance import inherited_cautions
from mbpandas.fitting.cautions.record import Caution, caution
from mbpandas.studies.sensitivity.fit import SensitivityAnalysis

# The bound is called optimistic if the weights' second moment may be this many times larger.
OPTIMISTIC = 1.5


def optimistic_bounds(analysis: SensitivityAnalysis) -> Caution | None:
    """Point out bounds that rest on weights less extreme than the target would need."""
    if analysis.optimism <= OPTIMISTIC and analysis.fit.balanced:
        return None
    if analysis.fit.options.settings.overlap:
        remedy = "Try fewer terms, or drop the rows that have no counterpart."
    else:
        remedy = "Choose a population where the arms overlap, such as the ATO's."
    return caution(
        "optimistic_bounds",
        "Overlap is poor, so these bounds are optimistic: some rows of the target population "
        "have no similar rows in one of the arms.",
        remedy,
    )


def sensitivity_cautions(analysis: SensitivityAnalysis) -> list[Caution]:
    """Return the cautions of a sensitivity analysis."""
    return inherited_cautions(analysis.fit, optimistic_bounds(analysis))
