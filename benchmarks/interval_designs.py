"""Designs in which an interval can mislead, and what the default must reach in each.

X and the noise are standard normal unless a docstring says otherwise. The tests run these
too, with fewer runs.
"""

import warnings
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit

import mbpandas
from mbpandas.datasets import load_lalonde, simulate

NODES, MASSES = np.polynomial.hermite_e.hermegauss(60)


def normal_mean(function, mean=0.0, variance=1.0):
    return np.average(function(mean + np.sqrt(variance) * NODES), weights=MASSES)


def frame_of(x, treat, y, truth, **more):
    names = [f"x{j}" for j in range(x.shape[1])]
    frame = pd.DataFrame(x, columns=names).assign(treat=1 * treat, y=1.0 * y, **more)
    frame.attrs = {"truth": truth, "formula": "treat ~ " + " + ".join(names)}
    return frame


def shifted(rng, treated, controls, columns, shift):
    treat = np.repeat([1, 0], [treated, controls])
    return rng.normal(size=(len(treat), columns)) + shift * treat[:, None], treat


def scenario(name, rng, truth="ate"):
    frame = simulate(name, seed=rng)
    frame.attrs["truth"] = frame.attrs[truth]
    return frame


def varied_effects(rng, treated_only=False, binary=False):
    """The effect varies much with x0, in 60 clusters. The truth is its mean in these rows."""
    cluster = np.arange(600) // 10
    x = rng.normal(size=(600, 3)) + 0.5 * rng.normal(size=(60, 3))[cluster]
    treat, base = rng.random(600) < expit(0.4 * (x[:, 0] + x[:, 1])), x.sum(axis=1) / 2
    means = np.array([base, base + 1 + 2 * x[:, 0]])
    means = expit(means) if binary else means
    own = np.where(treat, means[1], means[0])
    y = rng.random(600) < own if binary else own + rng.normal(size=600)
    truth = np.mean((means[1] - means[0])[treat | (not treated_only)])
    return frame_of(x, treat, y, truth, cluster=cluster, half=cluster % 2)


def rare_outcome(rng, treated=100, controls=2000, risk=0.02):
    """P(y) = 0.02 expit(x0), with no effect."""
    x, treat = shifted(rng, treated, controls, 3, 0.3)
    return frame_of(x, treat, rng.random(len(x)) < risk * expit(x[:, 0]), 0)


def one_row_level(rng, holders=1):
    """A dummy that 20 of the 100 treated hold, and one of 1,000 controls."""
    x, treat = shifted(rng, 100, 1000, 2, 0.3)
    x = np.column_stack([x, np.isin(np.arange(1100), [*range(20), *range(100, 100 + holders)])])
    return frame_of(x, treat, x.sum(axis=1) / 2 + treat + rng.normal(size=1100), 1)


def clustered_noise(rng, cluster):
    """Noise of variance 1, with an intraclass correlation of 0.3."""
    shared = rng.normal(size=cluster.max() + 1)[cluster]
    return np.sqrt(0.3) * shared + np.sqrt(0.7) * rng.normal(size=len(cluster))


def cluster_level(rng, count=40, columns=5, uneven=False):
    """Covariates and treatment belong to clusters, of 25 or of 15 lognormal rows."""
    sizes = np.ceil(15 * rng.lognormal(size=count)).astype(int) if uneven else 25
    cluster, x = np.repeat(np.arange(count), sizes), rng.normal(size=(count, columns))
    x, treat = x[cluster], (rng.random(count) < expit(0.3 * (x[:, 0] + x[:, 1])))[cluster]
    y = x.sum(axis=1) / 2 + treat + clustered_noise(rng, cluster)
    return frame_of(x, treat, y, 1, cluster=cluster)


