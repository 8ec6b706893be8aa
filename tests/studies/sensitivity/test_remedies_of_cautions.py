"""The remedies of the cautions on a sensitivity analysis."""

from mbpandas.datasets import load_lalonde
from tests.common import FORMULA, toy
from tests.following import ATO, then
from tests.pasting import Told, each_caution, follow_caution

BOUNDS = then(lambda res: res.sensitivity())
LALONDE = {"frame": load_lalonde(), "formula": FORMULA, "outcome": "re78"} | BOUNDS


def benchmarked(benchmark):
    return then(lambda res: res.sensitivity(benchmark=benchmark))


CASES = [
    *(
        Told("optimistic_bounds", LALONDE | options)
        for options in (
            {},
            {"augment": True, "delta": 0.01, "metric": "full", "loss": "quadratic"},
            {"formula": FORMULA.replace(" + married", ""), "by": "married", "min_ess": 10},
            {"target": load_lalonde()[::2], "target_weight": "age"},
        )
    ),
    Told(
        "optimistic_bounds",
        ATO | {"frame": toy(shift=1.8)} | BOUNDS,
        {"fewer terms": {"formula": "treat ~ x0"}, "ATO": None},
    ),
    Told(
        "unplaced_benchmark",
        LALONDE | {"method": "ebal"} | benchmarked([["educ", "nodegree"]]),
        {r"use (sensitivity\(.*\))": lambda code: then(lambda res: eval(f"res.{code}"))},
    ),
    Told(
        "unplaced_benchmark",
        {"method": "unadjusted"} | benchmarked("x0"),
        {"a fit that balances": {"method": "mb"}},
    ),
]


@each_caution(CASES)
def test_the_remedy_works(case):
    follow_caution(case)
