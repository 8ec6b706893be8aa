"""The part of the results that needs an outcome: estimates, intervals and tests."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from mbpandas.errors import BalancingError, check_alpha, check_choice, listing
from mbpandas.fitting.options import Options
from mbpandas.fitting.parameters import hypothesis_tester, parameters_of
from mbpandas.inference import intervals
from mbpandas.inference.means import Estimate, covariance, estimate_bias, estimate_means
from mbpandas.inference.ratios import RATIOS, log_ratios
from mbpandas.sample import Array
from mbpandas.weighting.whole_sample import Weighting

if TYPE_CHECKING:
    from mbpandas.model import MahalanobisBalancing


class Estimates:
    """The statsmodels side of `BalancingResults`. Every Series is a fresh copy."""

    use_t = False

    def __init__(
        self, model: MahalanobisBalancing, options: Options, weighting: Weighting
    ) -> None:
        self.model, self._options, self._weighting = model, options, weighting
        self._design = model._design
        self._parameters = parameters_of(self._design.arms, options.estimand)

    @property
    def _outcome(self) -> Array:
        if self._design.sample.outcome is None:
            raise BalancingError(
                "This fit has no outcome, so it gives weights and diagnostics only. Fit with "
                "outcome=, or call estimate(df['y']) on these results."
            )
        return self._design.sample.outcome

    def _estimate(self) -> Estimate:
        options = self._options
        return estimate_means(self._weighting, self._outcome, options.cov_type, options.augment)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        """The arms' means and their covariance."""
        estimate = self._estimate()
        return estimate.means, covariance(estimate, self._design.sample.cluster)

    @property
    def _values(self) -> Array:
        return self._parameters.matrix @ self._moments[0]

    @property
    def _cov(self) -> Array:
        matrix = self._parameters.matrix
        return matrix @ self._moments[1] @ matrix.T

    @property
    def _errors(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self._cov), 0))

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, list(self._parameters.names))

    def _headline(self, alpha: float) -> dict[str, float]:
        """Return the effects with their intervals, as the cells of a table's row."""
        if self._design.sample.outcome is None:
            return {}
        values, errors = self._values, self._errors
        row: dict[str, float] = {}
        limits = intervals.normal_limits(values, errors, alpha)
        for j in self._parameters.headline:
            name = self._parameters.names[j]
            suffix = name[name.index("[") :] if self._parameters.contrasts > 1 else ""
            cells = {
                "estimate": values[j],
                "se": errors[j],
                "lower": limits[j, 0],
                "upper": limits[j, 1],
            }
            row |= {key + suffix: float(value) for key, value in cells.items()}
        return row

    @property
    def effect(self) -> float:
        """The estimated effect of a treatment with two arms."""
        if self._parameters.contrasts != 1:
            raise BalancingError(
                "effect is for two arms. Read params, which has "
                f"{listing(self._parameters.names)}."
            )
        return float(self._values[0])

    @property
    def params(self) -> pd.Series:
        """The contrasts between arms, then each arm's potential-outcome mean (POM)."""
        return self._series(self._values)

    @property
    def bse(self) -> pd.Series:
        """Standard errors, which allow for the weights being estimated."""
        return self._series(self._errors)

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over their standard errors."""
        return self._series(intervals.z_values(self._values, self._errors))

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from the normal distribution."""
        return self._series(intervals.p_values(self.tvalues.to_numpy()))

    @cached_property
    def _bias(self) -> Array:
        return self._parameters.matrix @ estimate_bias(self._weighting, self._outcome)

    @property
    def bias(self) -> pd.Series:
        """The bias that remaining imbalance is estimated to cause, which `augment` removes."""
        return self._series(self._bias.copy())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return normal intervals of level ``1 - alpha``, in columns 0 and 1."""
        limits = intervals.normal_limits(self._values, self._errors, check_alpha(alpha))
        return pd.DataFrame(limits, list(self._parameters.names))

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of `params`."""
        return pd.DataFrame(
            self._cov, list(self._parameters.names), list(self._parameters.names)
        )

    def t_test(self, r_matrix: Any, **options: Any) -> Any:
        """Test linear hypotheses one by one, as statsmodels does: ``t_test("ATT = 500")``."""
        return self._test("t_test", r_matrix, options)

    def wald_test(self, r_matrix: Any, **options: Any) -> Any:
        """Test linear hypotheses jointly with a chi-squared statistic, as statsmodels does."""
        return self._test("wald_test", r_matrix, {"scalar": True} | options)

    def _test(self, name: str, hypothesis: Any, options: dict[str, Any]) -> Any:
        tester = hypothesis_tester(self._parameters.names, self._values, self._cov)
        try:
            return getattr(tester, name)(hypothesis, **options)
        except Exception as error:  # patsy and statsmodels raise errors of their own kinds.
            raise BalancingError(
                f"The hypothesis cannot be tested. The parameters are "
                f"{listing(self._parameters.names, 12)}.\n{error}"
            ) from error

    def contrast(
        self, kind: Literal["risk_ratio", "odds_ratio"], alpha: float = 0.05
    ) -> pd.DataFrame:
        """Compare the arms' means as a ratio.

        Parameters
        ----------
        kind : {"risk_ratio", "odds_ratio"}
        alpha : float, default 0.05
            The interval covers with probability ``1 - alpha``.

        Returns
        -------
        DataFrame
            One row a contrast: the ratio as ``estimate``, the standard error of its
            logarithm as ``log_se``, ``lower``, ``upper`` and ``pvalue``.
        """
        kind, count = check_choice("kind", kind, RATIOS), self._parameters.contrasts
        (means, cov), top = self._moments, RATIOS[kind][1]
        if not count:
            raise BalancingError("A ratio compares arms, and this fit has no treatment.")
        outside = self._outcome.min() < 0 or self._outcome.max() > top
        if outside or not ((means > 0) & (means < top * (1 - 1e-12))).all():
            raise BalancingError(
                f"The {kind.replace('_', ' ')} needs an outcome "
                f"{'between 0 and 1' if top == 1 else 'of at least 0'}, with means strictly "
                f"inside that range. {self.model.endog_names!r} runs from "
                f"{self._outcome.min():g} to {self._outcome.max():g}, with means "
                f"{listing(f'{m:.4g}' for m in means)}."
            )
        logs, errors = log_ratios(kind, means, cov, self._parameters.matrix[:count])
        lower, upper = np.exp(intervals.normal_limits(logs, errors, check_alpha(alpha))).T
        pvalues = intervals.p_values(intervals.z_values(logs, errors))
        names = [kind + name[3:] for name in self._parameters.names[:count]]
        cells = {"estimate": np.exp(logs), "log_se": errors, "lower": lower, "upper": upper}
        return pd.DataFrame(cells | {"pvalue": pvalues}, names)
