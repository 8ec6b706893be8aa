"""Designs for cohort studies: competing risks, late entry, dropout and indirect comparisons.

Three normal columns; logit P(treat) = 0.5 x0 + 0.3 x1; the event's hazard is 0.2 exp(s), with
s = 0.6 x0 + 0.3 x1; follow-up ends at 8. True values come from quadrature over s.
"""

from functools import cache, partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from benchmarks.analysis_designs import QUIET, SILENT, analysed
from benchmarks.interval_designs import MASSES, NEAR, NODES, Design, frame_of

END, HORIZON, LOST = 8, 5, 0.05
TIMES = np.linspace(0, END, 1601)
SCORES = np.hypot(0.6, 0.3) * NODES


def hazards(score, treat, ratio, competing):
    """The event's hazard, and that of a competing cause which the treatment raises."""
    return 0.2 * np.exp(score) * ratio**treat, competing * np.exp(score / 2) * 1.3**treat


@cache
def truths(ratio=1, competing=0):
    """Return the effects at the horizon, the treated's survival and the log hazard ratio."""
    free, density = np.empty((2, 2, len(TIMES)))
    for arm in 0, 1:
        own, other = hazards(SCORES, arm, ratio, competing)
        each = np.exp(-np.outer(TIMES, own + other)) * MASSES / MASSES.sum()
        free[arm], density[arm] = each.sum(axis=1), each @ own

    def integral(values):
        return np.append(0, np.cumsum((values[1:] + values[:-1]) / 2 * np.diff(TIMES)))

    def score(log_ratio):
        share = expit(log_ratio + np.log(free[1] / free[0]))
        return integral((density[1] - density.sum(axis=0) * share) * np.exp(-LOST * TIMES))[-1]

    risk, place = integral(density[1] - density[0]), TIMES.searchsorted(HORIZON)
    return {
        "risk": risk[place],
        "at": free[1, place] - free[0, place],
        "time_lost": integral(risk)[place],
        "survival": free[1, place],
        "cox": brentq(score, -3, 3),
        "logrank": 0,
        "subgroups": 0,
    }


def follow(figure, options, res, frame):
    found = res.survival("time", "cause", data=frame, **options)
    if figure == "subgroups":
        return found.cox(by="g", data=frame).differences
    if figure in ("cox", "logrank"):
        return getattr(found, figure)()
    return getattr(found, "at" if figure == "survival" else figure)(HORIZON)


def cohort(
    rng, figure, rows=2000, ratio=1, competing=0, dropout=None, late=0, entering=None, **options
):
    """``late`` of the rows enter at a uniform time up to 3, if they are still at risk then."""
    x = rng.normal(size=(2 * rows if late else rows, 3))
    size, score = len(x), x @ [0.6, 0.3, 0]
    treat = rng.random(size) < expit(x @ [0.5, 0.3, 0])
    entry = (
        3 * rng.random(size) * (rng.random(size) < late * ENTERING[entering](x[:, 0], treat))
    )
    rates = [DROPOUT[dropout](x[:, 0], treat), *hazards(score, treat, ratio, competing)]
    waits = rng.exponential(size=(3, size)) / np.maximum(np.broadcast_arrays(*rates), 1e-300)
    waits[0] = np.minimum(waits[0], END)
    more = {"time": waits.min(axis=0), "cause": waits.argmin(axis=0), "entry": entry}
    more["g"] = rng.random(size) < 0.4
    kept = np.flatnonzero(more["time"] > entry)[:rows]
    frame = frame_of(
        x[kept],
        treat[kept],
        rng.normal(size=rows),
        truths(ratio, competing)[figure],
        **{name: values[kept] for name, values in more.items()},
    )
    frame.attrs["parameter"] = "POM1" if figure == "survival" else None
    options |= {"cause": 1} if competing else {}
    options |= {"entry": "entry"} if late else {}
    return analysed(frame, partial(follow, figure, options))


