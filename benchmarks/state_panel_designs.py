"""Panels whose cohorts have a few states each. The effect is 1, and trends are parallel."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.interval_designs import NEAR, STRAINED, TIGHT_AND_QUIET, Design
from benchmarks.panel_designs import NAMES, PRETEST, judged_band, judged_pretest

MIXED = (1, 2, 3, 1, 2, 3, 2, 1)


def long_frame(noise, first, effects=1.0, **of_units):
    """Add the effects to a (units, periods) array of noise, and stack it."""
    units, periods = noise.shape
    unit, time = np.indices(noise.shape).reshape(2, -1)
    treated = (first[:, None] > 0) & (np.arange(1, periods + 1) >= first[:, None])
    y = noise + treated * np.broadcast_to(effects, units)[:, None]
    columns = {name: values[unit] for name, values in of_units.items()}
    return pd.DataFrame(
        {"unit": unit, "time": time + 1, "first": first[unit], "y": y.ravel()} | columns
    )


def first_periods(units, sizes, earliest, latest):
    starts = np.linspace(earliest, latest, len(sizes)).round().astype(int)
    return np.pad(np.repeat(starts, sizes), (0, units - sum(sizes)))


def states(rng, sizes=MIXED, periods=20, treated_sd=1, effect_sd=0, population_power=0):
    """50 states, with lognormal populations, and AR(1) noise of correlation 0.8 and SD 1."""
    first = first_periods(50, sizes, 6, periods - 3)
    population = rng.lognormal(size=50)
    lags = np.abs(np.subtract.outer(np.arange(periods), np.arange(periods)))
    noise = rng.multivariate_normal(np.zeros(periods), 0.8**lags, 50, method="cholesky")
    noise *= (np.where(first > 0, treated_sd, 1) * population**population_power)[:, None]
    return long_frame(noise, first, rng.normal(1, effect_sd, 50), population=population)


def counties(rng, treated_sd=1):
    """12 states of about 15 counties, in 10 periods. A state's shocks are a random walk."""
    counts = np.maximum(15 * rng.lognormal(0, 0.7, 12), 3).astype(int)
    state = np.repeat(np.arange(12), counts)
    first = first_periods(12, (2, 2), 4, 8)[state]
    noise = rng.normal(0, 0.25, (12, 10)).cumsum(axis=1)[state]
    noise += rng.normal(size=noise.shape)
    noise *= np.where(first > 0, treated_sd, 1)[:, None]
    return long_frame(noise, first, state=state)


def overall(did):
    return did


def band(did):
    return judged_band(did.event_study())


def _fit(judge, options, frame):
    return judge(frame.mbal.did("first ~ 1", **NAMES, **options))


def _generate(draw, judge, options, rng):
    frame = draw(rng)
    frame.attrs = {"truth": 1.0 * (judge is overall), "fit": partial(_fit, judge, options)}
    return frame


def design(draw, least, most, judge=overall, **options):
    return Design(partial(_generate, draw, judge, options), {}, least, most, 500)


PAIRS = partial(states, sizes=(2,) * 7)
SHORT = partial(states, sizes=(2, 3, 2, 3), periods=12)
WEIGHTED = {"sample_weight": "population"}
EVEN_AND_QUIET = {"unevenness": 3, "told": 0.1}
DESIGNS = {
    "States, 7 cohorts of 2": design(PAIRS, NEAR, TIGHT_AND_QUIET),
    "States, 7 cohorts of 2, twice the noise": design(
        partial(PAIRS, treated_sd=2), STRAINED, {}
    ),
    "States, cohorts of 1 to 3": design(states, NEAR, TIGHT_AND_QUIET),
    "States, cohorts of 1 to 3, varied effects": design(
        partial(states, effect_sd=1), STRAINED, {}
    ),
    "States, by population": design(states, NEAR, TIGHT_AND_QUIET, **WEIGHTED),
    "States, by population, the largest the noisiest": design(
        partial(states, population_power=0.5), STRAINED, {}, **WEIGHTED
    ),
    "States, one treated": design(partial(states, sizes=(1,)), NEAR, TIGHT_AND_QUIET),
    "States, simultaneous band": design(SHORT, NEAR, EVEN_AND_QUIET, band),
    "States, simultaneous band, twice the noise": design(
        partial(SHORT, treated_sd=2), STRAINED, {}, band
    ),
    "States, pretest": design(SHORT, {}, PRETEST, judged_pretest),
    "Counties in 12 states, 4 treated": design(
        counties, NEAR, TIGHT_AND_QUIET, cluster="state"
    ),
    "Counties in 12 states, twice the noise": design(
        partial(counties, treated_sd=2), STRAINED, {}, cluster="state"
    ),
}
