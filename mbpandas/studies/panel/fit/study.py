"""A panel with its weights: one stratified fit, and the cells that it estimates."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd

from mbpandas.design.times.periods import Periods
from mbpandas.errors import BalancingError, check_choice, check_flag, listing
from mbpandas.fitting.fit import ArmSize, Fit, fit_design
from mbpandas.formats.table import Field, Layout, Table, laid_out, layout_of
from mbpandas.report.balance import fit_table
from mbpandas.studies.panel.data.comparisons import (
    AdoptionCohort,
    Comparison,
    ComparisonRules,
    cohorts_of,
    find_comparisons,
)
from mbpandas.studies.panel.data.long_frame import Panel
from mbpandas.studies.panel.data.stacked import stacked_design, unit_clusters
from mbpandas.studies.panel.estimator.cells import ComparisonCells, GroupTimeEffects
from mbpandas.utils.memo import Memo, cached_property
from mbpandas.utils.number_format import as_text, whole_numbers
from mbpandas.utils.sample import Array, Sample

METHODS = ("mb", "ebal", "ipw", "cbps", "kernel", "unadjusted")


@dataclass(frozen=True, eq=False)
class PanelFit(Fit):
    """A fit whose rows are the units of all comparisons, stacked."""

    frame_rows: int = 0
    # Each cohort's label maps to its comparisons, in the order of their first treated periods.
    strata_by_cohort: dict[Any, list[int]] = field(default_factory=dict)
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

    @property
    def dropped_rows(self) -> int:
        """The rows that are incomplete, or in no comparison."""
        return len(self.design.index) - self.frame_rows

    @cached_property
    def sizes(self) -> list[ArmSize]:
        """A unit that serves in several comparisons counts once, with all its weight."""
        units = self.design.rows
        sizes = []
        for rows in self.design.sample.arms:
            unit_weights = np.bincount(units[rows], self.weighting.weights[rows])
            sizes.append(ArmSize.of(unit_weights[unit_weights > 0]))
        return sizes

    def least_balanced(self, cohort: Any) -> int:
        """Return a cohort's least balanced comparison. Near ties go to the earliest."""

        def largest_gap(stratum: int) -> float:
            return round(self.weighting.strata[stratum].weighting.imbalance.widest, 3)

        return max(self.strata_by_cohort[cohort], key=largest_gap)


@dataclass(frozen=True, eq=False)
class PanelStudy:
    """A difference-in-differences analysis."""

    fit: PanelFit
    rules: ComparisonRules
    units: pd.Index
    periods: Periods
    comparisons: list[Comparison]
    cells: GroupTimeEffects
    memo: Memo = field(default_factory=Memo, init=False, repr=False)

    @cached_property
    def cohorts(self) -> list[AdoptionCohort]:
        return cohorts_of(self.comparisons)

    @property
    def cohort_labels(self) -> pd.Index:
        return pd.Index([cohort.label for cohort in self.cohorts], name="cohort")

    @cached_property
    def cell_cohort(self) -> Array:
        """Each cell's position in `cohorts`."""
        return self.cells.per_cell([block.cohort for block in self.cells.blocks])

    @cached_property
    def cell_period(self) -> Array:
        """Each cell's position in `periods`."""
        return np.concatenate([comparison.periods for comparison in self.comparisons])

    @property
    def cell_base_period(self) -> Array:
        """The position in `periods` of each cell's base period."""
        return np.array([cohort.base_period for cohort in self.cohorts])[self.cell_cohort]

    @property
    def event_time(self) -> Array:
        """Each cell's time since its cohort was first treated."""
        adoption_times = np.array([cohort.scaled_time for cohort in self.cohorts])
        times = self.periods.times[self.cell_period]
        return whole_numbers(self.periods.elapsed(adoption_times[self.cell_cohort], times))

    @property
    def is_treated(self) -> Array:
        """A mask of the cells in or after their cohort's first treated period."""
        return np.concatenate([block.is_treated for block in self.cells.blocks])

    @property
    def is_placebo(self) -> Array:
        """A mask of the cells before the base period, which test parallel trends.

        The periods that were balanced have no cells.
        """
        return np.concatenate([block.is_placebo for block in self.cells.blocks])

    @property
    def unit_count(self) -> int:
        return int(np.count_nonzero(np.bincount(self.fit.design.rows)))

    @property
    def independent_unit(self) -> str:
        """What messages call the things that are taken to be independent."""
        return "unit" if self.cells.units.cluster is None else "cluster"

    def weights(self) -> pd.DataFrame:
        """Return each unit's weight in each cohort's first treated period."""
        weights = np.zeros((len(self.units), len(self.cohorts)))
        for column, cohort in zip(weights.T, self.cohorts, strict=True):
            first = self.fit.strata_by_cohort[cohort.label][0]
            units = self.comparisons[first].units
            column[units] = self.fit.weighting.strata[first].weighting.weights
        return pd.DataFrame(weights, self.units.copy(), self.cohort_labels)

    def treated_change(self) -> Array:
        """Return each stacked row's change in the outcome, summed over the treated periods.

        The ATT of this outcome is a multiple of the overall effect.
        """
        outcome = np.empty(len(self.fit.weighting.weights))
        is_treated = self.is_treated
        for block, stratum in self.cells.blocks_with_strata:
            outcome[stratum.rows] = is_treated[block.cells] @ block.changes
        return outcome


