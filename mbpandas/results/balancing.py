"""The results of a fit: weights, diagnostics, and the way to every report."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from mbpandas.design.formulas.factors import caller_names
from mbpandas.design.later_values import extra_columns, named_columns, with_outcome
from mbpandas.errors import (
    BalancingError,
    DataWarning,
    InfeasibleError,
    check_alpha,
    check_flag,
    warn,
)
from mbpandas.fitting.options import check_deltas
from mbpandas.fitting.parameters import arm_suffixes
from mbpandas.report import advice, overview, summary
from mbpandas.report import balance_table as balance
from mbpandas.report.formats.document import Summary
from mbpandas.report.formats.table import Table
from mbpandas.report.plots import distribution, love, selection, trade_off
from mbpandas.report.plots.weights import plot_weights
from mbpandas.results.base import Estimates
from mbpandas.results.bootstrap import BootstrapResults, run_bootstrap
from mbpandas.weighting.delta_grid import usual_grid
from mbpandas.weighting.imbalance import between_arms, effective_size
from mbpandas.weighting.methods import hd
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.whole_sample import fit_weights

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class BalancingResults(Estimates):
    """What `df.mbal.fit` returns. It holds no reference to the frame.

    Results can be pickled to pass them between processes that run the same version of
    the package. To keep them, save the weights and the tables.

    Attributes
    ----------
    model : MahalanobisBalancing
    """

    def __repr__(self) -> str:
        return summary.one_line(self)

    @property
    def estimand(self) -> str:
        """``"ATE"``, ``"ATT"`` or ``"ATC"``."""
        return self._options.estimand

    @property
    def method(self) -> str:
        """The weighting method's name."""
        return self._options.settings.method

    @property
    def cov_type(self) -> str:
        """``"HC0"``, ``"HC2"`` or ``"HC3"``."""
        return self._options.cov_type

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return len(self._design.rows)

    @property
    def weights(self) -> pd.Series:
        """Weights on the frame's index. They sum to 1 in each arm; a dropped row has NaN."""
        design = self._design
        weights = np.full(len(design.index), np.nan)
        weights[design.rows], weights[design.zero_weight] = self._weighting.weights, 0.0
        return pd.Series(weights, design.index.copy(), name="weights")

    @property
    def _arm_index(self) -> pd.Index:
        design = self._design
        return pd.Index(
            design.arms.labels, name=design.roles.get("treatment"), tupleize_cols=False
        )

    @property
    def arms(self) -> pd.DataFrame:
        """By arm: ``nobs``, ``ess``, ``max_weight``, ``delta``, ``gmim`` and ``converged``."""
        weighting, rows = self._weighting, []
        for arm, members in enumerate(self._design.sample.arms):
            weights, solutions = weighting.weights[members], weighting.solutions(arm)
            rows.append(
                {
                    "nobs": len(weights),
                    "ess": effective_size(weights),
                    "max_weight": weights.max(),
                    "delta": max(solution.delta for solution in solutions),
                    "gmim": weighting.imbalance.gmim[arm],
                    "converged": all(solution.converged for solution in solutions),
                }
            )
        return pd.DataFrame(rows, self._arm_index)

    @property
    def converged(self) -> bool:
        """Whether every arm's weights meet their optimality conditions."""
        return all(
            s.converged for part in self._weighting.parts for s in part.weighting.solution
        )

    @property
    def gmim(self) -> float:
        """The arms' squared distances from the target, on the basis columns, summed."""
        return float(self._weighting.imbalance.gmim.sum())

    @cached_property
    def _distances(self) -> tuple[float, float]:
        return between_arms(self._weighting.plain, self._weighting.weights)

    @property
    def md(self) -> float:
        """The squared Mahalanobis distance between the arms' means before weighting."""
        return self._distances[0]

    @property
    def mim(self) -> float:
        """The same distance after weighting. With several arms, the largest of any pair."""
        return self._distances[1]

    @property
    def balanced(self) -> bool:
        """Whether GMIM is at most 1 and at most 0.01 a column, overall and in each stratum."""
        weightings = [self._weighting, *(part.weighting for part in self._weighting.strata)]
        return all(weighting.imbalance.balanced for weighting in weightings)

    @cached_property
    def _strata(self) -> dict[Any, BalancingResults]:
        strata = enumerate(zip(self._design.strata, self._weighting.strata, strict=True))
        return {
            label: BalancingResults(
                self.model._with(self._design.within(code)), self._options, part.weighting
            )
            for code, (label, part) in strata
        }

    @property
    def strata(self) -> dict[Any, BalancingResults]:
        """The results of each stratum of ``by=``, under its label."""
        return dict(self._strata)

    @property
    def dual_params(self) -> pd.DataFrame:
        """(W^½)'θ, one column an arm: how each balanced column tilts the weights."""
        if self._strata:
            return pd.concat({k: r.dual_params for k, r in self._strata.items()}, axis=1)
        columns = [self._weighting.dual_parameters(arm) for arm in range(len(self._arm_index))]
        slopes = [column for column in columns if column is not None]
        if len(slopes) < len(columns):
            raise BalancingError(f"method={self.method!r} has no dual parameters.")
        names = self.model.exog_names
        if METHODS[self.method].expand:
            names = [f"{self.method}[{j}]" for j in range(len(slopes[0]))]
        return pd.DataFrame(np.column_stack(slopes), names, self._arm_index)

    @property
    def selected_columns(self) -> dict[Any, list[str]]:
        """For ``method="hd"``, the columns that each reweighted arm balanced, worst first."""
        self._require_selection()
        names, labels, solution = (
            self._design.names,
            self._design.arms.labels,
            self._weighting.solution,
        )
        chosen = ((label, arm.selected) for label, arm in zip(labels, solution, strict=True))
        return {
            label: [names[j] for j in picks] for label, picks in chosen if picks is not None
        }

    def _require_selection(self) -> None:
        if "n_columns" not in METHODS[self.method].options:
            raise BalancingError(f"Only method='hd' selects columns, not {self.method!r}.")
        if self._weighting.strata:
            raise BalancingError(
                "Each stratum selects its own columns: see the results in .strata."
            )

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the estimates, the arms' sizes, the verdict on balance and any advice."""
        return summary.summarize(self, check_alpha(alpha))

    def balance_table(
        self,
        *,
        extra: Any = None,
        data: pd.DataFrame | None = None,
        sd: Literal["pooled", "all", "treated", "control", "target"] = "pooled",
    ) -> Table:
        """Tabulate each column's balance before and after weighting.

        Parameters
        ----------
        extra : DataFrame, Series, formula or list, optional
            More columns to check, which were not balanced.
        data : DataFrame, optional
            The frame, if ``extra`` names columns that are not in the basis.
        sd : {"pooled", "all", "treated", "control", "target"}, default "pooled"
            The standard deviation that differences are divided by, the same before and after.

        Returns
        -------
        Table
            A DataFrame with ``sd``, ``mean_target``, and a ``_before`` and an ``_after``
            column for ``mean0``, ``mean1``, ``smd``, ``tasmd0``, ``tasmd1``, ``var_ratio``
            and ``ks``. 0 is the control arm and 1 the treated; more arms go by ``[label]``.
        """
        more = (
            None if extra is None else extra_columns(self._design, extra, data, caller_names())
        )
        return balance.balance_table(
            self._design, self._options.focal, self._weighting.weights, sd, more
        )

    def estimate(self, y: Any, *, augment: bool | None = None) -> BalancingResults:
        """Return the results for another outcome, on the same weights.

        Parameters
        ----------
        y : Series or array
            A Series is aligned on the frame's index. No row in use may be missing.
        augment : bool, optional
            By default, as in this fit.
        """
        options = self._options
        if augment is not None:
            options = replace(options, augment=check_flag("augment", augment))
        model = self.model._with(with_outcome(self._design, y))
        if note := advice.constant_outcome(model._design):
            warn(note, DataWarning)
        return BalancingResults(model, options, self._weighting)

    def bootstrap(
        self,
        reps: int = 1000,
        *,
        kind: Literal["pairs", "fractional"] = "pairs",
        seed: int | np.random.Generator | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Refit the weights on resamples of the rows, or of the clusters if there are any.

        Parameters
        ----------
        reps : int, default 1000
        kind : {"pairs", "fractional"}, default "pairs"
            Draw with replacement, or give each row an exponential weight.
        seed : int or numpy.random.Generator, optional
            A seed gives the same replicates whatever ``n_jobs`` is.
        n_jobs : int, optional
            Processes; -1 for all cores. By default one, or what `joblib.parallel_config` says.
        progress : bool, optional
            By default a bar appears once the run has taken two seconds.

        Returns
        -------
        BootstrapResults
        """
        return run_bootstrap(self, reps, kind, seed, n_jobs, progress)

    def path(self, deltas: Iterable[float] | None = None, alpha: float = 0.05) -> Table:
        """Refit along δ, to show what closer balance costs in effective rows.

        Parameters
        ----------
        deltas : sequence of float, optional
            By default, from a δ that leaves the weights uniform down to 1e-6.
        alpha : float, default 0.05

        Returns
        -------
        Table
            One row a ``delta``, largest first: ``gmim``, ``ess`` (of the smallest reweighted
            arm), each arm's own, and with an outcome ``estimate``, ``se``, ``lower`` and
            ``upper``. An infeasible δ = 0 gives a row of NaN.
        """
        options, alpha = self._options, check_alpha(alpha)
        if "delta" not in METHODS[self.method].options:
            raise BalancingError(
                f"method={self.method!r} has no delta. Use method='mb' for a path."
            )
        rows: list[dict[str, float]] = []
        for delta in (
            usual_grid(self._weighting) if deltas is None else check_deltas("deltas", deltas)
        ):
            rows.append({"delta": delta})
            settings = replace(options.settings, deltas=(delta,), max_gmim=None)
            try:
                weighting = fit_weights(self._design.sample, options.focal, settings)
            except InfeasibleError:
                continue
            rows[-1] |= BalancingResults(self.model, options, weighting)._path_row(alpha)
        return overview.path_table(self._design, rows, alpha)

    def _path_row(self, alpha: float) -> dict[str, float]:
        sizes = self.arms["ess"].to_numpy()
        each = {
            f"ess{s}": size
            for s, size in zip(arm_suffixes(self._design.arms), sizes, strict=True)
        }
        least = sizes[self._weighting.plain.reweighted].min()
        return {"gmim": self.gmim, "ess": least, **each, **self._headline(alpha)}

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
        stat : {"smd", "tasmd", "ks"}, default "smd"
            ``"tasmd"`` shows the arm farthest from the target.
        threshold : float, sequence of float or None, default 0.1
            Where to draw guide lines.
        absolute : bool, default True
            Whether to drop the sign of the SMD.
        top : int, optional
            Show only this many columns, those least balanced before or after. Without it,
            more than 50 columns are drawn by rank, and only the worst are named.
        **table_options
            ``extra``, ``data`` and ``sd``, as in `balance_table`.
        """
        table = self.balance_table(**table_options)
        return love.plot_balance(table, ax, stat, threshold, absolute, top)

    def plot_weights(self, *, ax: Axes | None = None) -> Figure:
        """Draw each arm's weights, as multiples of the arm's average."""
        return plot_weights(self._design, self._weighting.weights, ax)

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
        data : DataFrame, optional
            The frame, if ``column`` is not in the basis.
        """
        title, columns = named_columns(self._design, column, data, caller_names())
        return distribution.plot_distribution(
            self._design, self._weighting.weights, title, columns, ax
        )

    def plot_path(self, deltas: Iterable[float] | None = None, *, ax: Any = None) -> Figure:
        """Draw `path`: effective rows and the estimate against GMIM.

        ``ax`` is one Axes, which gets two scales, or a pair of them.
        """
        return trade_off.plot_path(self._design, self.path(deltas), self._path_row(0.05), ax)

    def plot_selection(self, *, ax: Axes | None = None) -> Figure:
        """For ``method="hd"``, draw GMIM per column against the number of columns balanced."""
        self._require_selection()
        problem, curves = self._weighting.problem, {}
        for arm, solution in enumerate(self._weighting.solution):
            if solution.selected is not None:
                chosen = len(solution.selected)
                curves[arm] = (*hd.selection_curve(problem, arm, chosen), chosen)
        return selection.plot_selection(self._design, curves, hd.KINK, ax)
