"""Cautions on a Cox model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.record import Caution, caution
from mbpandas.inference.intervals.quantiles import t_quantiles
from mbpandas.inference.variance.covariance import second_moments
from mbpandas.inference.variance.delta_method import Linearization
from mbpandas.studies.survival.estimator.cox import Cox, TimeTrend
from mbpandas.studies.survival.fit.cohort import Cohort
from mbpandas.utils.sample import Array

# Breslow's rule is called biased if it differs from Efron's by this many standard errors.
TIES_BIAS = 0.3
# Hazards are called not proportional if the log ratio changes by more than this between the
# quartiles of the event times, and the change is significant at the level below.
LARGE_CHANGE = 0.2
FALSE_ALARMS = 0.004


def coarse_ties(cohort: Cohort, model: Cox, analysis: Analysis) -> Caution | None:
    """Point out times so coarse that Breslow's rule pulls a ratio toward 1."""
    if model.efron or not model.has_ties:
        return None
    breslow = analysis.estimates
    efron = replace(model, efron=True).fitted(cohort.model_weights.values).solution
    gaps = np.abs(efron - breslow.values) / breslow.errors
    worst = int(gaps.argmax())
    if not gaps[worst] > TIES_BIAS:
        return None
    name = breslow.names[worst].removeprefix("log_")
    return caution(
        "tied_times",
        "Many events have tied times, and Breslow's rule then pulls a hazard ratio toward 1. "
        f"It gives {np.exp(breslow.values[worst]):.3g} for {name}, where Efron's gives "
        f"{np.exp(efron[worst]):.3g}, {gaps[worst]:.1f} standard errors away.",
        "Call survival() with ties='efron'.",
    )


def not_proportional(
    cohort: Cohort, model: Cox, analysis: Analysis, compares_arms: Array
) -> Caution | None:
    """Point out a ratio that changes with time, among the columns that compare arms."""
    log_ratios = analysis.estimates.values
    trend = TimeTrend(model.at(cohort.model_weights.values, log_ratios))
    changes = trend.change * compares_arms
    large = np.abs(changes) > LARGE_CHANGE
    if not large.any():
        return None
    errors = _standard_errors(cohort, Linearization(changes, trend.slopes))
    t_values = np.abs(changes) * large / errors
    worst = int(t_values.argmax())
    df = np.minimum(analysis.estimates.df[[worst]], len(model.events))
    critical = t_quantiles(FALSE_ALARMS / compares_arms.sum(), df)[0]
    if not t_values[worst] > critical:
        return None

    early_ratio, late_ratio = np.exp(log_ratios[worst] + np.array([-0.5, 0.5]) * changes[worst])
    event_times = model.risk_sets.times[model.risk_sets.stop[model.events] - 1]
    early_time, late_time = np.quantile(event_times, [0.25, 0.75])
    name = analysis.names[worst].replace("log_hazard_ratio", "the hazard ratio")
    name = name.replace(": ", " where ")
    area_method = "rmst" if cohort.follow_up.competing is None else "time_lost"
    remedy = f"risk(t) and {area_method}(t) compare the arms without that assumption."
    if not cohort.parameters.contrasts:
        remedy = f"After fit(..., target=) with the arms as its treatment, {remedy}"
    return caution(
        "not_proportional",
        f"The hazards are not proportional: {name} goes from about {early_ratio:.2g} at "
        f"time {early_time:.3g} to {late_ratio:.2g} at time {late_time:.3g}. A single ratio is "
        "then an average that depends on the length of follow-up.",
        remedy,
    )


def _standard_errors(cohort: Cohort, on_episodes: Linearization) -> Array:
    """Return robust standard errors that treat the balancing weights as fixed."""
    weights = cohort.model_weights
    linear = weights.on_rows(on_episodes)
    clusters = cohort.fit.design.sample.cluster
    variances = second_moments(linear.slopes * weights.row_weights, clusters).diagonal()
    if linear.outside is not None:
        variances = variances + (linear.outside**2).sum(axis=1)
    return np.sqrt(np.maximum(variances, 1e-300))