def fit_study(
    panel: Panel, rules: ComparisonRules, *, augment: Any, method: Any, **options: Any
) -> PanelStudy:
    """Find the comparisons, and balance each."""
    augment = check_flag("augment", augment)
    method = check_choice("method", method, METHODS)
    comparisons, notes = find_comparisons(panel, rules)
    cohorts = cohorts_of(comparisons)
    has_columns = panel.covariates is not None or any(cohort.lags for cohort in cohorts)
    if augment and not has_columns:
        raise BalancingError("augment=True needs covariates or lags to model the outcome with.")
    if not has_columns:
        method = "unadjusted"
    design = stacked_design(panel, comparisons, rules, notes)
    stacked_fit = fit_design(design, estimand="ATT", method=method, **options)
    fit = PanelFit(
        stacked_fit.design,
        replace(stacked_fit.options, augment=augment),
        stacked_fit.weighting,
        frame_rows=_count_used_rows(panel, comparisons),
        strata_by_cohort={cohort.label: _strata_of(cohort, comparisons) for cohort in cohorts},
        has_columns=has_columns,
    )
    cells = GroupTimeEffects(
        fit.weighting,
        _cell_blocks(panel, comparisons, cohorts),
        _unit_sample(panel, design.rows),
        augment,
        fit.options.cov_type,
    )
    return PanelStudy(fit, rules, panel.grid.units, panel.grid.periods, comparisons, cells)


def _cell_blocks(
    panel: Panel, comparisons: list[Comparison], cohorts: list[AdoptionCohort]
) -> list[ComparisonCells]:
    """Number the cells, and find each unit's change in the outcome since the base period."""
    blocks = []
    first_cell = 0
    for comparison in comparisons:
        units = comparison.units
        changes = np.array(
            [panel.outcome[:, period].take(units) for period in comparison.periods]
        )
        changes -= panel.outcome[:, comparison.cohort.base_period].take(units)
        cells = slice(first_cell, first_cell + len(changes))
        cohort = comparison.cohort
        periods = np.asarray(comparison.periods)
        blocks.append(
            ComparisonCells(
                cohorts.index(cohort),
                cells,
                units,
                changes,
                periods,
                is_treated=periods >= cohort.start,
                is_placebo=periods < cohort.base_period,
            )
        )
        first_cell = cells.stop
    return blocks


def _count_used_rows(panel: Panel, comparisons: list[Comparison]) -> int:
    """Count the frame's rows whose outcome enters some comparison."""
    used = np.zeros(panel.outcome.shape, bool, order="F")
    for comparison in comparisons:
        units = comparison.units
        baseline = range(comparison.cohort.first_lag, comparison.cohort.base_period + 1)
        for period in [*comparison.periods, *baseline]:
            used[:, period][units] = True
    return int(used.sum())


def _unit_sample(panel: Panel, used_units: Array) -> Sample:
    """Return a sample with a row for each unit, and only their weights and clusters."""
    unit_count = len(panel.sample_weight)
    return Sample(
        np.empty((unit_count, 0)),
        (slice(0, unit_count),),
        ("the units",),
        np.nan_to_num(panel.sample_weight),
        cluster=None if panel.cluster is None else unit_clusters(panel, used_units),
    )


def _strata_of(cohort: AdoptionCohort, comparisons: list[Comparison]) -> list[int]:
    """Return the positions of a cohort's comparisons, by their first treated periods."""

    def first_treated_period(stratum: int) -> float:
        periods = comparisons[stratum].periods
        return min((period for period in periods if period >= cohort.start), default=np.inf)

    strata = [j for j, comparison in enumerate(comparisons) if comparison.cohort is cohort]
    return sorted(strata, key=first_treated_period)


def cohort_balance(fit: PanelFit, cohort: Any, sd: Any) -> Table:
    """Tabulate every cohort's balance in short, or one cohort's in full."""
    if not fit.has_columns:
        raise BalancingError("There are no covariates or lags, so nothing was balanced.")
    stratum_fits = list(fit.strata.values())

    def full_table(label: Any) -> Table:
        return fit_table(stratum_fits[fit.least_balanced(label)], sd, None)

    if cohort is not None:
        return full_table(_find_cohort(fit, cohort))
    tables = {label: pd.DataFrame(full_table(label)) for label in fit.strata_by_cohort}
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
        "Means are taken in each cohort's base period. 'Before' and 'After' are the comparison "
        "units' means before and after weighting. Where those units change with the period, "
        "the least balanced set is shown. balance_table(cohort) gives one cohort in full."
    )
    layout = Layout("Covariate balance", (("", fields),), (note,), unlisted=frozenset(frame))
    return laid_out(frame, layout)


def _find_cohort(fit: PanelFit, cohort: Any) -> Any:
    """Return the label that the user means, who may have written it as text."""
    for label in fit.strata_by_cohort:
        if label == cohort or str(cohort) in (str(label), as_text(label)):
            return label
    labels = listing(map(as_text, fit.strata_by_cohort), most=12, quote=False)
    raise BalancingError(f"cohort={cohort!r} is not one of the cohorts: {labels}.")