ENTERING = {
    None: lambda x0, treat: 1,
    "of the treated": lambda x0, treat: treat,
    "of the frail": lambda x0, treat: expit(2 * x0),
}
DROPOUT = {
    None: lambda x0, treat: LOST,
    "in one arm": lambda x0, treat: 0.15 * np.exp(0.8 * x0 * treat),
    "in both arms": lambda x0, treat: 0.2 * np.exp(0.8 * x0),
}


def study(rng, rows, shift, ratio):
    """A trial against placebo. ``ratio`` maps x0 to its treatment's hazard ratio."""
    x, treat = rng.normal(size=(rows, 2)) + shift, rng.random(rows) < 0.5
    time = rng.exponential(size=rows) / (0.2 * np.exp(x @ [0.6, 0.3]) * ratio(x[:, 0]) ** treat)
    end = np.minimum(rng.exponential(1 / LOST, rows), END)
    return frame_of(
        x, treat, rng.normal(size=rows), 0, time=np.minimum(time, end), event=time < end
    )


def indirect(rng, anchored):
    """Two trials of one drug, which works less well as x0 rises, in different populations."""
    ours, theirs = (
        study(rng, rows, shift, lambda x0: 0.6 * np.exp(0.3 * x0))
        for rows, shift in ((800, 0), (600, 0.5))
    )
    # pandas copies attrs in every operation, but not what a function has closed over.
    return analysed(ours, lambda res, frame: compare(frame, theirs, anchored))


def compare(ours, theirs, anchored):
    if not anchored:
        ours, theirs = ours[ours.treat == 1], theirs[theirs.treat == 1]
    weighted = ours.mbal.reweight("x0 + x1", target=theirs[["x0", "x1"]].mean().to_dict())
    found = weighted.survival(ours.time, ours.event)
    if not anchored:
        return found.against(theirs.time, theirs.event).cox()
    crude = theirs.mbal.fit("treat ~ x0", method="unadjusted")
    ratio = crude.survival(theirs.time, theirs.event).hazard_ratio().iloc[0]
    return found.cox("treat", ours).against(ratio["estimate"], ratio[["lower", "upper"]])


def design(figure, least=NEAR, most=QUIET, **options):
    return Design(partial(cohort, figure=figure, **options), {}, least, most, 500)


TITLES = {
    "risk": "`risk`",
    "time_lost": "`time_lost`",
    "at": "`at`",
    "survival": "one arm's survival",
    "cox": "`cox`",
}
WEIGHTED = {"censoring": "x0 + x1 + x2"}
DESIGNS = {
    **{
        f"Two causes, {TITLES[figure]}": design(figure, ratio=0.7, competing=0.1)
        for figure in ("risk", "time_lost", "cox")
    },
    **{
        f"Late entry, {TITLES[figure]}": design(figure, ratio=0.7, late=0.7)
        for figure in ("at", "survival", "cox")
    },
    **{
        f"Late entry {who}, {TITLES[figure]}": design(figure, {}, SILENT, late=1, entering=who)
        for who, figure in (("of the treated", "at"), ("of the frail", "survival"))
    },
    **{
        f"Dropout {where}, {TITLES[figure]}{how}": design(
            figure, *bounds, dropout=where, **more
        )
        for where in ("in one arm", "in both arms")
        for how, bounds, more in (
            (", `censoring=`", (NEAR, SILENT), WEIGHTED),
            (", not weighted", ({}, SILENT), {}),
        )
        for figure in ("at", "survival", "cox")
    },
    "Two causes, late entry and `censoring=`": design(
        "risk", NEAR, SILENT, competing=0.1, late=0.3, dropout="in one arm", **WEIGHTED
    ),
    **{
        f"Log-rank test, {rows:,} rows": design(
            "logrank", {}, QUIET | {"rejected": 0.065}, rows=rows
        )
        for rows in (150, 2000)
    },
    "Hazard ratios by subgroup": design("subgroups", NEAR, SILENT, ratio=0.7),
    **{
        f"Indirect comparison, {'un' * (not anchored)}anchored": Design(
            partial(indirect, anchored=anchored), {}, NEAR, SILENT, 500
        )
        for anchored in (True, False)
    },
}
