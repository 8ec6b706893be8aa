"""Cautions on subgroups that have no estimate, or that the weights leave out of balance."""

from __future__ import annotations

from statistics import NormalDist

from mbpandas.errors import BalancingError, listing, quoted
from mbpandas.fitting.cautions.record import Caution, caution
from mbpandas.search.formula_check import LARGE
from mbpandas.subgroups.fit import SubgroupBalance
from mbpandas.weighting.methods.catalogue import METHODS

# The chance that gaps which arose at random bring a caution, in all subgroups together.
FALSE_ALARMS = 0.02
# A message describes this many subgroups.
MOST_CASES = 3


def not_estimable(reasons: list[str]) -> Caution | None:
    """Point out the subgroups that have no effect, for reasons that begin with "where"."""
    if not reasons:
        return None
    return caution(
        "not_estimable",
        f"Some subgroup effects are not estimable: {_first_few(reasons)}. The differences "
        "and their test cover only the effects that are estimable.",
        "To include those rows, merge their subgroup with another.",
    )


def refuse_all(reasons: list[str]) -> BalancingError:
    """Return the error for subgroups of which none has an effect."""
    return BalancingError(
        f"No subgroup has an estimable effect: {_first_few(reasons)}. Merge subgroups, "
        "or leave out by=."
    )


def _first_few(reasons: list[str]) -> str:
    rest = f"; and {len(reasons) - MOST_CASES} more" if len(reasons) > MOST_CASES else ""
    return "; ".join(reasons[:MOST_CASES]) + rest


# A smaller gap, in SDs, looks like a bias only if the outcome is itself a balanced column.
LEAST_GAP = 0.005


def subgroup_imbalance(balance: SubgroupBalance) -> Caution | None:
    """Point out subgroups whose arms differ in covariates that the model leaves out."""
    if not METHODS[balance.fit.options.settings.method].adjusts:
        return None
    critical_z = -NormalDist().inv_cdf(FALSE_ALARMS / 2 / len(balance.gaps))
    cases = [
        f"where {title}, {quoted(gap.column)} differs by {gap.smd:.2f} standard deviations, "
        f"and the estimated bias is {gap.bias:.1f} standard errors"
        for title, gap in balance.gaps.items()
        if gap.bias > LARGE and gap.z > critical_z and gap.smd > LEAST_GAP
    ]
    if not cases:
        return None
    return caution(
        "subgroup_imbalance",
        f"The arms are not balanced within the subgroups: {_first_few(cases)}. That can "
        "make the effects seem to differ.",
        _remedy(balance),
    )


def _remedy(balance: SubgroupBalance) -> str:
    design = balance.fit.design
    external = design.sample.external
    if balance.fit.options.settings.overlap or (external and external.means_only):
        return "Fit each subgroup's rows on their own."
    remedy = f"Fit the weights with {balance.grouping.argument}."
    if design.strata:
        columns = listing(balance.grouping.columns)
        remedy = f"Fit the weights with a list as by=, and add {columns} to it."
    if external and design.attrition is None:
        remedy += " A DataFrame given as the target needs the same columns."
    return remedy
