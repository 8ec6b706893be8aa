"""The results of a sensitivity analysis."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from mbpandas.base.estimates import NoParams
from mbpandas.errors import BalancingError, allowing_underflow, check_alpha
from mbpandas.fitting.cautions.record import Caution
from mbpandas.fitting.fit import Fit
from mbpandas.formats.document import Summary
from mbpandas.report.document.methods import Methods
from mbpandas.studies.sensitivity.cautions import sensitivity_cautions
from mbpandas.studies.sensitivity.fit import SensitivityAnalysis
from mbpandas.studies.sensitivity.report import e_values, plot_contours, summarize_sensitivity
from mbpandas.utils.notes import Source, citing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

METHOD = citing(
    "Bias from a hidden confounder was bounded",
    Source(
        "Chernozhukov and others 2021",
        "Long story short: omitted variable bias in causal machine learning. arXiv:2112.13398.",
    ),
)


@allowing_underflow
class SensitivityResults(NoParams):
    """What `BalancingResults.sensitivity` returns."""

    _instead = "bounds, conf_int() or summary()"

    def __init__(self, analysis: SensitivityAnalysis) -> None:
        self._analysis = analysis

    def __repr__(self) -> str:
        return f"<SensitivityResults: robustness value {self.rv:.3f}; see .summary()>"

    @property
    def _fits(self) -> list[Fit]:
        return [self._analysis.fit]

    @property
    def _methods(self) -> Methods:
        return Methods((METHOD,))

    @property
    def cautions(self) -> list[Caution]:
        """The reasons to doubt these results, the fit's among them. Empty if there are none."""
        return sensitivity_cautions(self._analysis)

    @property
    def bounds(self) -> pd.Series:
        """The ``lower`` and ``upper`` values that the effect could have in the scenario."""
        return pd.Series(self._analysis.bounds(), ["lower", "upper"])

    def conf_int(self, alpha: float = 0.05) -> pd.Series:
        """Return a one-sided confidence limit for each of the two `bounds`.

        Parameters
        ----------
        alpha : float, default 0.05
            Each limit has confidence level ``1 - alpha``.

        Returns
        -------
        Series
            ``lower`` and ``upper``.
        """
        return pd.Series(self._analysis.bounds(check_alpha(alpha)), ["lower", "upper"])

    @property
    def rv(self) -> float:
        """The robustness value: the cf_y = cf_d at which a bound reaches 0."""
        return self._analysis.rv

    @property
    def rva(self) -> float:
        """The cf_y = cf_d at which a bound's one-sided 95% confidence limit reaches 0."""
        return self._analysis.rva(0.05)

    @property
    def benchmarks(self) -> pd.DataFrame:
        """Each benchmark's ``cf_y``, ``cf_d``, ``rho`` and shift in effect, ``delta_theta``.

        A figure that cannot be measured in the sample is NaN, and has a caution.
        """
        return self._analysis.benchmarks.copy()

    @property
    def e_values(self) -> pd.Series:
        """For a 0/1 outcome, the E-values of the risk ratio's ``estimate`` and ``interval``."""
        if not self._analysis.fit.response.risk:
            raise BalancingError("E-values are for the risk ratio of a 0/1 outcome.")
        _, of_estimate, of_interval = e_values(self._analysis, 0.05)
        return pd.Series([of_estimate, of_interval], ["estimate", "interval"])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the bounds and benchmarks. The first note is a sentence to quote.

        Parameters
        ----------
        alpha : float, default 0.05
            The one-sided limits have confidence level ``1 - alpha``.

        Returns
        -------
        Summary
        """
        return summarize_sensitivity(self._analysis, check_alpha(alpha))

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Draw contours of the bound that is nearer to 0, over ``cf_d`` and ``cf_y``.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Figure
        """
        return plot_contours(self._analysis, ax)
