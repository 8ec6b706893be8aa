"""The remedies of the cautions on a survival analysis."""

from functools import partial

import numpy as np

from benchmarks import analysis_designs, cohort_designs
from mbpandas.datasets import load_gbsg
from tests.common import TOY
from tests.following import T, literal, then
from tests.pasting import Told, each_caution, follow_caution, with_terms
from tests.studies.survival.test_person_periods import ROWS, one_row_each
from tests.studies.survival.test_person_periods import survival as in_periods

GBSG = load_gbsg()


def drawn(generate, seed=0, **options):
    frame = generate(np.random.default_rng(seed), **options)
    return frame.rename(columns={"cause": "event"})


cohort = partial(drawn, cohort_designs.cohort, figure="at")
PLAIN = cohort(rows=1000)
DROPOUT = cohort(dropout="in one arm")
LATE = cohort(late=1, entering="of the treated")
# Seven rows are followed from the start, and the other treated rows from time 1.
THIN = PLAIN.assign(entry=1.0 * PLAIN.treat * (PLAIN.index > 6)).query("time > entry")
CROSSING = PLAIN.assign(time=PLAIN.time.where(PLAIN.treat == 0, PLAIN.time**2 / 3))
# One row stays to the end, though its covariate all but promises that it drops out.
STAYER = DROPOUT.assign(z=DROPOUT.x0)
STAYER.loc[STAYER.query("event == 1 and treat == 1").time.idxmax(), "z"] = 5
# No treated row of the first subgroup has an event.
SPARED = T.assign(time=T.s, k=T.index % 3, event=(T.index % 3 > 0) | (T.treat == 0))


def survival(frame, formula=TOY, then=None, **options):
    times = frame.mbal.fit(formula).survival("time", "event", data=frame, **options)
    return then(times) if then else times


def read(code):
    """Return the step that calls ``code`` on the survival results."""
    return then(lambda times: eval(f"times.{code}"))


def from_landmark(frame, start):
    at_risk = frame[(frame.entry <= start) & (frame.time > start)]
    return {"frame": at_risk.assign(time=at_risk.time - start), "entry": None}


def from_start(start):
    later = THIN[THIN.time > float(start)]
    return {"frame": later.assign(entry=later.entry.clip(lower=float(start)))}


def by_subgroup(levels):
    return then(lambda times: times.cox(by=levels))


def indirect(then):
    res = GBSG.mbal.reweight("age + size", target={"age": 55, "size": 30})
    return then(res.survival(GBSG.time, GBSG.status))


def against_ratio(ratio):
    return then(lambda times: times.cox("hormon", GBSG).against(ratio, (0.6, 0.94)))


def against_rows(days):
    return then(lambda times: times.against(GBSG.time / days, GBSG.status).cox())


CURVES = [
    Told(
        "few_at_risk",
        {"frame": drawn(analysis_designs.survival_at_9(150), 3)} | read("at(9)"),
        {r"at most ([\d.]*\d)": lambda time: read(f"at({time})")},
        survival,
    ),
    Told(
        "few_events",
        {"frame": PLAIN} | read("rmst(0.05)"),
        {r"Use (at\(.*?\))": read, r"at least ([\d.]*\d)": lambda time: read(f"rmst({time})")},
        survival,
    ),
    Told(
        "omitted_from_model",
        {"frame": drawn(analysis_designs.later_outcome, analyse=None, square=0.4)},
        with_terms(TOY),
        survival,
    ),
]

COX = [
    Told(
        "tied_times",
        {"frame": drawn(analysis_designs.hazard_ratio(1))},
        {r"survival\(\) with (.*)\.": literal},
        survival,
    ),
    Told(
        "not_proportional",
        {"frame": CROSSING},
        {
            r"(risk)\(t\)": lambda name: read(f"{name}(5)"),
            r"and (\w+)\(t\)": lambda name: read(f"{name}(5)"),
        },
        survival,
    ),
    Told(
        "no_hazard_ratio",
        {"frame": T.assign(time=T.s, event=T.treat)},
        {
            r"(\w+)\(\) and": lambda name: read(f"{name}(1)"),
            r"(\w+)\(\) still": lambda name: read(f"{name}(1)"),
        },
        survival,
    ),
    Told(
        "not_estimable",
        {"frame": SPARED} | by_subgroup(SPARED.k),
        {"merge their subgroup": by_subgroup(SPARED.k.clip(lower=1))},
        survival,
    ),
]

FOLLOW_UP = [
    Told(
        "changing_treatment",
        {"frame": ROWS},
        {"Fit one row for each 'id'": {"frame": one_row_each(ROWS)}},
        in_periods,
    ),
    Told(
        "informative_dropout",
        {"frame": DROPOUT} | read("at(5)"),
        {
            r"most of all '(\w+)'.* as censoring=, with data=df": lambda name: {
                "censoring": name
            }
        },
        survival,
    ),
    Told(
        "informative_dropout",
        {"frame": DROPOUT, "censoring": "x2"} | read("at(5)"),
        {r"most of all '(\w+)'.* to censoring=": lambda name: {"censoring": f"x2 + {name}"}},
        survival,
    ),
    Told(
        "dropout_weights",
        {"frame": STAYER, "censoring": "x1 + z"} | read("cox()"),
        {
            "censoring= fewer covariates": {"censoring": "x1"},
            "cap those": {"censoring": "x1 + np.minimum(z, 1)"},
        },
        survival,
    ),
    Told(
        "informative_entry",
        {"frame": LATE, "entry": "entry"} | read("at(5)"),
        {
            r"covariates in cox\(\)": read("cox('x0 + x1')"),
            "a starting time": from_landmark(LATE, 2),
        },
        survival,
    ),
    Told(
        "thin_risk_set",
        {"frame": THIN, "entry": "entry"} | read("at(4)"),
        {r"Start at ([\d.]*\d).* clip\(\)": from_start},
        survival,
    ),
]

INDIRECT = [
    Told(
        "published_limits", against_ratio(0.9), {"their source": against_ratio(0.75)}, indirect
    ),
    Told("time_units", against_rows(30), {"the same unit": against_rows(1)}, indirect),
]

CASES = [*CURVES, *COX, *FOLLOW_UP, *INDIRECT]


@each_caution(CASES)
def test_the_remedy_works(case):
    follow_caution(case)
