"""Doses that are counts, often 0 or long-tailed, and outcomes that are rare or skewed."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.interval_designs import NEAR, STRAINED, TIGHT_AND_QUIET, Design

FORMULA = "dose ~ x0 + x1 + x2"


def normal(rng, score):
    return score + rng.normal(size=len(score))


def lognormal(rng, score):
    return np.exp(0.8 * normal(rng, score))


def count(rng, score):
    return rng.poisson(np.exp(0.3 + score))


def often_zero(rng, score):
    takes_any = rng.random(len(score)) < expit(2 * score - 0.4)
    return takes_any * rng.lognormal(score / 2, 0.6)


def straight(dose):
    return dose / 2


def concave(dose):
    return 2 * np.log1p(dose)


def _covariates_and_dose(rng, draw, rows):
    x = np.column_stack([rng.normal(size=(rows, 2)), rng.choice([-0.5, 0.5], rows)])
    frame = pd.DataFrame(x, columns=["x0", "x1", "x2"])
    return frame.assign(dose=draw(rng, x @ [0.4, 0.25, 0.3]))


def dosed(rng, draw, response=straight, noise_grows=False, rows=600):
    """y is the response, plus x0 + x1 / 2 + x2 / 2, and noise of SD 1 or (1 + dose) / 2."""
    frame = _covariates_and_dose(rng, draw, rows)
    sd = (1 + frame.dose.abs()) / 2 if noise_grows else 1
    confounding = frame.x0 + (frame.x1 + frame.x2) / 2
    return frame.assign(y=response(frame.dose) + confounding + sd * rng.normal(size=rows))


def risk_at(dose, risk=0.04, log_ratio=0.0):
    return risk * np.exp(log_ratio * dose)


def events(rng, rows=500, **shape):
    """y is 0 or 1. Its risk is `risk_at` the dose, times a factor of mean 1 from x0."""
    frame = _covariates_and_dose(rng, normal, rows)
    risks = risk_at(frame.dose, **shape) * np.exp(0.4 * frame.x0 - 0.08)
    return frame.assign(y=1.0 * (rng.random(rows) < risks))


def costs(rng, rows=500):
    """y is lognormal with a mean of 1, whatever the dose."""
    frame = _covariates_and_dose(rng, normal, rows)
    return frame.assign(y=rng.lognormal(0.4 * frame.x0 - 0.8, 1.2))


def _fit(at, frame):
    found = frame.mbal.dose(FORMULA, outcome="y")
    return found if at is None else found.at(at)


def _generate(draw, at, truth, rng):
    frame = draw(rng)
    frame.attrs = {"truth": truth, "fit": partial(_fit, at)}
    return frame


def design(draw, at, truth, least, most):
    """``at`` is the dose to judge the curve at, or None for the slope."""
    return Design(partial(_generate, draw, at, truth), {}, least, most, 500)


COUNTS = partial(dosed, draw=count, response=concave)
LONG_TAILED = partial(dosed, draw=lognormal)
COVERS = {"coverage": 0.92}
# The mean width shows the rare interval that is many times too wide.
NEVER_WILD = TIGHT_AND_QUIET | {"width": 1.25}
DESIGNS = {
    "Dose, a count": design(COUNTS, 2, concave(2), NEAR, NEVER_WILD),
    "Dose, a count, growing noise": design(
        partial(COUNTS, noise_grows=True), 2, concave(2), STRAINED, {"width": 1.25}
    ),
    "Dose, often 0": design(partial(dosed, draw=often_zero), 1, 0.5, COVERS, NEVER_WILD),
    "Dose, lognormal, at 3": design(LONG_TAILED, 3, 1.5, COVERS, NEVER_WILD),
    "Dose, lognormal, slope": design(LONG_TAILED, None, 0.5, COVERS, {"told": 0.1}),
    "Dose, lognormal, slope, growing noise": design(
        partial(LONG_TAILED, noise_grows=True), None, 0.5, STRAINED, {}
    ),
    "Dose, 4% risk": design(events, -1, 0.04, COVERS, TIGHT_AND_QUIET),
    "Dose, rising risk": design(
        partial(events, log_ratio=0.5), -1, risk_at(-1, log_ratio=0.5), COVERS, {"told": 0.1}
    ),
    "Dose, costs": design(costs, -1, 1, {}, {"untold share of misses": 0.5}),
}
