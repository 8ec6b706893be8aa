"""The plots of a fit's results."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from mbpandas.base.estimates import FitResults
from mbpandas.design.basis.extra_columns import named_columns
from mbpandas.design.formulas.scope import caller_names
from mbpandas.errors import check_keywords
from mbpandas.formats.table import Table
from mbpandas.report.plots import balance, distribution, path
from mbpandas.report.plots.weights import plot_weights

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class FitPlots(FitResults):
    """The part of `BalancingResults` that draws. That class supplies the two tables."""

    @abstractmethod
    def _balance_table(self, *, with_ks: bool) -> Table: ...

    @abstractmethod
    def path(self, deltas: Iterable[float] | None = None) -> Table: ...

    def plot_balance(
        self,
        *,
        ax: Axes | None = None,
        stat: Literal["smd", "tasmd", "ks"] = "smd",
        threshold: float | Iterable[float] | None = 0.1,
        absolute: bool = True,
        top: int | None = None,
        **table_options: Any,
    ) -> Figure:
        """Draw a Love plot of `balance_table`.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.
        stat : {"smd", "tasmd", "ks"}, default "smd"
            ``"tasmd"`` shows the arm farthest from the target.
        threshold : float, sequence of float or None, default 0.1
            Where to draw reference lines.
        absolute : bool, default True
            Whether to drop the sign of the SMD.
        top : int, optional
            Show only this many columns, those least balanced before or after. Without it,
            more than 50 columns are drawn by rank, and only the worst are named.
        **table_options
            ``extra``, ``data`` and ``sd``, as in `balance_table`.

        Returns
        -------
        matplotlib Figure
        """
        check_keywords(table_options, ("extra", "data", "sd"))
        table = self._balance_table(with_ks=str(stat).lower() == "ks", **table_options)
        return balance.plot_balance(table, ax, stat, threshold, absolute, top)

    def plot_weights(self, *, ax: Axes | None = None) -> Figure:
        """Draw each arm's weights, as multiples of the arm's average.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Figure
        """
        return plot_weights(self._fit.require_in_memory("plot_weights()"), ax)

    def plot_distribution(
        self,
        column: str | pd.Series,
        *,
        ax: Axes | None = None,
        data: pd.DataFrame | None = None,
    ) -> Figure:
        """Draw a covariate's distribution in each arm, before and after weighting.

        Parameters
        ----------
        column : str or Series
            A basis column, a factor such as ``"race"``, an expression in basis columns, or
            a Series of other values.
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.
        data : DataFrame, optional
            The frame, if ``column`` is not in the basis.

        Returns
        -------
        matplotlib Figure
        """
        design = self._fit.require_in_memory("plot_distribution()").design
        title, columns = named_columns(design, column, data, caller_names())
        return distribution.plot_distribution(self._fit, title, columns, ax)

    def plot_path(self, deltas: Iterable[float] | None = None, *, ax: Any = None) -> Figure:
        """Draw `path`: the effective sample sizes and the estimate against GMIM.

        Parameters
        ----------
        deltas : sequence of float, optional
            As in `path`.
        ax : matplotlib Axes or a pair of them, optional
            Where to draw. A single Axes gets two y scales. By default, a new figure.

        Returns
        -------
        matplotlib Figure
        """
        return path.plot_path(self._fit, self.path(deltas), ax)

    def plot_selection(self, *, ax: Axes | None = None) -> Figure:
        """For ``method="hd"``, draw GMIM per column against the number of columns balanced.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Figure
        """
        return path.plot_selection(self._fit, ax)
