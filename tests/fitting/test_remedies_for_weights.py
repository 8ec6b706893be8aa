"""The remedies of the cautions on a fit's weights and on its bootstrap."""

from unittest.mock import patch

import numpy as np

from mbpandas.search import term_search
from mbpandas.weighting.solver import newton
from tests.common import TOY, toy
from tests.following import (
    ATO,
    FAR,
    MEANS,
    RARE,
    ROW,
    WITHOUT_X1,
    T,
    merged,
    resampled,
    reweight,
    run,
    then,
)
from tests.pasting import AS_UNADJUSTED, Shows, Told, each_caution, follow_caution, off


def linear(frame):
    """Give a frame an outcome whose effect is 1 in every population."""
    return frame.assign(y=frame.x0 + frame.x1 + frame.x2 + frame.treat + frame.s / 10)


SHIFTED = {"frame": linear(toy(shift=1.3))}
APART = {"frame": linear(toy(shift=1.8))}
NEAR = {"frame": linear(toy(shift=0.6))}
# The controls cover the treated, but not the reverse.
NESTED = linear(T.assign(x1=T.x1.where((T.treat == 1) | (ROW % 2 == 0), T.x1 + 12)))
ONE = RARE.assign(k=RARE.k.mask(T.treat.idxmin() == ROW, "c"))
PATH = {r"path\(\) shows": Shows(lambda res: len(res.path([100, 10])) == 2)}
HEAVY = T.s.mask(T.treat.idxmax() == ROW, 100)
# One stratum has two of the treated, and the other has two of the controls.
LOPSIDED = (T.groupby("treat").cumcount() < 2) == (T.treat == 1)
EIGHT = {"cluster": ROW % 8}


def unbalanced(arguments, remedies):
    return Told("imbalance", arguments, remedies, error=off(1))


IMBALANCE = [
    unbalanced(SHIFTED | {"method": "ipw"}, {}),
    unbalanced({"method": "unadjusted"}, AS_UNADJUSTED),
    unbalanced(SHIFTED | {"method": "kernel", "n_landmarks": 30}, {}),
    unbalanced(NEAR | {"method": "mdabw", "tolerance": 0.5}, {}),
    unbalanced(
        NEAR | {"method": "hd", "n_columns": 1}, {"larger n_columns=": {"n_columns": 3}}
    ),
    unbalanced(SHIFTED | {"delta": 1}, {"smaller delta=": {"delta": 1e-4}}),
    unbalanced(SHIFTED | {"max_gmim": 1}, {"smaller max_gmim=": {"max_gmim": 1e-4}}),
    unbalanced(NEAR | {"min_ess": 55}, {"smaller min_ess=": {"min_ess": 10}}),
    unbalanced(NEAR | {"max_weight": 0.018}, {"larger max_weight=": {"max_weight": 0.2}}),
    unbalanced(
        {"frame": NESTED},
        {"fewer terms": WITHOUT_X1, "dropping rows": {"frame": NESTED[NESTED.x1 < 6]}},
    ),
    unbalanced(
        {"frame": NESTED, "target": T.g == 1}, {"estimand=": None, "fewer terms": WITHOUT_X1}
    ),
    unbalanced({"frame": linear(NESTED.assign(treat=1 - NESTED.treat)), "by": "g"}, {}),
    unbalanced({"frame": NESTED, "lazy": True}, {}),
    unbalanced({"frame": linear(FAR["frame"])}, {"estimand=": None, "fewer terms": WITHOUT_X1}),
    unbalanced(ATO | {"frame": linear(toy(shift=0.8, arms=3))}, {"augment=": None}),
    Told(
        "impossible_balance",
        {"frame": RARE, "formula": "treat ~ k"},
        {"Merge": merged(RARE), "drop": {"frame": RARE[RARE.k != "c"]}},
    ),
]

