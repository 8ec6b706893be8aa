"""The results of a survival analysis."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from mbpandas.design.formulas.scope import caller_names, formula_names
from mbpandas.design.survival.covariates import cox_columns
from mbpandas.errors import allowing_underflow, check_alpha
from mbpandas.fitting.cautions.inheritance import survival_cautions
from mbpandas.fitting.cautions.record import Caution
from mbpandas.fitting.diagnostics import arm_index
from mbpandas.fitting.effects import exponentiated
from mbpandas.fitting.imputation import PooledSurvival
from mbpandas.fitting.survival.analysis import SurvivalAnalysis
from mbpandas.report.formats.document import Summary
from mbpandas.report.plots.survival import plot_curves
from mbpandas.report.survival import summarize_survival
from mbpandas.results.analysis import EffectResults, WeightedResults
from mbpandas.results.base import NoParams

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@allowing_underflow
class SurvivalCurves(NoParams):
    """What a survival analysis shares with several that were pooled."""

    _instead = "cox(), at(t) or rmst(t)"
    _survival: SurvivalAnalysis | PooledSurvival

    def hazard_ratio(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the Cox hazard ratio of each contrast between arms.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have confidence level ``1 - alpha``.

        Returns
        -------
        DataFrame
            As `BalancingResults.contrast`.
        """
        logs = self._survival.log_ratios
        return exponentiated(logs, [name.removeprefix("log_") for name in logs.names], alpha)

    @property
    def curves(self) -> pd.DataFrame:
        """One row an ``arm`` and ``time``: ``survival``, ``se``, 95% limits and counts."""
        arms = zip(
            self._survival.fit.design.arms.labels,
            self._survival.curve_frames(0.05),
            strict=True,
        )
        frames = [frame.assign(arm=[arm] * len(frame))[["arm", *frame]] for arm, frame in arms]
        return pd.concat(frames, ignore_index=True)

    @property
    def median(self) -> pd.Series:
        """Each arm's first time at which survival is at most a half; NaN if there is none."""
        return pd.Series(self._survival.medians(), arm_index(self._survival.fit), name="median")

    def plot(self, *, ax: Axes | None = None, alpha: float = 0.05) -> Figure:
        """Draw the survival curves, with confidence bands and the numbers at risk.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.
        alpha : float, default 0.05
            The bands have confidence level ``1 - alpha``.

        Returns
        -------
        matplotlib Figure
        """
        return plot_curves(self._survival, check_alpha(alpha), ax)


@allowing_underflow
class SurvivalResults(SurvivalCurves):
    """What `BalancingResults.survival` returns."""

    _survival: SurvivalAnalysis

    def __init__(self, survival: SurvivalAnalysis) -> None:
        self._survival = survival

    def __repr__(self) -> str:
        return f"<SurvivalResults: {self._survival.event.sum():,.0f} events; see .summary()>"

    @property
    def cautions(self) -> list[Caution]:
        """The reasons to doubt these results, the fit's among them. Empty if there are none."""
        return survival_cautions(self._survival)

    def cox(
        self,
        adjust: Any = None,
        data: pd.DataFrame | None = None,
        *,
        eval_env: Mapping[str, Any] | None = None,
    ) -> WeightedResults:
        """Return the log hazard ratios as estimates, to test, bootstrap or pool.

        Parameters
        ----------
        adjust : DataFrame, Series, formula or list, optional
            Covariates to add to the Cox model.
        data : DataFrame, optional
            The frame, if ``adjust`` names columns that are not in the basis.
        eval_env : mapping, optional
            The names that a formula may use. By default, those on the calling line.

        Returns
        -------
        WeightedResults
        """
        survival, caller = self._survival, formula_names(caller_names(), eval_env)
        if adjust is None:
            return WeightedResults(survival.plain_cox)
        return WeightedResults(
            survival.cox(
                cox_columns(survival.fit.design, adjust, data, caller, survival.names.values())
            )
        )

    def at(self, t: float) -> EffectResults:
        """Estimate each arm's probability of surviving past ``t``, and their differences.

        Parameters
        ----------
        t : float
            A time within every arm's follow-up.

        Returns
        -------
        EffectResults
        """
        return EffectResults(self._survival.compared(t, area=False))

    def rmst(self, t: float) -> EffectResults:
        """Estimate each arm's restricted mean survival time, and their differences.

        Parameters
        ----------
        t : float
            The horizon, within every arm's follow-up.

        Returns
        -------
        EffectResults
        """
        return EffectResults(self._survival.compared(t, area=True))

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
