"""The results of a continuous treatment."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import pandas as pd

from mbpandas.base.analysis import WeightedResults
from mbpandas.errors import check_alpha
from mbpandas.fitting.analysis import Analysis
from mbpandas.formats.document import Summary
from mbpandas.imputation.estimator import pooled_estimates
from mbpandas.imputation.results import PooledResults
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.report.plots.weights import plot_weights
from mbpandas.studies.dose.fit import estimates
from mbpandas.studies.dose.fit.study import DoseStudy
from mbpandas.studies.dose.report import plot_dose, summarize_dose
from mbpandas.utils.memo import cached_property
from mbpandas.utils.sample import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class DoseResults(WeightedResults):
    """What `df.mbal.dose` returns. Its one parameter is the ``"slope"``."""

    _list_arguments = ("doses",)

    def __init__(self, study: DoseStudy) -> None:
        self._study = study

    @cached_property
    def _analysis(self) -> Analysis:  # type: ignore[override]
        return estimates.slope(self._study)

    @property
    def effect(self) -> float:
        """The weighted slope of the outcome on the dose."""
        return float(self._estimates.values[0])

    @property
    def weights(self) -> pd.Series:
        """Weights on the frame's index. They sum to 1; a dropped row has NaN."""
        return self._study.fit.frame_weights()

    @property
    def ess(self) -> float:
        """The effective number of rows."""
        return self._study.fit.sizes[0].effective

    def at(self, doses: float | Iterable[float]) -> WeightedResults:
        """Estimate the mean outcome if every row had each of some doses.

        For a 0/1 outcome the curve is logistic, so risks and their limits lie within 0 and 1.

        Parameters
        ----------
        doses : float or list of float
            Within the range of the data.

        Returns
        -------
        WeightedResults
            Indexed by dose. ``t_test("mean[12] - mean[8]")`` compares two.
        """
        return WeightedResults(estimates.means_at(self._study, doses))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the slope, and the curve at the dose's quartiles.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have confidence level ``1 - alpha``.

        Returns
        -------
        Summary
        """
        curve = estimates.means_at(self._study, estimates.quartiles(self._study))
        return summarize_dose(self._study, self._analysis, curve, check_alpha(alpha))

    def plot_weights(self, *, ax: Axes | None = None) -> Figure:
        """Draw the weights; see `BalancingResults.plot_weights`."""
        return plot_weights(self._study.fit, ax)

    def plot(self, *, ax: Axes | None = None, alpha: float = 0.05) -> Figure:
        """Draw the dose-response curve.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.
        alpha : float, default 0.05
            The band has confidence level ``1 - alpha``.

        Returns
        -------
        matplotlib Figure
        """
        return plot_dose(self._study, self._study.curve, check_alpha(alpha), ax)


class PooledDoseResults(PooledResults):
    """A dose's pooled slope."""

    _list_arguments = ("doses",)

    def __init__(self, results: list[Any]) -> None:
        super().__init__(results)
        self._study = results[0]._study

    def at(self, doses: float | Iterable[float]) -> PooledResults:
        """Pool the mean outcomes of `DoseResults.at`."""
        return PooledResults([results.at(doses) for results in self._results])

    def _curve(self, doses: Array) -> Estimates:
        return pooled_estimates([results._study.curve(doses) for results in self._results])[0]

    def plot(self, *, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw the pooled curve over the first imputation's doses; see `DoseResults.plot`."""
        return plot_dose(self._study, self._curve, check_alpha(alpha), ax)
