"""Cross-sections in which a few whole sites are treated. There is no effect."""

from functools import partial

import numpy as np
from scipy.special import expit

from benchmarks.interval_designs import (
    ATT,
    CLUSTERED,
    NEAR,
    STRAINED,
    TIGHT_AND_QUIET,
    Design,
    frame_of,
)


def sites(rng, count=14, treated=2, row_sd=1, site_sd=1, risk=None):
    """Sites of about 30 rows, whose noise has an intraclass correlation of 0.1.

    ``row_sd`` and ``site_sd`` multiply the treated sites' noise, within and between them.
    """
    sizes = np.maximum(30 * rng.lognormal(0, 0.6, count), 5).astype(int)
    site = np.repeat(np.arange(count), sizes)
    treat = site < treated
    x = rng.normal(size=(len(site), 2)) + rng.normal(0, 0.3, (count, 2))[site]
    x += 0.3 * treat[:, None]
    index = x.sum(axis=1) / 2 + rng.normal(0, 1 / 3, count)[site] * np.where(treat, site_sd, 1)
    if risk:
        y = rng.random(len(site)) < expit(np.log(risk / (1 - risk)) + index)
    else:
        y = index + rng.normal(size=len(site)) * np.where(treat, row_sd, 1)
    return frame_of(x, treat, y, 0, cluster=site)


VARIANTS = {
    "": ({}, NEAR, TIGHT_AND_QUIET),
    ", twice the noise": ({"row_sd": 2, "site_sd": 2}, STRAINED, {}),
    ", twice the noise between them": ({"site_sd": 2}, STRAINED, {}),
    ", 0/1 outcome": ({"risk": 0.3}, NEAR, TIGHT_AND_QUIET),
}
DESIGNS = {
    f"{count} clusters, {treated} treated{estimand}{variant}": Design(
        partial(sites, count=count, treated=treated, **noise),
        CLUSTERED | options,
        least,
        most,
        500,
    )
    for count, treated, estimand, options in [(14, 2, ", ATT", ATT), (10, 3, "", {})]
    for variant, (noise, least, most) in VARIANTS.items()
}
