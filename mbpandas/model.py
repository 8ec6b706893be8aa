"""The statsmodels-style model: it checks the data once, and can be fitted many ways."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from mbpandas.design.arguments import DATA_ARGUMENTS, ColumnArgument
from mbpandas.design.build import build
from mbpandas.design.columns.lookup import frame_of_arrays
from mbpandas.design.design import Design
from mbpandas.design.formulas.scope import caller_names
from mbpandas.errors import (
    BalancingError,
    DataWarning,
    allowing_underflow,
    check_alpha,
    check_choice,
    check_keywords,
    warn,
)
from mbpandas.fitting.cautions.inheritance import immediate_cautions
from mbpandas.fitting.cautions.record import warn_of
from mbpandas.fitting.comparison import compared_fits
from mbpandas.fitting.fit import fit_design
from mbpandas.fitting.options import ESTIMANDS, FIT_ARGUMENTS
from mbpandas.fitting.parameters import parameters_of
from mbpandas.report.comparison import comparison_table
from mbpandas.results.balancing import BalancingResults
from mbpandas.utils.as_code import written
from mbpandas.utils.sample import Array
from mbpandas.utils.steps import Step, Traced, extended

Variable: TypeAlias = ColumnArgument
Estimand: TypeAlias = Literal["ATE", "ATT", "ATC", "ATO", "ate", "att", "atc", "ato"]
MethodName: TypeAlias = Literal[
    "mb",
    "kernel",
    "hd",
    "ebal",
    "mdabw",
    "energy",
    "rkhs",
    "rcal",
    "arb",
    "hdcbps",
    "cbps",
    "ipw",
    "unadjusted",
]
LossName: TypeAlias = Literal["entropy", "quadratic", "empirical_likelihood"]


@allowing_underflow
class MahalanobisBalancing(Traced):
    """A treatment, covariates to balance and, if there is one, an outcome.

    Parameters
    ----------
    endog : array_like or None
        The outcome.
    treatment : array_like
        Each row's arm.
    exog : array_like or DataFrame
        The covariates, one a column, with no intercept.
    estimand : {"ATE", "ATT", "ATC"}, default "ATE"
        The default for `fit`.
    **data_options
        ``treated``, ``reference``, ``target``, ``degree``, ``interactions``, ``missing``
        and ``attrition`` as in `BalancingAccessor.fit`; ``sample_weight``, ``cluster`` and
        ``by`` as arrays.

    See Also
    --------
    from_formula : The same from a DataFrame and a formula.
    """

    _design: Design
    estimand: str

    def __init__(
        self,
        endog: Any,
        treatment: Any,
        exog: Any,
        *,
        estimand: Estimand = "ATE",
        **data_options: Any,
    ) -> None:
        replaced = (
            "formula",
            "treatment",
            "covariates",
            "outcome",
        )  # The arrays take their place.
        check_keywords(data_options, [name for name in DATA_ARGUMENTS if name not in replaced])
        data, outcome, arms = frame_of_arrays(exog, endog, treatment)
        roles = {"treatment": arms, "covariates": list(data.columns), "outcome": outcome}
        self._set_design(build(data, {}, **roles, **data_options), estimand)
        options_text = "".join(
            f", {name}={written(name, value)}" for name, value in data_options.items()
        )
        call = f"mbpandas.MahalanobisBalancing(<arrays>, estimand={estimand!r}{options_text})"
        extended(self, (), Step("MahalanobisBalancing", call))

    @classmethod
    def from_formula(
        cls,
        formula: str | None,
        data: pd.DataFrame,
        *,
        estimand: Estimand = "ATE",
        eval_env: Mapping[str, Any] | None = None,
        **data_options: Any,
    ) -> MahalanobisBalancing:
        """Build the model from a DataFrame.

        Parameters
        ----------
        formula : str or None
            ``"treatment ~ covariates"``, or None with ``treatment=`` and ``covariates=``.
        data : DataFrame
            It is read once and never changed.
        estimand : {"ATE", "ATT", "ATC"}, default "ATE"
            The default for `fit`.
        eval_env : mapping, optional
            The functions and constants that the formula may use. By default, those
            visible on the calling line.
        **data_options
            The arguments of `BalancingAccessor.fit` that describe the data, from
            ``treatment`` to ``attrition``.

        Returns
        -------
        MahalanobisBalancing

        Examples
        --------
        >>> from mbpandas import MahalanobisBalancing, datasets
        >>> df, formula = datasets.load_lalonde(), "treat ~ age + educ + re74"
        >>> model = MahalanobisBalancing.from_formula(formula, df, outcome="re78")
        >>> round(float(model.fit(estimand="ATT").effect))
        786
        """
        if misplaced := [name for name in data_options if name in FIT_ARGUMENTS]:
            raise BalancingError(f"{misplaced[0]}= goes to fit(), not to from_formula().")
        check_keywords(data_options, DATA_ARGUMENTS)
        design = build(data, caller_names(), formula=formula, eval_env=eval_env, **data_options)
        model = cls.__new__(cls)
        model._set_design(design, estimand)
        return model

    def _set_design(self, design: Design, estimand: str, quiet: bool = False) -> None:
        self._design = design
        self.estimand = check_choice("estimand", estimand, ESTIMANDS)
        if not quiet:
            for note in design.notes:
                warn(note, DataWarning)

    @property
    def endog_names(self) -> str | None:
        """The outcome's name."""
        return self._design.roles.get("outcome")

    @property
    def exog_names(self) -> list[str]:
        """The names of the basis columns."""
        return list(self._design.names) if self._design.has_covariates else []

    @property
    def data(self) -> SimpleNamespace:
        """Holds ``param_names``, where statsmodels' table makers look for them."""
        parameters = parameters_of(self._design.arms, self.estimand)
        return SimpleNamespace(param_names=list(parameters.names))

    @property
    def basis(self) -> pd.DataFrame:
        """A copy of the columns that are balanced, on the rows in use, in the frame's order."""
        design = self._design
        order = np.argsort(design.rows)
        values = np.asarray(design.sample.basis[order]) + design.origin
        names = self.exog_names
        return pd.DataFrame(values[:, : len(names)], design.index[design.rows[order]], names)

    @property
    def exog(self) -> Array:
        """`basis` as an array."""
        return self.basis.to_numpy()

    @property
    def endog(self) -> Array | None:
        """The outcome on the rows of `basis`."""
        outcome = self._design.sample.outcome
        return None if outcome is None else outcome[np.argsort(self._design.rows)]

    def fit(
        self,
        *,
        estimand: Estimand | None = None,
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
        """Find the weights and, if there is an outcome, estimate the effect.

        Parameters
        ----------
        estimand : {"ATE", "ATT", "ATC", "ATO"}, optional
            By default, the model's.
        method, metric, loss, delta, max_gmim, n_columns, n_landmarks, tolerance : optional
            How to find the weights, as in `BalancingAccessor.fit`.
        min_ess, max_weight, augment, cov_type, search : optional
            As in `BalancingAccessor.fit`.

        Returns
        -------
        BalancingResults
        """
        arguments = locals() | {"estimand": estimand or self.estimand}
        fit = fit_design(self._design, **{name: arguments[name] for name in FIT_ARGUMENTS})
        warn_of(immediate_cautions(fit))
        same_model = fit.options.estimand == self.estimand and fit.design is self._design
        return BalancingResults(fit, self if same_model else None)

    def compare(
        self,
        methods: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
        *,
        alpha: float = 0.05,
        **fit_options: Any,
    ) -> pd.DataFrame:
        """Fit several methods, and tabulate them side by side.

        Parameters
        ----------
        methods : list of str, or mapping, optional
            As in `BalancingAccessor.compare`.
        alpha : float, default 0.05
            Intervals have confidence level ``1 - alpha``.
        **fit_options
            As in `fit`. A method's option, such as ``delta``, goes to those that take it.

        Returns
        -------
        Table
            One row per method, as in `BalancingAccessor.compare`.
        """
        fits = compared_fits(self._design, self.estimand, methods, fit_options)
        return comparison_table(self._design, fits, check_alpha(alpha))


def model_of(design: Design, estimand: str, quiet: bool = True) -> MahalanobisBalancing:
    """Return the model of a design that is built already."""
    model = MahalanobisBalancing.__new__(MahalanobisBalancing)
    model._set_design(design, estimand, quiet)
    return model
