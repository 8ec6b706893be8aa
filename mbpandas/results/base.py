"""What every set of estimates answers, under statsmodels' names."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import pandas as pd

from mbpandas.errors import check_alpha
from mbpandas.inference.estimates import Estimates
from mbpandas.sample import Array


class NamedEstimates(ABC):
    """The base of the results classes. Every Series is a fresh copy."""

    use_t = False

    @property
    @abstractmethod
    def _estimates(self) -> Estimates: ...

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, list(self._estimates.names), copy=True)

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
        """Two-sided p-values from the normal distribution."""
        return self._series(self._estimates.pvalues)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return normal intervals of level ``1 - alpha``, in columns 0 and 1."""
        limits = self._estimates.limits(check_alpha(alpha))
        return pd.DataFrame(limits, list(self._estimates.names))

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of `params`."""
        names = self._estimates.names
        return pd.DataFrame(self._estimates.cov, list(names), list(names), copy=True)

    def t_test(self, r_matrix: Any, **options: Any) -> Any:
        """Test linear hypotheses one by one, as statsmodels does: ``t_test("ATT = 500")``."""
        return self._estimates.test("t_test", r_matrix, options)

    def wald_test(self, r_matrix: Any, **options: Any) -> Any:
        """Test linear hypotheses jointly with a chi-squared statistic, as statsmodels does."""
        return self._estimates.test("wald_test", r_matrix, {"scalar": True} | options)
