"""``df.mbal``. It holds no state, and hands every call to the model."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from mbpandas.base.calls import data_and_fit_options
from mbpandas.design.arguments import TREATMENT_ARGUMENTS
from mbpandas.design.build import DESCRIBE, REWEIGHT, build
from mbpandas.design.columns.lookup import Frame
from mbpandas.design.formulas.scope import caller_names
from mbpandas.design.sampling.weights import given_weights, shared_by_copies
from mbpandas.errors import BalancingError, allowing_underflow, check_flag
from mbpandas.fitting.options import focal_arm, with_overlap_target
from mbpandas.model import (
    DATA_ARGUMENTS,
    FIT_ARGUMENTS,
    Estimand,
    LossName,
    MahalanobisBalancing,
    MethodName,
    Variable,
    model_of,
)
from mbpandas.report.balance import balance_table
from mbpandas.results.balancing import BalancingResults
from mbpandas.studies.dose.call import DoseCall
from mbpandas.studies.panel.call import PanelCall
from mbpandas.utils.sample import Array

# The arguments that describe the data for a fit, and that `balance_table` has no use for.
NOT_FOR_BALANCE_TABLE = (
    "outcome",
    "attrition",
    "base_weight",
    "cluster",
    "by",
    "design_strata",
    "fpc",
    "lonely_psu",
)


def _split_options(
    options: dict[str, Any], excluded: Sequence[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the options that describe the data, and those that describe the fit."""
    accepted = [name for name in DATA_ARGUMENTS + FIT_ARGUMENTS if name not in excluded]
    return data_and_fit_options(options, accepted)


