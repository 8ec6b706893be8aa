"""Advice on files, columns, formulas and groups works when it is followed."""

import io

import numpy as np
import pandas as pd

import mbpandas
from tests.common import TOY
from tests.following import Case, T, each_case, follow, literal, run

ROW = T.index.to_series()
AGE = 20 + ROW % 30
DAY = pd.Timestamp("1990-01-01") + pd.to_timedelta(AGE * 200, "D")
GAPS = T.x0.where(ROW > 3)
SPACED = T.assign(**{"a b": AGE})
MEANS = {"x0": 0.1, "x1": 0.1, "x2": 0.1}
FEWER = {"formula": "treat ~ x1 + x2"}


def given(**columns):
    return {"columns": columns}


def term(code):
    return {"formula": f"treat ~ x1 + {code}"}


def spaced(values):
    return {"frame": T.assign(**{"a b": values})} | term("`a b`")


def arms(code):
    return {"formula": f"{code} ~ x0"}


def shares(*values):
    target = {"k": dict(zip("abcd", values, strict=False))}
    return given(k=np.resize([*"abc"], 120)) | {"formula": "treat ~ k", "target": target}


def read(text, formula=TOY, **options):
    return run(pd.read_csv(io.StringIO(text), **options), formula)


def csv(frame=T, **options):
    return {"text": frame.to_csv(**{"index": False} | options)}


def limited(limits, **arguments):
    with mbpandas.set_limits(**limits):
        return run(**arguments)


def rewritten(code, pattern=r"[Ww]rite (?:just )?(.*?)\.(?:$|\s)", fill=term):
    """The case of a term whose message gives the term to write."""
    return Case("rite ", {"frame": SPACED} | term(code), {pattern: fill})


FILES = [
    *(
        Case("read as one column", csv(sep=sep), {r"(sep='.*?')": literal}, read)
        for sep in ";\t|"
    ),
    Case(
        "read as one column",
        csv(sep=";", decimal=","),
        {r"(sep=';')\), and (decimal=',')": lambda *both: literal(",".join(both))},
        read,
    ),
    Case(
        "title above",
        {"text": "Study,,,,,,\n" + csv()["text"]},
        {"skiprows=": {"skiprows": 1}},
        read,
    ),
    Case(
        "without a header",
        csv(index=True) | {"formula": "treat ~ ."},
        {"(index_col=0)": literal, "write '(.*)'": lambda code: {"formula": f"treat ~ {code}"}},
        read,
    ),
    Case(
        "typed as text",
        csv(T.assign(x0=AGE.map("{},000".format))),
        {"thousands=": {"thousands": ","}},
        read,
    ),
    Case(
        "holds text such",
        csv(sep=";", decimal=",") | {"sep": ";"},
        {"decimal=": {"decimal": ","}},
        read,
    ),
    Case(
        "except for the text",
        csv(T.assign(x0=GAPS), na_rep="lost"),
        {r"(na_values=\[.*?\])": literal},
        read,
    ),
    Case(
        "has the label '?'",
        csv(T.assign(x0=np.resize([*"ab?"], 120))),
        {"na_values=": {"na_values": "?"}},
        read,
    ),
]

