"""``res.regress``: its arguments, and the steps from them to its results."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import pandas as pd

from mbpandas.base.estimates import FitResults
from mbpandas.design.formulas.scope import caller_names, formula_names
from mbpandas.studies.regression.data import read_model
from mbpandas.studies.regression.fit import regress_on
from mbpandas.studies.regression.results import RegressionResults
from mbpandas.utils.pointers import offer

offer("offset", "regress()")


class RegressCall(FitResults):
    """The part of `BalancingResults` that leads to `RegressionResults`."""

    def regress(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        family: Literal["gaussian", "binomial", "poisson"] = "gaussian",
        eval_env: Mapping[str, Any] | None = None,
    ) -> RegressionResults:
        """Fit an outcome model under the weights.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ treat * married + age"``, with patsy's coding.
        data : DataFrame
            The frame. The model's columns must have no missing values in the rows in use.
        family : {"gaussian", "binomial", "poisson"}, default "gaussian"
            A linear, logistic or log-linear model.
        eval_env : mapping, optional
            The names that the formula may use. By default, those on the calling line.

        Returns
        -------
        RegressionResults

        Examples
        --------
        >>> from mbpandas.datasets import load_lalonde
        >>> df = load_lalonde()
        >>> res = df.mbal.fit("treat ~ age + educ + re74", estimand="ATT")
        >>> round(float(res.regress("re78 ~ treat + married", df).params["treat"]))
        974
        """
        caller = formula_names(caller_names(), eval_env)
        fit = self._fit.require_in_memory("regress()")
        model = read_model(fit.design, fit.weighting.weights, formula, data, caller)
        return RegressionResults(regress_on(fit, model, family))
