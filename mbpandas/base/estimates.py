"""The attributes and tests that all estimates share, under statsmodels' names."""

from __future__ import annotations

import copy
from abc import abstractmethod
from types import SimpleNamespace
from typing import Any, NoReturn, Self

import pandas as pd

from mbpandas.base.reporting import OnWeights
from mbpandas.base.short_names import ShortNameFrame, ShortNameSeries, in_full, short_names
from mbpandas.errors import BalancingError, allowing_underflow, check_alpha
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.inheritance import cautions_of
from mbpandas.fitting.cautions.record import Caution
from mbpandas.fitting.fit import Fit
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.report.document.methods import Methods
from mbpandas.utils.memo import cached_property
from mbpandas.utils.sample import Array


@allowing_underflow
class NamedEstimates(OnWeights):
    """The base of the results classes. Every Series is a fresh copy."""

    _indexed_by_name = False  # and not by labels such as event times

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        allowing_underflow(cls)

    @property
    @abstractmethod
    def _estimates(self) -> Estimates: ...

    @property
    @abstractmethod
    def _source(self) -> tuple[Fit, Analysis | None]:
        """The fit, and the analysis run on its weights (None for the fit's own estimates)."""

    @property
    def _fits(self) -> list[Fit]:
        return [self._source[0]]

    @property
    def _methods(self) -> Methods:
        fit, analysis = self._source
        if analysis is None:
            return Methods(estimates=self._estimates if fit.has_outcome else None)
        return Methods(
            analysis.methods, analysis.outcome, analysis.outcome_role, self._estimates
        )

    @cached_property
    def model(self) -> Any:
        """Holds the names that statsmodels' table makers look for."""
        fit, analysis = self._source
        names = list(self._estimates.names)
        outcome = analysis.outcome if analysis else fit.design.roles.get("outcome")
        return SimpleNamespace(
            endog_names=outcome, exog_names=names, data=SimpleNamespace(param_names=names)
        )

    @property
    def cautions(self) -> list[Caution]:
        """The reasons to doubt these results. Empty if there are none."""
        return cautions_of(*self._source)

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return self._source[0].nobs

    @property
    def _has_short_names(self) -> bool:
        analysis = self._source[1]
        return bool(analysis and analysis.has_short_names and short_names(analysis.names))

    @property
    def _index(self) -> pd.Index:
        names = list(self._estimates.names)
        analysis = self._source[1]
        if analysis and analysis.labels is not None and not self._indexed_by_name:
            return analysis.labels.copy()
        return pd.Index(names)

    def _with_full_names(self, hypothesis: Any) -> Any:
        if not self._has_short_names:
            return hypothesis
        return in_full(hypothesis, self._estimates.names)

    def _series(self, values: Array) -> pd.Series:
        series_class = ShortNameSeries if self._has_short_names else pd.Series
        return series_class(values, self._index, copy=True)

    def _table_of(self, values: Array, index: pd.Index, columns: Any = None) -> pd.DataFrame:
        frame_class = ShortNameFrame if self._has_short_names else pd.DataFrame
        return frame_class(values, index, columns, copy=True)

    @property
    def params(self) -> pd.Series:
        """The estimates: the contrasts between arms, then each arm's mean (POM)."""
        return self._series(self._estimates.values)

    @property
    def bse(self) -> pd.Series:
        """Standard errors, which allow for the weights being estimated."""
        return self._series(self._estimates.errors)

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over their standard errors."""
        return self._series(self._estimates.statistics)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values: below ``alpha`` exactly when `conf_int` excludes 0."""
        return self._series(self._estimates.pvalues())

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each t quantile; infinite for a normal one."""
        return self._series(self._estimates.df)

    @property
    def use_t(self) -> bool:
        """Whether intervals use t quantiles."""
        return self._estimates.dof is not None

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have confidence level ``1 - alpha``.

        Returns
        -------
        DataFrame
            One row per parameter, with the lower limit in column 0 and the upper in column 1.
        """
        limits = self._estimates.limits(check_alpha(alpha))
        return self._table_of(limits, self._index)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of `params`."""
        return self._table_of(self._estimates.cov, self._index, self._index)

    def to_list(self) -> list[Self]:
        """Return these results in a list, with `params` indexed by name, as ``"ATT[2]"``.

        maketables calls this, and takes only text as the name of a coefficient.
        """
        named = copy.copy(self)
        named._indexed_by_name = True
        return [named]

    def t_test(self, r_matrix: Any, **options: Any) -> Any:
        """Test linear hypotheses one by one.

        Parameters
        ----------
        r_matrix : str, array or tuple
            The hypotheses, as in statsmodels: text such as ``"ATT = 500"``, a matrix R
            for ``R @ params = 0``, or a pair ``(R, q)`` for ``R @ params = q``.
        **options
            Passed to statsmodels' ``t_test``.

        Returns
        -------
        statsmodels ContrastResults
        """
        from mbpandas.inference.intervals.hypotheses import t_test

        return t_test(self._estimates, self._with_full_names(r_matrix), options)

    def wald_test(self, r_matrix: Any, **options: Any) -> Any:
        """Test linear hypotheses jointly: by F if `use_t`, and otherwise by chi-squared.

        Parameters
        ----------
        r_matrix : str, array or tuple
            The hypotheses, as in statsmodels: text such as ``"POM0 = POM1"``, a matrix R
            for ``R @ params = 0``, or a pair ``(R, q)`` for ``R @ params = q``.
        **options
            Passed to statsmodels' ``wald_test``.

        Returns
        -------
        statsmodels ContrastResults
        """
        from mbpandas.inference.intervals.hypotheses import wald_test

        return wald_test(self._estimates, self._with_full_names(r_matrix), options)


class FitResults(NamedEstimates):
    """A fit's own estimates. A study that builds on them adds its call in a subclass."""

    _fit: Fit

    @property
    def _source(self) -> tuple[Fit, Analysis | None]:
        return self._fit, None


class NoSuchMemberError(BalancingError, AttributeError):
    """Also an AttributeError, so that ``hasattr`` is False for a member that does not apply."""


class NoParams(OnWeights):
    """The base of results that are not a single set of estimates, and so have no `params`."""

    @property
    @abstractmethod
    def _instead(self) -> str:
        """What the error recommends in place of `params`."""

    @property
    def params(self) -> NoReturn:
        """Not available. The error says what to use instead."""
        raise NoSuchMemberError(f"{type(self).__name__} has no params. Use {self._instead}.")

    def to_list(self) -> list[Any]:
        """Tell maketables, which calls this, what to tabulate instead."""
        return self.params
