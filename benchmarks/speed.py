"""Time mbpandas against the PyPI peers, and print the table in docs/performance.md.

Ours is the whole ``df.mbal.fit(formula, outcome=...)`` with ``bse`` read. A peer's is
the weights alone, on a ready array, and the faster peer counts. All take turns in one
process, and the figures are ratios of medians.
"""

import argparse
import random
import statistics
import subprocess
import sys
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import mbpandas
from benchmarks import panel_designs
from benchmarks.peers import PEERS, difference
from benchmarks.record import hardware, markdown, publish
from mbpandas.datasets import load_lalonde, simulate

LALONDE = "treat ~ age + educ + race + married + nodegree + re74 + re75"
# A loop of like fits is timed on some of its replicates, and scaled up.
PEER_LOOP = {1000: 1000, 200: 20}
PAUSE, SHORT = 0.25, 1.5  # seconds


def generate(rows, columns, seed=0):
    """Return standard normal X with P(T = 1) = logistic(ΣX / √K), and its formula."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((columns, rows)).T
    index = x.sum(axis=1) / np.sqrt(columns)
    names = [f"x{j}" for j in range(columns)]
    frame = pd.DataFrame(x, columns=names, copy=False)
    treat = (rng.logistic(size=rows) < index).astype(int)
    frame = frame.assign(treat=treat, y=index + treat + rng.standard_normal(rows))
    return frame, "treat ~ " + " + ".join(names)


def arrays(frame):
    covariates = frame.drop(columns=["treat", "y"]).to_numpy(dtype=float)
    return covariates, frame["treat"].to_numpy(), frame["y"].to_numpy()


def fit(frame, formula, outcome="y", **options):
    results = frame.mbal.fit(formula, outcome=outcome, **options)
    assert results.bse.iloc[0] > 0
    return results


def medians(rounds, *calls):
    """Run the calls in turn, after one round to warm up, and return their median times."""
    times = [[] for _ in calls]
    turns, rng = list(zip(calls, times, strict=True)), random.Random(0)
    for _ in range(rounds + 1):
        rng.shuffle(turns)  # What ran just before matters, so nobody keeps one place.
        for call, record in turns:
            # A short call would suffer from the last contestant's BLAS threads, which spin
            # on for a while. So each waits for them, and then warms up with a call of its own.
            if record and record[-1] < SHORT:
                time.sleep(PAUSE)
                call()
            start = time.perf_counter()
            call()
            record.append(time.perf_counter() - start)
    return [statistics.median(record[1:]) for record in times]


def peak_bytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def seconds(value):
    return f"{value:.2f} s" if value >= 0.9995 else f"{1000 * value:.3g} ms"


def faster_than_peers(work, ours, peers, least):
    """Return a row of the table, and whether it is within its bound."""
    name, best = min(zip(PEERS, peers, strict=True), key=lambda pair: pair[1])
    ratio = best / ours
    return [
        work,
        seconds(ours),
        f"{seconds(best)} ({name})",
        f"{ratio:.1f}× faster",
        ratio >= least,
    ]


def at_most(work, ours, other, ratio, most):
    return [work, ours, other, f"{ratio:.2f}×", ratio <= most]


def timed_against(work, ours, other, name, most):
    return at_most(work, seconds(ours), f"{seconds(other)} ({name})", ours / other, most)


def check_agreement(effect, x, treat, y, estimand):
    for name, weigh in PEERS.items():
        theirs = difference(weigh(x, treat, estimand), treat, y)
        assert abs(theirs - effect) <= 1e-3 * abs(effect), (name, theirs, effect)


def large_fits():
    for rows, columns, goal in (1_000_000, 20, 10), (100_000, 50, 8), (20_000, 300, 6):
        frame, formula = generate(rows, columns)
        x, treat, y = arrays(frame)
        check_agreement(fit(frame, formula).effect, x, treat, y, "ATE")
        peers = [partial(weigh, x, treat, "ATE") for weigh in PEERS.values()]
        ours, *theirs = medians(
            5 if rows > 100_000 else 9, partial(fit, frame, formula), *peers
        )
        yield faster_than_peers(f"{rows:,} × {columns}", ours, theirs, goal)


def after_the_fit():
    from matplotlib import pyplot

    refit = partial(fit, *generate(1_000_000, 20))
    calls = {
        "`plot_balance()`": (lambda: pyplot.close(refit().plot_balance()), 2.5),
        "`summary()`": (lambda: str(refit().summary()), 3),
        "`balance_table()`": (lambda: refit().balance_table(), 4),
        "`path()`": (lambda: refit().path(), 4),
        '`method="ipw"`': (partial(refit, method="ipw"), 3),
        "`augment=True`": (partial(refit, augment=True), 3),
        "1.5% of the weights at a cap": (partial(refit, max_weight=5e-6), 3),
        "`search=True`": (partial(refit, search=True), 20),
        "`survival()` and its summary": (
            lambda: str(refit().survival(*follow_up).summary()),
            10,
        ),
    }
    rng = np.random.default_rng(1)
    follow_up = rng.exponential(size=1_000_000), rng.random(1_000_000) < 0.7
    plain, *times = medians(3, refit, *(call for call, _ in calls.values()))
    for (work, (_, most)), took in zip(calls.items(), times, strict=True):
        yield timed_against(f"1,000,000 × 20 with {work}", took, plain, "a fit", most)


def tied_columns():
    frame, formula = generate(600_000, 16)
    rng = np.random.default_rng(0)
    for j in range(16):
        frame[f"x{j}"] = np.round(rng.gamma(3, size=len(frame)) + 0.1 * frame["treat"], 2)
    refit = partial(fit, frame, formula)
    plain, table = medians(5, refit, lambda: refit().balance_table())
    work = "600,000 × 16 rounded to two decimals, with `balance_table()`"
    yield timed_against(work, table, plain, "a fit", 3)


def cohort(rows):
    """Add two causes, dropout that depends on x0, and late entry for half of the rows."""
    frame, formula = generate(rows, 20)
    rng = np.random.default_rng(1)
    rates = np.exp(np.outer([0.3, 0.5, 0.2], frame["x0"])) * [[0.5], [1], [0.5]]
    waits, entry = rng.exponential(1 / rates), rng.random(rows) * (rng.random(rows) < 0.5)
    more = {"entry": entry, "time": entry + waits.min(axis=0), "cause": waits.argmin(axis=0)}
    return frame.assign(**more), formula


def follow(frame, formula, **options):
    found = frame.mbal.fit(formula).survival(
        "time", "cause", cause=1, entry="entry", data=frame, **options
    )
    return str(found.summary())


def cohorts():
    small, large = cohort(1_000_000), cohort(10_000_000)
    plain, short, long = medians(
        3, partial(fit, *small), partial(follow, *small), partial(follow, *large)
    )
    work = "1,000,000 × 20 with two causes, late entry and the summary"
    yield timed_against(work, short, plain, "a fit", 6)
    yield timed_against("The same on 10,000,000 rows, time", long, short, "1,000,000", 13)
    peak, large_peak = (peak_bytes(partial(follow, *data)) for data in (small, large))
    sizes = f"{large_peak / 1e6:,.0f} MB", f"{peak / 1e6:,.0f} MB (1,000,000)"
    yield at_most("The same, memory", *sizes, large_peak / peak, 13)
    frame, formula = cohort(100_000)
    call = partial(follow, frame, formula, censoring=formula.partition("~")[2])
    peak, (took,) = peak_bytes(call), medians(1, call)
    figures = f"{seconds(took)}, {peak / 1e6:,.0f} MB"
    yield ["100,000 × 20, with all columns in `censoring=`", figures, "", "", peak <= 1e9]


def event_study(frame):
    return frame.mbal.did(panel_designs.FORMULA, **panel_designs.NAMES).event_study().bse


def panels():
    from diff_diff import CallawaySantAnna

    def peer():
        columns = {"first_treat": "first", "covariates": [f"x{j}" for j in range(6)]}
        with warnings.catch_warnings(action="ignore"):
            model = CallawaySantAnna(base_period="universal")
            return model.fit(small, **panel_designs.NAMES, **columns, aggregate="event_study")

    small, large = (
        panel_designs.panel(np.random.default_rng(0), units, units * 6 // 100)
        for units in (100_000, 1_000_000)
    )
    effects = peer().event_study_effects
    assert np.allclose(event_study(small)[0], effects[0]["se"], rtol=0.05)
    ours, theirs, long = medians(
        5, partial(event_study, small), peer, partial(event_study, large)
    )
    work = "An event study, 100,000 units × 10 periods × 6"
    ratio = f"{theirs / ours:.1f}× faster"
    yield [work, seconds(ours), f"{seconds(theirs)} (diff-diff)", ratio, theirs >= 3 * ours]
    yield timed_against("The same on 1,000,000 units, time", long, ours, "100,000", 13)
    peak, large_peak = (peak_bytes(partial(event_study, frame)) for frame in (small, large))
    sizes = f"{large_peak / 1e6:,.0f} MB", f"{peak / 1e6:,.0f} MB (100,000)"
    yield at_most("The same, memory", *sizes, large_peak / peak, 13)


def doses():
    frame, formula = generate(1_000_000, 20)
    noise = np.random.default_rng(1).normal(size=len(frame))
    frame["dose"] = 0.3 * frame.filter(like="x").sum(axis=1) / np.sqrt(20) + noise
    plain, dose = medians(
        5,
        partial(fit, frame, formula),
        lambda: frame.mbal.dose(formula.replace("treat", "dose"), outcome="y").bse,
    )
    yield timed_against("A dose, 1,000,000 × 20", dose, plain, "a fit", 3)


def with_factors(rows, levels):
    frame, formula = generate(rows, 5)
    rng = np.random.default_rng(1)
    county, trade = rng.integers(levels, size=rows), rng.integers(50, size=rows)
    y = frame["y"] + rng.normal(size=levels)[county]
    return frame.assign(county=county, trade=trade, y=y), f"{formula} + C(county)"


def factors():
    import pyfixest

    for rows, levels in (500_000, 500), (200_000, 2000), (1_000_000, 5000):
        frame, formula = with_factors(rows, levels)
        model = "y ~ treat + x0 + x1 + x2 + x3 + x4 | county"
        one, two, theirs = medians(
            5,
            partial(fit, frame, formula),
            partial(fit, frame, f"{formula} + C(trade)"),
            partial(pyfixest.feols, model, frame, vcov="hetero"),
        )
        work, peak = (
            f"{rows:,} × 5 and {levels:,} levels",
            peak_bytes(partial(fit, frame, formula)),
        )
        row = timed_against(work, one, theirs, "`pyfixest.feols`", 3)
        yield [work, f"{row[1]}, {peak / 1e6:,.0f} MB", *row[2:]]
        yield timed_against("The same, and 50 more", two, one, "one factor", 3)


def clustered_factors():
    frame, formula = with_factors(200_000, 2000)
    frame["firm"] = np.random.default_rng(2).integers(2000, size=len(frame))
    refit = partial(fit, frame, formula)
    plain, crossed, nested = medians(
        3, refit, partial(refit, cluster="firm"), partial(refit, cluster="county")
    )
    work = "200,000 × 5 and 2,000 levels, with 2,000 clusters across them"
    yield timed_against(work, crossed, plain, "no clusters", 3)
    yield timed_against("The same, clustered by the levels", nested, plain, "no clusters", 3)


def binary_products():
    """5,700 rows of 60 binary and 10 normal columns, with all their products."""
    frame, formula = generate(5700, 70)
    for j, cut in enumerate(np.linspace(0, 1.5, 60)):
        frame[f"x{j}"] = 1.0 * (frame[f"x{j}"] > cut)
    with warnings.catch_warnings(action="ignore"):
        start = time.perf_counter()
        fit(frame, formula, interactions=True)
    took = time.perf_counter() - start
    yield ["5,700 × 70, `interactions=True`", seconds(took), "", "", took <= 4]


def other_bootstraps():
    def boot(**options):
        fit(frame, formula, **options).bootstrap(500, seed=0, n_jobs=1, progress=False)

    frame, formula = generate(5000, 20)
    plain, augmented, ipw = medians(
        5, boot, partial(boot, augment=True), partial(boot, method="ipw")
    )
    yield timed_against("500 replicates, 5,000 × 20, augmented", augmented, plain, "plain", 3)
    yield timed_against('The same by `"ipw"`', ipw, plain, "plain", 5)


def peer_loop(weigh, x, treat, estimand, reps):
    rng = np.random.default_rng(0)
    for _ in range(reps):
        rows = rng.integers(len(treat), size=len(treat))
        weigh(x[rows], treat[rows], estimand)


def bootstraps():
    lalonde = load_lalonde()
    dummies = pd.get_dummies(lalonde.rename(columns={"re78": "y"}), drop_first=True)
    large, formula = generate(100_000, 20)
    for work, frame, ready, text, outcome, estimand, reps, goal in (
        ("1,000 replicates, LaLonde ATT", lalonde, dummies, LALONDE, "re78", "ATT", 1000, 10),
        ("200 replicates, 100,000 × 20", large, large, formula, "y", "ATE", 200, 15),
    ):
        x, treat, y = arrays(ready)
        refit = partial(fit, frame, text, outcome, estimand=estimand)
        check_agreement(refit().effect, x, treat, y, estimand)

        def ours(refit=refit, reps=reps):
            boot = refit().bootstrap(reps, seed=0, n_jobs=1, progress=False)
            assert boot.n_failed == 0 and boot.bse.iloc[0] > 0

        loops = [
            partial(peer_loop, w, x, treat, estimand, PEER_LOOP[reps]) for w in PEERS.values()
        ]
        own, *theirs = medians(3, ours, *loops)
        yield faster_than_peers(work, own, [t * reps / PEER_LOOP[reps] for t in theirs], goal)


def small_fit():
    frame = load_lalonde()
    ours, ols = medians(
        31,
        lambda: fit(frame, LALONDE, "re78", estimand="ATT"),
        lambda: smf.ols(LALONDE.replace("treat ~", "re78 ~ treat +"), frame).fit(),
    )
    yield at_most(
        "One LaLonde fit", seconds(ours), f"{seconds(ols)} (`smf.ols`)", ours / ols, 2
    )


def text_column():
    frame, _ = generate(1_000_000, 10)
    levels = np.array([f"state {j}" for j in range(50)])
    frame["state"] = levels[np.random.default_rng(1).integers(50, size=len(frame))]
    ready = pd.get_dummies(frame, dtype=float)
    assert np.isclose(fit(frame, "treat ~ .").effect, fit(ready, "treat ~ .").effect)
    text, dummies = medians(5, lambda: fit(frame, "treat ~ ."), lambda: fit(ready, "treat ~ ."))
    work = "1,000,000 rows, 10 numbers and 50 text levels"
    yield at_most(
        work, seconds(text), f"{seconds(dummies)} (ready dummies)", text / dummies, 1.5
    )


def scaling():
    small, large = (partial(fit, *generate(rows, 20)) for rows in (1_000_000, 10_000_000))
    peak, large_peak, basis = peak_bytes(small), peak_bytes(large), 8 * 20 * 1_000_000
    work = "Extra peak memory, 1,000,000 × 20"
    yield at_most(
        work, f"{peak / 1e6:,.0f} MB", f"{basis / 1e6:.0f} MB (the basis)", peak / basis, 2.5
    )
    short, long = medians(5, small, large)
    yield at_most(
        "10,000,000 × 20, time",
        seconds(long),
        f"{seconds(short)} (1,000,000)",
        long / short,
        12,
    )
    sizes = f"{large_peak / 1e6:,.0f} MB", f"{peak / 1e6:,.0f} MB (1,000,000)"
    yield at_most("10,000,000 × 20, memory", *sizes, large_peak / peak, 12)


def imports():
    def load(module):
        subprocess.run([sys.executable, "-c", f"import {module}"], check=True)

    ours, pandas = medians(11, partial(load, "mbpandas"), partial(load, "pandas"))
    yield at_most(
        "`import mbpandas`", seconds(ours), f"{seconds(pandas)} (pandas)", ours / pandas, 2
    )


def hard_cases():
    poor = simulate("C", n=200_000, seed=0)
    x, treat, y = arrays(poor)
    refit = partial(fit, poor, poor.attrs["formula"])
    check_agreement(refit().effect, x, treat, y, "ATE")
    ours, *theirs = medians(3, refit, *(partial(w, x, treat, "ATE") for w in PEERS.values()))
    yield faster_than_peers("Scenario C, 200,000 rows", ours, theirs, 1)

    apart = poor.assign(**{f"x{j}": poor[f"x{j}"] + 3 * poor["treat"] for j in range(1, 11)})
    refit = partial(fit, apart, poor.attrs["formula"])
    with warnings.catch_warnings(action="ignore", category=mbpandas.BalanceWarning):
        assert refit().converged and not refit().balanced
        work = "The same, with the target outside the hull"
        yield [work, seconds(*medians(3, refit)), "peers have no solution", "", True]


def wide_memory():
    frame, formula = generate(100_000, 20)
    wide = simulate("F", p=5000, seed=0)
    for work, call, most in (
        ("Kernel fit, 100,000 × 20", partial(fit, frame, formula, method="kernel"), 3e9),
        ("`energy` fit, 100,000 × 20", partial(fit, frame, formula, method="energy"), 1e9),
        (
            "`hd` fit, 200 × 5,000",
            partial(fit, wide, "treat ~ .", method="hd", augment=True),
            3e9,
        ),
    ):
        with warnings.catch_warnings(action="ignore", category=mbpandas.BalanceWarning):
            peak, (took,) = peak_bytes(call), medians(1, call)
        yield [work, f"{seconds(took)}, {peak / 1e6:,.0f} MB", "", "", peak <= most]


def lasso_methods():
    from sklearn.linear_model import LassoCV

    frame = simulate("F", p=500, seed=0)
    x, treat, y = arrays(frame)
    methods = "rcal", "arb", "hdcbps"
    with warnings.catch_warnings(action="ignore"):
        lassos, *times = medians(
            5,
            lambda: [LassoCV().fit(x[treat == arm], y[treat == arm]) for arm in (0, 1)],
            *(partial(fit, frame, "treat ~ .", method=method) for method in methods),
        )
    for method, took in zip(methods, times, strict=True):
        yield timed_against(
            f"`{method}` fit, 200 × 500", took, lassos, "`LassoCV` in each arm", 5
        )


GROUPS = [
    large_fits,
    after_the_fit,
    tied_columns,
    cohorts,
    panels,
    doses,
    factors,
    clustered_factors,
    binary_products,
    bootstraps,
    other_bootstraps,
    small_fit,
    text_column,
    scaling,
    imports,
    hard_cases,
    wide_memory,
    lasso_methods,
]


def main():
    names = {group.__name__: group for group in GROUPS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=list(names))
    parser.add_argument("--write", action="store_true", help="update the docs page")
    arguments = parser.parse_args()
    mbpandas.utils.parallel.PATIENCE, rows = np.inf, []
    for row in (row for name in arguments.only for row in names[name]()):
        print(*row, sep="\t", flush=True)
        rows.append(row)
    table = markdown(["Work", "mbpandas", "Compared with", "Ratio"], [row[:4] for row in rows])
    if arguments.write:
        machine = hardware("ebal", "empirical-calibration", "pyfixest", "diff-diff")
        publish("performance.md", "speed", f"{table}\n\n{machine}")
    if slow := [row[0] for row in rows if not row[4]]:
        print("Out of bounds:", "; ".join(slow))


if __name__ == "__main__":
    main()
