"""Designs in which a model's estimate rests on few rows or events, or has heavy tails.

Its degrees of freedom come from the weights and the model, and not from the residuals seen.
x0, x1, x2 are standard normal.
"""

from functools import partial

import numpy as np

from benchmarks.analysis_designs import analysed, cox, draw, exponential
from benchmarks.interval_designs import CLUSTERED, NEAR, Design, clustered_noise, frame_of


def subgroup_effect(res, frame):
    return res.regress("y ~ treat * g", frame).effects(by="g")[1]


def small_subgroup(rng, members=24, rows=600, tails=np.inf):
    """The effect is 1. The noise is normal, or t with ``tails`` degrees of freedom."""
    x, treat = draw(rng, rows, lambda x0: 0.3 * x0)
    noise = rng.normal(size=rows) if np.isinf(tails) else rng.standard_t(tails, rows)
    g = 1 * (np.arange(rows) < members)
    frame = frame_of(x, treat, x[:, 1] / 2 + treat + noise, 1, g=g)
    return analysed(frame, subgroup_effect)


def subgroup_of_clusters(rng, clusters=40, members=8, size=15):
    """The subgroup is 8 whole clusters of the 40, and every other cluster is treated."""
    cluster = np.repeat(np.arange(clusters), size)
    x, treat = rng.normal(size=(len(cluster), 3)), cluster % 2
    y = x[:, 1] / 2 + treat + clustered_noise(rng, cluster)
    frame = frame_of(x, treat, y, 1, g=1 * (cluster < members), cluster=cluster)
    return analysed(frame, subgroup_effect)


def log_odds_ratio(res, frame):
    return res.regress("y ~ treat", frame, family="binomial")


def rare_odds(rng, rows=600, risk=0.025):
    """No effect, on about 7 events in each arm."""
    x, treat = draw(rng, rows, lambda x0: 0.7 * x0)
    frame = frame_of(x, treat, rng.random(rows) < risk, 0)
    frame.attrs["parameter"] = "treat"
    return analysed(frame, log_odds_ratio)


def few_events(rows):
    """A hazard ratio of 2, with events in 5% of the controls."""
    return partial(
        exponential, analyse=cox, truth=np.log(2), rows=rows, hazard=0.05, ratio=2, end=1
    )


DESIGNS = {
    "A subgroup of 24 rows": Design(
        small_subgroup, {}, {"coverage": 0.92}, {"median width": 1.25}, 500
    ),
    "A subgroup of 150 rows, heavy tails": Design(
        partial(small_subgroup, members=150, tails=3), {}, NEAR, {"median width": 1.25}, 500
    ),
    "A subgroup of 8 clusters": Design(
        subgroup_of_clusters, CLUSTERED, {"coverage": 0.92}, {}, 500
    ),
    "Log odds ratio, about 15 events": Design(rare_odds, {}, NEAR, {}, 500),
    "Log hazard ratio, about 15 events": Design(few_events(220), {}, NEAR, {}, 500),
    "Log hazard ratio, about 40 events": Design(few_events(580), {}, NEAR, {}, 500),
}
