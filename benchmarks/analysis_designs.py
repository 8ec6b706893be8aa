"""Designs for what follows a fit: surveys, subgroups, omitted terms, learners and survival.

x0, x1, x2 and the noise are standard normal. A generator's ``attrs["analyse"]`` takes the
fit and the frame to the estimate that is judged.
"""

from functools import partial

import numpy as np
from scipy.special import expit

import mbpandas
from benchmarks.interval_designs import ATT, NEAR, Design, frame_of

SILENT = {"silent misses": 0.08}
QUIET = SILENT | {"later cautions": 0.03}


def draw(rng, rows, log_odds):
    x = rng.normal(size=(rows, 3))
    return x, rng.random(rows) < expit(log_odds(x[:, 0]))


def analysed(frame, analyse):
    frame.attrs["analyse"] = analyse
    return frame


def finite_population(rng, fraction, estimand="ATE", rows=400):
    """A simple random sample of a population whose effect is 1 + 2 x0."""
    x, treat = draw(rng, round(rows / fraction), lambda x0: 0.5 * x0)
    effect = 1 + 2 * x[:, 0]
    y = x.sum(axis=1) + treat * effect + rng.normal(size=len(x))
    truth = effect[treat].mean() if estimand == "ATT" else effect.mean()
    return frame_of(x[:rows], treat[:rows], y[:rows], truth)


def marked_target(rng, rows=1000):
    """The target is the rows with x1 > 0. Those with x0 > 0.5 often lack an outcome."""
    x, treat = draw(rng, rows, lambda x0: 0.5 * x0)
    y = x.sum(axis=1) + treat * (1 + x[:, 0]) + rng.normal(size=rows)
    y[(x[:, 0] > 0.5) & (rng.random(rows) < 0.6)] = np.nan
    return frame_of(x, treat, y, 1), {"target": x[:, 1] > 0}


def subgroups(rng, slope, rows=2000):
    """The effect is 1 throughout. With ``slope``, x0 drives treatment more where g is 1."""
    x, g = rng.normal(size=(rows, 3)), 1 * (rng.random(rows) < 0.4)
    treat = rng.random(rows) < expit(-0.3 + (0.2 + slope * g) * x[:, 0])
    frame = frame_of(x, treat, x[:, 0] + x[:, 1] / 2 + treat + rng.normal(size=rows), 0, g=g)
    frame.attrs["formula"] += " + g"
    return analysed(
        frame, lambda res, d: res.regress("y ~ treat * g", d).effects(by="g").differences
    )


def regression(res, frame):
    return res.regress("z ~ treat", frame).effects()


def cox(res, frame, **options):
    return res.survival(frame["time"], frame["event"], **options).cox()


def pooled(res, frame):
    return mbpandas.pool([regression(res, frame)] * 2)


def later_outcome(rng, analyse, square, rows=1500):
    """z and the log hazard have no effect, and ``square`` x0². The fit's own y is noise."""
    x, treat = draw(rng, rows, lambda x0: -0.8 + 0.4 * x0 + 1.25 * square * x0**2)
    mean = 0.3 * x[:, 0] + square * x[:, 0] ** 2 + 0.3 * x[:, 1]
    time, end = rng.exponential(np.exp(-mean)), rng.uniform(0, 3, rows)
    more = {
        "z": mean + rng.normal(size=rows),
        "time": np.minimum(time, end),
        "event": time < end,
    }
    return analysed(frame_of(x, treat, rng.normal(size=rows), 0, **more), analyse)


def forest(rng, curved, rows=1000):
    from sklearn.ensemble import RandomForestRegressor

    x, treat = draw(rng, rows, lambda x0: -1 + 0.7 * x0 + x0**2 / 2)
    mean = x[:, 0] + 0.7 * x[:, 0] ** 2 + x[:, 1] / 2 if curved else x @ [3, 2, 1]
    learner = RandomForestRegressor(15, min_samples_leaf=10, random_state=0)
    return frame_of(x, treat, mean + rng.normal(size=rows), 0), {"augment": learner}


def firms_by_years(rng, firms=60, years=10):
    """The covariates, the treatment and a shock belong to firms. A tree is the learner."""
    from sklearn.tree import DecisionTreeRegressor

    x, treat = draw(rng, firms, lambda x0: 0.3 * x0)
    firm, year = np.divmod(np.arange(firms * years), years)
    y = (x.sum(axis=1) / 2 + rng.normal(size=firms))[firm] + rng.normal(size=len(firm))
    learner = DecisionTreeRegressor(min_samples_leaf=5, random_state=0)
    frame = frame_of(x[firm], treat[firm], y, 0, firm=firm, year=year)
    return frame, {"cluster": ["firm", "year"], "augment": learner}


