"""One analysis: its design, options and weights, and the estimates that they give."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from mbpandas.design.columns.lookup import Frame, aligned
from mbpandas.design.design import Design
from mbpandas.design.fitted_rows import require_same_rows
from mbpandas.design.outcome import with_outcome
from mbpandas.errors import BalancingError
from mbpandas.fitting.learner import cross_fitted
from mbpandas.fitting.options import (
    NEARNESS,
    Options,
    check_augment,
    check_options,
    focal_arm,
    with_overlap_target,
)
from mbpandas.fitting.parameters import Parameters, parameters_of
from mbpandas.fitting.quantiles import with_bounds_settled
from mbpandas.inference.augmentation.score_columns import search_predictions
from mbpandas.inference.balance import Description, describe
from mbpandas.inference.diagnostics import determining_columns
from mbpandas.inference.intervals.estimates import Estimates, estimates_of
from mbpandas.inference.response import Predictions, Response
from mbpandas.inference.variance.covariance import Statistic
from mbpandas.inference.variance.means import estimate_bias, estimate_means
from mbpandas.search.formula_check import FormulaCheck, check_formula
from mbpandas.search.term_search import relax_delta, searched
from mbpandas.utils.memo import Memo, cached_property
from mbpandas.utils.parallel import counting_steps
from mbpandas.utils.sample import Array, Matrix, Sample, is_binary
from mbpandas.utils.sparse_factors import SparseBasis
from mbpandas.weighting.imbalance import between_arms
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.strata import Weighting, fit_weights


@dataclass(frozen=True)
class ArmSize:
    """An arm's rows, and how even its weights p are."""

    rows: int
    squares: float  # Σp²
    cubes: float  # Σp³
    largest: float

    @classmethod
    def of(cls, p: Array) -> ArmSize:
        return cls(len(p), float(p @ p), float(p * p @ p), float(p.max()))

    @property
    def effective(self) -> float:
        return 1 / self.squares


