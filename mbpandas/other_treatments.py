"""The entry points for treatments that are not arms: panels and doses."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from mbpandas.design.build import build
from mbpandas.design.formulas.scope import caller_names
from mbpandas.design.panel.comparisons import Rules
from mbpandas.design.panel.long_frame import read_panel
from mbpandas.errors import (
    BalancingError,
    DataWarning,
    allowing_underflow,
    check_keywords,
    warn,
)
from mbpandas.fitting.cautions.inheritance import immediate_cautions
from mbpandas.fitting.cautions.record import warn_of
from mbpandas.fitting.dose.fit import fit_dose
from mbpandas.fitting.dose.study import DoseStudy
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.panel.study import fit_study
from mbpandas.model import DATA_ARGUMENTS, FIT_ARGUMENTS, Variable
from mbpandas.results.dose import DoseResults
from mbpandas.results.panel import PanelResults
from mbpandas.utils.steps import Traced

# The arguments of `fit` that each call takes.
_SHARED = (
    *("degree", "interactions", "sample_weight", "cluster", "missing", "eval_env"),
    *("method", "metric", "loss", "delta", "max_gmim", "min_ess", "augment", "cov_type"),
)
APPLY = {
    "did": _SHARED,
    "dose": (
        *_SHARED,
        "freq_weight",
        "base_weight",
        "design_strata",
        "fpc",
        "lonely_psu",
        "max_weight",
    ),
}


def _split(call: str, options: Mapping[str, Any]) -> Iterable[dict[str, Any]]:
    """Return the options that describe the data, and those that describe the fit."""
    for name in options:
        if name in DATA_ARGUMENTS + FIT_ARGUMENTS and name not in APPLY[call]:
            raise BalancingError(f"{name}= does not apply to {call}().")
    check_keywords(options, APPLY[call])
    options = {"method": "mb", "augment": False, **options}
    return (
        {k: options[k] for k in options if k in own} for own in (DATA_ARGUMENTS, FIT_ARGUMENTS)
    )


def _tell(fit: Fit) -> None:
    for note in fit.design.notes:
        warn(note, DataWarning)
    warn_of(immediate_cautions(fit))


@allowing_underflow
class OtherTreatments(Traced):
    """The part of ``df.mbal`` for panels and doses."""

    _frame: pd.DataFrame

    def did(
        self,
        formula: str,
        *,
        outcome: Variable,
        unit: Variable,
        time: Variable,
        control: Literal["never", "not_yet"] = "never",
        anticipation: int = 0,
        lags: int = 0,
        **options: Any,
    ) -> PanelResults:
        """Estimate difference-in-differences, with comparison units balanced to each cohort.

        Parameters
        ----------
        formula : str
            ``"first_treat ~ covariates"``, or ``"first_treat ~ 1"`` for none. The left side
            is the period of first treatment (0, NaN or infinity for never), or a 0/1 column
            that is 1 from then on. Covariates count as they stood in the base period.
        outcome : str
            A column or an expression.
        unit : column name
            What is followed over time. The frame has a row for each unit and period.
        time : column name
            Numbers, dates or periods.
        control : {"never", "not_yet"}, default "never"
            Compare with the units that are never treated, or with all that are not yet.
        anticipation : int, default 0
            Move the base period back by this many periods, from the last before treatment.
        lags : int, default 0
            Also balance the outcome's changes in this many periods before the base period.
        **options
            As in `fit`: ``cluster`` (coarser than the units), ``sample_weight``, ``missing``,
            ``degree``, ``interactions``, ``eval_env``, ``method``, ``metric``, ``loss``,
            ``delta``, ``max_gmim``, ``min_ess``, ``augment`` and ``cov_type``.

        Returns
        -------
        PanelResults

        Examples
        --------
        >>> from mbpandas.datasets import load_counties
        >>> names = {"outcome": "lemp", "unit": "countyreal", "time": "year"}
        >>> round(load_counties().mbal.did("first_treat ~ lpop", **names).effect, 4)
        -0.0418
        """
        (data, fit), rules = _split("did", options), Rules.checked(control, anticipation, lags)
        names = {"outcome": outcome, "unit": unit, "time": time}
        study = fit_study(
            read_panel(self._frame, caller_names(), formula, **names, **data), rules, **fit
        )
        _tell(study.fit)
        return PanelResults(study)

    def dose(
        self, formula: str, *, outcome: Variable, dose_degree: int = 1, **options: Any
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
        data, fit = _split("dose", options)
        if outcome is None:
            raise BalancingError("outcome= must name a column.")
        design = build(
            self._frame, caller_names(), "dose", formula=formula, outcome=outcome, **data
        )
        study = DoseStudy(
            fit_dose(design, dose_degree, **fit), np.asarray(design.sample.outcome)
        )
        _tell(study.fit)
        return DoseResults(study)
