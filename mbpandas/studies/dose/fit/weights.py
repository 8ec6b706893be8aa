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
SHRUNK = 0.1


@dataclass(frozen=True, eq=False)
class DoseFit(Fit):
    """A fit whose basis is the formula's columns, the dose's powers, and their products."""

    degree: int = 1

    is_plain: ClassVar[bool] = False
    balance_statistic: ClassVar[str] = "corr"

    def study_balance(self, sd: str) -> Table:
        return dose_balance(self)

    @property
    def width(self) -> int:
        """The number of the formula's own columns."""
        return (len(self.design.names) + 1) // (self.degree + 1) - 1

    def correlations(self) -> Array:
        """Return the correlations before and after weighting, as (2, powers, columns)."""
        plain, width, found = self.weighting.plain, self.width, []
        for weights in plain.shares(0), self.weighting.weights:
            points = plain.all_points().select(slice(width + self.degree)).centred(weights)
            gram = points.gram(weights)
            spread = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
            found.append((gram / spread / spread[:, None])[width:, :width])
        return np.array(found)


def fit_dose(
    design: Design, degree: Any, *, augment: Any, method: Any, **options: Any
) -> DoseFit:
    """Find the weights."""
    augment, method = check_flag("augment", augment), check_choice("method", method, METHODS)
    plain = fit_design(with_dose_columns(design, degree), method=method, **options)
    own = replace(plain.options, augment=augment)
    fit = DoseFit(plain.design, own, plain.weighting, degree=degree)
    # Weights can shrink a product by shrinking the dose's variance, and leave the two
    # correlated. So the verdict takes each product's gap to be the correlation.
    variance = fit.weighting.weights @ fit.design.sample.basis[:, fit.width] ** 2
    if (imbalance := fit.weighting.imbalance).exact and variance > SHRUNK:
        return fit
    gaps = np.append(imbalance.gaps[0, : fit.width + degree], fit.correlations()[1])[None]
    if not (imbalance := replace(imbalance, gaps=gaps)).balanced:
        _require_own_variation(fit)
    return replace(fit, weighting=replace(fit.weighting, imbalance=imbalance))


def _require_own_variation(fit: DoseFit) -> None:
    values = fit.weighting.plain.all_points().select(slice(fit.width + 1)).dense()
    if len(values) > fit.width + 1 and collinear_columns(values)[-1]:
        column = fit.design.names[np.abs(fit.correlations()[0, 0]).argmax()]
        raise BalancingError(
            f"The covariates determine the dose {fit.design.roles['dose']!r}, above all "
            f"{column!r}, so its effect cannot be told from theirs. Leave such columns out."
        )


def dose_balance(fit: DoseFit) -> Table:
    """Tabulate each column's correlation with the dose, and with any of its powers."""
    design, (before, after) = fit.design, fit.correlations()
    columns, powers = (
        design.names[: fit.width],
        dose_names(design.roles["dose"], fit.degree),
    )
    names = [f"{x} (with {a})" if j else x for j, a in enumerate(powers) for x in columns]
    shifts = np.tile(fit.weighting.imbalance.gaps[0, : fit.width], fit.degree)
    figures = {"corr_before": before.ravel(), "corr_after": after.ravel(), "shift": shifts}
    fields = (
        Field("corr_before", "Correlation before"),
        Field("corr_after", "Correlation after"),
        Field("shift", "Shift in mean"),
    )
    note = (
        f"Correlations with {design.roles['dose']}. The shift is the weighted mean's distance "
        f"from the sample's, in standard deviations. Rows: {fit.nobs:,} "
        f"({fit.sizes[0].effective:,.1f} effective)."
    )
    frame = pd.DataFrame(figures, pd.Index(names, name="column"))
    return laid_out(frame, Layout("Covariate balance", (("", fields),), (note,)))
