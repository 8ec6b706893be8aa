"""The results of a survival analysis."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, overload

import pandas as pd

from mbpandas.base.analysis import EffectResults
from mbpandas.base.estimates import NoParams
from mbpandas.design.formulas.scope import caller_names, formula_names
from mbpandas.errors import allowing_underflow, check_alpha
from mbpandas.fitting.cautions.record import Caution
from mbpandas.fitting.diagnostics import arm_index
from mbpandas.fitting.fit import Fit
from mbpandas.formats.document import Summary
from mbpandas.formats.table import Table
from mbpandas.report.document.methods import Methods
from mbpandas.studies.survival.data.covariates import cox_columns, read_grouping
from mbpandas.studies.survival.fit.analysis import SurvivalAnalysis
from mbpandas.studies.survival.fit.bands import as_risks
from mbpandas.studies.survival.fit.cox import cox_analysis, logrank_analysis
from mbpandas.studies.survival.fit.estimates import CohortAnalysis
from mbpandas.studies.survival.fit.pooled import PooledSurvival
from mbpandas.studies.survival.fit.subgroups import cox_by_subgroup
from mbpandas.studies.survival.report import plot_curves, summarize_survival
from mbpandas.studies.survival.results.cox import CoxResults, LogRankResults, hazard_ratios
from mbpandas.subgroups.results import SubgroupResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Time: TypeAlias = float | datetime.timedelta
Columns: TypeAlias = str | pd.Series | Sequence[str | pd.Series]


@allowing_underflow
class SurvivalCurves(NoParams):
    """What a survival analysis shares with several that were pooled."""

    _survival: SurvivalAnalysis | PooledSurvival

    @property
    def _instead(self) -> str:
        if self._survival.cohort.follow_up.competing is None:
            return "cox(), risk(t), at(t) or rmst(t)"
        return "cox(), risk(t) or time_lost(t)"

    @property
    def _fits(self) -> list[Fit]:
        return [self._survival.fit]

    @property
    def _methods(self) -> Methods:
        time = self._survival.cohort.follow_up.time_title
        return Methods(self._survival.methods, time, CohortAnalysis.outcome_role)

    def hazard_ratio(self, alpha: float = 0.05) -> Table:
        """Return the Cox hazard ratio of each contrast between arms.

        With competing risks it is the cause-specific ratio.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have confidence level ``1 - alpha``.

        Returns
        -------
        Table
            As `BalancingResults.contrast`.
        """
        return hazard_ratios(self._survival.log_ratios, self._survival.cohort.ratio_kind, alpha)

    @property
    def curves(self) -> pd.DataFrame:
        """One row an ``arm`` and ``time``: ``survival``, ``se``, 95% limits and counts.

        With ``cause=``, ``risk`` stands in place of ``survival``.
        """
        cohort = self._survival.cohort
        frames = self._survival.curve_frames(0.05)
        if cohort.follow_up.cause is not None:
            frames = [as_risks(frame) for frame in frames]
        labelled = []
        for label, frame in zip(cohort.arms.labels, frames, strict=True):
            with_arm = frame.assign(arm=[label] * len(frame))
            labelled.append(with_arm[["arm", *frame.columns]])
        return pd.concat(labelled, ignore_index=True)

    @property
    def median(self) -> pd.Series:
        """Each arm's first time by which half have had the event; NaN if there is none."""
        cohort = self._survival.cohort
        index = pd.Index(cohort.arms.labels) if cohort.published else arm_index(cohort.fit)
        return pd.Series(self._survival.medians(), index, name="median")

    def plot(
        self,
        *,
        ax: Axes | None = None,
        alpha: float = 0.05,
        at_risk: Literal["rows", "weighted"] = "rows",
    ) -> Figure:
        """Draw the `curves`, with confidence bands and the numbers at risk.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.
        alpha : float, default 0.05
            The bands have confidence level ``1 - alpha``.
        at_risk : {"rows", "weighted"}, default "rows"
            Count the rows at risk, or sum their weights, scaled to a mean of 1 in each arm.

        Returns
        -------
        matplotlib Figure
        """
        return plot_curves(self._survival, check_alpha(alpha), at_risk, ax)


