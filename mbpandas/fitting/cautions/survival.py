"""Cautions on a survival analysis."""

from __future__ import annotations

from mbpandas.errors import BalancingError
from mbpandas.fitting.cautions.record import Caution
from mbpandas.fitting.survival import SurvivalAnalysis


def no_hazard_ratio(survival: SurvivalAnalysis) -> Caution | None:
    """Point out a Cox model of the arms that has no finite estimate."""
    try:
        _ = survival.fit.parameters.contrasts and survival.plain_cox.estimates
    except BalancingError as error:
        return Caution("no_hazard_ratio", str(error), "at() and rmst() still compare the arms.")
    return None
