"""Cautions on a fit's own outcome: its values, its skewness, and the bias of its estimate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.errors import listing, quoted
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.record import Caution, caution, present
from mbpandas.fitting.fit import Fit
from mbpandas.inference.diagnostics import is_skewed
from mbpandas.inference.residuals import outcome_residuals
from mbpandas.utils.number_format import least_unit, scaled
from mbpandas.utils.sample import Array
from mbpandas.weighting.methods.catalogue import METHODS

# A bias of this many standard errors starts to cost coverage. A propensity score leaves
# imbalance by chance, which its standard error allows for, so it gets the second limit.
LARGE_BIAS, LARGE_CHANCE = 0.25, 0.8
# A learner is poor if it multiplies the squared error by more than this.
POOR_LEARNER = 2
# Rows with the same covariates are copies if chance would have this many of their outcomes
# differ, or this share of all rows if that is more, and under a tenth as many do.
LEAST_COPIES, COPIED_SHARE = 10, 0.05


def outcome_cautions(fit: Fit) -> list[Caution]:
    """Return the cautions on an outcome that has an effect to estimate."""
    if not fit.has_outcome or unusable_outcome(fit):
        return []
    return present([_copied_rows(fit), _skewed(fit), _large_bias(fit)])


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
    """Point out copies of rows, which let a flexible outcome model cheat when held out."""
    method, sample = METHODS[fit.options.settings.method], fit.design.sample
    # A search allows for clusters, and the penalty of a kernel's model does not.
    searched = fit.design.found and "cluster" not in fit.design.roles
    if not (method.expand or method.lasso or searched):
        return None
    sizes = [rows.stop - rows.start for rows in sample.arms]
    frame = pd.DataFrame(sample.basis, copy=False).assign(
        arm=np.repeat(range(len(sizes)), sizes)
    )
    cells, y = pd.util.hash_pandas_object(frame, index=False), pd.Series(fit.outcome)
    first = y.groupby(cells).transform("first")[cells.duplicated()]
    copies = int((y[first.index] == first).sum())
    by_chance = (1 - first.map(y.value_counts(normalize=True))).sum()
    enough = by_chance >= max(LEAST_COPIES, COPIED_SHARE * len(y))
    if not (enough and len(first) - copies < by_chance / 10):
        return None
    return caution(
        "copied_rows",
        f"{copies:,} rows repeat both the covariates and the outcome of another. A flexible "
        "outcome model, as this fit has, then takes noise for signal, so the bias, the "
        "augmentation and the standard error cannot be trusted.",
        "Keep one copy of each row, and give its count as sample_weight=.",
    )


def _skewed(fit: Fit) -> Caution | None:
    y, contrasts = fit.outcome, fit.parameters.matrix[list(fit.parameters.headline)]
    powers = np.array([(size.squares, size.cubes) for size in fit.sizes])
    if fit.response.risk or not is_skewed(fit.weighting, y, contrasts, powers):
        return None
    name = fit.design.roles["outcome"]
    term, usual = fit.design.written("outcome"), np.median(y)
    number = repr(float(usual)).removesuffix(".0")
    if np.mean(y == usual) > 0.5:
        remedy = f"I({term} != {number})"
    elif y.min() > 0 and not is_skewed(fit.weighting, np.log(y), contrasts, powers):
        remedy = f"log({term})"
    elif fit.in_memory:
        remedy = f"{term}.rank(pct=True)"
    else:  # Dask has no ranks.
        remedy = f"I({term} > {usual:.4g})"
    return caution(
        "skewed_outcome",
        f"{quoted(name)} has too long a tail for the mean of so few rows, so the interval "
        "misses too often, and on one side.",
        f"outcome={remedy!r} gives a sound interval, for an effect on that scale.",
    )


@dataclass(frozen=True)
class Bias:
    """The estimated bias of one parameter."""

    parameter: str
    size: float  # in standard errors; NaN if it cannot be estimated
    amount: str  # that, and the bias itself, in words

    @property
    def sentence(self) -> str:
        return (
            f"Estimated bias of the {self.parameter} from remaining imbalance: {self.amount}."
        )


def largest_bias(names: Sequence[str], biases: Array, errors: Array, among: Any = None) -> Bias:
    """Return the bias that is largest beside its standard error, first ``among`` some."""
    sizes = np.abs(biases) / np.where(errors > 0, errors, np.inf)
    j = int(sizes.argmax() if among is None else np.lexsort((sizes, among))[-1])
    amount = f"{scaled(biases[j], least_unit(errors))} ({sizes[j]:.2f} standard errors)"
    return Bias(names[j], float(sizes[j]), amount)


def imbalance_bias(fit: Fit) -> Bias | None:
    """Return the largest bias from remaining imbalance, or None if balance is exact."""
    if all(part.weighting.imbalance.exact for part in fit.weighting.parts):
        return None
    shown = list(fit.parameters.headline)
    return largest_bias(fit.parameters.names, fit.bias[shown], fit.estimates.errors[shown])


def _large_bias(fit: Fit) -> Caution | None:
    limit = LARGE_CHANCE if METHODS[fit.options.settings.method].propensity else LARGE_BIAS
    if fit.options.augment or not ((bias := imbalance_bias(fit)) and bias.size > limit):
        return None
    return caution(
        "large_bias",
        f"{bias.sentence} That is large beside the standard error:",
        f"use {fit.options.settings.switch_to_mb}, and augment=True to correct it."
        if fit.options.settings.overlap
        else "use augment=True to correct it.",
        advises_augment=True,
    )


def analysis_bias(analysis: Analysis) -> Caution | None:
    """Point out the same bias in an analysis that takes ``augment=`` itself."""
    found = analysis.estimates
    if found.bias is None or analysis.fit.options.augment:
        return None
    propensity = METHODS[analysis.fit.options.settings.method].propensity
    bias = largest_bias(found.names, found.bias, found.errors)
    if not bias.size > (LARGE_CHANCE if propensity else LARGE_BIAS):
        return None
    finding = f"{bias.sentence} That is large beside the standard error:"
    return caution("large_bias", finding, "use augment=True to correct it.")


def unweighted_learner(fit: Fit) -> Caution | None:
    """Point out a learner that was fitted without the sampling weights."""
    learner = fit.options.learner
    if learner is None or not ((found := fit.response.predictions) and found.unweighted):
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
    """Point out a learner that predicts held-out rows much worse than no learner does."""
    learner = fit.options.learner
    # A risk's logistic model gives a poor score no weight.
    if learner is None or fit.response.risk or unusable_outcome(fit):
        return None
    if (found := fit.response.predictions) is None:
        return None
    left, sample = outcome_residuals(fit.weighting, fit.outcome), fit.design.sample
    arms = [(arm, sample.arms[arm]) for arm in fit.weighting.plain.reweighted]
    error = sum(
        sample.sample_weight[rows] @ (left[rows] - found.own[rows, arm]) ** 2
        for arm, rows in arms
    )
    without = sum(sample.sample_weight[rows] @ left[rows] ** 2 for _, rows in arms)
    if not error > POOR_LEARNER * without > 0:
        return None
    return caution(
        "poor_learner",
        f"The learner {type(learner).__name__} has {error / without:.2g} times the squared "
        "error on held-out rows that no learner has, and its errors go into the estimate.",
        "Scale its inputs with a StandardScaler in a Pipeline, regularise it, or use "
        "augment=True.",
        advises_augment=True,
    )