@dataclass(frozen=True, eq=False)
class Fit:
    """All that reports and results need. Whatever is costly is computed on first use."""

    design: Design
    options: Options
    weighting: Weighting
    predictions: Predictions | None = None  # a stratum's part of the whole fit's predictions

    memo: Memo = field(default_factory=Memo, init=False, repr=False)

    in_memory: ClassVar[bool] = True  # if False, `design` and `weighting` hold a subsample
    # A study's fit overrides these three, and the methods under "For a study to override".
    is_plain: ClassVar[bool] = True  # users hold the fit itself, with all its methods
    has_overall_arms: ClassVar[bool] = True  # an arm's totals over the strata mean something
    balance_statistic: ClassVar[str] = "smd"  # the one that a Love plot shows

    @cached_property
    def sizes(self) -> list[ArmSize]:
        return [ArmSize.of(self.weighting.weights[rows]) for rows in self.design.sample.arms]

    def arm_clusters(self) -> list[int]:
        """Return each arm's number of clusters, or nothing if rows are independent."""
        sample = self.design.sample
        if sample.cluster is None:
            return []
        sizes = [np.bincount(sample.cluster[rows]) for rows in sample.arms]
        return [int(np.count_nonzero(by_cluster)) for by_cluster in sizes]

    def frame_weights(self) -> pd.Series:
        """Return the weights on the frame's index, with NaN for a dropped row."""
        design = self.design
        weights = np.full(len(design.index), np.nan)
        weights[design.rows] = self.weighting.weights
        weights[design.zero_weight] = 0.0
        if "freq_weight" in design.roles:  # A row gets the weight of all its copies.
            weights[design.rows] = np.bincount(design.rows, self.weighting.weights)[design.rows]
        return pd.Series(weights, design.index.copy(), name="weights")

    def assign_weights(self, data: Any, name: str) -> Any:
        """Return the frame that was fitted, with its weights as one more column."""
        weights = aligned("the weights", self.frame_weights(), Frame(data).data.index)
        require_same_rows(self.design, Frame(data))
        return data.assign(**{name: weights.to_numpy()})

    def heaviest_row(self, arm: int) -> Array:
        """Return the basis in the row of an arm that has the largest weight."""
        rows = self.design.sample.arms[arm]
        return self.design.sample.basis[rows][self.weighting.weights[rows].argmax()]

    def arm_total(self, arm: int, function: Callable[[Matrix, Array], Array]) -> Array:
        """Return ``function(basis, weights)`` for an arm. It must be a sum over rows."""
        rows = self.design.sample.arms[arm]
        return function(self.design.sample.basis[rows], self.weighting.weights[rows])

    def require_in_memory(self, use: str) -> Fit:
        """Return this fit, whose rows ``use`` needs. A Dask fit raises an error instead."""
        return self

    @cached_property
    def parameters(self) -> Parameters:
        return parameters_of(self.design.arms, self.options.estimand)

    @property
    def has_outcome(self) -> bool:
        return self.design.sample.outcome is not None

    @property
    def outcome(self) -> Array:
        if self.design.sample.outcome is None:
            remedy = "Fit with outcome="
            if self.in_memory:
                remedy += ", or call estimate(df['y']) on these results"
            raise BalancingError(
                f"This fit has no outcome, so it gives weights and diagnostics only. {remedy}."
            )
        return self.design.sample.outcome

    @cached_property
    def constant(self) -> float | None:
        """The outcome's value, if it has only one."""
        y = self.design.sample.outcome
        if y is None or y[0] != y[-1]:  # Two rows rule out most outcomes, without a full pass.
            return None
        return float(y[0]) if y.min() == y.max() else None

    @cached_property
    def determined_by(self) -> list[str]:
        """The basis columns that predict the outcome without error, if any do."""
        if not self.has_outcome or self.constant is not None:
            return []
        columns = determining_columns(self.weighting.plain.all_points(), self.outcome)
        return [self.design.names[j] for j in columns]

    @cached_property
    def response(self) -> Response:
        """The outcome, with the settings and predictions of its outcome model.

        A constant outcome is replaced by zeros, and added back to the means. Otherwise the
        effect and its standard error would both be rounding error, and their ratio huge.
        """
        y = self.outcome
        if self.constant is not None:
            return Response(y - self.constant, self.options.augment)
        risk = all(((part == 0) | (part == 1)).all() for part in (y[:50], y))
        predictions = self.predictions
        search = self.design.found
        if not predictions and self.options.learner is not None:
            predictions = cross_fitted(self.design, self.weighting, self.options.learner, risk)
        elif not predictions and search and not risk:
            predictions = search_predictions(self.weighting, search.picked, search.unbalanced)
            predictions = replace(predictions, optimism=search.optimism)
        return Response(y, self.options.augment, risk, predictions)

    def means(self, sample: Sample) -> Statistic:
        """Return the arms' means and influence functions. These are too large to cache."""
        means = estimate_means(self.weighting, sample, self.response, self.options.cov_type)
        return replace(means, values=means.values + (self.constant or 0.0))

    def arm_estimates(self, effective: Array | None) -> Estimates:
        """Return the arms' means. ``effective`` is each arm's ESS, for a 0/1 outcome."""
        with counting_steps("Standard errors"):
            return estimates_of(self.means, self.design.sample, effective)

    def arm_biases(self) -> Array:
        return estimate_bias(self.weighting, self.response)

    @cached_property
    def estimates(self) -> Estimates:
        """The contrasts between arms, then their means."""
        effective = None
        if self.response.risk:
            effective = np.array([size.effective for size in self.sizes])
        means = self.arm_estimates(effective)
        if self.determined_by:
            means = Estimates((), means.values, means.cov * np.nan)
        return means.mapped(self.parameters.names, self.parameters.matrix)

    def with_plain_sandwich(self) -> Self:
        """Return the fit that ``cov_type="HC0"`` gives, without fitting anything again."""
        predictions = self.response.predictions if self.has_outcome else None
        options = replace(self.options, cov_type="HC0")
        return replace(self, options=options, predictions=predictions)

    @cached_property
    def plain_estimates(self) -> Estimates:
        """The estimates under ``cov_type="HC0"``."""
        means = self.with_plain_sandwich().arm_estimates(None)
        return means.mapped(self.parameters.names, self.parameters.matrix)

    @cached_property
    def bias(self) -> Array:
        """The estimated bias of each parameter from the remaining imbalance.

        It is NaN if an arm differs from the target in a direction in which the arm does not
        vary, since the outcome's slope in that direction cannot be estimated.
        """
        arm_biases = self.arm_biases()
        matrix = self.parameters.matrix
        extrapolates = np.any(
            [part.weighting.imbalance.extrapolates for part in self.weighting.parts], axis=0
        )
        return np.where((matrix != 0) @ extrapolates, np.nan, matrix @ arm_biases)

    @cached_property
    def check(self) -> FormulaCheck:
        """The terms that predict the outcome and are not balanced."""
        return self._check()

    def _check(self) -> FormulaCheck:
        y, predictions = self.response.values, self.response.predictions
        headline = list(self.parameters.headline)
        contrasts = self.parameters.matrix[headline]
        check = check_formula(self.design, self.weighting, y, contrasts)
        if predictions is None:
            return check
        if self.response.searched:  # The search's outcome model has corrected part of the bias.
            corrected = self.arm_biases() - estimate_bias(self.weighting, Response(y))
            return check.less(contrasts @ corrected)
        # A learner misses most in the tails, where its residuals are too few to show it. So
        # its correction is first compared with the bias that the terms give the raw outcome.
        check = check.less(contrasts @ self.arm_biases())
        if check.matters(self.estimates.errors[headline]).any():
            return check
        arms = self.design.sample.arms
        fitted = np.concatenate([predictions.own[rows, arm] for arm, rows in enumerate(arms)])
        return check_formula(self.design, self.weighting, y - fitted, contrasts)

    @cached_property
    def strata(self) -> dict[Any, Fit]:
        """The fit of each stratum, under its label."""
        predictions = self.response.predictions if self.has_outcome else None
        fits = {}
        labelled = zip(self.design.strata, self.weighting.strata, strict=True)
        for code, (label, stratum) in enumerate(labelled):
            fits[label] = Fit(
                self.design.within(code),
                self.options,
                stratum.weighting,
                predictions and predictions.take(stratum.rows, stratum.target_rows),
            )
        return fits

    def described(self, ks: bool, extra: Array | None = None) -> Description:
        """Return the figures of a balance table, for the basis or for other columns."""
        return describe(
            self.design.sample, self.options.focal, self.weighting.weights, extra, ks
        )

    @property
    def converged(self) -> bool:
        solutions = chain.from_iterable(
            part.weighting.solution for part in self.weighting.parts
        )
        return all(solution.converged for solution in solutions)

    @property
    def balanced(self) -> bool:
        return self.weighting.balanced

    @property
    def gmim(self) -> float:
        return float(self.weighting.imbalance.gmim.sum())

    @cached_property
    def distances(self) -> tuple[float, float]:
        """The squared Mahalanobis distance between the arms, before and after weighting."""
        return between_arms(self.weighting.plain, self.weighting.weights)

    # For a study to override

    @property
    def nobs(self) -> int:
        return len(self.design.rows)

    @property
    def dropped_rows(self) -> int:
        """The number of the frame's rows that could not be used."""
        return self.design.dropped

    def study_balance(self, sd: str) -> pd.DataFrame | None:
        """Return a study's balance table, or None if the table of the arms serves."""
        return None

    def anonymous_balance(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return a balance table without the figures that could be those of a single row."""
        return table


def fit_design(design: Design, **arguments: Any) -> Fit:
    """Check the arguments of a fit, and find its weights. It issues no warnings."""
    options = check_options(design, **arguments)
    design = with_bounds_settled(design)
    if isinstance(design.sample.basis, SparseBasis) and _needs_dummies(options):
        design = replace(design, sample=design.sample.with_basis(np.asarray))
    if options.search:
        design = searched(design)
    design = with_overlap_target(design, "ATE", None)
    design = design.with_target_arm(focal_arm(design, options.estimand))
    with counting_steps("Balancing"):
        fit = Fit(design, options, fit_weights(design.sample, options.focal, options.settings))
    if options.estimand == "ATO":
        return replace(fit, design=with_overlap_target(design, "ATO", fit.weighting.weights))
    user_chose_delta = any(arguments.get(name) is not None for name in NEARNESS)
    tunable = "delta" in METHODS[options.settings.method].options and not user_chose_delta
    if options.search and design.found and fit.has_outcome and tunable:
        joint = options.learner is None and not is_binary(fit.outcome)
        weighting = relax_delta(fit.weighting, design.sample, design.found, joint)
        fit = Fit(design, replace(options, settings=weighting.settings), weighting)
    return _with_learner_fitted(fit)


def _needs_dummies(options: Options) -> bool:
    """Tell whether the fit needs a sparse basis's factors as dense dummy columns."""
    metric = options.settings.metric
    diagonal = isinstance(metric, str) and metric == "diagonal"
    return options.search or not (diagonal and METHODS[options.settings.method].coded)


def _with_learner_fitted(fit: Fit) -> Fit:
    """Fit any learner now, so that its errors are raised by the call that passed it."""
    if fit.options.learner is not None:
        _ = fit.response
    return fit


def for_outcome(fit: Fit, values: Any, augment: Any) -> Fit:
    """Return the fit of another outcome, on the same weights unless the method reads it."""
    options = fit.options
    design = with_outcome(fit.design, values)
    method = METHODS[options.settings.method]
    if augment is not None:
        augmented, learner = check_augment(augment)
        if augmented:
            design.require_covariates("outcome model for augment=")
        if augmented and options.estimand == "ATO":
            raise BalancingError("augment= does not go with estimand='ATO'.")
        if method.augments and not augmented:
            raise BalancingError(
                f"method={options.settings.method!r} is always augmented. Leave augment= out."
            )
        options = replace(options, augment=augmented, learner=learner)
    weighting = fit.weighting
    if method.reads_outcome:
        weighting = fit_weights(design.sample, options.focal, options.settings)
    return _with_learner_fitted(Fit(design, options, weighting))
