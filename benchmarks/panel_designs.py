"""Designs for difference-in-differences, and for doses.

A panel has 250 units and 10 periods, and cohorts that start at 6, 7 and 8. Six normal columns
are shifted by 0.6 in treated units. y is a unit's effect, plus the period times its slope, plus
the effect of 1, plus noise of SD 0.5.
"""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd

from benchmarks.analysis_designs import SILENT
from benchmarks.interval_designs import NEAR, Design

FORMULA = "first ~ x0 + x1 + x2 + x3 + x4 + x5"
NAMES = {"outcome": "y", "unit": "unit", "time": "time"}


def panel(rng, units=250, size=15, hidden=0.0, states=None, starts=(6, 7, 8), gaps=0.0):
    """The slope is 0.1 Σx, plus ``hidden`` times an unseen normal that is shifted by 0.8."""
    first = np.zeros(units, int)
    first[: size * len(starts)] = np.repeat(starts, size)
    x = rng.normal(size=(units, 6)) + 0.6 * (first > 0)[:, None]
    slope = 0.1 * x.sum(axis=1) + hidden * (rng.normal(size=units) + 0.8 * (first > 0))
    unit, time = np.repeat(np.arange(units), 10), np.tile(np.arange(1, 11), units)
    treated = (first[unit] > 0) & (time >= first[unit])
    y = rng.normal(size=units)[unit] + time * slope[unit] + treated
    y += 0.5 * rng.normal(size=len(y))
    frame = pd.DataFrame(x[unit], columns=[f"x{j}" for j in range(6)])
    if states:  # Each has so many units, and a shock in each period.
        frame["state"] = unit // states
        y += 0.3 * rng.normal(size=(units // states + 1, 11))[frame["state"], time]
    frame = frame.assign(unit=unit, time=time, first=first[unit], y=y)
    return frame[rng.random(len(y)) >= gaps] if gaps else frame


def overall(options, frame):
    return frame.mbal.did(FORMULA, **NAMES, **options)


def band(options, frame):
    return judged_band(overall(options, frame).event_study())


def judged_band(study):
    """Judge the whole band by the event time that is nearest to a miss."""
    truth = 1.0 * (study.params.index >= 0)
    limits, errors = study.conf_int(simultaneous=True).sub(truth, axis=0), study.params - truth
    lengths = limits[1] - limits[0]
    worst = [(errors.abs() / lengths).idxmax()]
    verdict = judged(study, errors[worst], limits.loc[worst], study.pvalues[worst])
    verdict.unevenness = lengths.max() / lengths.median()
    return verdict


def pretest(options, frame):
    return judged_pretest(overall(options, frame))


def judged_pretest(did):
    return judged(did, did.params - 1, did.conf_int() - 1, pd.Series([did.pretest.pvalue]))


class Judged(SimpleNamespace):
    """Some figures of a result, whose cautions are found only if they are read."""

    @property
    def cautions(self):
        return self.results.cautions

    def conf_int(self):
        return self.limits


def judged(results, params, limits, pvalues):
    return Judged(results=results, params=params, limits=limits, pvalues=pvalues)


def did_design(analyse, least, most, options=None, **shape):
    def generate(rng):
        frame = panel(rng, **shape)
        frame.attrs = {
            "truth": 1.0 * (analyse is overall),
            "fit": partial(analyse, options or {}),
        }
        return frame

    return Design(generate, {}, least, most, 500)


def counterfactual(rng, rows=1000, curved=False, skewed=False, square=0.0, modified=0):
    """The dose is 0.4 x0 + 0.3 x1 + noise, and y has the mean `response` + x0 + x1 / 2."""
    x = rng.normal(size=(rows, 3))
    score = (
        x @ [0.4, 0.3, 0] + square * (x[:, 0] ** 2 - 1) + np.sqrt(0.75) * rng.normal(size=rows)
    )
    dose = np.exp(score / 2) if skewed else score
    y = response(dose, curved) + x @ [1, 0.5, 0] + 2 * square * (x[:, 0] ** 2 - 1)
    y += modified * dose * x[:, 0]
    frame = pd.DataFrame(x, columns=["x0", "x1", "x2"])
    return frame.assign(dose=dose, y=y + rng.normal(size=rows))


def response(dose, curved):
    return dose + curved * (np.sin(1.5 * dose) / 2 + dose**2 / 2)


def dose_design(where, least, most, options=None, **shape):
    """``where`` is the quartile to judge the curve at, or None for the slope."""
    score = None if where is None else 0.6745 * (where - 2)
    at = np.exp(score / 2) if shape.get("skewed") else score

    def fit(frame):
        found = frame.mbal.dose("dose ~ x0 + x1 + x2", outcome="y", **options or {})
        return found if where is None else found.at(at)

    def generate(rng):
        frame = counterfactual(rng, **shape)
        truth = 1 if where is None else response(at, shape.get("curved", False))
        frame.attrs = {"truth": truth, "fit": fit}
        return frame

    return Design(generate, {}, least, most, 500)


QUIET = SILENT | {"told": 0.05}
# The tests behind the caution on trends have a level of 5.5% between them.
PARALLEL = SILENT | {"told": 0.08}
PRETEST = {"rejected": 0.07}
DESIGNS = {
    **{
        f"Panel, cohorts of {size}: {title}": did_design(analyse, *bounds, size=size)
        for size in (15, 3)
        for title, analyse, bounds in (
            ("overall", overall, (NEAR, PARALLEL if size > 3 else SILENT)),
            ("simultaneous band", band, (NEAR, SILENT)),
            ("pretest", pretest, ({}, PRETEST)),
        )
    },
    "Panel, 6 cohorts of 1": did_design(overall, NEAR, SILENT, size=1, starts=range(4, 10)),
    "Panel with gaps, not yet treated": did_design(
        overall, NEAR, SILENT, {"control": "not_yet"}, gaps=0.1
    ),
    "Panel, 3 states a cohort": did_design(
        overall, NEAR, SILENT, {"cluster": "state"}, states=5
    ),
    "Panel, 1 state a cohort": did_design(
        overall, NEAR, SILENT, {"cluster": "state"}, states=10, size=10
    ),
    "Panel, hidden trends": did_design(overall, {}, SILENT, hidden=0.5),
    "Panel, hidden trends, `lags=4`": did_design(
        overall, {}, SILENT | {"rmse": 0.3}, {"lags": 4}, hidden=0.5
    ),
    "Dose, slope": dose_design(None, NEAR, QUIET),
    **{
        f"Dose, {title}, quartile {where}": dose_design(
            where, NEAR, QUIET, options, curved=curved
        )
        for title, curved, options in (
            ("straight", False, {}),
            ("curved", True, {"dose_degree": 2}),
        )
        for where in (1, 2, 3)
    },
    "Dose, effect varies with x0": dose_design(3, NEAR, QUIET, modified=1, rows=4000),
    "Dose, skewed": dose_design(1, {}, SILENT, skewed=True, rows=4000),
    "Dose, omitted square": dose_design(None, {}, SILENT, square=0.15),
}
