"""Run a design of the coverage study once, to see what it is told."""

import numpy as np

from benchmarks import analysis_designs, cohort_designs
from tests.common import lenient

DESIGNS = analysis_designs.DESIGNS | cohort_designs.DESIGNS


def analyse(name, seed=0, formula="", **options):
    design = DESIGNS[name]
    drawn = design.generate(np.random.default_rng(seed))
    frame, more = drawn if isinstance(drawn, tuple) else (drawn, {})
    with lenient():
        res = frame.mbal.fit(
            frame.attrs["formula"] + formula, outcome="y", **design.options | more | options
        )
        return frame.attrs.get("analyse", lambda res, frame: res)(res, frame), frame, res


def only(results, kind):
    assert [caution.kind for caution in results.cautions] == [kind]
    return results.cautions[0]


def is_sound(results, frame):
    lower, upper = results.conf_int(0.01).iloc[2 * bool(frame.attrs.get("parameter"))]
    return not results.cautions and lower < frame.attrs["truth"] < upper