COLUMNS = [
    Case(
        "letter case, or in spaces",
        {"frame": T.rename(columns={"x0": " X0", "s": "x0 "})},
        {
            "Did you mean '(.*?)'": lambda name: term(f"`{name}`"),
            r"columns\.str\.strip": {"frame": T.rename(columns={"x0": "X0", "s": "x0"})},
        },
    ),
    Case("Did you mean", term("x00"), {"mean '(.*?)'": term}),
    Case(
        "in the index",
        {"frame": T.set_index("x0")},
        {r"reset_index\(\)": {"frame": T.set_index("x0").reset_index()}},
    ),
    Case(
        "are named 'x0'",
        {"frame": pd.concat([T, T.x0], axis=1)},
        {"drop the duplicated": {"frame": T}},
    ),
    Case(
        "does not match",
        {"sample_weight": T.s.set_axis(ROW + 500)},
        {"same index": {"sample_weight": T.s}, "an array": {"sample_weight": T.s.to_numpy()}},
    ),
    Case("complex", given(x0=T.x0 + 1j), {"real part": given(x0=np.real(T.x0 + 1j))}),
    Case("too large", given(x0=T.x0 * 1e200), {"its units": given(x0=T.x0 * 1e3)}),
    Case("copies the treatment", given(x0=2 * T.treat), {"Leave it out": FEWER}),
    Case("copies the outcome", given(x0=T.y), {"Leave it out": FEWER}),
    *(
        Case(
            "dates or times", spaced(values), {"such as (.*), or": term, "leave it out": FEWER}
        )
        for values in (DAY, DAY.dt.date, DAY - DAY[0])
    ),
    Case("dates or times", given(d=DAY) | term("I(d - d.min())"), {"such as (.*), or": term}),
    Case(
        "dates as text",
        spaced(DAY.astype(str)),
        {
            r"to_datetime and use a number such as (.*), or": lambda code: (
                spaced(pd.to_datetime(DAY.astype(str))) | term(code)
            )
        },
    ),
    Case(
        "typed as text",
        spaced(AGE.astype(str)),
        {"pd.to_numeric": term("pd.to_numeric(`a b`)"), r"write (C\(.*\))": term},
    ),
    Case(
        "typed as text",
        spaced(AGE.map("${},000".format)),
        {
            r"to_numeric once \.str\.replace": term(
                "pd.to_numeric(`a b`.str.replace('[$,]', '', regex=True))"
            ),
            "read_csv": None,
        },
    ),
    Case(
        "except for the text",
        spaced(AGE.astype(str).mask(ROW == 0, "lost")),
        {
            "errors='coerce'": spaced(
                pd.to_numeric(AGE.astype(str).mask(ROW == 0, "lost"), errors="coerce")
            )
        },
    ),
    Case(
        "an identifier",
        spaced(ROW.map("id{}".format)),
        {"Leave it out": FEWER, r"write (C\(.*\))": term},
    ),
    *(
        Case(
            "taken as categories",
            spaced((ROW % 3).astype(str)) | {"lazy": lazy},
            {r"write (C\(.*\))": term},
        )
        for lazy in (False, True)
    ),
    Case(
        "a categorical of",
        spaced(AGE.astype("category")),
        {"with (pd.*), after": term, r"write (C\(.*\))": term},
    ),
    Case(
        "kept apart",
        spaced(np.resize([*"aAb"], 120)),
        {r"use (.*)\.$": lambda code: term(f"`a b`{code}")},
    ),
    *(
        Case(
            "To leave it out",
            spaced(values) | {"formula": "treat ~ ."},
            {r"write (.*)\.$": lambda code: {"formula": f"treat ~ {eval(code)}"}},
        )
        for values in (ROW, run().weights)
    ),
    Case(
        "must be numbers",
        spaced(np.resize(["won", "lost"], 120)) | FEWER | {"outcome": "a b"},
        {r"write (.*)\.$": lambda code: {"outcome": code}},
    ),
    Case(
        "Values are missing",
        given(x0=GAPS) | {"missing": "raise"},
        {"(missing='drop')": literal, "(missing='indicator')": literal},
    ),
    Case(
        "Values are missing",
        given(x0=GAPS) | {"missing": "raise", "lazy": True},
        {"(missing='drop')": literal, "indicator.*covariates\\.": None},
    ),
    Case("No rows are left", given(x0=np.nan), {"Leave out those columns": FEWER}),
    Case("in every row", given(x0=np.nan) | {"missing": "indicator"}, {"Leave it out": FEWER}),
]

TREATMENTS = [
    Case(
        "not evident",
        given(treat=T.treat.map({0: "A", 1: "B"})),
        {"with (.*) or": literal, r"or (treated.*)\.": literal},
    ),
    *(
        Case(
            "3 values",
            spaced(np.resize(values, 120)) | arms("`a b`") | {"lazy": lazy},
            {"such as (.*), or": arms, "write (.*) for": arms},
        )
        for values, lazy in [
            ([0, 1, 2], False),
            (["no", "yes", "unsure"], False),
            ([*"012"], True),
        ]
    ),
    Case(
        "letter case",
        given(t=np.resize(["yes", "no", "Yes"], 120)) | arms("t"),
        {r"as with (.*)\.$": lambda code: arms(f"t{code}")},
    ),
    Case(
        "Name the treatment",
        {"formula": "x0"},
        {"'treat ~": arms("treat"), "treatment=": {"treatment": "treat"}},
    ),
    Case(
        "must be one treatment",
        arms("treat + y") | {"outcome": None},
        {"goes in outcome=": arms("treat") | {"outcome": "y"}},
    ),
    Case("among the covariates", term("y"), {"Remove 'y'": FEWER}),
]

