"""The remedy of the caution on a Monte Carlo study."""

import mbpandas
from tests.common import TOY, toy
from tests.pasting import Shows, Told, each_caution, follow_caution


def simulate(**options):
    def generate(rng):
        return toy(rng.integers(1000), shift=3)

    names = {"formula": TOY, "outcome": "y", "truth": 1}
    return mbpandas.monte_carlo(generate, 3, seed=0, progress=False, **names | options)


def has_reasons(study):
    reasons = study.runs["error"].dropna()
    return len(reasons) == 3 and reasons.str.contains("infeasible").all()


CASES = [
    Told(
        "failed_runs",
        {"methods": ["mb", "ebal"]},
        {"column 'error' of runs": Shows(has_reasons)},
        simulate,
    ),
]


@each_caution(CASES)
def test_the_remedy_works(case):
    follow_caution(case)
