"""Designs in which outcomes are missing: selectively, or completely at random.

x0, x1, x2 and the noise are standard normal, and the effect is 1 + x0 + x1 / 2.
"""

from functools import partial

import numpy as np
from scipy.special import expit

from benchmarks.analysis_designs import SILENT, draw
from benchmarks.interval_designs import ATT, CLUSTERED, NEAR, Design, frame_of, normal_mean

ATTRITION = {"attrition": True}


def log_odds(x0):
    return 0.5 * x0


def lost_outcomes(rng, strength, estimand="ATE", rows=1000, clusters=None):
    """About 30% lack the outcome. With ``strength``, x0 and x1 decide who, by arm."""
    x, treat = draw(rng, rows, log_odds)
    cluster = np.arange(rows) % (clusters or rows)
    x[:, 1] = 0.8 * x[:, 1] + 0.6 * rng.normal(size=rows)[cluster]
    noise = 0.8 * rng.normal(size=rows) + 0.6 * rng.normal(size=rows)[cluster]
    y = x.sum(axis=1) + treat * (1 + x[:, 0] + x[:, 1] / 2) + noise
    score = np.where(treat, x[:, 0] + x[:, 1] / 2, 0.3 * x[:, 0] - x[:, 1] / 2)
    y[rng.random(rows) < expit(-0.9 + strength * score)] = np.nan
    # Half of the population is treated.
    treated_x0 = 2 * normal_mean(lambda x0: x0 * expit(log_odds(x0)))
    return frame_of(x, treat, y, 1 + treated_x0 * (estimand == "ATT"), cluster=cluster)


def quiet(generate):
    """Judge by `told`, which `measure` reports only if it has a lower bound too."""
    return Design(generate, {}, NEAR | {"told": 0}, {"told": 0.03}, 500)


DESIGNS = {
    **{
        f"Selective attrition, {estimand}, {title}": Design(
            partial(lost_outcomes, strength=strength, estimand=estimand),
            {"estimand": estimand} | options,
            least,
            most,
            500,
        )
        for title, strength, options, least, most in (
            ("`attrition=True`", 1, ATTRITION, NEAR, {"width": 1.15}),
            ("rows dropped", 1, {}, {}, SILENT),
        )
        for estimand in ("ATE", "ATT")
    },
    "Selective attrition, 40 clusters, `attrition=True`": Design(
        partial(lost_outcomes, strength=1, clusters=40), ATTRITION | CLUSTERED, NEAR, {}, 500
    ),
    "Slight attrition, ATT, rows dropped": Design(
        partial(lost_outcomes, strength=0.25, estimand="ATT"), ATT, {}, SILENT, 500
    ),
    "Outcomes missing completely at random": quiet(partial(lost_outcomes, strength=0)),
}