FORMULAS = [
    *(
        rewritten(code.replace("@", name))
        for name in ("x0", "`a b`")
        for code in (
            "as.numeric(@)",
            "ns(@, 3)",
            "c.@",
            "c.@##c.@",
            "c.@##i.g",
            "c.@#c.x2",
            "@**2",
            "@^2",
            "(@:x2)**2",
        )
    ),
    *map(rewritten, ["factor(g)", "as.factor(`a b`)", "i.g", "ib2.`a b`"]),
    rewritten("factor(x0 > 0)", r"write C\(\) in its place", term("C(x0 > 0)")),
    rewritten(
        "`a b` %in% c(21, 22)",
        r"write (.*)\.$",
        lambda code: term(code.replace("...", "21, 22")),
    ),
    rewritten(
        "ifelse(x0 > 0, 1, 2)", r"np\.where\(condition, a, b\)", term("np.where(x0 > 0, 1, 2)")
    ),
    rewritten("s**0.5", r"write (.*)\.$", lambda code: term(code.replace("x", "s"))),
    Case(
        "a lambda",
        term("lambda d: d.x0"),
        {
            r"I\(x > 1\)": term("I(x0 > 1)"),
            "define a function": term("f(x0)") | {"eval_env": {"f": lambda x: x > 1}},
        },
    ),
    Case("not ^", term("(x0 + x2)^2"), {r"\(a \+ b\)\*\*2": term("(x0 + x2)**2")}),
    Case(
        "in backticks",
        {"frame": SPACED} | term("log(a b)"),
        {"backticks": term("log(`a b`)"), r'Q\("name"\)': term('log(Q("a b"))')},
    ),
    Case("a stray", term("2*x0"), {r"inside I\(": term("I(2*x0)")}),
    Case(
        "cannot be evaluated",
        term("I(x0 > 0 & x2 > 0)"),
        {"in parentheses": term("I((x0 > 0) & (x2 > 0))")},
    ),
    Case("no function", term("f(x0)"), {"define it": {"eval_env": {"f": np.tanh}}}),
    Case(
        "misaligned", term("I(x0 * z)") | {"eval_env": {"z": T.s}}, {"df.assign": given(z=T.s)}
    ),
    Case("offset(x0)", term("offset(x0)"), {"without offset": term("x0")}),
    Case(
        "undefined in",
        term("log(g)"),
        {"log1p": term("log1p(g)"), "drop those rows": {"frame": T[T.g > 0]}},
    ),
    Case(
        "undefined in",
        term("pd.cut(x0, [-1, 0, 1])"),
        {"cover every": term("pd.cut(x0, [-9, 0, 9])")},
    ),
    Case(
        "the other rows",
        term("I(x0 - x0.mean())") | {"target": T[:50]},
        {
            "fixed numbers": term("I(x0 - 1)"),
            r"center\(": term("center(x0)"),
            r"standardize\(": term("standardize(x0)"),
            r"poly\(": term("poly(x0, 2)"),
            r"bs\(": term("bs(x0, df=4)"),
            r"cr\(": term("cr(x0, df=3)"),
        },
    ),
    Case(
        "outside the sample's range",
        term("bs(x0, df=4)") | {"target": T.assign(x0=T.x0 + 0.2)},
        {
            "lower_bound= and an upper_bound=": term(
                "bs(x0, df=4, lower_bound=-9, upper_bound=9)"
            ),
            r"cr\(": term("cr(x0, df=4)"),
        },
    ),
    Case(
        "the other rows",
        term("I(x0 - x0.mean())") | {"lazy": True},
        {
            "fixed numbers": term("I(x0 - 1)"),
            r"center\(": term("center(x0)"),
            r"standardize\(": term("standardize(x0)"),
        },
    ),
    Case(
        "characters",
        {"limits": {"max_formula_length": 9}},
        {
            "a list as covariates=": {
                "formula": None,
                "treatment": "treat",
                "covariates": [*MEANS],
            },
            "max_formula_length=": {"limits": {"max_formula_length": 99}},
        },
        limited,
    ),
    Case(
        "past the limit",
        {"limits": {"max_columns": 2}},
        {"fewer": FEWER, "max_columns=": {"limits": {"max_columns": 3}}},
        limited,
    ),
    Case(
        "GiB",
        {"limits": {"max_bytes": 2500}},
        {"fewer": arms("treat"), "max_bytes=": {"limits": {"max_bytes": 10**6}}},
        limited,
    ),
    Case(
        "adds up to",
        given(n=9) | {"limits": {"max_bytes": 10**5}, "freq_weight": "n"},
        {
            "max_bytes=": {"limits": {"max_bytes": 10**7}},
            "sample_weight=": {"freq_weight": None, "sample_weight": "n"},
        },
        limited,
    ),
]

