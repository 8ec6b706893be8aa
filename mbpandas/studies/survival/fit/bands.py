"""Pointwise limits for whole curves, and the tables that hold them."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from mbpandas.inference.intervals.estimates import Estimates, estimates_of
from mbpandas.inference.variance.delta_method import statistic_of
from mbpandas.studies.survival.estimator.curves import CurveEstimator
from mbpandas.studies.survival.fit.cohort import Cohort
from mbpandas.utils.sample import Array

# Bands have exact standard errors at this many times. Large data need fewer.
ANCHORS = 20
ANCHORS_IF_LARGE = 4
LARGE_ROWS = 50_000


def curve_errors(cohort: Cohort) -> list[tuple[Array, float]]:
    """Return each arm's standard errors at all its times, and their degrees of freedom.

    Exact errors at every time would take rows × times of work, whereas errors that treat the
    weights as fixed take one pass. So the ratio of the two is found at a few anchor times,
    and interpolated.
    """
    anchors = _anchor_times(cohort)
    exact = [_exact_estimates(cohort, anchor) for anchor in anchors]
    exact_errors = np.array([estimates.errors for estimates in exact]).T
    df = np.array([estimates.df for estimates in exact]).T
    by_arm = []
    for arm, curve in enumerate(cohort.curves):
        fixed_errors = np.sqrt(curve.fixed_variance())
        at_anchors = np.append(0, fixed_errors)[curve.times.searchsorted(anchors, "right")]
        usable = at_anchors > 1e-7 * fixed_errors.max()
        ratios = exact_errors[arm][usable] / at_anchors[usable]
        ratio = np.interp(curve.times, anchors[usable], ratios) if ratios.size else 1.0
        by_arm.append((ratio * fixed_errors, float(np.median(df[arm]))))
    return by_arm


def _anchor_times(cohort: Cohort) -> Array:
    """Return evenly spaced quantiles of the event times."""
    count = ANCHORS_IF_LARGE if cohort.fit.nobs > LARGE_ROWS else ANCHORS
    shares = (np.arange(count) + 0.5) / count
    event_times = cohort.episode_times.time[cohort.episode_times.event]
    return np.unique(np.quantile(event_times, shares, method="lower"))


def _exact_estimates(cohort: Cohort, time: float) -> Estimates:
    """Return the curves' heights at a time, with errors that allow for estimated weights."""
    fit = cohort.fit
    follow_ups = [curve.follow_up for curve in cohort.curves]
    estimator = CurveEstimator(
        cohort.episodes.arms, follow_ups, time, area=False, complement=True
    )
    linear = cohort.weights.on_rows(estimator.on_curves(cohort.curves))
    statistic = partial(statistic_of, linear, fit.weighting, fit.options.cov_type)
    return estimates_of(statistic, fit.design.sample)


def curve_frame(
    times: Array, survival: Array, errors: Array, quantile: Array, at_risk: Array, events: Array
) -> pd.DataFrame:
    """Tabulate a falling curve with log-log limits."""
    inside = (survival > 0) & (survival < 1)
    heights = np.where(inside, survival, 0.5)
    logs = np.log(heights)
    # Limits that are symmetric on the log-log scale are powers of the survival.
    power = np.exp(np.minimum(quantile * errors / (heights * -logs), 50))
    return pd.DataFrame(
        {
            "time": times,
            "survival": survival,
            "se": errors,
            "lower": np.where(inside, np.exp(logs * power), survival),
            "upper": np.where(inside, np.exp(logs * (1 / power)), survival),
            "at_risk": at_risk,
            "events": events,
        }
    )


def as_risks(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn a `curve_frame` into one of the risk, which rises."""
    rising = frame.assign(
        survival=1 - frame["survival"], lower=1 - frame["upper"], upper=1 - frame["lower"]
    )
    return rising.rename(columns={"survival": "risk"})


def median_time(times: Array, heights: Array) -> float:
    """Return the first time at which a curve is at most a half, or NaN if it never is."""
    below = heights <= 0.5 + 1e-12
    return float(times[below.argmax()]) if below.any() else np.nan
