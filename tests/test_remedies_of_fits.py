"""Advice on a fit's options, its cautions and later analyses works when it is followed."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor

import mbpandas
from benchmarks.analysis_designs import subgroups
from mbpandas.datasets import load_lalonde
from mbpandas.search import term_search
from tests.common import FORMULA, TOY, toy, warned
from tests.following import ATO, Case, T, each_case, follow, literal, run

ROW = T.index.to_series()
MEANS = {"x0": 0.1, "x1": 0.1, "x2": 0.1}
THREE, SHIFTED = toy(arms=3), toy(shift=1.3)
FAR = {"frame": T.assign(x1=T.x1 + 6 * T.treat)}
WITHOUT_X1 = {"formula": "treat ~ x0 + x2"}
# The controls cover the treated, but not the reverse.
NESTED = T.assign(x1=T.x1.where((T.treat == 1) | (ROW % 2 == 0), T.x1 + 12))
RARE = T.assign(k=np.where(ROW % 2, "a", "b")).assign(
    k=lambda d: d.k.mask((d.treat == 1) & (ROW < 30), "c")
)
ONE = RARE.assign(k=RARE.k.mask(T.treat.idxmin() == ROW, "c"))
LALONDE = {"frame": load_lalonde(), "formula": FORMULA, "outcome": "re78"}
MB = {"method": "mb", "estimand": "ATE"}
POOR_ATO = ATO | {"frame": toy(shift=0.8, arms=3)}

OPTIONS = [
    Case(
        "does not apply",
        {"method": "ebal", "delta": 1},
        {
            rf"goes with.*'({name})'": lambda name: {"method": name}
            for name in ("mb", "kernel", "hd")
        },
    ),
    Case(
        "not both",
        {"delta": 1, "max_gmim": 1},
        {"delta=": {"max_gmim": None}, "max_gmim=": {"delta": None}},
    ),
    Case("needs outcome=", {"augment": True, "outcome": None}, {"outcome=": {"outcome": "y"}}),
    Case(
        "a learner with fit()",
        {"augment": Ridge},
        {r"Write (.*)\.": lambda code: {"augment": eval(code)}},
    ),
    Case(
        "focal arm",
        {"frame": THREE, "treated": 1},
        {"reference=": {"treated": None, "reference": 1}},
    ),
    Case(
        "several arms",
        {"frame": THREE, "estimand": "ATT"},
        {"needs treated=, one of 0": {"treated": 0}},
    ),
    Case(
        "several arms",
        {"frame": THREE, "estimand": "ATC"},
        {"needs reference=, one of 0": {"reference": 0}},
    ),
    *(
        Case(
            "each name a population",
            options | {"target": T},
            {"only one": {"target": None}, "one of them": MB},
        )
        for options in ({"estimand": "ATT"}, ATO)
    ),
    Case("defined by a propensity", {"estimand": "ATO"}, {"(method='ipw')": literal}),
    Case(
        "takes no target=",
        {"method": "ipw", "target": MEANS},
        {"(method='mb')": literal, "'ebal'": {"method": "ebal"}},
    ),
    Case(
        "two arms only",
        {"frame": THREE, "method": "cbps"},
        {"(method='mb')": literal, "'ipw'": {"method": "ipw"}},
    ),
    Case(
        "the target's rows",
        {"search": True, "target": MEANS},
        {"as a DataFrame": {"target": T}},
    ),
    Case(
        "a mapping of means",
        {"augment": Ridge(), "target": MEANS},
        {"(augment=True)": literal, "as a DataFrame": {"target": T}},
    ),
    Case(
        "is a classifier",
        {"augment": LogisticRegression()},
        {"a regressor": {"augment": Ridge()}},
    ),
    Case(
        "takes no sample_weight",
        {"augment": KNeighborsRegressor(), "sample_weight": "s"},
        {"(augment=True)": literal},
    ),
    Case(
        "more clusters",
        {
            "augment": Ridge(),
            "cluster": ["a", "b"],
            "columns": {"a": ROW % 2, "b": (ROW + T.treat) % 2},
        },
        {"(augment=True)": literal},
    ),
    *(
        Case(
            "is infeasible",
            FAR | {"method": method},
            {"(method='mb')": literal, "fewer terms": WITHOUT_X1},
        )
        for method in ("ebal", "ipw", "cbps")
    ),
    Case(
        "is infeasible",
        FAR | ATO,
        {"'mb' with another estimand": MB, "fewer terms": WITHOUT_X1},
    ),
    Case("is infeasible", FAR | {"max_gmim": 0.01}, {"the default delta": {"max_gmim": None}}),
    Case(
        "is infeasible",
        FAR | {"method": "mdabw", "tolerance": 0.1},
        {
            r"attainable is ([\d.]+),.*larger tolerance=": lambda least: {
                "tolerance": 1.1 * float(least)
            },
            "method='mb'": MB | {"tolerance": None},
        },
    ),
    *(
        Case(
            "not available on a Dask", options | {"lazy": True}, {"Use pandas": {"lazy": False}}
        )
        for options in ({"by": "g"}, {"method": "ipw"}, {"formula": "treat ~ bs(x0, df=4)"})
    ),
]


def outcome(code):
    return {"outcome": eval(code)}


def with_terms(terms):
    return {"formula": f"{TOY} + " + re.sub(r", (?=[Inex])", " + ", terms)}


def merged(frame):
    return {"frame": frame.replace({"k": {"c": "a"}})}


BIG = toy(rows=600)
CURVED = {"frame": BIG.assign(x0=BIG.x0 * (1 + 0.4 * BIG.treat), y=lambda d: d.y + 5 * d.x0**2)}
TAIL = np.exp(2.5 * np.random.default_rng(1).normal(size=120))
CAUTIONS = [
    *(
        Case("not reached", {"frame": SHIFTED} | options, remedies)
        for options, remedies in [
            ({"method": "ipw"}, {"(method='mb')": literal}),
            ({"method": "kernel"}, {"(method='mb')": literal}),
            ({"delta": 1}, {"smaller delta=": {"delta": 1e-4}}),
            ({"max_gmim": 1}, {"smaller max_gmim=": {"max_gmim": 1e-4}}),
        ]
    ),
    Case(
        "not reached",
        {"frame": NESTED},
        {
            "(estimand='AT.')": literal,
            "fewer terms": WITHOUT_X1,
            "dropping rows": {"frame": NESTED[NESTED.x1 < 6]},
        },
    ),
    Case(
        "not reached",
        {"frame": NESTED, "target": T.g == 1},
        {"estimand=": None, "fewer terms": WITHOUT_X1},
    ),
    Case("not reached", POOR_ATO, {"'mb' with another estimand": MB, "augment=": None}),
    Case("large beside", {"frame": SHIFTED, "delta": 1}, {"(augment=True)": literal}),
    Case(
        "large beside",
        {"frame": SHIFTED, "delta": 1, "lazy": True},
        {"(augment=True)": literal},
    ),
    Case(
        "large beside",
        {"frame": SHIFTED, "target": dict.fromkeys(MEANS, 3)},
        {"(augment=True)": literal},
    ),
    Case(
        "large beside",
        POOR_ATO,
        {"'mb' with another estimand, and augment=True": MB | {"augment": True}},
    ),
    Case(
        "Impossible to balance",
        {"frame": RARE, "formula": "treat ~ k"},
        {"Merge": merged(RARE), "drop": {"frame": RARE[RARE.k != "c"]}},
    ),
    Case(
        "Too few rows hold",
        {"frame": ONE, "formula": "treat ~ k", "estimand": "ATT"},
        {"Merge": merged(ONE), "drop its rows": {"frame": ONE[ONE.k != "c"]}},
    ),
    Case(
        "few effective rows",
        FAR,
        {
            r"(min_ess=\d+)": literal,
            r"(max_weight=[.\d]+)": literal,
            r"path\(\)": {"then": lambda res: res.path([100, 10]), "delta": 100},
        },
    ),
    Case(
        "few effective rows",
        FAR | {"delta": 1e-4},
        {r"(min_ess=\d+) in place of delta": lambda code: literal(code) | {"delta": None}},
    ),
    Case(
        "Balance was not",
        FAR | {"min_ess": 55, "frame": toy(shift=0.6)},
        {"smaller min_ess=": {"min_ess": 10}},
    ),
    Case(
        "Balance was not",
        FAR | {"max_weight": 0.018, "frame": toy(shift=0.6)},
        {"larger max_weight=": {"max_weight": 0.2}},
    ),
    Case(
        "few effective rows",
        FAR | {"lazy": True},
        {"larger delta=": {"delta": 100}, r"trade\.": None},
    ),
    Case(
        "few effective rows",
        ATO | {"frame": toy(shift=1.8)},
        {
            "fewer terms": {"formula": "treat ~ x0"},
            "method='mb' with another estimand, and min_ess=": {
                "method": "mb",
                "estimand": "ATE",
                "min_ess": 30,
            },
        },
    ),
    Case("too narrow", {"cluster": ROW % 8, "cov_type": "HC0"}, {"(cov_type='auto')": literal}),
    Case(
        "a single cluster",
        {"cluster": ROW % 4, "by": ROW % 4, "then": lambda res: res.strata[0]},
        {"all strata together": {"then": None}},
    ),
    Case(
        "exact function",
        {"columns": {"y": T.x1 + 2 * T.x0}},
        {"Leave out covariates": WITHOUT_X1},
    ),
    *(
        Case(
            "is very skewed",
            {
                "frame": SHIFTED.assign(**{name: values}),
                "estimand": "ATT",
                "outcome": code,
                "lazy": lazy,
            },
            {"outcome=(.*) gives": outcome},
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
    Case("the formula lacks", CURVED, {"(search=True)": literal}),
    *(
        Case(
            "the formula lacks",
            CURVED | options,
            {
                r"most of all (.*)\. Add them": lambda terms: (
                    with_terms(terms) | {"metric": "diagonal"}
                ),
                "search=": None,
            },
        )
        for options in (ATO, {"lazy": True}, {"metric": np.eye(3)})
    ),
    Case("optimistic", LALONDE | {"then": lambda res: res.sensitivity()}, {"the ATO's": ATO}),
    Case(
        "optimistic",
        ATO | {"frame": toy(shift=1.8), "then": lambda res: res.sensitivity()},
        {"fewer terms": {"formula": "treat ~ x0"}, "ATO": None},
    ),
]


def then(step):
    return {"then": step}


def model(formula, frame=T, by=None, **options):
    return then(lambda res: res.regress(formula, frame, **options).effects(by=by))


def resampled(reps=20, **options):
    return then(lambda res: res.bootstrap(reps, seed=0, **options))


def limits(method):
    return then(lambda res: res.bootstrap(60, seed=0).conf_int(method=method))


NAMED = T.rename(columns={"treat": "in care", "g": "a b"})
SPACED = {"frame": NAMED, "formula": "`in care` ~ x0"}
GAPPY = T.assign(z=T.s.where(ROW > 3))
GROUPED = subgroups(np.random.default_rng(0), slope=0.8)
UNEVEN = {"frame": GROUPED, "formula": GROUPED.attrs["formula"]} | model(
    "y ~ treat * g", GROUPED, "g"
)
SPAN = pd.to_timedelta(1 + ROW, "D")
FLAGGED = T.assign(won=1 * (T.y > 1))
LATER = [
    Case(
        "has no outcome",
        {"outcome": None} | then(lambda res: res.params),
        {
            "outcome=": {"outcome": "y"},
            r"estimate\(df\['y'\]\)": then(lambda res: res.estimate(T["y"])),
        },
    ),
    Case(
        "has no outcome",
        {"outcome": None, "lazy": True} | then(lambda res: res.params),
        {"outcome=": {"outcome": "y"}, "estimate": None},
    ),
    Case(
        "do not keep the frame",
        then(lambda res: res.estimate("s")),
        {r"as in (.*)\.": lambda code: then(lambda res: res.estimate(eval(code, {"df": T})))},
    ),
    Case(
        "do not keep the frame",
        then(lambda res: res.balance_table(extra="s")),
        {
            "data=df": then(lambda res: res.balance_table(extra="s", data=T)),
            r"df\['s'\]": then(lambda res: res.balance_table(extra=T["s"])),
        },
    ),
    Case(
        "covariates alone",
        then(lambda res: res.balance_table(extra="treat ~ s", data=T)),
        {"without 'treat ~'": then(lambda res: res.balance_table(extra="s", data=T))},
    ),
    Case(
        "no longer balance",
        {"frame": GAPPY} | then(lambda res: res.estimate(GAPPY.z)),
        {"(outcome='z')": lambda code: literal(code) | then(None)},
    ),
    Case(
        "no longer balance",
        then(lambda res: res.estimate(GAPPY.z.to_numpy())),
        {r"outcome=\.": {"outcome": GAPPY.z.to_numpy(), "then": None}},
    ),
    Case(
        "no longer balance",
        model("y ~ treat + z", GAPPY),
        {
            "Fill it": model("y ~ treat + z", GAPPY.fillna(1)),
            "fit again": {"frame": GAPPY[4:]} | model("y ~ treat + z", GAPPY[4:]),
        },
    ),
    Case(
        "not one of dask",
        model("y ~ treat", dd.from_pandas(T, npartitions=1)),
        {r"ddf.compute\(\)": model("y ~ treat")},
    ),
    Case(
        "for two arms",
        {"frame": THREE} | then(lambda res: res.effect),
        {"Read params": then(lambda res: res.params)},
    ),
    Case(
        "two arms, not",
        {"frame": THREE} | then(lambda res: res.sensitivity()),
        {"the pair of arms": {"frame": THREE[THREE.treat < 2]}},
    ),
    Case(
        "has no delta",
        {"method": "ebal"} | then(lambda res: res.path([1])),
        {"(method='mb')": literal},
    ),
    Case(
        "has no delta",
        ATO | then(lambda res: res.path([1])),
        {"'mb' with another estimand": MB},
    ),
    Case(
        "its own columns",
        {"method": "hd", "by": "g"} | then(lambda res: res.selected_columns),
        {r"\.strata": then(lambda res: res.strata[0].selected_columns)},
    ),
    *(
        Case(
            "cannot let the effect",
            SPACED | model(f"y ~ `in care` {right} + `a b`", NAMED, "a b"),
            {r"Write it as (.*)\.": lambda code: model(f"y ~ {code}", NAMED, "a b")},
        )
        for right in ("", "* x0")
    ),
    Case(
        "vary within an arm",
        {"formula": "I(s > 1) ~ x0"} | model("y ~ s"),
        {r"Write the treatment as (.*)\.": lambda code: model(f"y ~ {code}")},
    ),
    Case(
        "needs the treatment",
        model("y ~ x0"),
        {"'treat', in the model": model("y ~ treat + x0")},
    ),
    Case(
        "must name a covariate",
        model("y ~ treat", by="g"),
        {r"treatment \* covariate": model("y ~ treat * g", by="g")},
    ),
    Case(
        "needs the offset",
        {"target": T} | model("y ~ treat + offset(s)"),
        {"as a covariate": model("y ~ treat + s")},
    ),
    Case(
        "needs a coefficient",
        model("y ~ treat * k", RARE),
        {
            "Merge": model("y ~ treat * k", merged(RARE)["frame"]),
            "leave that term out": model("y ~ treat"),
        },
    ),
    Case(
        "is a combination",
        model("y ~ treat + x0 + I(x0 + treat)"),
        {"Leave it out": model("y ~ treat + x0")},
    ),
    Case(
        "Separation",
        model("won ~ treat + y", FLAGGED, family="binomial"),
        {"leave such terms out": model("won ~ treat", FLAGGED, family="binomial")},
    ),
    Case(
        "within the subgroups",
        UNEVEN | ATO,
        {"on their own": {"frame": GROUPED[GROUPED.g == 1], "then": None}, "by=": None},
    ),
    Case(
        "holds dates",
        then(lambda res: res.survival(pd.Timestamp("2020") + SPAN, T.g)),
        {"end - start": then(lambda res: res.survival(SPAN, T.g))},
    ),
    Case(
        "no finite estimate",
        then(lambda res: res.survival(T.s, T.treat).hazard_ratio()),
        {
            r"at\(\)": then(lambda res: res.survival(T.s, T.treat).at(1).params),
            r"rmst\(\)": then(lambda res: res.survival(T.s, T.treat).rmst(1).params),
        },
    ),
    Case(
        "has no params",
        then(lambda res: res.survival(T.s, T.g).params),
        {r"cox\(\)": then(lambda res: res.survival(T.s, T.g).cox().params)},
    ),
    Case(
        "does not go with",
        {"design_strata": "g"} | resampled(kind="fractional"),
        {"'pairs'": resampled(kind="pairs")},
    ),
    Case(
        "Nearly every resample",
        {"formula": "treat ~ x0", "columns": {"treat": ROW % 2}, "by": ROW // 4} | resampled(2),
        {
            "(kind='fractional')": lambda code: resampled(2, **literal(code)),
            "merge": {"by": ROW // 40},
        },
    ),
    Case(
        "had no solution",
        {"frame": SHIFTED, "method": "ebal"} | resampled(),
        {"(method='mb')": literal},
    ),
    Case(
        "had no solution",
        ATO | {"frame": toy(shift=1.8)} | resampled(),
        {"fewer terms": {"formula": "treat ~ x0"}, "'mb' with another estimand": MB},
    ),
    Case(
        "had no solution",
        then(
            lambda res: res.regress("y ~ treat + I(s > s.max() - 0.001)", T).bootstrap(
                20, seed=0
            )
        ),
        {
            "leave terms out": then(
                lambda res: res.regress("y ~ treat", T).bootstrap(20, seed=0)
            ),
            "method=": None,
        },
    ),
    Case(
        "are shifted",
        {"frame": toy(shift=1.8)} | limits("percentile"),
        {
            "method='normal'": limits("normal"),
            "(augment=True)": lambda code: literal(code) | then(lambda res: res.conf_int()),
        },
    ),
]


def reweight(then=None, **options):
    res = T.mbal.reweight("x0 + x1 + x2", outcome="y", **options)
    return then(res) if then else res


def table(**options):
    return T.mbal.balance_table(TOY, **options)


OTHER_CALLS = [
    Case(
        "needs a target=",
        {"target": None},
        {"a DataFrame": {"target": T[:50]}, "a mapping": {"target": MEANS}},
        reweight,
    ),
    Case(
        "takes no target=",
        {"target": MEANS, "method": "ipw"},
        {"(method='mb')": literal, "'ebal'": {"method": "ebal"}},
        reweight,
    ),
    Case(
        "large beside",
        {"target": MEANS | {"x1": 1.5}, "delta": 4},
        {"(augment=True)": literal},
        reweight,
    ),
    Case(
        "compares arms",
        {"target": MEANS} | model("y ~ x0"),
        {"the coefficients": then(lambda res: res.regress("y ~ x0", T).params)},
        reweight,
    ),
    Case(
        "defined by its weights",
        {"estimand": "ATO"},
        {"weights=": {"weights": run(**ATO).weights}},
        table,
    ),
]


@each_case([*OPTIONS, *CAUTIONS, *LATER, *OTHER_CALLS])
def test_the_remedies_work(case):
    follow(case)


def test_a_capped_search_can_be_continued(monkeypatch):
    monkeypatch.setattr(term_search, "MOST_FOR_OUTCOME", 2)
    frame = BIG.assign(y=BIG.y + 2 * BIG.x1**2 + 2 * BIG.x2**2)
    with warned(mbpandas.BalanceWarning, "stopped at its cap", "Add found_terms"):
        found = run(frame, search=True).found_terms
    assert run(frame, " + ".join([TOY, *found]), search=True).balanced
