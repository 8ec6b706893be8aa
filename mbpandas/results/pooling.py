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
    imputations = list(results) if isinstance(results, Iterable) else [results]
    for result in imputations:
        if not isinstance(result, tuple(POOLED)) or isinstance(result, PooledResults):
            raise BalancingError(
                "pool() takes the estimates or the survival analysis of each imputed frame, "
                f"not a {type(result).__name__}."
            )
    if len(imputations) < 2:
        raise BalancingError(f"pool() needs at least two imputations, not {len(imputations)}.")
    for results_class, combine in POOLED.items():
        if all(isinstance(result, results_class) for result in imputations):
            step = Step("pool", "mbpandas.pool")
            return extended(combine(imputations), steps_of(imputations[0]), step)
    class_names = dict.fromkeys(type(result).__name__ for result in imputations)
    raise BalancingError(
        f"pool() takes results of one kind, not a mix of {listing(class_names, quote=False)}."
    )


# What pools each class of results. The first match counts, so subclasses come first.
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