def exponential(rng, analyse, truth, rows, hazard, ratio=1, step=None, end=np.inf, dropout=0.1):
    """Constant hazards. Times are rounded up to multiples of ``step``."""
    x, treat = draw(rng, rows, lambda x0: 0.3 * x0)
    time, lost = (rng.exponential(1 / rate, rows) for rate in (hazard * ratio**treat, dropout))
    time = time if step is None else step * np.ceil(time / step)
    lost = np.minimum(lost, end)
    more = {"time": np.minimum(time, lost), "event": time <= lost}
    return analysed(frame_of(x, treat, rng.normal(size=rows), truth, **more), analyse)


def at(time, res, frame):
    return res.survival(frame["time"], frame["event"]).at(time)


def rmst(time, res, frame):
    return res.survival(frame["time"], frame["event"]).rmst(time)


def area(hazard, time):
    return (1 - np.exp(-hazard * time)) / hazard


def hazard_ratio(step, **options):
    return partial(
        exponential,
        analyse=partial(cox, **options),
        truth=np.log(2),
        rows=1000,
        hazard=0.4,
        ratio=2,
        step=step,
    )


def survival_at_9(rows):
    truth = np.exp(-0.9 * 1.5) - np.exp(-0.9)
    return partial(
        exponential,
        analyse=partial(at, 9),
        truth=truth,
        rows=rows,
        hazard=0.1,
        ratio=1.5,
        dropout=0.25,
    )


def restricted_mean(rows):
    truth = area(0.01, 5) - area(0.08, 5)
    return partial(
        exponential, analyse=partial(rmst, 5), truth=truth, rows=rows, hazard=0.08, ratio=1 / 8
    )


DESIGNS = {
    "A census (`fpc=1`)": Design(
        partial(finite_population, fraction=1), {"fpc": 1}, NEAR, {"width": 1.15}, 1000
    ),
    "80% of a population": Design(
        partial(finite_population, fraction=0.8), {"fpc": 0.8}, NEAR, {"width": 1.15}, 1000
    ),
    "80% of a population, ATT": Design(
        partial(finite_population, fraction=0.8, estimand="ATT"),
        ATT | {"fpc": 0.8},
        NEAR,
        {"width": 1.15},
        1000,
    ),
    "A marked target with missing outcomes": Design(marked_target, {}, NEAR, {}, 1000),
    "Subgroups, balanced": Design(partial(subgroups, slope=0), {}, NEAR, QUIET, 500),
    "Subgroups, not balanced": Design(partial(subgroups, slope=0.8), {}, {}, SILENT, 500),
    **{
        f"{title}, {state}": Design(
            partial(later_outcome, analyse=analyse, square=square), ATT, {}, bounds, 500
        )
        for title, analyse in (
            ("Regression", regression),
            ("Cox model", cox),
            ("Pooled regression", pooled),
        )
        for state, square, bounds in (
            ("right formula", 0, QUIET),
            ("omitted square", 0.4, SILENT),
        )
    },
    "A forest, linear outcome": Design(partial(forest, curved=False), ATT, NEAR, SILENT, 200),
    "A forest, curved outcome": Design(partial(forest, curved=True), ATT, {}, SILENT, 200),
    "A tree, two-way clusters": Design(firms_by_years, {}, {}, SILENT, 200),
    "Breslow's rule, days": Design(hazard_ratio(1 / 365), {}, {}, QUIET, 500),
    "Breslow's rule, months": Design(hazard_ratio(1 / 12), {}, {}, SILENT, 500),
    "Breslow's rule, years": Design(hazard_ratio(1), {}, {}, SILENT, 500),
    "Efron's rule, years": Design(hazard_ratio(1, ties="efron"), {}, {}, QUIET, 500),
    **{
        f"Survival, about {count} treated at risk": Design(
            survival_at_9(rows), {}, {}, bounds, 500
        )
        for count, rows, bounds in ((2, 150, SILENT), (12, 900, SILENT), (30, 2200, QUIET))
    },
    **{
        f"Restricted mean, about {count} treated events": Design(
            restricted_mean(rows), {}, {}, bounds, 500
        )
        for count, rows, bounds in ((4, 200, SILENT), (12, 620, SILENT), (30, 1550, QUIET))
    },
}
