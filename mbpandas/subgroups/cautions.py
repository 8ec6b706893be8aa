"""The caution on subgroups that the overall weights leave out of balance."""

from __future__ import annotations

from statistics import NormalDist

from mbpandas.errors import quoted
from mbpandas.fitting.cautions.record import Caution, caution
from mbpandas.search.formula_check import LARGE
from mbpandas.subgroups.fit import SubgroupBalance
from mbpandas.weighting.methods.catalogue import METHODS

# The chance that gaps which arose at random bring a caution, in all subgroups together.
FALSE_ALARMS = 0.02


def subgroup_imbalance(balance: SubgroupBalance) -> Caution | None:
    """Point out subgroups whose arms differ in covariates that the model leaves out."""
    if not METHODS[balance.fit.options.settings.method].adjusts:
        return None
    critical_z = -NormalDist().inv_cdf(FALSE_ALARMS / 2 / len(balance.gaps))
    cases = [
        f"where {title}, {quoted(gap.column)} differs by {gap.smd:.2f} standard deviations, "
        f"and the estimated bias is {gap.bias:.1f} standard errors"
        for title, gap in balance.gaps.items()
        if gap.bias > LARGE and gap.z > critical_z
    ]
    if not cases:
        return None
    external = balance.fit.design.sample.external
    means_only = external is not None and external.means_only
    takes_by = not (balance.fit.options.settings.overlap or means_only)
    if takes_by:
        remedy = f"Fit the weights with by={balance.by!r}."
    else:
        remedy = "Fit each subgroup's rows on their own."
    return caution(
        "subgroup_imbalance",
        f"The arms are not balanced within the subgroups: {'; '.join(cases[:3])}. That can "
        "make the effects seem to differ.",
        remedy,
    )
