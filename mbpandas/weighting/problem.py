"""The inputs and outputs of a weighting method."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from mbpandas.errors import dropping
from mbpandas.utils.memo import Memo
from mbpandas.utils.sample import Array, Matrix, Sample, arm_slices, pick, take_rows
from mbpandas.weighting.metric import arm_moments, column_moments, diagonal_root
from mbpandas.weighting.points import Points

DEFAULT_DELTA = 1e-6


@dataclass(frozen=True, eq=False)
class Settings:
    """The checked options of a weighting method."""

    method: str = "mb"
    metric: str | Array = "diagonal"
    loss: str = "entropy"
    deltas: tuple[float, ...] = (DEFAULT_DELTA,)
    max_gmim: float | None = None
    n_columns: int | None = None
    n_landmarks: int | None = None
    tolerance: float | None = None
    overlap: bool = False  # use overlap weights, for the ATO
    slack: float | None = None  # overrides `deltas`: √δ is this times the arm's size
    min_ess: tuple[float, ...] | None = None  # for each arm
    max_weight: float | None = None  # as a share of the arm in all strata together
    share: float = 1.0  # this stratum's share of the target

    @property
    def switch_to_mb(self) -> str:
        """The arguments that advice names to change to the default method."""
        return self.switch_to_mb_with()

    def switch_to_mb_with(self, *more: str, without: Iterable[str] = ()) -> str:
        """Write those arguments and ``more``, and name any that the default method refuses."""
        estimand = ["estimand='ATE'"] if self.overlap else []
        code = ", ".join(["method='mb'", *estimand, *more])
        of_other_methods = "n_columns", "n_landmarks", "tolerance"
        refused = [name for name in of_other_methods if getattr(self, name) is not None]
        return code + dropping("without", [*refused, *without])


@dataclass(frozen=True, eq=False)
class Problem:
    """The balancing problem of one stratum: its arms, their target, and the metric.

    The metric is diagonal in `features`. Methods work on z = (features - target) * scale, so
    an arm is balanced when its weighted mean of z is 0.
    """

    features: Matrix  # (n, K)
    scale: Array  # (K,)
    arms: tuple[slice, ...]
    arm_names: tuple[str, ...]
    sample_weight: Array  # (n,) sampling weights
    focal: int | None  # the arm that is the target, as the treated are for the ATT
    external: Matrix | None  # (m, K) the target's rows, if not the sample's
    target_weight: Array  # weights on the target's rows; zero for other sample rows
    target: Array  # (K,) the target's weighted mean of the features
    base_weight: Array | None = None  # (n,) `base_weight=`, which the weights stay close to
    copies: Array | None = None  # (n,) how often a bootstrap replicate drew each row
    outcome: Array | None = None  # (n,) for the methods that read it
    cluster: Array | None = None  # (n,) for the methods that cross-validate
    trend: int = 0  # the number of last columns that only the outcome model uses
    nugget: float = 0.0  # a row's mean squared length that a kernel's features leave out
    mixing: Array | None = None  # (K, columns) takes standardised columns to z, if they differ
    memo: Memo = field(default_factory=Memo, init=False, repr=False)

    @property
    def reweighted(self) -> list[int]:
        return [arm for arm in range(len(self.arms)) if arm != self.focal]

    def points(self, arm: int) -> Points:
        return Points(self.features[self.arms[arm]], self.target, self.scale)

    def all_points(self) -> Points:
        return Points(self.features, self.target, self.scale)

    def target_points(self) -> Points:
        rows = self.features if self.external is None else self.external
        return Points(rows, self.target, self.scale)

    def shares(self, arm: int) -> Array:
        """Return an arm's sampling weights, scaled to sum to 1."""
        sample_weight = self.sample_weight[self.arms[arm]]
        return sample_weight / sample_weight.sum()

    def start_weights(self, arm: int) -> Array:
        """Return the weights that an arm stays close to, with its sampling weights' total."""
        sample_weight = self.sample_weight[self.arms[arm]]
        if self.base_weight is None:
            return sample_weight
        product = sample_weight * self.base_weight[self.arms[arm]]
        return product * (sample_weight.sum() / product.sum())

    def counts(self, arm: int) -> Array:
        """Return how many rows each of an arm's rows stands for: 1 outside a bootstrap."""
        rows = self.arms[arm]
        return np.ones(rows.stop - rows.start) if self.copies is None else self.copies[rows]

    def own_target(self, arm: int) -> Array:
        """Return the shares of the target that an arm's own rows make up."""
        if self.external is not None:
            return 0 * self.sample_weight[self.arms[arm]]
        return self.target_weight[self.arms[arm]] / self.target_weight.sum()

    def other_target(self, arm: int) -> tuple[Points, Array]:
        """Return the target's rows that are not in an arm, with their weights."""
        others = self.target_weight > 0
        if self.external is None:
            others[self.arms[arm]] = False
        return self.target_points().take(np.flatnonzero(others)), self.target_weight[others]

    def gap(self, arm: int, arm_weights: ArmWeights) -> Array:
        """Return an arm's weighted mean of z, for a solution of this problem."""
        if arm_weights.gap is not None:
            return arm_weights.gap
        return self.points(arm).total(arm_weights.weights)

    def spectrum(self, arm: int) -> tuple[Points, Array, Array]:
        """Return an arm's centred z, and its covariance's eigenvalues and eigenvectors."""

        def compute() -> tuple[Points, Array, Array]:
            shares = self.shares(arm)
            centred = self.points(arm).centred(shares)
            return centred, *centred.spectrum(shares)

        # The verdict on balance, the bias and the standard errors all use this.
        return self.memo.once(("spectrum", arm), compute)

    def unmixing(self) -> Array | None:
        """Return the matrix that takes rows of z back to the standardised columns."""
        mixing = self.mixing
        if mixing is None:
            return None
        return self.memo.once("unmixing", lambda: np.linalg.pinv(mixing).T)

    def with_features(self, features: Array, external: Array | None, scale: Array) -> Problem:
        """Return the same rows in other coordinates."""
        target = _mean(features if external is None else external, self.target_weight)
        return replace(self, features=features, external=external, scale=scale, target=target)

    def resampled(self, counts: Array, target_counts: Array) -> tuple[Problem, Array]:
        """Return a bootstrap replicate in the same metric, and the rows that it holds."""
        rows = np.flatnonzero(counts)
        features = take_rows(self.features, rows)
        sample_weight = (self.sample_weight * counts)[rows]
        target_weight = self.target_weight * target_counts
        if self.external is None:
            target_weight = target_weight[rows]
        replicate = replace(
            self,
            arms=arm_slices(np.count_nonzero(counts[arm]) for arm in self.arms),
            sample_weight=sample_weight * (len(counts) / sample_weight.sum()),
            target_weight=target_weight,
            base_weight=pick(self.base_weight, rows),
            copies=counts[rows],
            outcome=pick(self.outcome, rows),
            cluster=pick(self.cluster, rows),
        )
        return replicate.with_features(features, self.external, self.scale), rows


