"""The weights that make a dose uncorrelated with the covariates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mbpandas.design.design import Design
from mbpandas.design.formulas.model_matrix import collinear_columns
from mbpandas.errors import BalancingError, check_choice, check_flag
from mbpandas.fitting.fit import Fit, fit_design
from mbpandas.formats.table import Field, Layout, Table, laid_out
from mbpandas.studies.dose.data import dose_names, with_dose_columns
from mbpandas.utils.sample import Array

METHODS = ("mb", "ebal", "unadjusted")
# While the dose keeps this share of its variance, exact balance implies no correlation.
MIN_VARIANCE_KEPT = 0.1


@dataclass(frozen=True, eq=False)
class DoseFit(Fit):
    """A fit whose basis is the formula's columns, the dose's powers, and their products."""

    degree: int = 1

    is_plain: ClassVar[bool] = False
    balance_statistic: ClassVar[str] = "corr"

    def study_balance(self, sd: str) -> Table:
        return dose_balance(self)

    @property
    def covariate_count(self) -> int:
        """The number of the formula's own columns."""
        return (len(self.design.names) + 1) // (self.degree + 1) - 1

    def correlations(self) -> Array:
        """Return the correlations before and after weighting, as (2, powers, columns)."""
        problem = self.weighting.plain
        count = self.covariate_count
        correlations = []
        for weights in problem.shares(0), self.weighting.weights:
            points = problem.all_points().select(slice(count + self.degree)).centred(weights)
            covariance = points.gram(weights)
            variances = covariance.diagonal()
            # An infinite SD gives a constant column a correlation of 0.
            sds = np.sqrt(np.where(variances > 0, variances, np.inf))
            correlations.append((covariance / sds / sds[:, None])[count:, :count])
        return np.array(correlations)


def fit_dose(
    design: Design, degree: Any, *, augment: Any, method: Any, **options: Any
) -> DoseFit:
    """Find the weights."""
    augment = check_flag("augment", augment)
    method = check_choice("method", method, METHODS)
    plain_fit = fit_design(with_dose_columns(design, degree), method=method, **options)
    fit_options = replace(plain_fit.options, augment=augment)
    fit = DoseFit(plain_fit.design, fit_options, plain_fit.weighting, degree=degree)
    return _judged_by_correlations(fit)


def _judged_by_correlations(fit: DoseFit) -> DoseFit:
    """Return the fit with each product's imbalance replaced by the correlation.

    Weights can shrink a product by shrinking the dose's variance, and leave the two correlated.
    """
    imbalance = fit.weighting.imbalance
    standardised_dose = fit.design.sample.basis[:, fit.covariate_count]
    variance = fit.weighting.weights @ standardised_dose**2
    if imbalance.exact and variance > MIN_VARIANCE_KEPT:
        return fit
    mean_gaps = imbalance.gaps[0, : fit.covariate_count + fit.degree]
    gaps = np.append(mean_gaps, fit.correlations()[1])
    imbalance = replace(imbalance, gaps=gaps[None])
    if not imbalance.balanced:
        _refuse_determined_dose(fit)
    return replace(fit, weighting=replace(fit.weighting, imbalance=imbalance))


def _refuse_determined_dose(fit: DoseFit) -> None:
    """Raise if the dose is a linear function of the covariates."""
    width = fit.covariate_count + 1  # The dose follows the covariates.
    values = fit.weighting.plain.all_points().select(slice(width)).dense()
    if len(values) > width and collinear_columns(values)[-1]:
        column = fit.design.names[np.abs(fit.correlations()[0, 0]).argmax()]
        raise BalancingError(
            f"The covariates determine the dose {fit.design.roles['dose']!r}, above all "
            f"{column!r}, so its effect cannot be separated from theirs. Leave such columns "
            "out of the formula."
        )


def dose_balance(fit: DoseFit) -> Table:
    """Tabulate each column's correlation with the dose, and with any of its powers."""
    dose_name = fit.design.roles["dose"]
    covariates = fit.design.names[: fit.covariate_count]
    names = list(covariates)
    for power in dose_names(dose_name, fit.degree)[1:]:
        names += [f"{covariate} (with {power})" for covariate in covariates]
    before, after = fit.correlations()
    shifts = np.tile(fit.weighting.imbalance.gaps[0, : fit.covariate_count], fit.degree)
    figures = {"corr_before": before.ravel(), "corr_after": after.ravel(), "shift": shifts}
    fields = (
        Field("corr_before", "Correlation before"),
        Field("corr_after", "Correlation after"),
        Field("shift", "Shift in mean"),
    )
    note = (
        f"Correlations with {dose_name}. The shift is the weighted mean's distance "
        f"from the sample's, in standard deviations. Rows: {fit.nobs:,} "
        f"({fit.sizes[0].effective:,.1f} effective)."
    )
    frame = pd.DataFrame(figures, pd.Index(names, name="column"))
    return laid_out(frame, Layout("Covariate balance", (("", fields),), (note,)))
