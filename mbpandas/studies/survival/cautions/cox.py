"""Cautions on a Cox model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.record import Caution, caution
from mbpandas.inference.intervals.quantiles import t_quantiles
from mbpandas.inference.variance.covariance import second_moments
from mbpandas.inference.variance.delta_method import Linearization
from mbpandas.studies.survival.estimator.cox import Cox, Trend
from mbpandas.studies.survival.fit.cohort import Cohort
from mbpandas.utils.sample import Array

# Breslow's rule is called biased if it differs from Efron's by this many standard errors.
TIES_BIAS = 0.3
# Hazards are plainly not proportional if the log ratio changes by this much between the
# quartiles of the event times, and chance would do that this rarely.
PLAIN_CHANGE, FALSE_ALARMS = 0.2, 0.004


def coarse_ties(cohort: Cohort, model: Cox, analysis: Analysis) -> Caution | None:
    """Point out times so coarse that Breslow's rule pulls a ratio toward 1."""
    if model.efron or not model.has_ties:
        return None
    ours = analysis.estimates
    efron = replace(model, efron=True).fitted(cohort.model_weights.values).solution
    sizes = np.abs(efron - ours.values) / ours.errors
    if not sizes[j := int(sizes.argmax())] > TIES_BIAS:
        return None
    return caution(
        "tied_times",
        "Many events share their time, and Breslow's rule then pulls a hazard ratio toward 1. "
        f"It gives {np.exp(ours.values[j]):.3g} for {ours.names[j].removeprefix('log_')}, "
        f"where Efron's gives {np.exp(efron[j]):.3g}, {sizes[j]:.1f} standard errors away.",
        "Call survival() with ties='efron'.",
    )


def not_proportional(
    cohort: Cohort, model: Cox, analysis: Analysis, arms: Array
) -> Caution | None:
    """Point out a ratio between arms that changes with time. ``arms`` marks their columns."""
    weights, logs = cohort.model_weights, analysis.estimates.values
    trend = Trend(model.at(weights.values, logs))
    changes = trend.change * arms
    if not (large := np.abs(changes) > PLAIN_CHANGE).any():
        return None
    linear = weights.on_rows(Linearization(changes, trend.slopes))
    clusters = cohort.fit.design.sample.cluster
    variances = second_moments(linear.slopes * weights.row_weights, clusters).diagonal()
    if linear.outside is not None:
        variances = variances + (linear.outside**2).sum(axis=1)
    sizes = np.abs(changes) * large / np.sqrt(np.maximum(variances, 1e-300))
    j = int(sizes.argmax())
    df = np.minimum(analysis.estimates.df[[j]], len(model.events))
    if not sizes[j] > t_quantiles(FALSE_ALARMS / arms.sum(), df)[0]:
        return None
    early, late = np.exp(logs[j] + np.array([-0.5, 0.5]) * changes[j])
    times = model.sets.times[model.sets.stop[model.events] - 1]
    first, third = np.quantile(times, [0.25, 0.75])
    name = (
        analysis.names[j]
        .replace("log_hazard_ratio", "the hazard ratio")
        .replace(": ", " where ")
    )
    area = "rmst" if cohort.follow_up.competing is None else "time_lost"
    remedy = f"risk(t) and {area}(t) compare the arms without that assumption."
    if not cohort.parameters.contrasts:
        remedy = f"After fit(..., target=) with the arms as its treatment, {remedy}"
    return caution(
        "not_proportional",
        f"The hazards are not proportional: {name} goes from about {early:.2g} at {first:.3g} "
        f"to {late:.2g} at {third:.3g}. One ratio is then an average that depends on the "
        "length of follow-up.",
        remedy,
    )