FEW_ROWS = [
    Told(
        "rare_category",
        {"frame": ONE, "formula": "treat ~ k", "estimand": "ATT"},
        {"Merge": merged(ONE), "drop its rows": {"frame": ONE[ONE.k != "c"]}},
    ),
    Told("few_effective_rows", FAR, PATH),
    Told("few_effective_rows", FAR | {"delta": 1e-6}, PATH),
    Told("few_effective_rows", FAR | {"lazy": True}, {"larger delta=": {"delta": 100}}),
    Told("few_effective_rows", FAR | {"max_gmim": 2}, PATH | {"max_weight=": None}),
    Told("few_effective_rows", FAR | {"by": "g"}, PATH),
    Told("few_effective_rows", {"frame": toy(shift=1.5, arms=3), "loss": "quadratic"}, PATH),
    Told("few_effective_rows", {"target": MEANS | {"x1": 4}}, PATH, reweight),
    Told("few_effective_rows", SHIFTED | {"method": "rkhs", "n_landmarks": 20}),
    Told(
        "few_effective_rows",
        {"frame": toy(shift=1.5), "method": "ebal", "lazy": True},
        {"method='mb' with a larger delta=": {"method": "mb", "delta": 100}},
    ),
    # The arm that is the target keeps its sampling weights, whatever min_ess= is.
    Told(
        "few_effective_rows",
        {"sample_weight": HEAVY, "estimand": "ATT"},
        {"cap .* sample_weight=": {"sample_weight": HEAVY.clip(upper=3)}, "min_ess=": None},
    ),
    Told("few_effective_rows", {"by": LOPSIDED}, {"merge the strata": {"by": None}}),
    Told("few_effective_rows", ATO | APART, {"fewer terms": {"formula": "treat ~ x0"}}),
    Told("few_clusters", EIGHT | {"cov_type": "HC0"}),
    Told("few_clusters", EIGHT | resampled(5), {"analytic intervals,": then(None)}),
    Told(
        "few_clusters",
        EIGHT | {"cov_type": "HC0"} | resampled(5),
        {r"analytic .* with cov_type='(\w+)'": lambda name: then(None) | {"cov_type": name}},
    ),
    Told(
        "few_clusters",
        {"cluster": ROW % 4, "by": ROW % 4} | then(lambda res: res.strata[0]),
        {"all strata together": then(None)},
    ),
]


def hurried(**arguments):
    """Fit with so few steps that the solver cannot reach extreme weights."""
    with patch.object(newton, "MAX_STEPS", 4):
        return run(**arguments)


def capped(again=False):
    """Search under a cap of two terms. ``again`` searches on from those, without the cap."""
    frame = toy(rows=600).assign(y=lambda d: d.y + 2 * d.x1**2 + 2 * d.x2**2)
    with patch.object(term_search, "MOST_FOR_OUTCOME", 2):
        res = run(frame, search=True)
    return run(frame, " + ".join([TOY, *res.found_terms]), search=True) if again else res


UNFINISHED = [
    Told("not_converged", FAR, {"a larger delta=": {"delta": 1e4}}, hurried),
    Told(
        "not_converged",
        FAR | {"min_ess": 2},
        {"a larger delta= in place of min_ess=": {"delta": 1e4, "min_ess": None}},
        hurried,
    ),
    Told("search_cap", {}, {"Add found_terms .* search again": {"again": True}}, capped),
]


def normal_limits(boot):
    return np.isfinite(boot.conf_int(method="normal")).all(axis=None)


NORMAL = {r"conf_int\(method='normal'\)": Shows(normal_limits)}
RARE_EVENTS = {"columns": {"y": T.index < 5}} | resampled()
BOOTSTRAP = [
    Told("few_events", RARE_EVENTS, {"default interval, without the bootstrap": then(None)}),
    Told(
        "few_events",
        RARE_EVENTS | {"cov_type": "HC0"},
        {"default interval .* cov_type='auto'": then(None) | {"cov_type": "auto"}},
    ),
    Told("failed_replicates", SHIFTED | {"method": "ebal"} | resampled()),
    Told("failed_replicates", SHIFTED | {"delta": 0} | resampled()),
    Told(
        "failed_replicates",
        ATO | APART | resampled(),
        {"fewer terms": {"formula": "treat ~ x0"}},
    ),
    Told(
        "failed_replicates",
        NEAR | {"max_weight": 1 / 58} | resampled(10),
        {"larger max_weight=": {"max_weight": 0.2}},
    ),
    Told(
        "shifted_replicates",
        APART | resampled(60),
        NORMAL | {"analytic interval with augment=True": then(None) | {"augment": True}},
    ),
]

CASES = [*IMBALANCE, *FEW_ROWS, *UNFINISHED, *BOOTSTRAP]


@each_caution(CASES)
def test_the_remedy_works(case):
    follow_caution(case)