def few_clusters(rng, count=8, treated=None):
    """Clusters of 15 to 60 rows. If rows are treated, the effect varies by cluster."""
    cluster = np.repeat(np.arange(count), rng.integers(15, 61, count))
    x = rng.normal(size=(len(cluster), 3)) + 0.3 * rng.normal(size=(count, 3))[cluster]
    treat = cluster < treated if treated else rng.random(len(x)) < expit(0.5 * x[:, 0])
    effect = 1 + 0.5 * rng.normal(size=count)[cluster] * (not treated)
    y = x.sum(axis=1) / 2 + treat * effect + clustered_noise(rng, cluster)
    return frame_of(x, treat, y, 1, cluster=cluster)


def few_treated(rng, treated, controls=500):
    x, treat = shifted(rng, treated, controls, 3, 0.3)
    return frame_of(x, treat, x.sum(axis=1) / 2 + treat + rng.normal(size=len(x)), 1)


def clustered_target(rng, count=40):
    """The effect is 1 + x0, in a target whose covariates have an ICC of 0.5."""
    x = rng.normal(size=(4000, 2))
    treat = rng.random(4000) < expit(0.3 * x[:, 0])
    y = x.sum(axis=1) / 2 + treat * (1 + x[:, 0]) + rng.normal(size=4000)
    frame, cluster = (
        frame_of(x, treat, y, 1, cluster=np.arange(4000) // 10),
        np.arange(50 * count) // 50,
    )
    rows = (rng.normal(size=(count, 2))[cluster] + rng.normal(size=(50 * count, 2))) / np.sqrt(
        2
    )
    return frame, {"target": pd.DataFrame(rows, columns=["x0", "x1"]).assign(cluster=cluster)}


def wide_trial(rng, columns):
    x, treat = shifted(rng, 100, 100, columns, 0)
    return frame_of(x, treat, (x[:, :3].sum(axis=1) + treat) / 2 + rng.normal(size=200), 0.5)


def curved(rng, rows=300):
    x = rng.normal(size=(rows, 2))
    treat = rng.random(rows) < expit(-1 + 0.5 * x[:, 0] + 0.4 * x[:, 0] ** 2)
    return frame_of(
        x, treat, x.sum(axis=1) + x[:, 0] ** 2 / 2 + treat + rng.normal(size=rows), 1
    )


def boosted(rng):
    """The formula lacks the square, and the base weights come from a score that has it."""
    frame = curved(rng)
    with warnings.catch_warnings(action="ignore"):
        prior = frame.mbal.fit("treat ~ x0 + x1 + I(x0**2)", method="ipw").weights
    frame["prior"] = prior
    return frame


def omitted_square(rng, rows=1000):
    x = rng.normal(size=(rows, 2))
    treat = rng.random(rows) < expit(x[:, 0])
    return frame_of(x, treat, x.sum(axis=1) + x[:, 0] ** 2 + treat + rng.normal(size=rows), 1)


def low_risk(rng, treated=100, controls=200):
    """The treated lie where the risk is low, outside the controls' hull."""
    x, treat = shifted(rng, treated, controls, 5, -1)
    return frame_of(x, treat, rng.random(len(x)) < expit(-1.5 + 0.6 * x.sum(axis=1)), 0)


def binary_c(rng):
    """Scenario C, with P(y) = expit(ΣX / 5 - 1.5 + t)."""
    frame = simulate("C", seed=rng)
    total = frame.filter(regex="^x").sum(axis=1)
    frame["y"] = rng.random(len(frame)) < expit(total / 5 - 1.5 + frame["treat"])
    effects = [
        normal_mean(lambda s: expit(s / 5 - 0.5) - expit(s / 5 - 1.5), m, 10) for m in (0, 10)
    ]
    frame.attrs["truth"] = np.mean(effects)
    return frame


def uneven_noise_c(rng):
    """Scenario C, with noise whose SD is exp(x1 / 2)."""
    frame = scenario("C", rng)
    mean = (1 + frame["treat"]) * frame.filter(regex="^x").sum(axis=1)
    frame["y"] = mean + np.exp(frame["x1"] / 2) * rng.normal(size=len(frame))
    return frame


def skewed(rng, treated=100):
    x, treat = shifted(rng, treated, 2000, 3, 0.3)
    return frame_of(x, treat, (3 + np.tanh(x[:, 0])) * np.exp(1.5 * rng.normal(size=len(x))), 0)


def followed(rng, overlap, rows=None, both=False):
    """A 0/1 outcome and a censored time, which depend on ΣX, a fair coin g and the treatment.

    X and the treatment are scenario C's, or 500 rows of good overlap. ``both`` gives each
    row under both arms.
    """
    if overlap == "C":
        drawn = simulate("C", rows, seed=rng)
        x, treat = drawn.filter(regex="^x").to_numpy(), drawn["treat"].to_numpy()
        index = x.sum(axis=1) / 5 - 1
    else:
        x = rng.normal(size=(rows or 500, 4))
        treat, index = rng.random(len(x)) < expit(x[:, 0] / 2 + x[:, 1] / 2), x.sum(axis=1) / 3
    if both:
        x, index, treat = np.vstack([x, x]), np.tile(index, 2), np.repeat([0, 1], len(x))
    g, end = rng.integers(2, size=len(x)), rng.uniform(0.5, 4, len(x))
    time = rng.exponential(np.exp(treat / 2 - index / 2))
    y = rng.logistic(size=len(x)) < index - 0.5 + treat * (0.5 + g)
    return frame_of(
        x, treat, y, None, g=g, total=index, time=np.minimum(time, end), event=time < end
    )


def _logistic(res, frame):
    return res.regress("y ~ treat * g + total", frame, family="binomial")


ANALYSES = {
    "Logistic effect": lambda res, frame: _logistic(res, frame).effects(),
    "Subgroup effect": lambda res, frame: _logistic(res, frame).effects(by="g")[1],
    "Log hazard ratio": lambda res, frame: res.survival(frame["time"], frame["event"]).cox(),
    "Restricted mean": lambda res, frame: res.survival(frame["time"], frame["event"]).rmst(1),
}


@cache
def further_truth(analysis, overlap):
    """Return the estimate from 200,000 rows under both arms, which needs no weights."""
    frame = followed(np.random.default_rng(0), overlap, 200_000, both=True)
    if analysis.endswith("effect"):
        rows = frame[frame["g"] == 1] if analysis.startswith("Subgroup") else frame
        return np.diff(rows.groupby("treat")["y"].mean())[0]
    return ANALYSES[analysis](
        frame.mbal.fit("treat ~ x0", method="unadjusted"), frame
    ).params.iloc[0]


def further(rng, analysis, overlap):
    frame = followed(rng, overlap)
    frame.attrs |= {"truth": further_truth(analysis, overlap), "analysis": analysis}
    return frame


def lone_dummy_error():
    """Return the SE of LaLonde's ATE by "ipw", with a dummy that one row holds."""
    frame = load_lalonde().assign(lone=lambda d: 1 * (d.index == 0))
    with warnings.catch_warnings(action="ignore"):
        return frame.mbal.fit("treat ~ .", outcome="re78", method="ipw").bse["ATE"]


@dataclass(frozen=True)
class Design:
    """A generator, the arguments of its fit, and bounds on what `measure` returns."""

    generate: object
    options: dict = field(default_factory=dict)
    least: dict = field(default_factory=dict)
    most: dict = field(default_factory=dict)
    runs: int = 2000


ATT, CLUSTERED, AUGMENTED = {"estimand": "ATT"}, {"cluster": "cluster"}, {"augment": True}
CONDITIONAL = {"cov_type": "conditional"}
FULL, NEAR = {"coverage": 0.935}, {"coverage": 0.93}
# A sound design's interval is not much wider than it must be, and it seldom has a caution.
TIGHT_AND_QUIET = {"median width": 1.25, "told": 0.1}
# What is asked of a design that breaks an assumption of the interval.
STRAINED = {"coverage": 0.9}
DESIGNS = {
    **{
        f"Scenario {name}": Design(
            partial(scenario, name), {}, FULL, {"width": 1.1 if name in "AB" else 1.5}
        )
        for name in "ABCDE"
    },
    **{
        f"Scenario {name}, conditional": Design(
            partial(scenario, name, truth="sample_ate"),
            CONDITIONAL,
            NEAR,
            {"width": 2 if name == "A" else 1.5},
            1000,
        )
        for name in "ABCDE"
    },
    **{
        f"Varied effects, conditional{title}": Design(
            partial(varied_effects, **draw), CONDITIONAL | options, NEAR, {"width": 1.25}, 1000
        )
        for title, draw, options in (
            (", ATT in clusters", {"treated_only": True}, ATT | CLUSTERED),
            (", in strata", {}, {"by": "half"}),
            (", 0/1 outcome", {"binary": True}, {}),
            (', `"ipw"`', {}, {"method": "ipw"}),
        )
    },
    "C, with uneven noise": Design(uneven_noise_c, {}, NEAR),
    "C, augmented": Design(partial(scenario, "C"), AUGMENTED, NEAR),
    "D, augmented": Design(partial(scenario, "D"), AUGMENTED, NEAR),
    "A risk of 1%, 100 treated": Design(
        rare_outcome, ATT, FULL, {"rejected": 0.065, "outside": 0}
    ),
    "One control holds a level": Design(one_row_level, ATT, FULL | {"told": 1}),
    "40 clusters, treated whole": Design(
        cluster_level, CLUSTERED, FULL, {"median width": 1.35}
    ),
    "100 uneven clusters, treated whole": Design(
        partial(cluster_level, count=100, columns=10, uneven=True),
        CLUSTERED,
        FULL,
        {"median width": 1.35},
    ),
    "8 clusters, rows treated": Design(few_clusters, CLUSTERED, NEAR),
    "12 clusters, 5 treated": Design(
        partial(few_clusters, count=12, treated=5), CLUSTERED, NEAR
    ),
    **{
        f"{n} treated rows": Design(partial(few_treated, treated=n), ATT, NEAR)
        for n in (5, 10, 20)
    },
    "A target of 40 clusters": Design(clustered_target, CLUSTERED, NEAR),
    **{
        f"A trial of 200 with {k} columns": Design(
            partial(wide_trial, columns=k), {}, FULL, {"width": 1.35}
        )
        for k in (20, 40, 60)
    },
    '`"kernel"`, curved outcome': Design(
        curved, {"method": "kernel"}, NEAR, {"width": 1.35}, 500
    ),
    '`"hd"` in F': Design(
        partial(scenario, "F"), {"method": "hd"}, NEAR, {"width": 1.35}, 1000
    ),
    **{
        f"{name}, `{control}={value}`": Design(
            partial(scenario, name), {control: value}, NEAR, {"width": 1.5}, 1000
        )
        for name in "CE"
        for control, value in (
            ("max_weight", 0.1),
            ("max_weight", 0.03),
            ("min_ess", 15),
            ("min_ess", 50),
        )
    },
    "Curved outcome, `base_weight=`": Design(boosted, {"base_weight": "prior"}, NEAR, {}, 1000),
    **{
        f'`"{method}"`, curved outcome': Design(curved, {"method": method}, NEAR, {}, 300)
        for method in ("energy", "rkhs")
    },
    **{
        f'`"{method}"`{title} in F': Design(
            partial(scenario, "F"),
            {"method": method} | options,
            {},
            {"silent misses": 0.08},
            300,
        )
        for method, title, options in (
            ("rcal", "", {}),
            ("rcal", ", augmented,", AUGMENTED),
            ("arb", "", {}),
            ("hdcbps", "", {}),
        )
    },
    "An omitted square, augmented": Design(omitted_square, ATT | AUGMENTED, {}, {"width": 1.2}),
    "Low risk outside the hull, augmented": Design(
        low_risk, ATT | AUGMENTED, {"coverage": 0.92}, {"outside": 0}
    ),
    "C, 0/1 outcome": Design(binary_c, {}, NEAR),
    "C, 0/1 outcome, augmented": Design(binary_c, AUGMENTED, NEAR),
    **{
        f"{analysis}, {title}": Design(
            partial(further, analysis=analysis, overlap=overlap), {}, NEAR
        )
        for overlap, title in (("good", "good overlap"), ("C", "C"))
        for analysis in ANALYSES
    },
    "Lognormal outcome, 100 treated": Design(skewed, ATT, {"told": 0.5}),
    **{
        f"Scenario {name}": Design(
            partial(scenario, name), {}, {}, {"silent misses": 0.08}, 1000
        )
        for name in ("F", "G", "M1", "M2")
    },
}


def _run(design, seed):
    drawn = design.generate(np.random.default_rng(seed))
    frame, more = drawn if isinstance(drawn, tuple) else (drawn, {})
    with warnings.catch_warnings(record=True, action="always"):
        try:
            if "fit" in frame.attrs:  # A panel or a dose.
                res = frame.attrs["fit"](frame)
            else:
                res = frame.mbal.fit(
                    frame.attrs["formula"], outcome="y", **design.options | more
                )
            if "analysis" in frame.attrs:
                frame.attrs["analyse"] = ANALYSES[frame.attrs["analysis"]]
            fit, res = res, frame.attrs.get("analyse", lambda res, frame: res)(res, frame)
        except mbpandas.BalancingError:
            return [np.nan] * 8
        limits, truth = res.conf_int().to_numpy(), frame.attrs["truth"]
        names = list(res.params.index)
        judged = names.index(frame.attrs.get("parameter") or names[0])
        lower, upper = limits[judged]
        # Cautions take time to find, so they are read only where they count.
        read = (
            "told" in design.least | design.most
            or "later cautions" in design.most
            or not lower <= truth <= upper
        )
        told = read and bool(res.cautions)
        later = read and bool(set(res.cautions) - set(fit.cautions))
    outside = ((limits[1:] < 0) | (limits[1:] > 1)).any()
    return [
        res.params.iloc[judged] - truth,
        upper - lower,
        lower <= truth <= upper,
        told,
        res.pvalues.iloc[judged] < 0.05,
        outside,
        later,
        getattr(res, "unevenness", np.nan),
    ]


def measure(design, runs=None, seed=0, n_jobs=1):
    """Return the figures of a design. Width is length over 2 × 1.96 × the RMSE."""
    from joblib import Parallel, delayed

    seeds = np.random.SeedSequence(seed).spawn(runs or design.runs)
    rows = np.array(Parallel(n_jobs)(delayed(_run)(design, one) for one in seeds), float)
    solved = rows[~np.isnan(rows[:, 0])]
    errors, lengths, covered, told, rejected, outside, later, unevenness = solved.T
    rmse = np.sqrt(np.mean(errors**2))
    return {
        "runs": len(errors),
        "rmse": rmse,
        "coverage": covered.mean(),
        "width": lengths.mean() / (3.92 * rmse),
        "median width": np.median(lengths) / (3.92 * rmse),
        "told": told.mean() if "told" in design.least | design.most else np.nan,
        "silent misses": np.mean((1 - covered) * (1 - told)),
        "untold share of misses": np.sum((1 - covered) * (1 - told)) / max(sum(1 - covered), 1),
        "rejected": rejected.mean(),
        "outside": outside.mean(),
        "unevenness": unevenness.max(),  # A band's widest limit over its median one.
        "later cautions": later.mean() if "later cautions" in design.most else np.nan,
    }


def shortfalls(design, figures):
    """Name the figures that pass their bounds."""
    low = [name for name, bound in design.least.items() if not figures[name] >= bound]
    return low + [name for name, bound in design.most.items() if not figures[name] <= bound]
