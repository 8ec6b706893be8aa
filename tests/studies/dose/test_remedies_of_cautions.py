"""The remedies of the cautions on a dose."""

import numpy as np
from matplotlib import pyplot

from benchmarks.dose_designs import costs
from benchmarks.panel_designs import counterfactual
from tests.following import then
from tests.pasting import Told, each_caution, follow_caution, off, with_terms

FORMULA = "dose ~ x0 + x1 + x2"
FRAME = counterfactual(np.random.default_rng(0), 400)
GAPPED = FRAME[~FRAME.dose.between(-0.4, 0.4)]
# These doses are positive, and one is far beyond the rest.
EXTREME = FRAME.assign(dose=(FRAME.dose + 5).mask(FRAME.index == 3, 30))
TIGHT = {"frame": FRAME.assign(dose=FRAME.dose + FRAME.x0 / 2, y=FRAME.y + FRAME.x0 / 2)}


def dose(frame=FRAME, formula=FORMULA, then=None, outcome="y", **options):
    res = frame.mbal.dose(formula, outcome=outcome, **options)
    return then(res) if then else res


def where_solid(res):
    figure = res.plot()
    doses, solid = figure.axes[0].lines[0].get_data()
    pyplot.close(figure)
    return res.at(doses[np.isfinite(solid)])


CASES = [
    Told(
        "imbalance", TIGHT | {"delta": 10}, {"a smaller delta=": {"delta": 1e-4}}, dose, off(1)
    ),
    Told("large_bias", TIGHT | {"delta": 1}, call=dose),
    Told("few_effective_rows", {"frame": FRAME[:100].eval("dose = dose + 9 * x0")}, call=dose),
    Told("few_clusters", {"cluster": FRAME.index % 8, "cov_type": "HC0"}, call=dose),
    Told(
        "outlying_dose",
        {"frame": EXTREME, "method": "unadjusted"},
        {
            "drop": {"frame": EXTREME.drop(index=3)},
            "logarithm": {"formula": FORMULA.replace("dose", "log(dose)")},
        },
        dose,
    ),
    Told(
        "thin_dose",
        {"frame": GAPPED} | then(lambda res: res.at(0)),
        {r"plot\(\) draws the curve solid": then(where_solid)},
        dose,
    ),
    Told(
        "skewed_outcome",
        {"frame": costs(np.random.default_rng(0))} | then(lambda res: res.at([-2, -1, 1, 2])),
        call=dose,
    ),
    Told(
        "omitted_terms",
        {"frame": counterfactual(np.random.default_rng(0), 2000, square=0.2)},
        with_terms(FORMULA),
        dose,
    ),
]


@each_caution(CASES)
def test_the_remedy_works(case):
    follow_caution(case)
