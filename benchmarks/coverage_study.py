"""Measure how often each kind of interval covers the truth, for docs/inference.md."""

import argparse
import zlib
from functools import partial

import numpy as np
from record import hardware, markdown, publish
from scipy.special import expit

import mbpandas
from mbpandas.datasets import simulate

ANALYTIC = {
    "HC0": {"cov_type": "HC0"},
    "HC2": {"cov_type": "HC2"},
    "HC3 (default)": {},
    "`augment=True`": {"augment": True},
}
INTERVALS = ("normal", "percentile", "basic", "bca")
REPLICATES = 400


def heteroskedastic(rng):
    """Scenario C, with noise whose SD is exp(x1 / 2)."""
    frame = simulate("C", seed=rng)
    mean = (1 + frame["treat"]) * frame.filter(regex="^x").sum(axis=1)
    frame["y"] = mean + np.exp(frame["x1"] / 2) * rng.normal(size=len(frame))
    return frame


def binary(rng):
    """Scenario C, with P(Y = 1) = logistic(ΣX / 5 - 1.5 + T)."""

    def risk(total, treat):
        return expit(total / 5 - 1.5 + treat)

    frame = simulate("C", seed=rng)
    frame["y"] = rng.random(len(frame)) < risk(
        frame.filter(regex="^x").sum(axis=1), frame["treat"]
    )
    # ΣX is an even mixture of N(0, 10) and N(10, 10).
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    totals = np.sqrt(10) * nodes + np.array([[0], [10]])
    frame.attrs["ate"] = np.average(
        (risk(totals, 1) - risk(totals, 0)).mean(axis=0), weights=weights
    )
    return frame


DESIGNS = {name: name for name in "ABCDE"} | {
    "C, uneven noise": heteroskedastic,
    "C, binary": binary,
}


def bootstrap_intervals(kind, results):
    seed = zlib.crc32(results.model.exog.tobytes())
    boot = results.bootstrap(REPLICATES, kind=kind, seed=seed, n_jobs=1, progress=False)
    limits = {method: tuple(boot.conf_int(method=method).iloc[0]) for method in INTERVALS}
    return limits | {"boot_se": boot.bse.iloc[0], "boot_failed": boot.n_failed}


def measure(generate, runs, bootstrap_runs):
    """Return each interval's coverage and mean SE over true SD, and the estimates' RMSE."""
    run = partial(mbpandas.monte_carlo, generate, seed=0, n_jobs=-1)
    summary = run(runs, methods=ANALYTIC).summary()
    assert not summary["failed"].any()
    cells = {name: (row.coverage, row.se_over_sd) for name, row in summary.iterrows()}
    failed = 0
    for label, kind, estimator in (
        ("Pairs", "pairs", "HC3 (default)"),
        ("Fractional", "fractional", "HC3 (default)"),
        ("Augmented pairs", "pairs", "`augment=True`"),
    ):
        record = partial(bootstrap_intervals, kind)
        found = run(bootstrap_runs, record=record, **ANALYTIC[estimator]).runs
        failed += found["boot_failed"].sum()
        ratio = found["boot_se"].mean() / summary.loc[estimator, "sd"]
        for method in INTERVALS:
            lower, upper = np.array(found[method].tolist()).T
            covered = ((lower <= found["truth"]) & (found["truth"] <= upper)).mean()
            cells[f"{label}, {method}"] = (covered, ratio)
    figures = {name: f"{covered:.3f} ({ratio:.2f})" for name, (covered, ratio) in cells.items()}
    return figures | {
        "RMSE, plain": f"{summary.loc['HC3 (default)', 'rmse']:.3f}",
        "RMSE, augmented": f"{summary.loc['`augment=True`', 'rmse']:.3f}",
        "Failed replicates": f"{failed:,}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--bootstrap-runs", type=int, default=300)
    parser.add_argument("--write", action="store_true", help="update the docs page")
    arguments = parser.parse_args()
    columns = [measure(g, arguments.runs, arguments.bootstrap_runs) for g in DESIGNS.values()]
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    text = (
        f"{markdown(['Interval', *DESIGNS], rows)}\n\n{arguments.runs:,} runs a design; the "
        f"bootstraps use {arguments.bootstrap_runs:,} runs of {REPLICATES} replicates. "
        f"{hardware()}"
    )
    print(text)
    if arguments.write:
        publish("inference.md", "coverage", text)


if __name__ == "__main__":
    main()
