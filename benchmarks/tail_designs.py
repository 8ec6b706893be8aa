"""Few treated rows, and an outcome with a long tail or few events. The estimand is the ATT."""

from functools import partial

import numpy as np

from benchmarks.interval_designs import ATT, NEAR, STRAINED, Design, frame_of, shifted


def _prognosis(rng, treated, controls):
    """Return five columns, the treatment, and a score that is N(0, 1) in the treated."""
    x, treat = shifted(rng, treated, controls, 5, 0.4)
    return x, treat, (x[:, :3] - 0.4).sum(axis=1) / np.sqrt(3)


def amounts(rng, treated, log_sd, paid=1.0):
    """A lognormal amount, which is 0 in all but a share ``paid`` of the rows. No effect."""
    x, treat, score = _prognosis(rng, treated, 3000)
    y = rng.lognormal(0.4 * score, log_sd) * (rng.random(len(x)) < paid)
    return frame_of(x, treat, y, 0)


def modelled(rng, draw):
    """The effect of a linear model, under weights that were fitted without an outcome."""
    frame = draw(rng)
    frame.attrs["fit"] = _model_effects
    return frame


def _model_effects(frame):
    weights = frame.mbal.fit(frame.attrs["formula"], **ATT)
    return weights.regress("y ~ treat + x0", frame).effects()


def windfalls(rng):
    """The treatment adds an exponential gain of mean 6 to 8% of its 50 rows."""
    x, treat = shifted(rng, 50, 800, 2, 0.3)
    gain = rng.exponential(6, len(x)) * (rng.random(len(x)) < 0.08)
    return frame_of(x, treat, rng.normal(x.mean(axis=1)) + treat * gain, 0.48)


def rare_events(rng, risk=0.03):
    """60 treated rows and 600 controls, with a mean risk of ``risk`` in the treated."""
    x, treat, score = _prognosis(rng, 60, 600)
    return frame_of(x, treat, rng.random(len(x)) < risk * np.exp(score / 2 - 1 / 8), 0)


def resampled(rng):
    frame = rare_events(rng)
    frame.attrs["analyse"] = partial(_bootstrap, int(rng.integers(2**31)))
    return frame


def _bootstrap(seed, res, frame):
    return res.bootstrap(50, seed=seed, n_jobs=1, progress=False)


EARNINGS = partial(amounts, treated=60, log_sd=0.8, paid=0.7)
COSTS = partial(amounts, treated=40, log_sd=1.2)
QUIET = {"told": 0.1}
MOSTLY_TOLD = {"untold share of misses": 0.5}
DESIGNS = {
    "Earnings, 60 treated": Design(EARNINGS, ATT, STRAINED, QUIET, 500),
    "Earnings, 60 treated, by a model": Design(
        partial(modelled, draw=EARNINGS), {}, STRAINED, QUIET, 500
    ),
    "Costs, 40 treated": Design(COSTS, ATT, {}, MOSTLY_TOLD, 500),
    "Costs, 100 treated": Design(partial(COSTS, treated=100), ATT, {}, MOSTLY_TOLD, 500),
    "Costs, 40 treated, by a model": Design(
        partial(modelled, draw=COSTS), {}, {}, MOSTLY_TOLD, 500
    ),
    # A sample without a windfall shows no sign of one, so this design has no bound.
    "Windfalls for a few of 50 treated": Design(windfalls, ATT, {}, {}, 500),
    "A risk of 3%, 60 treated": Design(rare_events, ATT, NEAR, QUIET, 500),
    "A risk of 3%, 60 treated, bootstrap": Design(resampled, ATT, {}, MOSTLY_TOLD, 200),
}
