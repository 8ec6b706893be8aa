"""A panel's comparisons as one design, in which each is a stratum and each unit a cluster.

So the weights, the verdict on balance and the bootstrap are those of any stratified fit.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np

from mbpandas.design.design import Design, Wording
from mbpandas.design.treatment import Arms
from mbpandas.errors import listing
from mbpandas.limits import check_size
from mbpandas.studies.panel.data.comparisons import Comparison, ComparisonRules, cohorts_of
from mbpandas.studies.panel.data.long_frame import Panel
from mbpandas.utils.number_format import as_text
from mbpandas.utils.sample import Array, Sample, arm_slices, take_rows

ARMS = Arms(("comparison", "cohort"), 1, 0)
WORDING = Wording(
    arms=("comparison units", "cohort units"),
    terms="covariates or lags",
    aim="each cohort's comparison units to that cohort",
    arm_of_stratum="some cohort or its comparison",
    unused_rows="Incomplete, or in no comparison",
)


def stacked_design(
    panel: Panel, comparisons: list[Comparison], rules: ComparisonRules, notes: list[str]
) -> Design:
    """Return the design. Without covariates or lags, its basis is one column of zeros."""
    controls = [comparison.controls for comparison in comparisons]
    treated = [comparison.treated for comparison in comparisons]
    units = np.concatenate(controls + treated)
    sizes = [len(group) for group in controls + treated]
    stratum = np.repeat(np.tile(np.arange(len(comparisons)), 2), sizes)
    base_periods = np.array([comparison.cohort.base_period for comparison in comparisons])
    base_period = base_periods[stratum]
    lags = np.array([comparison.cohort.lags for comparison in comparisons])

    covariates = panel.covariates
    names = list(covariates.names) if covariates else []
    covariate_count = len(names)
    names += [f"{panel.roles['outcome']}[-{lag}] - base" for lag in range(1, lags.max() + 1)]
    check_size("The basis of all comparisons", len(names), len(units))
    basis = np.zeros((len(units), max(len(names), 1)), order="F")
    origin = np.zeros(basis.shape[1])
    covariate_rows = units
    if covariates and panel.covariate_rows is not None:
        covariate_rows = panel.covariate_rows[units, base_period]
        basis[:, :covariate_count] = np.asarray(
            take_rows(covariates.sample.basis, covariate_rows)
        )
        origin[:covariate_count] = covariates.origin
    for lag in range(1, lags.max() + 1):
        # A cohort with too few earlier periods gets a column of zeros for this lag.
        earlier = base_period - np.where(lags >= lag, lag, 0)[stratum]
        basis[:, covariate_count + lag - 1] = (
            panel.outcome[units, earlier] - panel.outcome[units, base_period]
        )

    sample_weight = panel.sample_weight[units]
    control_count = sum(sizes[: len(comparisons)])
    stratum_names = _stratum_names(panel, comparisons)
    sample = Sample(
        basis,
        arm_slices([control_count, len(units) - control_count]),
        ("the comparison units", "the treated units"),
        sample_weight / sample_weight.mean(),
        cluster=unit_clusters(panel, units)[units],
        stratum=stratum,
        stratum_names=stratum_names,
    )
    variables = covariates.variables if covariates else ()
    return Design(
        sample,
        tuple(names or ["none"]),
        origin,
        ARMS,
        panel.index,
        rows=units,
        zero_weight=units[:0],
        dropped=0,
        roles=panel.roles,
        strata=stratum_names,
        notes=(*panel.notes, *notes),
        variables=tuple(variable.take(covariate_rows) for variable in variables),
        wording=_wording(panel, comparisons, rules),
    )


def _wording(panel: Panel, comparisons: list[Comparison], rules: ComparisonRules) -> Wording:
    """Return words that advise only what this panel allows."""
    cohorts = cohorts_of(comparisons)
    balanced = {"covariates": panel.covariates, "lags": any(cohort.lags for cohort in cohorts)}
    terms = " or ".join(name for name, is_used in balanced.items() if is_used)
    remedies = [f"fewer {terms}"] if terms else ["trimming the largest sampling weights"]
    # A later cohort can serve only if it is still untreated once an earlier one has begun.
    has_later_cohort = cohorts[-1].start - rules.anticipation > cohorts[0].start
    if rules.control == "never" and has_later_cohort:
        remedies.append("more comparison units with control='not_yet'")
    more_rows = f"Try {', or '.join(remedies)}."
    return replace(WORDING, terms=terms or WORDING.terms, more_rows=more_rows)


def unit_clusters(panel: Panel, used_units: Array) -> Array:
    """Return each unit's cluster, numbered from 0 among the clusters that are in use.

    The units of other clusters get 0, which is harmless because they have no influence.
    """
    codes = np.arange(len(panel.sample_weight)) if panel.cluster is None else panel.cluster
    codes = np.nan_to_num(codes).astype(np.intp)
    in_use = np.bincount(codes[used_units], minlength=codes.max() + 1) > 0
    return np.where(in_use, np.cumsum(in_use) - 1, 0)[codes]


def _stratum_names(panel: Panel, comparisons: list[Comparison]) -> tuple[str, ...]:
    """Name each comparison by its cohort, and by its periods if the cohort has several."""
    comparison_counts = Counter(comparison.cohort for comparison in comparisons)
    names = []
    for comparison in comparisons:
        name = f"the cohort is {as_text(comparison.cohort.label)}"
        if comparison_counts[comparison.cohort] > 1:
            periods = panel.grid.periods.labels[comparison.periods]
            name += f", in {listing(map(as_text, periods), most=2, quote=False)}"
        names.append(name)
    return tuple(names)
