"""A panel with its weights: one stratified fit, and the cells that it estimates."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd

from mbpandas.errors import BalancingError, check_choice, check_flag, listing
from mbpandas.fitting.fit import ArmSize, Fit, fit_design
from mbpandas.formats.table import Field, Layout, Table, laid_out, layout_of
from mbpandas.report.balance import fit_table
from mbpandas.studies.panel.data.comparisons import (
    AdoptionCohort,
    Comparison,
    Rules,
    find_comparisons,
)
from mbpandas.studies.panel.data.long_frame import Panel
from mbpandas.studies.panel.data.periods import Periods
from mbpandas.studies.panel.data.stacked import stacked_design, unit_clusters
from mbpandas.studies.panel.estimator import ComparisonCells, GroupTimeEffects
from mbpandas.utils.memo import Memo, cached_property
from mbpandas.utils.number_format import as_text, whole_numbers
from mbpandas.utils.sample import Array, Sample

METHODS = ("mb", "ebal", "ipw", "cbps", "kernel", "unadjusted")


@dataclass(frozen=True, eq=False)
class PanelFit(Fit):
    """A fit whose rows are the units of all comparisons, stacked."""

    frame_rows: int = 0
    # Under each cohort's label, its comparisons in the order of their first treated periods.
    cohorts: dict[Any, list[int]] = field(default_factory=dict)
    has_columns: bool = True  # there are covariates or lags to balance

    is_plain: ClassVar[bool] = False
    has_overall_arms: ClassVar[bool] = False

    def study_balance(self, sd: str) -> Table:
        return cohort_balance(self, None, sd)

    def anonymous_balance(self, table: pd.DataFrame) -> Table:
        """Leave out the means, which in a cohort of one unit are a row of the data."""
        note = "Where a cohort's comparison units change, the least balanced set is shown."
        layout = replace(layout_of(cast(Table, table)), notes=(note,))
        return laid_out(pd.DataFrame(table[["smd_before", "smd_after"]]), layout)

    @property
    def nobs(self) -> int:
        return self.frame_rows

    @cached_property
    def sizes(self) -> list[ArmSize]:
        """A unit that serves in several comparisons counts once, with all its weight."""
        units, weights = self.design.rows, self.weighting.weights
        totals = (np.bincount(units[rows], weights[rows]) for rows in self.design.sample.arms)
        return [ArmSize.of(own[own > 0]) for own in totals]

    def least_balanced(self, cohort: Any) -> int:
        """Return the comparison of a cohort that is least balanced, or else its first."""
        strata = self.weighting.strata
        return max(
            self.cohorts[cohort], key=lambda j: round(strata[j].weighting.imbalance.widest, 3)
        )


@dataclass(frozen=True, eq=False)
class PanelStudy:
    """A difference-in-differences analysis."""

    fit: PanelFit
    rules: Rules
    units: pd.Index
    periods: Periods
    comparisons: list[Comparison]
    cells: GroupTimeEffects
    memo: Memo = field(default_factory=Memo, init=False, repr=False)

    @cached_property
    def cohorts(self) -> list[AdoptionCohort]:
        return list(dict.fromkeys(own.cohort for own in self.comparisons))

    @cached_property
    def cohort(self) -> Array:
        """Each cell's position in `cohorts`."""
        return self.cells.per_cell([block.cohort for block in self.cells.blocks])

    @cached_property
    def period(self) -> Array:
        return np.concatenate([own.periods for own in self.comparisons])

    def _of_cohort(self, name: str) -> Array:
        return np.array([getattr(own, name) for own in self.cohorts])[self.cohort]

    @property
    def event_time(self) -> Array:
        return whole_numbers(
            np.round(self.periods.clock[self.period] - self._of_cohort("clock"), 6)
        )

    @property
    def after(self) -> Array:
        """Marks the cells that are treated."""
        return self.period >= self._of_cohort("start")

    @property
    def before(self) -> Array:
        """Marks those that test parallel trends: before the base period, and not balanced."""
        return self.period < self._of_cohort("base_period")

    @property
    def unit_count(self) -> int:
        return int(np.count_nonzero(np.bincount(self.fit.design.rows)))

    def weights(self) -> pd.DataFrame:
        """Return each unit's weight in each cohort's first treated period."""
        weights = np.zeros((len(self.units), len(self.cohorts)))
        for column, cohort in zip(weights.T, self.cohorts, strict=True):
            j = self.fit.cohorts[cohort.label][0]
            column[self.comparisons[j].units] = self.fit.weighting.strata[j].weighting.weights
        labels = pd.Index([cohort.label for cohort in self.cohorts], name="cohort")
        return pd.DataFrame(weights, self.units.copy(), labels)

    def treated_change(self) -> Array:
        """Return an outcome on the stacked rows whose ATT is a multiple of the overall one."""
        outcome = np.empty(len(self.fit.weighting.weights))
        for block, part in self.cells.parts:
            outcome[part.rows] = self.after[block.cells] @ block.changes
        return outcome


