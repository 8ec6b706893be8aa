"""The remedies of the cautions on an outcome model."""

import numpy as np

from benchmarks.analysis_designs import later_outcome, subgroups
from benchmarks.interval_designs import skewed
from tests.common import TOY
from tests.following import ATO, T, model, then
from tests.pasting import Told, each_caution, follow_caution, with_terms

NAMED = T.rename(columns={"treat": "in care", "g": "a b"})
SPACED = {"frame": NAMED, "formula": "`in care` ~ x0"}
GROUPED = subgroups(np.random.default_rng(0), slope=0.8)
UNEVEN = {"frame": GROUPED, "formula": f"{TOY} + g"} | model("y ~ treat * g", GROUPED, "g")
CURVED = later_outcome(np.random.default_rng(0), None, square=0.4)
TAILED = skewed(np.random.default_rng(0)).eval("g = index % 2").assign(**{"a b": lambda d: d.y})
SINGLE = "y ~ treat + I(s > s.max() - 0.001)"  # Only one row has this term.


def resampled_model(formula, **options):
    return then(lambda res: res.regress(formula, T).bootstrap(20, seed=0, **options))


def skewed_model(left_side, right_side="treat", by=None, **options):
    step = model(f"{left_side} ~ {right_side}", TAILED, by, **options)
    return {"frame": TAILED, "outcome": None, "estimand": "ATT"} | step


CASES = [
    *(
        Told(
            "skewed_outcome",
            skewed_model(left_side, **options),
            {r"A linear model of (.*) gives": lambda code: skewed_model(code)},
        )
        for left_side, options in [
            ("`a b`", {}),
            ("I(y - 5)", {}),
            ("y", {"family": "poisson"}),
            ("y", {"right_side": "treat * g", "by": "g"}),
        ]
    ),
    Told(
        "no_interaction",
        SPACED | model("y ~ `in care` * x0 + `a b`", NAMED, "a b"),
        {r"Write it as (.*)\.": lambda code: model(f"y ~ {code}", NAMED, "a b")},
    ),
    Told("subgroup_imbalance", UNEVEN),
    Told(
        "subgroup_imbalance",
        UNEVEN | {"columns": {"h": GROUPED.index % 2}, "by": "h"},
        {r"a list as by=, and add '(\w+)'": lambda name: {"by": ["h", name]}},
    ),
    Told(
        "subgroup_imbalance",
        UNEVEN | ATO,
        {"on their own": {"frame": GROUPED[GROUPED.g == 1], "then": None}, "by=": None},
    ),
    Told(
        "omitted_from_model",
        {"frame": CURVED, "estimand": "ATT"} | model("z ~ treat", CURVED),
        with_terms(TOY),
    ),
    Told(
        "failed_replicates",
        resampled_model(SINGLE),
        {
            "leave terms out": resampled_model("y ~ treat"),
            "kind='(.*)'": lambda kind: resampled_model(SINGLE, kind=kind),
            "method=": None,
        },
    ),
]


@each_caution(CASES)
def test_the_remedy_works(case):
    follow_caution(case)
