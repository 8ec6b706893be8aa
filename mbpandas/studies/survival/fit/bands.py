"""Pointwise limits for whole curves, and the tables that hold them."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from mbpandas.inference.intervals.estimates import estimates_of
from mbpandas.inference.variance.delta_method import statistic_of
from mbpandas.studies.survival.estimator.curves import CurveFigure
from mbpandas.studies.survival.fit.cohort import Cohort
from mbpandas.utils.sample import Array

# Bands have exact standard errors at this many times. Large data need fewer.
ANCHORS, FEW_ANCHORS, LARGE = 20, 4, 50_000


def curve_errors(cohort: Cohort) -> list[tuple[Array, float]]:
    """Return each arm's standard errors at all its times, and their degrees of freedom.

    Exact ones at all times would take rows × times of work. So their ratio to those for
    fixed weights, which take one pass, is found at some times and interpolated.
    """
    fit, curves, follow_up = cohort.fit, cohort.curves, cohort.stretches
    count = FEW_ANCHORS if fit.nobs > LARGE else ANCHORS
    shares = (np.arange(count) + 0.5) / count
    anchors = np.unique(np.quantile(follow_up.time[follow_up.event], shares, method="lower"))
    exact, times = [], [own.times for own in curves]
    for anchor in anchors:
        figure = CurveFigure(cohort.episodes.arms, times, anchor, area=False, complement=True)
        linear = cohort.weights.on_rows(figure.on_curves(curves))
        statistic = partial(statistic_of, linear, fit.weighting, fit.options.cov_type)
        exact.append(estimates_of(statistic, fit.design.sample))
    errors, df = (np.array([getattr(e, name) for e in exact]).T for name in ("errors", "df"))
    found = []
    for arm, own in enumerate(curves):
        fixed, distinct = np.sqrt(own.fixed_variance()), own.times.sets.times
        there = np.append(0, fixed)[distinct.searchsorted(anchors, "right")]
        usable = there > 1e-7 * fixed.max()
        ratios = errors[arm][usable] / there[usable]
        ratio = np.interp(distinct, anchors[usable], ratios) if ratios.size else 1.0
        found.append((ratio * fixed, float(np.median(df[arm]))))
    return found


def curve_frame(
    times: Array, survival: Array, errors: Array, quantile: Array, at_risk: Array, events: Array
) -> pd.DataFrame:
    """Tabulate a falling curve with log-log limits."""
    inside = (survival > 0) & (survival < 1)
    heights = np.where(inside, survival, 0.5)
    logs = np.log(heights)
    reach = np.exp(np.minimum(quantile * errors / (heights * -logs), 50))
    lower, upper = (
        np.where(inside, np.exp(logs * power), survival) for power in (reach, 1 / reach)
    )
    columns = {"time": times, "survival": survival, "se": errors}
    return pd.DataFrame(
        columns | {"lower": lower, "upper": upper, "at_risk": at_risk, "events": events}
    )


def as_risks(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn a `curve_frame` into one of the risk, which rises."""
    flipped = {"survival": "survival", "lower": "upper", "upper": "lower"}
    rising = frame.assign(**{name: 1 - frame[other] for name, other in flipped.items()})
    return rising.rename(columns={"survival": "risk"})


def first_below(times: Array, heights: Array) -> float:
    """Return the first time at which a curve is at most a half, or NaN if it never is."""
    below = heights <= 0.5 + 1e-12
    return float(times[below.argmax()]) if below.any() else np.nan