def fit_study(
    panel: Panel, rules: Rules, *, augment: Any, method: Any, **options: Any
) -> PanelStudy:
    """Find the comparisons, and balance each."""
    augment, method = check_flag("augment", augment), check_choice("method", method, METHODS)
    comparisons, notes = find_comparisons(panel, rules)
    has_columns = panel.covariates is not None or any(own.cohort.lags for own in comparisons)
    if augment and not has_columns:
        raise BalancingError("augment=True needs covariates or lags to model the outcome with.")
    design = stacked_design(panel, comparisons, notes)
    plain = fit_design(
        design, estimand="ATT", method=method if has_columns else "unadjusted", **options
    )
    cohorts, used = (
        list(dict.fromkeys(own.cohort for own in comparisons)),
        np.zeros(panel.outcome.shape, bool, order="F"),
    )
    ends, blocks = [0, *accumulate(len(own.periods) for own in comparisons)], []
    for j, own in enumerate(comparisons):
        units, base = own.units, own.cohort.base_period
        changes = np.array([panel.outcome[:, period].take(units) for period in own.periods])
        changes -= panel.outcome[:, base].take(units)
        blocks.append(
            ComparisonCells(cohorts.index(own.cohort), slice(*ends[j : j + 2]), units, changes)
        )
        for period in *own.periods, *range(base - own.cohort.lags, base + 1):
            used[:, period][units] = True
    clusters = None if panel.cluster is None else unit_clusters(panel, design.rows)
    size = len(panel.sample_weight)
    units_sample = Sample(
        np.empty((size, 0)),
        (slice(0, size),),
        ("the units",),
        np.nan_to_num(panel.sample_weight),
        cluster=clusters,
    )
    fit = PanelFit(
        plain.design,
        replace(plain.options, augment=augment),
        plain.weighting,
        frame_rows=int(used.sum()),
        cohorts={own.label: _strata_of(own, comparisons) for own in cohorts},
        has_columns=has_columns,
    )
    cells = GroupTimeEffects(fit.weighting, blocks, units_sample, augment, fit.options.cov_type)
    return PanelStudy(fit, rules, panel.cells.units, panel.cells.periods, comparisons, cells)


def _strata_of(cohort: AdoptionCohort, comparisons: list[Comparison]) -> list[int]:
    def first_treated(j: int) -> float:
        return min((t for t in comparisons[j].periods if t >= cohort.start), default=np.inf)

    own = (j for j, each in enumerate(comparisons) if each.cohort is cohort)
    return sorted(own, key=first_treated)


def cohort_balance(fit: PanelFit, label: Any, sd: Any) -> Table:
    """Tabulate every cohort's balance in short, or one cohort's in full."""
    if not fit.has_columns:
        raise BalancingError("There are no covariates or lags, so nothing was balanced.")
    fits = list(fit.strata.values())
    if label is not None:
        for own in fit.cohorts:
            if own == label or str(label) in (str(own), as_text(own)):
                return fit_table(fits[fit.least_balanced(own)], sd, None)
        known = listing(map(as_text, fit.cohorts), 12, False)
        raise BalancingError(f"cohort={label!r} is none of the cohorts: {known}.")
    tables = {
        own: pd.DataFrame(fit_table(fits[fit.least_balanced(own)], sd, None))
        for own in fit.cohorts
    }
    frame = pd.concat(tables, names=["cohort", "column"])
    frame = frame[frame["sd"] > 0]
    fields = (
        Field("mean1_before", "Cohort", "scaled", "sd"),
        Field("mean0_before", "Before", "scaled", "sd"),
        Field("mean0_after", "After", "scaled", "sd"),
        Field("smd_before", "SMD before"),
        Field("smd_after", "SMD after"),
    )
    note = (
        "Means in each cohort's base period: its own, and its comparison units' before and "
        "after weighting. Where those units change with the period, the least balanced set is "
        "shown. balance_table(cohort) gives one cohort in full."
    )
    layout = Layout("Covariate balance", (("", fields),), (note,), unlisted=frozenset(frame))
    return laid_out(frame, layout)
