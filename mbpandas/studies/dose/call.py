"""``df.mbal.dose``: its arguments, and the steps from them to its results."""

from __future__ import annotations

from typing import Any

import numpy as np

from mbpandas.base.calls import FrameCalls, split_options, warn_of_fit
from mbpandas.design.arguments import ColumnArgument
from mbpandas.design.build import Purpose, build
from mbpandas.design.formulas.scope import caller_names
from mbpandas.errors import BalancingError, allowing_underflow
from mbpandas.studies.dose.fit.study import DoseStudy
from mbpandas.studies.dose.fit.weights import fit_dose
from mbpandas.studies.dose.results import DoseResults
from mbpandas.utils.pointers import offer

# The arguments of `fit` that `dose` takes too.
OPTIONS = (
    "degree",
    "interactions",
    "sample_weight",
    "cluster",
    "missing",
    "eval_env",
    "method",
    "metric",
    "loss",
    "delta",
    "max_gmim",
    "min_ess",
    "augment",
    "cov_type",
    "freq_weight",
    "base_weight",
    "design_strata",
    "fpc",
    "lonely_psu",
    "max_weight",
)
DOSE = Purpose(numeric_role="dose")

offer("numeric treatment", "df.mbal.dose()")


@allowing_underflow
class DoseCall(FrameCalls):
    """The part of ``df.mbal`` for continuous treatments."""

    def dose(
        self, formula: str, *, outcome: ColumnArgument, dose_degree: int = 1, **options: Any
    ) -> DoseResults:
        """Estimate the effect of a continuous treatment, made uncorrelated with the covariates.

        Parameters
        ----------
        formula : str
            ``"dose ~ covariates"``.
        outcome : str
            A column or an expression.
        dose_degree : int, default 1
            Also make the dose's powers uncorrelated, up to this one, for a curved response.
        **options
            As in `fit`: those that `did` takes, and ``freq_weight``, ``base_weight``,
            ``design_strata``, ``fpc``, ``lonely_psu`` and ``max_weight``. ``augment=True``
            adds the covariates to the regression for the slope.

        Returns
        -------
        DoseResults

        Examples
        --------
        >>> from mbpandas.datasets import load_lalonde
        >>> formula = "educ ~ age + married + re74 + re75"
        >>> round(load_lalonde().mbal.dose(formula, outcome="re78").effect)
        415
        """
        data_options, fit_options = split_options("dose", options, OPTIONS)
        if outcome is None:
            raise BalancingError("outcome= must name a column.")
        design = build(
            self._frame, caller_names(), DOSE, formula=formula, outcome=outcome, **data_options
        )
        fit = fit_dose(design, dose_degree, **fit_options)
        warn_of_fit(fit)
        return DoseResults(DoseStudy(fit, np.asarray(design.sample.outcome)))
