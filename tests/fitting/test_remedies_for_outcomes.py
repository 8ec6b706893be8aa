"""The remedies of the cautions on a fit's own outcome."""

import numpy as np
from sklearn.linear_model import Ridge, SGDRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.attrition_designs import lost_outcomes
from tests.common import TOY, toy
from tests.following import ATO, MEANS, WITHOUT_X1, T, reweight, then
from tests.pasting import AS_UNADJUSTED, Shows, Told, each_caution, follow_caution, with_terms

SHIFTED = toy(shift=1.3)
THIN = {"frame": SHIFTED, "estimand": "ATT"}
BIG = toy(rows=600)
CURVED = {"frame": BIG.assign(x0=BIG.x0 * (1 + 0.4 * BIG.treat), y=lambda d: d.y + 5 * d.x0**2)}
TAIL = np.exp(2.5 * np.random.default_rng(1).normal(size=120))
LOST = lost_outcomes(np.random.default_rng(0), 1)
LISTED = {r"check_formula\(\) lists": Shows(lambda res: len(res.check_formula()) > 0)}
SGD = SGDRegressor(random_state=0, tol=None, max_iter=20)


def with_its_mean(term):
    values = eval(term, {"I": np.asarray, "np": np}, dict(CURVED["frame"]))
    return {"formula": f"{TOY} + {term}", "target": MEANS | {term: values.mean()}}


VALUES = [
    Told(
        "constant_outcome",
        {"columns": {"z": 1}, "outcome": "z"},
        {"the right column": {"outcome": "y"}},
    ),
    Told(
        "determined_outcome",
        {"columns": {"y": T.x1 + 2 * T.x0}},
        {"Leave out covariates": WITHOUT_X1},
    ),
    *(
        Told(
            "skewed_outcome",
            {
                "frame": SHIFTED.assign(**{name: values}),
                "estimand": "ATT",
                "outcome": code,
                "lazy": lazy,
            },
        )
        for name, values, code, lazy in [
            ("a b", TAIL, "a b", False),
            ("z", TAIL + T.s, "z", False),
            ("class", TAIL - T.s, "class", False),
            ("z", TAIL, "z - s", False),
            ("z", TAIL - T.s, "z", True),
            ("z", np.maximum(TAIL, 2) + 1 / 3, "z", False),
        ]
    ),
    Told(
        "skewed_outcome", THIN | {"outcome": TAIL}, {"its logarithm": {"outcome": np.log(TAIL)}}
    ),
    # These values are named "y", as the fit's own outcome is.
    Told(
        "skewed_outcome",
        THIN | then(lambda res: res.estimate(TAIL)),
        {"its logarithm": then(lambda res: res.estimate(np.log(TAIL))), "outcome=": None},
    ),
    Told("skewed_outcome", {"frame": T.assign(y=TAIL), "target": MEANS}, call=reweight),
    Told(
        "copied_rows",
        {"frame": T.loc[T.index.repeat(2)], "method": "kernel", "n_landmarks": 20},
        {"one copy .* sample_weight=": {"frame": T.assign(n=2), "sample_weight": "n"}},
    ),
    Told(
        "copied_rows",
        {"columns": {"n": 2}, "freq_weight": "n", "sample_weight": "s", "search": True},
        {
            "times its sampling weight .* freq_weight=": {
                "sample_weight": 2 * T.s,
                "freq_weight": None,
            }
        },
    ),
]

BIAS = [
    Told("large_bias", {"frame": SHIFTED, "delta": 1}),
    Told("large_bias", {"frame": SHIFTED, "delta": 1, "lazy": True}),
    Told("large_bias", {"frame": SHIFTED, "target": dict.fromkeys(MEANS, 3)}),
    Told("large_bias", ATO | {"frame": toy(shift=0.8, arms=3)}),
    Told("large_bias", {"target": MEANS | {"x1": 1.5}, "delta": 4}, call=reweight),
    Told("large_bias", {"method": "unadjusted"}, AS_UNADJUSTED),
    Told("omitted_terms", CURVED, LISTED),
    *(
        Told("omitted_terms", CURVED | options, LISTED | with_terms(TOY) | {"search=": None})
        for options in (ATO, {"lazy": True})
    ),
    Told("omitted_terms", CURVED | {"metric": np.eye(3)}, LISTED),
    Told("omitted_terms", CURVED | {"target": CURVED["frame"][:300]}, LISTED),
    Told(
        "omitted_terms",
        CURVED | {"target": MEANS},
        LISTED | {r"most of all (.*)\. Add them .* to target=": with_its_mean},
    ),
    Told("attrition", {"frame": LOST}),
    Told("attrition", {"frame": LOST, "method": "ipw"}),
    Told(
        "attrition",
        {"frame": LOST.assign(z=LOST.y.fillna(0))}
        | then(lambda res: res.estimate(LOST.y.fillna(0).rename("z"))),
        {"outcome='(z)'": lambda name: then(None) | {"outcome": name}},
    ),
]

LEARNERS = [
    Told(
        "unweighted_learner",
        {"augment": KNeighborsRegressor(), "sample_weight": "s"},
        {"a learner that takes sample_weight": {"augment": Ridge()}},
    ),
    Told(
        "poor_learner",
        {"columns": {"x0": 1000 * T.x0}, "augment": SGD},
        {"a StandardScaler in a Pipeline": {"augment": make_pipeline(StandardScaler(), SGD)}},
    ),
]

CASES = [*VALUES, *BIAS, *LEARNERS]


@each_caution(CASES)
def test_the_remedy_works(case):
    follow_caution(case)
