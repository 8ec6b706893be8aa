"""Advice on a fit's options and on later analyses works when it is followed."""

import dask.dataframe as dd
import pandas as pd
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor

from tests.common import TOY
from tests.following import (
    ATO,
    FAR,
    MEANS,
    RARE,
    ROW,
    THREE,
    WITHOUT_X1,
    Case,
    T,
    each_case,
    follow,
    literal,
    merged,
    model,
    resampled,
    reweight,
    run,
    then,
)

MB = {"method": "mb", "estimand": "ATE"}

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
        {"(method='mb', estimand='ATE')": literal, "fewer terms": WITHOUT_X1},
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


NAMED = T.rename(columns={"treat": "in care", "g": "a b"})
GAPPY = T.assign(z=T.s.where(ROW > 3))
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
        {"(method='mb', estimand='ATE')": literal},
    ),
    Case(
        "its own columns",
        {"method": "hd", "by": "g"} | then(lambda res: res.selected_columns),
        {r"\.strata": then(lambda res: res.strata[0].selected_columns)},
    ),
    Case(
        "cannot let the effect",
        {"frame": NAMED, "formula": "`in care` ~ x0"}
        | model("y ~ `in care` + `a b`", NAMED, "a b"),
        {r"Write it as (.*)\.": lambda code: model(f"y ~ {code}", NAMED, "a b")},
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
        model("y ~ treat + x0 + total", T.assign(total=T.x0 + T.treat)),
        {"Leave those terms out": model("y ~ treat")},
    ),
    Case(
        "Separation",
        model("won ~ treat + y", FLAGGED, family="binomial"),
        {"leave such terms out": model("won ~ treat", FLAGGED, family="binomial")},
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
]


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


@each_case([*OPTIONS, *LATER, *OTHER_CALLS])
def test_the_remedies_work(case):
    follow(case)