PAIRS = given(p=ROW % 4, q=ROW % 2, r=ROW % 4 // 2, c=ROW % 4 * 2 + T.treat) | {"cluster": "c"}
LONE = T.g.mask(ROW == 0, 2)
GROUPS = [
    Case(
        "is negative",
        given(s=T.s.mask(ROW == 0, -1)) | {"sample_weight": "s"},
        {"set it to 0": given(s=T.s.mask(ROW == 0, 0))},
    ),
    Case(
        "must count rows",
        {"freq_weight": "s"},
        {"sample_weight=": {"freq_weight": None, "sample_weight": "s"}},
    ),
    Case(
        "Labels of by=",
        given(g=np.resize([*"aAb"], 120)) | {"by": "g"},
        {
            r"as with (.*)\.$": lambda code: given(
                g=eval(f"pd.Series(np.resize([*'aAb'], 120)){code}")
            )
        },
    ),
    Case(
        "Each stratum needs",
        given(g=LONE) | {"by": "g"},
        {"Merge": given(g=LONE.clip(0, 1)), "drop": {"frame": T[1:]}},
    ),
    Case(
        "a single cluster",
        PAIRS | {"by": "p"},
        {
            "(cluster='.*?')": literal,
            "merge strata": {"by": "q"},
            "leave out by=": {"by": None},
        },
    ),
    Case("a single cluster", PAIRS | {"by": ["q", "r"]}, {"names the pair": {"cluster": "p"}}),
    Case(
        "two sampling units",
        given(g=LONE, f=1 * (LONE == 2)) | {"design_strata": "g"},
        {
            "Merge": given(g=LONE.clip(0, 1)),
            "fpc of 1": {"fpc": "f"},
            "(lonely_psu='adjust')": literal,
        },
    ),
    Case(
        "no variance to average",
        {"design_strata": ROW, "lonely_psu": "average"},
        {"(lonely_psu='adjust')": literal, "merge strata": {"design_strata": ROW // 4}},
    ),
    Case("fpc= is missing", given(f=-1) | {"fpc": "f"}, {"the fraction": given(f=0.1)}),
    Case(
        "target= must be",
        {"target": "g"},
        {
            "a DataFrame": {"target": T},
            "a mapping": {"target": MEANS},
            "boolean Series": {"target": T.x0 > 0},
        },
    ),
    Case("count equally", {"target": T.assign(weight=T.s)}, {"(target_weight='.*')": literal}),
    Case(
        "no mean for",
        {"target": {"x0": 0}},
        {r"basis column: (.*)\.$": lambda names: {"target": dict.fromkeys(eval(names), 0)}},
    ),
    Case(
        "A target of means",
        {"target": MEANS, "degree": 2},
        {
            r"I\(age\*\*2\)": {
                "formula": f"{TOY} + I(x0**2)",
                "degree": 1,
                "target": MEANS | {"I(x0**2)": 1},
            },
            "a DataFrame": {"target": T},
        },
    ),
    Case(
        "A target of means",
        {"target": MEANS, "by": "g"},
        {
            "each stratum's rows": {"frame": T[T.g == 0], "by": None},
            "a DataFrame": {"target": T},
            "Write terms": None,
        },
    ),
    Case(
        "no row of the sample", shares(0.3, 0.3, 0.2, 0.2), {"Merge it": shares(0.3, 0.3, 0.4)}
    ),
    Case(
        "add up to",
        shares(0.5, 0.3, 0.1),
        {"add up to 1": shares(0.5, 0.3, 0.2), "counts": shares(50, 30, 10)},
    ),
    Case(
        "target has no rows",
        {"by": "g", "target": T[T.g == 0]},
        {"Drop that stratum": {"frame": T[T.g == 0]}},
    ),
]


@each_case([*FILES, *COLUMNS, *TREATMENTS, *FORMULAS, *GROUPS])
def test_the_remedies_work(case):
    follow(case)


@each_case([rewritten(code) for code in ("I((x0 + 1)^2)", "I(x0^2 + x2)", "log(s)^2")])
def test_a_mended_power_keeps_its_meaning(case):
    meant = case.arguments["formula"].partition("x1 + ")[2].replace("^", "**")

    def compare(code):
        ours, theirs = (run(**term(c)).effect for c in (code, f"I({meant})"))
        assert ours == theirs
        return term(code)

    follow(Case(case.phrase, case.arguments, dict.fromkeys(case.remedies, compare)))
