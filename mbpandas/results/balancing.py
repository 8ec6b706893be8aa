"""The results of a fit: weights, diagnostics, and the way to every report."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from mbpandas.base.bootstrap import BootstrapResults
from mbpandas.base.reporting import SectionMaker
from mbpandas.design.basis.extra_columns import extra_columns
from mbpandas.design.formulas.scope import caller_names
from mbpandas.errors import check_alpha
from mbpandas.fitting import diagnostics
from mbpandas.fitting.bootstrap import resample_fit
from mbpandas.fitting.cautions.bootstrap import report_failures
from mbpandas.fitting.cautions.outcome import unusable_outcome, unweighted_learner
from mbpandas.fitting.cautions.record import warn_of
from mbpandas.fitting.effects import fit_ratios, single_effect
from mbpandas.fitting.fit import Fit, for_outcome
from mbpandas.fitting.new_rows import weights_for
from mbpandas.fitting.path import fits_along_path
from mbpandas.formats.document import Summary
from mbpandas.formats.table import Table
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.report import comparison, summary
from mbpandas.report.balance import Denominator, fit_table
from mbpandas.report.document import sections
from mbpandas.report.formula_check import check_table
from mbpandas.report.tables import arm_table, ratio_table
from mbpandas.results.plots import FitPlots
from mbpandas.studies.regression.call import RegressCall
from mbpandas.studies.sensitivity.call import SensitivityCall
from mbpandas.studies.sensitivity.report import sensitivity_section
from mbpandas.studies.survival.call import SurvivalCall
from mbpandas.utils.memo import cached_property

if TYPE_CHECKING:
    from mbpandas.model import MahalanobisBalancing


class BalancingResults(FitPlots, RegressCall, SurvivalCall, SensitivityCall):
    """What `df.mbal.fit` returns. It holds no reference to the frame.

    Results can be pickled to pass them between processes that run the same version of
    the package. To keep them, save the weights and the tables.
    """

    def __init__(self, fit: Fit, model: MahalanobisBalancing | None = None) -> None:
        self._fit = fit
        if model is not None:
            self.model = model

    def __repr__(self) -> str:
        return summary.one_line(self._fit)

    @cached_property
    def model(self) -> MahalanobisBalancing:
        """The model that was fitted. For a Dask frame, it holds only the names."""
        from mbpandas.model import model_of

        if not self._fit.in_memory:
            return super().model
        return model_of(self._fit.design, self.estimand)

    @property
    def _estimates(self) -> Estimates:
        return self._fit.estimates

    def _further_sections(self) -> dict[str, SectionMaker]:
        return {"Formula check": sections.formula_check, "Sensitivity": sensitivity_section}

    @property
    def effect(self) -> float:
        """The estimated effect of a treatment with two arms."""
        return single_effect(self._fit.parameters, self._estimates)

    @property
    def bias(self) -> pd.Series:
        """The bias that remaining imbalance is estimated to cause, which `augment` removes.

        It is NaN where an arm is off the target in a direction in which it does not vary.
        """
        return self._series(self._fit.bias)

    def contrast(self, kind: Literal["risk_ratio", "odds_ratio"], alpha: float = 0.05) -> Table:
        """Compare the arms' means as a ratio.

        Parameters
        ----------
        kind : {"risk_ratio", "odds_ratio"}
            The ratio to report.
        alpha : float, default 0.05
            The interval covers with probability ``1 - alpha``.

        Returns
        -------
        Table
            One row a contrast: the ratio as ``estimate``, the standard error of its
            logarithm as ``log_se``, ``lower``, ``upper`` and ``pvalue``.
        """
        return ratio_table(fit_ratios(self._fit, kind, alpha), alpha)

    @property
    def estimand(self) -> str:
        """``"ATE"``, ``"ATT"``, ``"ATC"`` or ``"ATO"``."""
        return self._fit.options.estimand

    @property
    def method(self) -> str:
        """The weighting method's name."""
        return self._fit.options.settings.method

    @property
    def cov_type(self) -> str:
        """``"auto"``, ``"conditional"``, ``"HC0"``, ``"HC2"`` or ``"HC3"``."""
        return self._fit.options.cov_type

    @property
    def use_t(self) -> bool:
        """Whether intervals use t quantiles."""
        is_survey = self._fit.design.sample.survey is not None
        return is_survey or not self._fit.options.plain_sandwich

    @property
    def weights(self) -> pd.Series:
        """Weights on the frame's index. They sum to 1 in each arm; a dropped row has NaN.

        With ``attrition=True``, a row that lacks only the outcome has 0.
        """
        return self._fit.frame_weights()

    def assign_weights(self, data: Any, name: str = "weights") -> Any:
        """Return a copy of the frame that was fitted, with the weights as a column.

        On Dask this is the safe way to join them: it does not rely on the index. It works
        each weight out from the row, so the columns in use must be as they were in the fit.

        Parameters
        ----------
        data : pandas or Dask DataFrame
        name : str, default "weights"

        Returns
        -------
        DataFrame
            Of the same kind as ``data``.
        """
        return self._fit.assign_weights(data, name)

    def weights_for(self, frame: pd.DataFrame) -> pd.Series:
        """Return the weights that this fit gives to other rows, without fitting again.

        Parameters
        ----------
        frame : DataFrame
            It needs the treatment, the covariates, and any columns of ``by=`` and of weights.
            Knots, centres and levels are the fit's.

        Returns
        -------
        Series
            On the scale of `weights`, so that a fitted row gets its own weight back. A row
            with a missing value has NaN.

        Examples
        --------
        >>> from mbpandas.datasets import load_lalonde
        >>> df = load_lalonde()
        >>> res = df.iloc[::2].mbal.fit("treat ~ age + educ + re74", estimand="ATT")
        >>> res.weights_for(df.iloc[1::2]).shape
        (307,)
        """
        return weights_for(self._fit.require_in_memory("weights_for()"), frame, caller_names())

    @property
    def arms(self) -> Table:
        """By arm: ``nobs``, ``ess``, ``max_weight``, ``delta``, ``gmim`` and ``converged``."""
        return arm_table(self._fit)

    @property
    def converged(self) -> bool:
        """Whether every arm's weights meet their optimality conditions."""
        return self._fit.converged

    @property
    def gmim(self) -> float:
        """The arms' squared distances from the target, on the basis columns, summed."""
        return self._fit.gmim

    @property
    def md(self) -> float:
        """The squared Mahalanobis distance between the arms' means before weighting."""
        return self._fit.distances[0]

    @property
    def mim(self) -> float:
        """The same distance after weighting. With several arms, the largest of any pair."""
        return self._fit.distances[1]

    @property
    def balanced(self) -> bool:
        """Whether no gap exceeds 0.1 SD, and GMIM is at most 1 and at most 0.01 per column.

        A gap is a difference in means between an arm and the target, or between arms. Each
        stratum must pass too.
        """
        return self._fit.balanced

    @cached_property
    def _strata(self) -> dict[Any, BalancingResults]:
        return {label: BalancingResults(fit) for label, fit in self._fit.strata.items()}

    @property
    def strata(self) -> dict[Any, BalancingResults]:
        """The results of each stratum of ``by=``, under its label."""
        return dict(self._strata)

    @property
    def dual_params(self) -> pd.DataFrame:
        """(W^½)'θ, one column an arm: how each balanced column tilts the weights."""
        return diagnostics.dual_parameters(self._fit)

    @property
    def selected_columns(self) -> dict[Any, list[str]]:
        """For ``"hd"`` (worst first) and ``"hdcbps"``, the columns that each arm balanced."""
        return diagnostics.selected_columns(self._fit)

    @property
    def found_terms(self) -> list[str]:
        """The terms that ``search=True`` added. In a formula, they give the same columns."""
        search = self._fit.design.found
        return list(search.terms) if search else []

    def check_formula(self) -> Table:
        """Look for terms that predict the outcome, and that the weights left unbalanced.

        Returns
        -------
        Table
            One row a ``term``, the worst first: its ``gap`` in standard deviations, the
            ``bias`` that it is estimated to cause, and that as ``bias_in_se``.
        """
        return check_table(self._fit)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the estimates, the arms' sizes, the verdict on balance and any advice.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have confidence level ``1 - alpha``.

        Returns
        -------
        Summary
        """
        return summary.summarize(self._fit, check_alpha(alpha))

    def balance_table(
        self,
        *,
        extra: Any = None,
        data: pd.DataFrame | None = None,
        sd: Denominator = "pooled",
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
        return self._balance_table(with_ks=True, extra=extra, data=data, sd=sd)

    def _balance_table(
        self, *, with_ks: bool, extra: Any = None, data: Any = None, sd: Any = "pooled"
    ) -> Table:
        columns = None
        if extra is not None:
            design = self._fit.require_in_memory("extra=").design
            columns = extra_columns(design, extra, data, caller_names())
        return fit_table(self._fit, sd, columns, with_ks)

    def estimate(self, y: Any, *, augment: Any = None) -> BalancingResults:
        """Return the results for another outcome, on the same weights.

        ``"arb"`` and ``"hdcbps"`` read the outcome, and are refitted.

        Parameters
        ----------
        y : Series or array
            A Series is aligned on the frame's index. No row in use may be missing.
        augment : bool or learner, optional
            As in `BalancingAccessor.fit`. By default, the setting of this fit.

        Returns
        -------
        BalancingResults

        Examples
        --------
        >>> from mbpandas.datasets import load_lalonde
        >>> df = load_lalonde()
        >>> res = df.mbal.fit("treat ~ age + educ + re74", estimand="ATT")
        >>> round(float(res.estimate(df["re78"]).effect))
        786
        """
        fit = for_outcome(self._fit.require_in_memory("estimate()"), y, augment)
        warn_of([unusable_outcome(fit), unweighted_learner(fit)])
        return BalancingResults(fit)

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
            The number of replicates.
        kind : {"pairs", "fractional"}, default "pairs"
            Draw with replacement, or give each row an exponential weight.
        seed : int or numpy.random.Generator, optional
            A seed gives the same replicates whatever ``n_jobs`` is.
        n_jobs : int, optional
            Processes; -1 for all cores. By default one, or what `joblib.parallel_config` says.
        progress : bool, optional
            Whether to show a progress bar. By default one appears after two seconds. The
            environment variable ``TQDM_DISABLE=1`` hides every bar.

        Returns
        -------
        BootstrapResults

        Examples
        --------
        >>> from mbpandas.datasets import load_lalonde
        >>> df = load_lalonde()
        >>> res = df.mbal.fit("treat ~ age + educ + re74", outcome="re78", estimand="ATT")
        >>> res.bootstrap(200, seed=0).replicates.shape  # columns ATT, POM0 and POM1
        (200, 3)
        """
        fit = self._fit.require_in_memory("bootstrap()")
        bootstrap = resample_fit(fit, reps, kind, seed, n_jobs, progress)
        report_failures(bootstrap)
        return BootstrapResults(bootstrap, self)

    def path(self, deltas: Iterable[float] | None = None, alpha: float = 0.05) -> Table:
        """Refit along δ, to show what closer balance costs in effective rows.

        Parameters
        ----------
        deltas : sequence of float, optional
            By default, from a δ that leaves the weights uniform down to 1e-6.
        alpha : float, default 0.05
            Intervals have confidence level ``1 - alpha``.

        Returns
        -------
        Table
            One row a ``delta``, largest first: ``gmim``, ``ess`` (of the smallest reweighted
            arm), each arm's own, and with an outcome ``estimate``, ``se``, ``lower``,
            ``upper`` and the ``bias_allowance`` that ``se`` includes. An infeasible δ = 0
            gives a row of NaN.
        """
        fits = fits_along_path(self._fit.require_in_memory("path()"), deltas)
        return comparison.path_table(self._fit.design, fits, check_alpha(alpha))