@pd.api.extensions.register_dataframe_accessor("mbal")
@allowing_underflow
class BalancingAccessor(PanelCall, DoseCall):
    """Mahalanobis balancing on a DataFrame, as ``df.mbal``. The frame is never changed."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame

    def fit(
        self,
        formula: str | None = None,
        *,
        treatment: Variable | None = None,
        covariates: str | Iterable[Hashable] | None = None,
        outcome: Variable | None = None,
        estimand: Estimand = "ATE",
        treated: Any = None,
        reference: Any = None,
        target: pd.DataFrame | pd.Series | Mapping[Any, Any] | None = None,
        degree: int = 1,
        interactions: bool = False,
        sample_weight: Variable | None = None,
        freq_weight: Variable | None = None,
        base_weight: Variable | None = None,
        target_weight: Variable | None = None,
        exact_target: bool = False,
        cluster: Variable | list[Hashable] | None = None,
        by: Variable | list[Hashable] | None = None,
        design_strata: Variable | list[Hashable] | None = None,
        fpc: Variable | float | None = None,
        lonely_psu: Literal["error", "certainty", "adjust", "average"] = "error",
        eval_env: Mapping[str, Any] | None = None,
        missing: Literal["drop", "raise", "indicator"] = "drop",
        attrition: bool = False,
        method: MethodName = "mb",
        metric: Literal["diagonal", "full"] | Array | pd.DataFrame = "diagonal",
        loss: LossName = "entropy",
        delta: float | Iterable[float] | None = None,
        max_gmim: float | None = None,
        min_ess: float | None = None,
        max_weight: float | None = None,
        n_columns: int | None = None,
        n_landmarks: int | None = None,
        tolerance: float | None = None,
        augment: bool | Any = False,
        cov_type: Literal["auto", "conditional", "HC0", "HC2", "HC3"] = "auto",
        search: bool = False,
    ) -> BalancingResults:
        """Weight the arms to balance the covariates, and estimate the treatment's effect.

        Parameters
        ----------
        formula : str, optional
            ``"treatment ~ covariates"`` in patsy's syntax; ``.`` means all other columns.
            A formula is Python code, so never take one from an untrusted source.
        treatment : column name, optional
            With ``covariates``, this takes the place of the formula.
        covariates : str or list, optional
            A formula's right side, or a list of column names, which are never evaluated.
        outcome : str, optional
            A column or an expression. Without it the fit gives weights and diagnostics.
        estimand : {"ATE", "ATT", "ATC", "ATO"}, default "ATE"
            The effect in all rows, in the treated, in the controls, or, with
            ``method="ipw"``, where the arms overlap.
        treated : label, optional
            The treated (focal) arm.
        reference : label, optional
            The arm that contrasts are against.
        target : DataFrame, mapping or boolean Series, optional
            Another population: its rows, its published figures, or a subgroup.
        degree : int, default 1
            Also balance powers of the non-binary columns, up to this one.
        interactions : bool, default False
            Also balance pairwise products.
        sample_weight : column name, optional
            Sampling weights.
        freq_weight : column name, optional
            Counts of identical rows.
        base_weight : column name, optional
            Positive weights to stay close to, such as those of a boosted propensity score.
            They multiply the sampling weights, and leave the target alone.
        target_weight : column name, optional
            The weights of a target frame. By default, its column named as ``sample_weight``.
        exact_target : bool, default False
            The target frame is the whole population, or a table of its cells, and so has
            no sampling error.
        cluster : column name or list of two, optional
            Clusters, one-way or two-way, for standard errors and the bootstrap.
        by : column name or list, optional
            Strata to balance one by one, and pool by their share of the target.
        design_strata : column name, optional
            A survey's strata, within which ``cluster`` names the sampling units.
        fpc : column name, optional
            The fraction of a survey's units that was sampled. Like the strata, it changes
            only the uncertainty.
        lonely_psu : {"error", "certainty", "adjust", "average"}, default "error"
            For a design stratum of one unit, as in R's survey package: refuse it, give it no
            sampling variance, centre it at the overall mean, or give it the others' average.
        eval_env : mapping, optional
            The names that the formula may use. By default, those on the calling line.
        missing : {"drop", "raise", "indicator"}, default "drop"
            ``"indicator"`` fills covariates with their median and balances a 0/1 flag too.
        attrition : bool, default False
            Keep the rows that lack only the outcome in the target, and balance the observed
            rows of every arm to it. They get a weight of 0. This assumes that outcomes are
            missing at random, given the arm and the covariates.
        method : str, default "mb"
            ``"mb"``, ``"kernel"`` or ``"hd"``; to compare, ``"ebal"``, ``"mdabw"``,
            ``"cbps"``, ``"ipw"`` or ``"unadjusted"``; for whole distributions, ``"energy"`` or
            ``"rkhs"``; and with a lasso, ``"rcal"``, ``"arb"`` or ``"hdcbps"``.
        metric : {"diagonal", "full"} or matrix, default "diagonal"
            How imbalance is measured. A matrix W must be positive definite.
        loss : {"entropy", "quadratic", "empirical_likelihood"}, default "entropy"
            How uneven weights are penalised.
        delta : float or sequence of float, optional
            The slack δ; 1e-6 by default, and 0 for exact balance. Given a grid, each arm
            takes the value with the least GMIM.
        max_gmim : float, optional
            In place of ``delta``: the most even weights whose GMIM in each arm is this.
        min_ess : float, optional
            In place of ``delta``: the least δ that leaves each reweighted arm this many
            effective rows.
        max_weight : float, optional
            The largest share of its arm that a reweighted row may have. Balance is sought
            under this cap.
        n_columns : int, optional
            For ``"hd"``, how many columns to balance. By default, up to the kink in
            the curve of `BalancingResults.plot_selection`.
        n_landmarks : int, optional
            For ``"kernel"``, ``"energy"`` and ``"rkhs"``. By default every row up to 2,000
            rows, and 500 above that.
        tolerance : float, optional
            For ``"mdabw"``, the gap allowed in each column, in standard deviations.
        augment : bool or learner, default False
            Correct the remaining imbalance with a ridge regression of the outcome, which
            is logistic for a 0/1 outcome; or with a scikit-learn-style learner, cross-fitted.
        cov_type : {"auto", "conditional", "HC0", "HC2", "HC3"}, default "auto"
            The default is for the effect in the population, and suits any data.
            ``"conditional"`` is for the effect in the target's rows at hand, given their
            covariates. The others are plain sandwiches with normal intervals; ``"HC0"`` is
            WeightIt's. All allow for the weights being estimated.
        search : bool, default False
            Also balance the squares, steps and products of the formula's variables that
            predict the outcome, and augment with a model that has the propensity score too.
            Without an outcome, balance those that predict the treatment. See ``found_terms``.

        Returns
        -------
        BalancingResults

        Raises
        ------
        InfeasibleError
            If exact balance, or the bound on GMIM, cannot be reached.
        BalancingError
            If the data or the arguments do not allow a fit.

        Warns
        -----
        DataWarning
            If rows or columns were dropped, or something in them looks wrong.
        BalanceWarning
            If balance was not reached, or very few effective rows are left.

        Examples
        --------
        >>> from mbpandas.datasets import load_lalonde
        >>> formula = "treat ~ age + educ + race + married + nodegree + re74 + re75"
        >>> round(load_lalonde().mbal.fit(formula, outcome="re78", estimand="ATT").effect)
        1273
        """
        arguments = dict(locals())
        data_options = {name: arguments[name] for name in DATA_ARGUMENTS}
        fit_options = {name: arguments[name] for name in FIT_ARGUMENTS}
        model = MahalanobisBalancing.from_formula(
            data=self._frame, estimand=estimand, **data_options
        )
        return model.fit(**fit_options)

    def reweight(
        self,
        covariates: str | Iterable[Hashable],
        *,
        target: pd.DataFrame | pd.Series | Mapping[Any, Any] | None = None,
        **options: Any,
    ) -> BalancingResults:
        """Weight one sample, which has no treatment, to resemble a target population.

        Parameters
        ----------
        covariates : str or list
            A formula's right side, or column names.
        target : DataFrame, mapping or boolean Series
            The population's rows, its means of the basis columns, or a subgroup. With
            ``attrition=True`` it may be left out: the target is then all rows.
        **options
            As in `fit`, apart from those that concern a treatment.

        Returns
        -------
        BalancingResults
            With ``outcome=``, its one parameter is the outcome's ``"mean"`` in the target.

        Examples
        --------
        >>> from mbpandas.datasets import load_lalonde
        >>> means = {"age": 30, "educ": 11}
        >>> res = load_lalonde().mbal.reweight(["age", "educ"], target=means, outcome="re78")
        >>> round(float(res.params["mean"]))
        7459
        """
        data_options, fit_options = _split_options(options, TREATMENT_ARGUMENTS)
        attrition = data_options.get("attrition", False)
        if target is None and not check_flag("attrition", attrition):
            raise BalancingError(
                "reweight() needs a target=: a DataFrame, or a mapping of means."
            )
        data_options |= {"covariates": covariates, "target": target}
        design = build(self._frame, caller_names(), REWEIGHT, **data_options)
        return model_of(design, "ATE", quiet=False).fit(**fit_options)

    def balance_table(
        self,
        formula: str | None = None,
        weights: Variable | None = None,
        *,
        estimand: Estimand = "ATE",
        sd: str = "pooled",
        **options: Any,
    ) -> pd.DataFrame:
        """Tabulate the balance of the raw data, or under anyone's weights.

        Parameters
        ----------
        formula : str, optional
            As in `fit`.
        weights : column name, Series or array, optional
            The final weights, sampling weights and counts included, on any scale. Rows whose
            weight is missing are left out. Without weights there are no "after" columns.
        estimand : {"ATE", "ATT", "ATC"}, default "ATE"
            Sets the target population, from which the TASMD measures each arm's distance.
        sd : {"pooled", "all", "treated", "control", "target"}, default "pooled"
            The standard deviation that differences are divided by.
        **options
            The arguments of `fit` that describe the data, except ``outcome``,
            ``attrition``, ``base_weight``, ``cluster``, ``by``, ``design_strata`` and ``fpc``.

        Returns
        -------
        Table
            As `BalancingResults.balance_table`.

        Examples
        --------
        >>> from mbpandas.datasets import load_lalonde
        >>> table = load_lalonde().mbal.balance_table("treat ~ age + educ + re74")
        >>> round(float(table.loc["age", "smd_before"]), 2)
        -0.24
        """
        data_options, _ = _split_options(options, (*NOT_FOR_BALANCE_TABLE, *FIT_ARGUMENTS))
        # Passed as the outcome, the weights are aligned, filtered and sorted with the rows.
        as_outcome = None if weights is None else given_weights(Frame(self._frame), weights)
        data_options |= {"formula": formula, "outcome": as_outcome}
        design = build(self._frame, caller_names(), DESCRIBE, **data_options)
        model = model_of(design, estimand, quiet=False)
        row_weights = shared_by_copies(design)
        focal = focal_arm(design, model.estimand)
        design = with_overlap_target(design, model.estimand, row_weights)
        return balance_table(design, focal, row_weights, sd)

    def compare(
        self,
        formula: str | None = None,
        *,
        methods: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
        alpha: float = 0.05,
        **options: Any,
    ) -> pd.DataFrame:
        """Fit several methods to the same data, and tabulate them side by side.

        Parameters
        ----------
        formula : str, optional
            As in `fit`.
        methods : list of str, or mapping, optional
            Method names, with ``"mb2"`` for the full metric; or row labels, each mapped to
            its arguments of `fit`. By default the comparators, ``"mb"`` and ``"mb2"``.
        alpha : float, default 0.05
            The intervals cover with probability ``1 - alpha``.
        **options
            As in `fit`. A method's option, such as ``delta``, goes to those that take it.

        Returns
        -------
        Table
            One row a method: ``estimate``, ``se``, ``lower``, ``upper``, ``gmim`` (in the
            diagonal metric for all), ``mim``, ``max_smd``, each arm's ``ess``, a ``status``,
            and the ``bias_allowance`` that ``se`` includes. A method that is infeasible says
            so in its status, and the others still run.

        Examples
        --------
        >>> from mbpandas.datasets import load_lalonde
        >>> options = {"outcome": "re78", "estimand": "ATT", "methods": ["unadjusted", "mb"]}
        >>> table = load_lalonde().mbal.compare("treat ~ age + educ + re74", **options)
        >>> {method: round(float(value)) for method, value in table["estimate"].items()}
        {'unadjusted': -635, 'mb': 786}
        """
        data_options, fit_options = _split_options(options, ("method",))
        estimand = fit_options.pop("estimand", "ATE")
        model = MahalanobisBalancing.from_formula(
            formula, self._frame, estimand=estimand, **data_options
        )
        return model.compare(methods, alpha=alpha, **fit_options)
