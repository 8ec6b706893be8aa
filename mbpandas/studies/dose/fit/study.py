"""A continuous treatment: its slope and its dose-response curve."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mbpandas.design.formulas.model_matrix import collinear_columns
from mbpandas.fitting.analysis import Analysis
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.inference.regression import fit_glm
from mbpandas.inference.variance.covariance import Statistic
from mbpandas.studies.dose.data import spline_columns, spline_knots
from mbpandas.studies.dose.estimator import DoseResponse
from mbpandas.studies.dose.fit.weights import DoseFit
from mbpandas.utils.memo import cached_property
from mbpandas.utils.notes import Fact, Source, citing
from mbpandas.utils.sample import Array, Sample

# The rows near a dose are those within this many of its standard deviations.
NEAR = 0.25
# The curve adjusts for the covariates, and for their products with the dose, if each column
# has this many effective rows.
ROWS_PER_COLUMN = 10
METHOD = citing(
    "The slope is that of a weighted regression on the dose, and the curve a weighted natural "
    "cubic spline",
    Source(
        "Tübbicke 2022",
        "Entropy balancing for continuous treatments. Journal of Econometric Methods 11.",
    ),
    Source(
        "Vegetabile and others 2021",
        "Nonparametric estimation of population average dose-response curves using entropy "
        "balancing weights for continuous exposures. Health Services and Outcomes Research "
        "Methodology 21.",
    ),
)


@dataclass(frozen=True, eq=False)
class _Augmented(Analysis):
    """As in an augmented fit, the model is trusted with the imbalance that is left."""

    def statistic(self, sample: Sample) -> Statistic:
        return replace(super().statistic(sample), bias=None)


@dataclass(frozen=True, eq=False)
class DoseStudy:
    """An outcome, under weights that make the dose uncorrelated with the covariates."""

    fit: DoseFit
    outcome: Array

    @property
    def dose(self) -> Array:
        return np.asarray(self.fit.design.treatment_values)

    @cached_property
    def covariates(self) -> Array:
        """Those columns, standardised in the target, less any that the others imply."""
        values = self.fit.weighting.plain.all_points().select(slice(self.fit.width)).dense()
        return values[:, ~collinear_columns(values)]

    @cached_property
    def knots(self) -> Array:
        return spline_knots(self.dose)

    def _analysis(
        self, title: str, columns: Array, kept: slice, powers: Array | None
    ) -> Analysis:
        fit, names = self.fit, tuple(map(str, range(columns.shape[1])))
        model = fit_glm(
            "gaussian", columns, self.outcome, np.zeros(1), names, fit.weighting.weights
        )
        facts = []
        if fit.degree > 1:
            facts.append(Fact("Dose degree", fit.degree))
        if fit.options.augment:
            facts.append(Fact("Augmented", "yes"))
        return (_Augmented if fit.options.augment else Analysis)(
            fit,
            title,
            fit.design.roles["outcome"],
            DoseResponse(model, kept, powers),
            names[kept],
            np.eye(len(names[kept])),
            facts=tuple(facts),
            methods=(METHOD,),
            notes=fit.design.notes,
        )

    @cached_property
    def slope(self) -> Analysis:
        columns = np.array([np.ones(len(self.dose)), self.dose - self.dose.mean()]).T
        columns = np.hstack([columns, self.covariates]) if self.fit.options.augment else columns
        found = self._analysis("Effect of a dose", columns, slice(1, 2), None)
        return replace(found, names=("slope",))

    @cached_property
    def spline(self) -> Analysis:
        """The curve's values at its knots.

        Covariates that are uncorrelated with the dose can still be off balance at any one
        dose. So the spline adjusts for them too, which also narrows its band.
        """
        columns, kept = spline_columns(self.knots, self.dose), slice(len(self.knots))
        room = self.fit.sizes[0].effective / ROWS_PER_COLUMN
        if self.fit.options.settings.method == "unadjusted" or not (
            self.fit.options.augment or self.fit.width < room
        ):
            return self._analysis("Dose-response curve", columns, kept, None)
        count = 1 + self.fit.degree * (self.fit.width * (1 + self.fit.degree) < room)
        own, there = (
            np.vander((doses - self.dose.mean()) / self.dose.std(), count, increasing=True)
            for doses in (self.dose, self.knots)
        )
        columns = np.hstack([columns, *(power[:, None] * self.covariates for power in own.T)])
        if collinear_columns(columns).any():  # A category has too few doses for its own slopes.
            columns, there = columns[:, : kept.stop + self.covariates.shape[1]], there[:, :1]
        return self._analysis("Dose-response curve", columns, kept, there)

    @cached_property
    def residuals(self) -> Array:
        """The outcome less its spline, with the covariates' part left in."""
        values = self.spline.unmapped.values
        return self.outcome - spline_columns(self.knots, self.dose) @ values

    def curve(self, doses: Array) -> Estimates:
        """Return the mean outcome at some doses."""
        return self.spline.unmapped.mapped((), spline_columns(self.knots, doses))

    @cached_property
    def _running(self) -> tuple[Array, Array]:
        order = np.argsort(self.dose)
        weights = self.fit.weighting.weights[order]
        return self.dose[order], np.cumsum(np.pad([weights, weights**2], ((0, 0), (1, 0))), 1)

    def rows_near(self, doses: Array) -> Array:
        """Return the effective rows near each dose."""
        (ordered, sums), reach = self._running, NEAR * self.dose.std()
        low, high = (
            ordered.searchsorted(doses - reach),
            ordered.searchsorted(doses + reach, "right"),
        )
        total, squares = sums[:, high] - sums[:, low]
        return np.minimum(total**2 / np.maximum(squares, 1e-300), high - low)
