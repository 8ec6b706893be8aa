"""`pool`, which knows the pooled class of every kind of result."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

from mbpandas.base.estimates import NamedEstimates
from mbpandas.errors import BalancingError, listing
from mbpandas.imputation.results import PooledResults
from mbpandas.studies.dose.results import DoseResults, PooledDoseResults
from mbpandas.studies.panel.results import (
    PanelEffects,
    PanelResults,
    PooledPanelEffects,
    PooledPanelResults,
)
from mbpandas.studies.survival.results.cox import CoxResults, LogRankResults
from mbpandas.studies.survival.results.curves import SurvivalResults
from mbpandas.studies.survival.results.pooled import (
    PooledCoxResults,
    PooledLogRankResults,
    PooledSurvivalResults,
)
from mbpandas.subgroups.results import SubgroupResults, pooled_subgroups
from mbpandas.utils.steps import Step, extended, steps_of


def pool(results: Iterable[Any]) -> Any:
    """Pool one analysis of several imputed frames, by Rubin's rules.

    Parameters
    ----------
    results : iterable
        Results of the same kind, one for each imputation: fits, their bootstraps, or what
        ``regress``, ``effects``, ``survival`` or one of its methods returned.

    Returns
    -------
    PooledResults, PooledSurvivalResults or SubgroupResults
        The last two for survival analyses and for effects by subgroup.

    Examples
    --------
    >>> from mbpandas import datasets, pool
    >>> imputed = [datasets.load_lalonde().replace({"re74": {0: x}}) for x in (100, 500, 900)]
    >>> fits = [df.mbal.fit("treat ~ re74", outcome="re78", estimand="ATT") for df in imputed]
    >>> round(float(pool(fits).effect))
    807
    """
    each = list(results) if isinstance(results, Iterable) else [results]
    for own in each:
        single = isinstance(own, tuple(POOLED))
        if not single or isinstance(own, PooledResults):
            raise BalancingError(
                "pool() takes the estimates or the survival analysis of each imputed frame, "
                f"not a {type(own).__name__}."
            )
    if len(each) < 2:
        raise BalancingError(f"pool() needs at least two imputations, not {len(each)}.")
    for kind, pooled in POOLED.items():
        if all(isinstance(own, kind) for own in each):
            step = Step("pool", "mbpandas.pool")
            return extended(pooled(each), steps_of(each[0]), step)
    kinds = listing(dict.fromkeys(type(own).__name__ for own in each), quote=False)
    raise BalancingError(f"pool() takes results of one kind, not a mix of {kinds}.")


POOLED: dict[type, Any] = {
    SurvivalResults: PooledSurvivalResults,
    SubgroupResults: partial(pooled_subgroups, pool=pool),
    CoxResults: PooledCoxResults,
    LogRankResults: PooledLogRankResults,
    PanelEffects: PooledPanelEffects,
    PanelResults: PooledPanelResults,
    DoseResults: PooledDoseResults,
    NamedEstimates: PooledResults,
}
