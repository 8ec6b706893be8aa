"""``df.mbal.did``: its arguments, and the steps from them to its results."""

from __future__ import annotations

from typing import Any, Literal

from mbpandas.base.calls import FrameCalls, split_options, warn_of_fit
from mbpandas.design.arguments import ColumnArgument
from mbpandas.design.formulas.scope import caller_names
from mbpandas.errors import allowing_underflow
from mbpandas.studies.panel.data.comparisons import ComparisonRules
from mbpandas.studies.panel.data.long_frame import read_panel
from mbpandas.studies.panel.fit.study import fit_study
from mbpandas.studies.panel.results import PanelResults

# The arguments of `fit` that `did` takes too.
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
)


@allowing_underflow
class PanelCall(FrameCalls):
    """The part of ``df.mbal`` for panels."""

    def did(
        self,
        formula: str,
        *,
        outcome: ColumnArgument,
        unit: ColumnArgument,
        time: ColumnArgument,
        control: Literal["never", "not_yet"] = "never",
        anticipation: int = 0,
        lags: int = 0,
        partial_period: Literal["treated", "untreated"] | None = None,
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
        partial_period : {"treated", "untreated"}, optional
            How to count a period if treatment begins inside it. Without it, there is a warning.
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
        data_options, fit_options = split_options("did", options, OPTIONS)
        rules = ComparisonRules.checked(control, anticipation, lags)
        columns = {"outcome": outcome, "unit": unit, "time": time}
        data_options["partial_period"] = partial_period
        panel = read_panel(self._frame, caller_names(), formula, **columns, **data_options)
        study = fit_study(panel, rules, **fit_options)
        warn_of_fit(study.fit)
        return PanelResults(study)
