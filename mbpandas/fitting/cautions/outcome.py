"""Cautions on a fit's own outcome: its values, and the bias of its estimate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.errors import listing, quoted
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.record import REPORT_AS_UNADJUSTED, Caution, caution, present
from mbpandas.fitting.cautions.skewness import skewed_outcome
from mbpandas.fitting.fit import Fit
from mbpandas.inference.residuals import outcome_residuals
from mbpandas.utils.number_format import least_unit, scaled
from mbpandas.utils.sample import Array, Sample
from mbpandas.weighting.methods.catalogue import METHODS

# A bias of this many standard errors starts to cost coverage.
LARGE_BIAS = 0.25
# A propensity score leaves imbalance by chance. Its standard error allows for that, so its
# limit is higher.
LARGE_PROPENSITY_BIAS = 0.8
# A learner is poor if it multiplies the squared error by more than this.
MAX_LEARNER_ERROR_RATIO = 2
# Rows with the same covariates can agree in the outcome by chance. They are tested for being
# copies only if chance would make this many of them differ, and this share of all rows.
MIN_EXPECTED_MISMATCHES = 10
MIN_EXPECTED_MISMATCH_SHARE = 0.05


def outcome_cautions(fit: Fit) -> list[Caution]:
    """Return the cautions on an outcome that has an effect to estimate."""
    if not fit.has_outcome or unusable_outcome(fit):
        return []
    return present([_copied_rows(fit), skewed_outcome(fit), _large_bias(fit)])


def unusable_outcome(fit: Fit) -> Caution | None:
    """Point out an outcome that has one value, or that the covariates determine."""
    name = quoted(fit.design.roles.get("outcome", ""))
    if fit.constant is not None:
        return caution(
            "constant_outcome",
            f"The outcome {name} is {fit.constant:g} in every row, so there is no effect to "
            "estimate.",
            "Check that it is the right column, and how it is coded.",
        )
    if not fit.determined_by:
        return None
    return caution(
        "determined_outcome",
        f"The outcome {name} is an exact function of {listing(fit.determined_by, 8)}, so "
        "balancing forces the effect to zero, and it gets no interval or p-value.",
        "Leave out covariates that were measured after the treatment, or made from the "
        "outcome.",
    )


def _copied_rows(fit: Fit) -> Caution | None:
    """Point out copies of rows, which leak a held-out outcome to a flexible outcome model."""
    method = METHODS[fit.options.settings.method]
    # With cluster=, a search allows for copies. The penalty of a kernel's model does not.
    searched = fit.design.found and "cluster" not in fit.design.roles
    if not (method.expand or method.lasso or searched):
        return None
    copies = _count_copies(fit.design.sample, fit.outcome)
    if not copies:
        return None
    roles = fit.design.roles
    counts = "count times its sampling weight" if "sample_weight" in roles else "count"
    remedy = f"Keep one copy of each row, and give its {counts} as sample_weight=."
    if "freq_weight" in roles:
        remedy = f"Give each row's {counts} as sample_weight=, in place of freq_weight=."
    return caution(
        "copied_rows",
        f"{copies:,} rows repeat both the covariates and the outcome of another row. This fit "
        "has a flexible outcome model, which then mistakes noise for signal. The estimated "
        "bias, the augmentation and the standard error cannot be trusted.",
        remedy,
    )


def _count_copies(sample: Sample, outcome: Array) -> int:
    """Count the rows that repeat an earlier row, or return 0 if chance could explain them."""
    sizes = [rows.stop - rows.start for rows in sample.arms]
    arm = np.repeat(range(len(sizes)), sizes)
    frame = pd.DataFrame(sample.basis, copy=False).assign(arm=arm)
    cells = pd.util.hash_pandas_object(frame, index=False)
    y = pd.Series(outcome)
    # Each row that repeats an arm and its covariates is compared with the first such row.
    first_outcome = y.groupby(cells).transform("first")[cells.duplicated()]
    copies = int((y[first_outcome.index] == first_outcome).sum())
    mismatches = len(first_outcome) - copies
    expected = (1 - first_outcome.map(y.value_counts(normalize=True))).sum()
    testable = expected >= max(MIN_EXPECTED_MISMATCHES, MIN_EXPECTED_MISMATCH_SHARE * len(y))
    return copies if testable and mismatches < expected / 10 else 0


@dataclass(frozen=True)
class Bias:
    """The estimated bias of one parameter."""

    parameter: str
    size: float  # in standard errors; NaN if it cannot be estimated
    amount: str  # the bias in the outcome's units and in standard errors, as text

    @property
    def sentence(self) -> str:
        return (
            f"Estimated bias of the {self.parameter} from remaining imbalance: {self.amount}."
        )


def largest_bias(
    names: Sequence[str], biases: Array, errors: Array, priority: Any = None
) -> Bias:
    """Return the bias that is largest in standard errors.

    If given, only the parameters with the highest ``priority`` are considered.
    """
    sizes = np.abs(biases) / np.where(errors > 0, errors, np.inf)
    j = int(sizes.argmax() if priority is None else np.lexsort((sizes, priority))[-1])
    amount = f"{scaled(biases[j], least_unit(errors))} ({sizes[j]:.2f} standard errors)"
    return Bias(names[j], float(sizes[j]), amount)


def imbalance_bias(fit: Fit) -> Bias | None:
    """Return the largest bias from remaining imbalance, or None if balance is exact."""
    if all(part.weighting.imbalance.exact for part in fit.weighting.parts):
        return None
    headline = list(fit.parameters.headline)
    return largest_bias(
        fit.parameters.names, fit.bias[headline], fit.estimates.errors[headline]
    )


def _is_large(bias: Bias, fit: Fit) -> bool:
    propensity = METHODS[fit.options.settings.method].propensity
    return bias.size > (LARGE_PROPENSITY_BIAS if propensity else LARGE_BIAS)


def _large_bias_finding(bias: Bias) -> str:
    return f"{bias.sentence} That is large beside the standard error:"


def _bias_by_request(bias: Bias) -> Caution:
    return caution("large_bias", bias.sentence, REPORT_AS_UNADJUSTED)


def _large_bias(fit: Fit) -> Caution | None:
    """Point out a large bias from the imbalance that remains."""
    if fit.options.augment:
        return None
    bias = imbalance_bias(fit)
    if bias is None or not _is_large(bias, fit):
        return None
    settings = fit.options.settings
    if not METHODS[settings.method].adjusts:
        return _bias_by_request(bias)
    remedy = "use augment=True to correct it."
    if settings.overlap:
        remedy = f"use {settings.switch_to_mb_with('augment=True')} to correct it."
    return caution("large_bias", _large_bias_finding(bias), remedy, advises_augment=True)


def analysis_bias(analysis: Analysis) -> Caution | None:
    """Point out the same bias in an analysis that takes ``augment=`` itself."""
    estimates = analysis.estimates
    if estimates.bias is None or analysis.fit.options.augment:
        return None
    bias = largest_bias(estimates.names, estimates.bias, estimates.errors)
    if not _is_large(bias, analysis.fit):
        return None
    if not METHODS[analysis.fit.options.settings.method].adjusts:
        return _bias_by_request(bias)
    return caution("large_bias", _large_bias_finding(bias), "use augment=True to correct it.")


def unweighted_learner(fit: Fit) -> Caution | None:
    """Point out a learner that was fitted without the sampling weights."""
    learner = fit.options.learner
    if learner is None:
        return None
    predictions = fit.response.predictions
    if not (predictions and predictions.unweighted):
        return None
    return caution(
        "unweighted_learner",
        f"The learner {type(learner).__name__} takes no sample_weight, so it was fitted "
        "without the sampling weights. Its residuals are weighted, but it may predict less "
        "well in the target.",
        "Use a learner that takes sample_weight, or augment=True.",
        advises_augment=True,
    )


def poor_learner(fit: Fit) -> Caution | None:
    """Point out a learner that predicts held-out rows much worse than a fit without it does."""
    learner = fit.options.learner
    # For a 0/1 outcome, the logistic model gives poor predictions no weight.
    if learner is None or fit.response.risk or unusable_outcome(fit):
        return None
    predictions = fit.response.predictions
    if predictions is None:
        return None
    sample = fit.design.sample
    residuals = outcome_residuals(fit.weighting, fit.outcome)
    error_with = error_without = 0.0
    for arm in fit.weighting.plain.reweighted:
        rows = sample.arms[arm]
        sample_weight = sample.sample_weight[rows]
        error_with += sample_weight @ (residuals[rows] - predictions.own[rows, arm]) ** 2
        error_without += sample_weight @ residuals[rows] ** 2
    if not error_with > MAX_LEARNER_ERROR_RATIO * error_without > 0:
        return None
    return caution(
        "poor_learner",
        f"The learner {type(learner).__name__} predicts held-out rows badly: the squared error "
        f"is {error_with / error_without:.2g} times as large with it as without it. Its errors "
        "go into the estimate.",
        "Scale its inputs with a StandardScaler in a Pipeline, regularise it, or use "
        "augment=True.",
        advises_augment=True,
    )
