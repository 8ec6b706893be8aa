"""A few rows carry much of the weight, and their noise is unlike the rest's. No effect."""

from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.interval_designs import ATT, NEAR, STRAINED, TIGHT_AND_QUIET, Design, frame_of


def counties(rng, largest_noisiest=False):
    """The change in deaths per 100,000 in 2,000 counties, of which 800 are treated.

    Populations are lognormal, but one comparison county has 6 million. Deaths are Poisson, or
    else the noise grows with the fourth root of the population.
    """
    population = rng.lognormal(9.8, 1.5, 2000)
    population[-1] = 6e6
    if largest_noisiest:
        change = population**0.25 * rng.normal(size=2000)
    else:
        before, after = rng.poisson(0.004 * population, (2, 2000))
        change = 1e5 * (after - before) / population
    treat = np.arange(2000) < 800
    x = rng.normal(size=(2000, 1)) + 0.2 * treat[:, None]
    return frame_of(x, treat, change + x[:, 0], 0, population=population)


@cache
def _trainees():
    """Return the ten usual columns, the treatment, and the comparison men's fitted earnings."""
    men = pd.read_csv(Path(__file__).with_name("jtrain3.csv"), comment="#")
    treat, earnings = men.pop("train").to_numpy(), men.pop("re78").to_numpy()
    x = men.assign(no_degree=men["educ"] < 12).to_numpy(float)
    columns = np.column_stack([np.ones(len(x)), x])
    slope = np.linalg.lstsq(columns[treat == 0], earnings[treat == 0], rcond=None)[0]
    return x, treat, columns @ slope


def trainees(rng, power=0.5):
    """LaLonde's trainees and the PSID. The noise's SD is a power of the fitted earnings.

    The heavy rows are those who earn least, so a negative power makes them the noisiest.
    """
    x, treat, fitted = _trainees()
    sd = 10 * (np.maximum(fitted, 1) / 20) ** power
    return frame_of(x, treat, fitted + sd * rng.normal(size=len(x)), 0)


BY_POPULATION = ATT | {"sample_weight": "population"}
DESIGNS = {
    "Counties by population": Design(counties, BY_POPULATION, NEAR, TIGHT_AND_QUIET, 500),
    "Counties by population, the largest the noisiest": Design(
        partial(counties, largest_noisiest=True), BY_POPULATION, STRAINED, {}, 500
    ),
    "Trainees and the PSID": Design(trainees, ATT, NEAR, TIGHT_AND_QUIET, 500),
    "Trainees and the PSID, the heaviest the noisiest": Design(
        partial(trainees, power=-0.5), ATT, STRAINED, {}, 500
    ),
}
