"""A continuous treatment: its slope and its dose-response curve."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mbpandas.design.formulas.model_matrix import collinear_columns
from mbpandas.fitting.analysis import Analysis
from mbpandas.inference.augmentation.logistic import expit
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.inference.regression import Coefficients, fit_glm
from mbpandas.inference.variance.covariance import Statistic
from mbpandas.studies.dose.estimator.response import DoseResponse
from mbpandas.studies.dose.estimator.risk_curve import (
    LogitResponse,
    RisksAtDoses,
    risk_estimates,
)
from mbpandas.studies.dose.estimator.spline import spline_columns, spline_knots
from mbpandas.studies.dose.fit.weights import DoseFit
from mbpandas.utils.memo import cached_property
from mbpandas.utils.notes import Fact, Source, citing
from mbpandas.utils.sample import Array, Sample, is_binary

# The rows near a dose are those within this many of its standard deviations.
NEAR_SDS = 0.25
# The curve adjusts for the covariates, and for their products with the dose, if each column
# has this many effective rows, or events for a 0/1 outcome.
ROWS_PER_COLUMN = 10
# The logistic curve is fitted to outcomes that are shrunk toward their mean, by this many
# events in all. That keeps it finite over doses, or categories, that have no event.
SHRUNK_EVENTS = 0.5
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
class _AugmentedAnalysis(Analysis):
    """An analysis with no allowance for bias, since its model corrects any imbalance."""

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
        """The formula's columns, standardised in the target, without the collinear ones."""
        points = self.fit.weighting.plain.all_points()
        values = points.select(slice(self.fit.covariate_count)).dense()
        return values[:, ~collinear_columns(values)]

    @cached_property
    def is_risk(self) -> bool:
        """Whether the outcome is 0 in some rows that carry weight, and 1 in the others."""
        values = self.outcome[self.fit.weighting.weights > 0]
        return is_binary(self.outcome) and bool(np.ptp(values) > 0)

    @cached_property
    def _informative_share(self) -> float:
        """The share of the rows that limits the curve: for a risk, the rarer value's."""
        if not self.is_risk:
            return 1.0
        return float(min(self.outcome.mean(), 1 - self.outcome.mean()))

    @cached_property
    def knots(self) -> Array:
        size = len(self.dose) * self._informative_share
        return spline_knots(self.dose, self.fit.weighting.weights, size)

    def _model(self, family: str, columns: Array, outcome: Array) -> Coefficients:
        names = tuple(map(str, range(columns.shape[1])))
        return fit_glm(family, columns, outcome, np.zeros(1), names, self.fit.weighting.weights)

    def _analysis(self, title: str, response: DoseResponse) -> Analysis:
        fit = self.fit
        names = response.model.names[response.reported]
        facts = []
        if fit.degree > 1:
            facts.append(Fact("Dose degree", fit.degree))
        if fit.options.augment:
            facts.append(Fact("Augmented", "yes"))
        analysis_class = _AugmentedAnalysis if fit.options.augment else Analysis
        return analysis_class(
            fit,
            title,
            fit.design.roles["outcome"],
            response,
            names,
            np.eye(len(names)),
            facts=tuple(facts),
            methods=(METHOD,),
            notes=fit.design.notes,
        )

    @cached_property
    def slope(self) -> Analysis:
        columns = np.array([np.ones(len(self.dose)), self.dose - self.dose.mean()]).T
        if self.fit.options.augment:
            columns = np.hstack([columns, self.covariates])
        response = DoseResponse(self._model("gaussian", columns, self.outcome), slice(1, 2))
        analysis = self._analysis("Effect of a dose", response)
        return replace(analysis, names=("slope",))

    @cached_property
    def spline(self) -> Analysis:
        """The curve's values at its knots, which are logits for a 0/1 outcome.

        Covariates that are uncorrelated with the dose can still be off balance at any one
        dose. So the spline adjusts for them too, which also narrows its band.
        """
        fit = self.fit
        columns = spline_columns(self.knots, self.dose)
        max_columns = fit.sizes[0].effective * self._informative_share / ROWS_PER_COLUMN
        adjusts = fit.options.augment or fit.covariate_count < max_columns
        if fit.options.settings.method == "unadjusted" or not adjusts:
            return self._spline_on(columns, None)

        has_room_for_products = fit.covariate_count * (1 + fit.degree) < max_columns
        degree = fit.degree if has_room_for_products else 0
        row_powers = self._powers(self.dose, degree)
        knot_powers = self._powers(self.knots, degree)
        columns = np.hstack(
            [columns, *(power[:, None] * self.covariates for power in row_powers.T)]
        )
        if collinear_columns(columns).any():
            # Some category has too few doses for slopes of its own, so the products go.
            columns = columns[:, : len(self.knots) + self.covariates.shape[1]]
            knot_powers = knot_powers[:, :1]
        return self._spline_on(columns, knot_powers)

    def _spline_on(self, columns: Array, knot_powers: Array | None) -> Analysis:
        title = "Dose-response curve"
        reported = slice(len(self.knots))
        if not self.is_risk:
            model = self._model("gaussian", columns, self.outcome)
            return self._analysis(title, DoseResponse(model, reported, knot_powers))
        shrinkage = SHRUNK_EVENTS / (len(self.dose) * self._informative_share)
        mean = self.fit.weighting.weights @ self.outcome
        shrunk = self.outcome + shrinkage * (mean - self.outcome)
        model = self._model("binomial", columns, shrunk)
        return self._analysis(title, LogitResponse(model, reported, knot_powers))

    def _powers(self, doses: Array, degree: int) -> Array:
        """Return the powers 0 to ``degree`` of some doses, after standardising them."""
        standardised = (doses - self.dose.mean()) / self.dose.std()
        return np.vander(standardised, degree + 1, increasing=True)

    @cached_property
    def residuals(self) -> Array:
        """The outcome less its spline, with the covariates' part left in."""
        curve = spline_columns(self.knots, self.dose) @ self.spline.unmapped.values
        return self.outcome - (expit(curve) if self.is_risk else curve)

    def means_at(self, doses: Array) -> Analysis:
        """Return the analysis of the mean outcome at some doses, without names for them."""
        spline = self.spline
        columns = spline_columns(self.knots, doses)
        if not self.is_risk:
            return replace(spline, names=(), matrix=columns, known=spline.unmapped)
        estimator = RisksAtDoses(spline.estimator, columns)
        rows = None if self.fit.options.plain_sandwich else self._rows_bearing_on(columns)
        known = risk_estimates(estimator, spline.unmapped, rows)
        return replace(
            spline, names=(), estimator=estimator, matrix=np.eye(len(doses)), known=known
        )

    def _rows_bearing_on(self, columns: Array) -> Array:
        """Return the effective rows of a least-squares spline, at doses with these columns."""
        own = spline_columns(self.knots, self.dose)
        weighted = own.T * self.fit.weighting.weights
        smoother = np.linalg.solve(weighted @ own, weighted)
        return 1 / (columns @ (smoother @ smoother.T) * columns).sum(axis=1)

    def curve(self, doses: Array) -> Estimates:
        """Return the mean outcome at some doses."""
        return self.means_at(doses).estimates

    @cached_property
    def _cumulative_weights(self) -> tuple[Array, Array]:
        """The sorted doses, and the running sums from 0 of the weights and their squares."""
        order = np.argsort(self.dose)
        weights = self.fit.weighting.weights[order]
        padded = np.pad([weights, weights**2], ((0, 0), (1, 0)))
        return self.dose[order], np.cumsum(padded, axis=1)

    def rows_near(self, doses: Array) -> Array:
        """Return the effective number of rows near each dose."""
        sorted_doses, running_sums = self._cumulative_weights
        radius = NEAR_SDS * self.dose.std()
        start = sorted_doses.searchsorted(doses - radius)
        stop = sorted_doses.searchsorted(doses + radius, "right")
        totals, squares = running_sums[:, stop] - running_sums[:, start]
        return np.minimum(totals**2 / np.maximum(squares, 1e-300), stop - start)