@allowing_underflow
class SurvivalResults(SurvivalCurves):
    """What `BalancingResults.survival` returns."""

    _survival: SurvivalAnalysis
    _list_arguments = ("adjust",)

    def __init__(self, survival: SurvivalAnalysis) -> None:
        self._survival = survival

    def __repr__(self) -> str:
        events = self._survival.counts()[:, 1].sum()
        return f"<SurvivalResults: {events:,} events; see .summary()>"

    @property
    def cautions(self) -> list[Caution]:
        """The reasons to doubt these results, the fit's among them. Empty if there are none."""
        return self._survival.cautions

    @overload
    def cox(
        self, adjust: Any = ..., data: Any = ..., *, by: None = ..., eval_env: Any = ...
    ) -> CoxResults: ...

    @overload
    def cox(
        self, adjust: Any = ..., data: Any = ..., *, by: Columns, eval_env: Any = ...
    ) -> SubgroupResults: ...

    def cox(
        self,
        adjust: Any = None,
        data: pd.DataFrame | None = None,
        *,
        by: Columns | None = None,
        eval_env: Mapping[str, Any] | None = None,
    ) -> CoxResults | SubgroupResults:
        """Return the log hazard ratios as estimates, to test, bootstrap or pool.

        Parameters
        ----------
        adjust : DataFrame, Series, formula or list, optional
            Covariates to add to the Cox model. After `reweight`, a trial's arms.
        data : DataFrame, optional
            The frame, for ``by``, or if ``adjust`` names columns that are not in the basis.
        by : str, Series or list, optional
            Subgroups, each of which gets its own ratios. They share one baseline hazard.
            A list crosses its columns. A ratio is not estimable where an arm has no events.
        eval_env : mapping, optional
            The names that a formula may use. By default, those on the calling line.

        Returns
        -------
        CoxResults or SubgroupResults
            The latter if ``by`` is given.
        """
        cohort = self._survival.cohort
        design = cohort.fit.design
        caller = formula_names(caller_names(), eval_env)
        covariates = None
        if adjust is not None:
            weights = cohort.fit.weighting.weights
            covariates = cox_columns(
                design, adjust, data, caller, cohort.follow_up, weights=weights
            )
        if by is not None:
            grouping = read_grouping(design, by, data)
            return SubgroupResults([cox_by_subgroup(cohort, grouping, covariates)], CoxResults)
        if covariates is None:
            return CoxResults(self._survival.plain_cox)
        return CoxResults(cox_analysis(cohort, covariates))

    def logrank(self) -> LogRankResults:
        """Test that all arms have the same hazard, allowing for the estimated weights.

        Returns
        -------
        LogRankResults
            With ``statistic`` and ``pvalue``.
        """
        return LogRankResults(logrank_analysis(self._survival.cohort))

    def risk(self, t: Time) -> EffectResults:
        """Estimate each arm's risk of the event by ``t``, and their differences.

        With competing risks this is the cumulative incidence of the cause.

        Parameters
        ----------
        t : float or timedelta
            A time within every arm's follow-up.

        Returns
        -------
        EffectResults
        """
        return EffectResults(self._survival.compared("risk", t))

    def time_lost(self, t: Time) -> EffectResults:
        """Estimate the area under each arm's risk up to ``t``, and their differences.

        That is the mean time that the event takes from the first ``t`` units.

        Parameters
        ----------
        t : float or timedelta
            The horizon, within every arm's follow-up.

        Returns
        -------
        EffectResults
        """
        return EffectResults(self._survival.compared("time_lost", t))

    def at(self, t: Time) -> EffectResults:
        """Estimate each arm's probability of surviving past ``t``, and their differences.

        With competing risks this is survival free of every cause.

        Parameters
        ----------
        t : float or timedelta
            A time within every arm's follow-up.

        Returns
        -------
        EffectResults
        """
        return EffectResults(self._survival.compared("at", t))

    def rmst(self, t: Time) -> EffectResults:
        """Estimate each arm's restricted mean survival time, and their differences.

        With competing risks this is the mean time free of every cause.

        Parameters
        ----------
        t : float or timedelta
            The horizon, within every arm's follow-up.

        Returns
        -------
        EffectResults
        """
        return EffectResults(self._survival.compared("rmst", t))

    def against(self, time: Any, event: Any) -> SurvivalResults:
        """Compare a reweighted sample with another study's rows, which have no covariates.

        This is the unanchored indirect comparison. The rows are usually rebuilt from the
        published curve of the study whose table was the target of `reweight`.

        Parameters
        ----------
        time, event : Series or array
            The other study's follow-up, in the same unit and coding as this one's.

        Returns
        -------
        SurvivalResults
            With the arms ``"published"`` and ``"sample"``. Contrasts are against the first.
        """
        return SurvivalResults(self._survival.against(time, event))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the hazard ratio, and each arm's events and median with its interval.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have confidence level ``1 - alpha``.

        Returns
        -------
        Summary
        """
        return summarize_survival(self._survival, check_alpha(alpha))
