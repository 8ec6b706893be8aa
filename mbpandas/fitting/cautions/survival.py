"""Cautions on a survival analysis."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import cast

import numpy as np

from mbpandas.design.design import arm_titles
from mbpandas.errors import BalancingError, listing
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.record import Caution, caution
from mbpandas.fitting.fit import Fit
from mbpandas.inference.survival.cox import Cox
from mbpandas.inference.survival.curves import Curve, Times
from mbpandas.inference.variance.delta_method import analysis_weights
from mbpandas.sample import Array

# An arm needs this many effective rows at risk, or this many effective events.
FEW = 10
# Breslow's rule is called biased if it differs from Efron's by this many standard errors.
TIES_BIAS = 0.3


def no_hazard_ratio(error: BalancingError) -> Caution:
    """Return the error of a Cox model that has no finite estimate, as a caution."""
    return Caution("no_hazard_ratio", str(error), "at() and rmst() still compare the arms.")


def coarse_ties(analysis: Analysis) -> Caution | None:
    """Point out times so coarse that Breslow's rule pulls a ratio toward 1."""
    model, weighting = cast(Cox, analysis.estimator), analysis.fit.weighting
    if model.efron or not model.has_ties:
        return None
    weights = analysis_weights(weighting, weighting.weights, weighting.plain.base)
    ours, efron = analysis.estimates, replace(model, efron=True).values(weights, weights)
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


def _effective(fit: Fit, curves: list[Curve], at_risk: bool) -> Iterator[tuple[Times, Array]]:
    """Yield each arm's effective rows at risk at its times, or its effective events so far."""
    for curve, rows in zip(curves, fit.design.sample.arms, strict=True):
        times, weights = curve.times, fit.weighting.weights[rows]
        total, squares = (
            times.at_risk(w) if at_risk else np.cumsum(times.at_each(w * times.event))
            for w in (weights, weights**2)
        )
        yield times, total**2 / np.maximum(squares, 1e-300)


def few_at_risk(fit: Fit, curves: list[Curve], horizon: float) -> Caution | None:
    """Point out a time by which censoring has left an arm with very few rows."""
    cases, latest = [], np.inf
    for title, (times, sizes) in zip(
        arm_titles(fit.design), _effective(fit, curves, True), strict=True
    ):
        place = int(np.searchsorted(times.distinct, horizon))
        # Without censoring, survival is a share, and Wilson's limits hold for any count.
        if (
            times.event[times.place < place].all()
            or (size := np.append(sizes, 0)[place]) >= FEW
        ):
            continue
        cases.append(
            f"{np.count_nonzero(times.place >= place)} of {title} ({size:.1f} effective)"
        )
        latest = min(
            latest,
            times.distinct[:place][np.minimum.accumulate(sizes[:place]) >= FEW].max(initial=0),
        )
    if not cases:
        return None
    return caution(
        "few_at_risk",
        f"Very few rows are still at risk at {horizon:g}: {listing(cases, quote=False)}. The "
        "interval then misses too often.",
        f"Choose a time of at most {_rounded(latest, ROUND_FLOOR)}."
        if latest
        else "It needs more rows, or more even weights.",
    )


def few_events(fit: Fit, curves: list[Curve], horizon: float) -> Caution | None:
    """Point out a restricted mean that rests on very few events."""
    cases, earliest = [], 0.0
    for title, (times, sizes) in zip(
        arm_titles(fit.design), _effective(fit, curves, False), strict=True
    ):
        place = int(np.searchsorted(times.distinct, horizon, "right"))
        if (size := np.append(0, sizes)[place]) < FEW:
            cases.append(
                f"{times.event[times.place < place].sum():.0f} in {title} ({size:.1f} "
                "effective)"
            )
            later = np.minimum.accumulate(sizes[::-1])[::-1] >= FEW
            earliest = max(earliest, times.distinct[later].min(initial=np.inf))
    if not cases:
        return None
    remedy = f"Use at({horizon:g}), whose interval allows for few events"
    if earliest <= min(curve.times.distinct[-1] for curve in curves):
        remedy += f", or a time of at least {_rounded(earliest, ROUND_CEILING)}"
    return caution(
        "few_events",
        f"There are very few events up to {horizon:g}: {listing(cases, quote=False)}. The "
        "interval of a restricted mean then misses too often.",
        f"{remedy}.",
    )


def _rounded(time: float, direction: str) -> str:
    return (
        f"{Context(prec=4, rounding=direction).create_decimal(repr(float(time))).normalize():f}"
    )