def _mean(rows: Array, weights: Array) -> Array:
    return weights @ rows / weights.sum()


def target_weights(sample: Sample, focal: int | None) -> Array:
    """Return the target's sampling weights, on the external rows or on the sample's."""
    if sample.external is not None:
        return sample.external.sample_weight
    if sample.tilt is not None:
        return sample.sample_weight * sample.tilt
    if sample.subgroup is not None:
        return sample.sample_weight * sample.subgroup
    if focal is None:
        return sample.sample_weight
    weights = np.zeros(len(sample.sample_weight))
    weights[sample.arms[focal]] = sample.sample_weight[sample.arms[focal]]
    return weights


def build_problem(sample: Sample, focal: int | None) -> tuple[Problem, Array]:
    """Return the problem on the user's columns under the diagonal metric.

    The second value marks, as (arms, K), the columns that are constant in an arm.
    """
    means, variances = arm_moments(sample.basis, sample.arms, sample.sample_weight)
    external = None if sample.external is None else sample.external.basis
    target_weight = target_weights(sample, focal)
    if external is None and sample.subgroup is None and sample.tilt is None:
        # Combining the arms' means avoids another pass over the rows.
        target = _mean(means, np.array([target_weight[rows].sum() for rows in sample.arms]))
    else:
        target = _mean(sample.basis if external is None else external, target_weight)
    pooled_variances = variances.mean(axis=0)
    if external is not None and not pooled_variances.all():
        # A level that only the target has is scaled by its variance in the target.
        target_variances = column_moments(external, target_weight / target_weight.sum())[1]
        pooled_variances = np.where(pooled_variances > 0, pooled_variances, target_variances)
    problem = Problem(
        features=sample.basis,
        scale=diagonal_root(np.vstack([means, target]), pooled_variances[None]),
        arms=sample.arms,
        arm_names=sample.arm_names,
        sample_weight=sample.sample_weight,
        focal=focal,
        external=external,
        target_weight=target_weight,
        target=target,
        base_weight=sample.base_weight,
        outcome=sample.outcome,
        cluster=sample.cluster,
    )
    return problem, variances == 0


@dataclass(frozen=True, eq=False)
class Calibration:
    """What the influence function needs of weights that solve balance constraints."""

    slopes: Array  # ∂p_i/∂η_i before normalising; p itself for entropy
    ridge: float  # λ in g = -λθ
    columns: Array | None = None  # the constraints that bind; None for all


@dataclass(frozen=True, eq=False)
class Propensity:
    """What the influence function needs of propensity weights. Arrays cover all arms.

    There are J log odds, one for each arm but the first.
    """

    design: Array  # (n, r) of full rank, with an intercept
    score: Array  # (J, n) q_i times the estimating equations' residuals
    curvature: Array  # (J, J, n) minus their derivatives in the log odds
    log_slopes: Array  # (J, n) ∂log(weight)/∂(log odds)
    memo: Memo = field(default_factory=Memo, init=False, repr=False)


@dataclass(frozen=True, eq=False)
class LassoModel:
    """The outcome model of a method that brings its own."""

    shares: Array  # the arm's rows' weights in it, which sum to 1
    mixing: float = 1.0  # the lasso's share of an elastic net's penalty


@dataclass(frozen=True, eq=False)
class ArmWeights:
    """One arm's solution."""

    weights: Array  # sum to 1, sampling weights included
    sensitivity: Calibration | Propensity | None = None  # None if not estimated
    theta: Array | None = None  # (K,) dual parameters
    delta: float = math.nan
    converged: bool = True
    selected: Array | None = None  # the columns balanced, where not all are
    tolerance: float = math.nan
    gap: Array | None = None  # (K,) the weighted mean of z, where the solver has it at hand
    # Gives any rows' weights over their `start_weights`, before a cap. None if undefined.
    ratio: Callable[[Points], Array] | None = None
    lasso: LassoModel | None = None  # if None, the outcome model is a ridge regression
    memo: Memo = field(default_factory=Memo, init=False, repr=False)


Solution = tuple[ArmWeights, ...]
