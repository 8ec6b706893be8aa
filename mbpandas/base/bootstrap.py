"""The results of a bootstrap."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from mbpandas.base.estimates import NamedEstimates, NoSuchMemberError
from mbpandas.base.reporting import SectionMaker
from mbpandas.errors import BalancingError, check_alpha, check_choice
from mbpandas.fitting.analysis import Analysis, ratios_of
from mbpandas.fitting.bootstrap import Bootstrap
from mbpandas.fitting.cautions.bootstrap import shifted_replicates
from mbpandas.fitting.cautions.inheritance import bootstrap_cautions
from mbpandas.fitting.cautions.record import Caution, warn_of
from mbpandas.fitting.fit import Fit
from mbpandas.formats.document import Summary
from mbpandas.formats.table import Table
from mbpandas.inference.intervals import quantiles
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.report import summary
from mbpandas.report.document.methods import Methods
from mbpandas.report.plots.distribution import plot_replicates
from mbpandas.report.tables import ratio_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Interval = Literal["normal", "percentile", "basic", "bca"]


class BootstrapResults(NamedEstimates):
    """What `BalancingResults.bootstrap` returns: `bse` is the replicates' SD.

    Attributes
    ----------
    results : BalancingResults or WeightedResults
        The results that were bootstrapped.
    kind : str
        ``"pairs"`` or ``"fractional"``.
    reps : int
        The number of replicates tried.
    n_failed : int
        The number that had no solution. They are left out of every statistic.
    """

    def __init__(self, bootstrap: Bootstrap, results: Any) -> None:
        self._bootstrap = bootstrap
        self.results = results
        self.kind = bootstrap.kind
        self.reps = bootstrap.reps
        self.n_failed = bootstrap.failed

    def __repr__(self) -> str:
        counts = f"{self.reps:,} {self.kind} replicates, {self.n_failed:,} failed"
        return f"<{type(self).__name__}: {counts}>"

    @property
    def replicates(self) -> pd.DataFrame:
        """One row per successful replicate, and one column per parameter."""
        index = pd.Index(self._bootstrap.numbers, name="replicate")
        return self._table_of(self._bootstrap.values, index, self._index)

    @property
    def _estimates(self) -> Estimates:
        return self._bootstrap.estimates

    @property
    def _source(self) -> tuple[Fit, Analysis | None]:
        return self._bootstrap.fit, self._bootstrap.analysis

    @property
    def _methods(self) -> Methods:
        resampling = (
            f"Standard errors are from {self.reps} bootstrap replicates of the {self.kind} "
            "kind, each of which repeated the whole analysis. Intervals use the normal "
            "approximation."
        )
        return replace(super()._methods, resampling=resampling)

    def _further_sections(self) -> dict[str, SectionMaker]:
        return self.results._further_sections()

    @property
    def effect(self) -> float:
        """The effect that was bootstrapped, which the replicates do not change."""
        if not hasattr(type(self.results), "effect"):
            raise NoSuchMemberError("These estimates are not a single effect. Read params.")
        return self.results.effect

    def contrast(self, kind: Literal["risk_ratio", "odds_ratio"], alpha: float = 0.05) -> Table:
        """Compare the arms as a ratio, with a normal interval from the replicates' covariance.

        Parameters
        ----------
        kind, alpha
            As in `BalancingResults.contrast`.

        Returns
        -------
        Table
        """
        if not hasattr(self.results, "contrast"):
            raise BalancingError("These estimates are not the arms' means. Read params.")
        fit, analysis = self._source
        return ratio_table(ratios_of(fit, analysis, kind, alpha, self._estimates), alpha)

    @property
    def _names(self) -> list[str]:
        return list(self._estimates.names)

    @property
    def cautions(self) -> list[Caution]:
        """The reasons to doubt these results, the fit's among them. Empty if there are none."""
        return bootstrap_cautions(self._bootstrap)

    @property
    def shift(self) -> pd.Series:
        """How far the replicates' mean lies from the estimate, in units of `bse`."""
        return self._series(self._bootstrap.shift)

    def conf_int(self, alpha: float = 0.05, method: Interval = "normal") -> pd.DataFrame:
        """Return bootstrap confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have confidence level ``1 - alpha``.
        method : {"normal", "percentile", "basic", "bca"}, default "normal"
            Under poor overlap the replicates are shifted from the estimate. The methods
            that use their quantiles then cover badly, and warn.

        Returns
        -------
        DataFrame
            One row per parameter, with the lower limit in column 0 and the upper in column 1.
        """
        method = check_choice("method", method, quantiles.METHODS)
        limits = self._bootstrap.limits(check_alpha(alpha), method)
        if method != "normal":
            warn_of([shifted_replicates(self._bootstrap)])
        return self._table_of(limits, self._index)

    def summary(self, alpha: float = 0.05, method: Interval = "normal") -> Summary:
        """Return the estimates with bootstrap standard errors and intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have confidence level ``1 - alpha``.
        method : {"normal", "percentile", "basic", "bca"}, default "normal"
            The type of interval; see `conf_int`.

        Returns
        -------
        Summary
        """
        method = check_choice("method", method, quantiles.METHODS)
        return summary.summarize_bootstrap(self._bootstrap, check_alpha(alpha), method)

    def plot(
        self,
        parameter: str | None = None,
        *,
        ax: Axes | None = None,
        alpha: float = 0.05,
        method: Interval = "normal",
    ) -> Figure:
        """Draw the replicates of one parameter, with its confidence interval.

        Parameters
        ----------
        parameter : str, optional
            A name in `params`. By default, the first.
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.
        alpha : float, default 0.05
            Intervals have confidence level ``1 - alpha``.
        method : {"normal", "percentile", "basic", "bca"}, default "normal"
            The type of interval; see `conf_int`.

        Returns
        -------
        matplotlib Figure
        """
        if parameter is None:
            name = self._names[0]
        else:
            name = check_choice("parameter", self._with_full_names(parameter), self._names)
        position = self._names.index(name)
        lower, upper = self.conf_int(alpha, method).iloc[position]
        label = f"{100 * (1 - alpha):g}% {method} interval"
        replicates = self._bootstrap.values[:, position]
        estimate = self.params.iloc[position]
        return plot_replicates(name, replicates, estimate, (lower, upper), label, ax)
