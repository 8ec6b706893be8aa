"""Measure the error of ``search=True`` beside main effects and DoubleML, for docs/accuracy.md.

The ACIC sets are run if ``--acic`` names a folder that holds 2016/ and 2017/. Each of those
has the covariates as x.csv.gz, and a SETTING_REPLICATION.csv.gz of z, y and effect for
each data set. 2016/entrants.csv has the competition's published estimates.
"""

import argparse
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from accuracy_designs import DESIGNS, acic, acic_files, numbers_of
from joblib import Parallel, delayed
from record import hardware, markdown, publish

import mbpandas

# The largest RMSE and the least coverage. A ratio is to the RMSE of augment=True.
BOUNDS = {
    "ACIC 2016": (0.015, 0.93),
    "ACIC 2017": (0.045, 0.93),
    "Kang and Schafer": (0.8, 0.9),
    "Sine": (0.07, 0.9),
    "Smooth": (0.05, 0.9),
    "F": (0.33, 0),
    "M1": (0.6, 0.9),
}
# The least coverage and the largest mean width of the ACIC intervals.
INTERVALS = {("ACIC 2016", "Conditional"): (0.9, 0.045), ("ACIC 2017", "Search"): (0.93, 0.18)}
SEED = 1  # The search was tuned on other seeds.
RATIOS = dict.fromkeys(["Noisy", *"ABCDE"], 1.05) | {"G": 1.15, "M2": 1.15}
RIGHT_FORMULA = ("Noisy", "B", "C", "D", "E")
ENTRANTS = {
    "bart_on_pscore": "BART on the propensity score",
    "bart": "BART",
    "sl_tmle": "Super learner with TMLE",
    "teffects_ipwra": "Stata's `teffects ipwra`",
}


def ours(frame, estimand, **options):
    res = frame.mbal.fit(frame.attrs["formula"], outcome="y", estimand=estimand, **options)
    return res.effect, *res.conf_int().iloc[0], res


def double_ml(frame, estimand):
    import doubleml
    from lightgbm import LGBMClassifier, LGBMRegressor

    x = pd.get_dummies(frame.drop(columns=["treat", "y"]), dtype=float).to_numpy(float)
    quiet = {"verbose": -1, "n_jobs": 1}
    np.random.seed(0)  # noqa: NPY002  (its folds come from there)
    model = doubleml.DoubleMLIRM(
        doubleml.DoubleMLData.from_arrays(x, frame["y"].to_numpy(), frame["treat"].to_numpy()),
        LGBMRegressor(n_estimators=200, num_leaves=15, learning_rate=0.07, **quiet),
        LGBMClassifier(n_estimators=100, num_leaves=10, learning_rate=0.05, **quiet),
        score="ATTE" if estimand == "ATT" else "ATE",
    ).fit()
    return model.coef[0], *model.confint().iloc[0], None


METHODS = {
    "Main effects": partial(ours, augment=True),
    "Search": partial(ours, search=True),
    "DoubleML": double_ml,
}
# The ACIC truth is the effect in the rows at hand.
ON_ACIC = {"Conditional": partial(ours, search=True, cov_type="conditional")}


def run(name, source, methods):
    """Return each method's error, coverage and CPU time, and whether the check cautions."""
    frame = (
        acic(source)
        if isinstance(source, Path)
        else DESIGNS[name](np.random.default_rng(source))
    )
    estimand = "ATT" if "att" in frame.attrs else "ATE"
    truth, row = frame.attrs[estimand.lower()], {}
    unit = frame["y"].std() if name.startswith(("ACIC", "Smooth")) else 1
    mbpandas.utils.parallel.PATIENCE = np.inf
    with warnings.catch_warnings(action="ignore"):
        for method in [*methods, *(ON_ACIC if name.startswith("ACIC") else ())]:
            start = time.process_time()
            estimate, lower, upper, _ = (METHODS | ON_ACIC)[method](frame, estimand)
            row[method, "time"] = time.process_time() - start
            row[method, "error"] = (estimate - truth) / unit
            row[method, "width"] = (upper - lower) / unit
            row[method, "covers"] = lower <= truth <= upper
        if name in ("ACIC 2016", *RIGHT_FORMULA):
            _, lower, upper, res = ours(frame, estimand)
            row["check", "missed"] = not lower <= truth <= upper
            row["check", "speaks"] = "search=True" in str(res.summary())
    return row


def rmse(errors):
    return np.sqrt(np.nanmean(np.square(errors)))


def entrants(folder):
    """Return the published entrants' RMSE and coverage on the same data sets, best first."""
    frames = {numbers_of(path): acic(path) for path in acic_files(folder, 2016)}
    truths = {key: (frame.attrs["att"], frame["y"].std()) for key, frame in frames.items()}
    table = pd.read_csv(Path(folder, "2016", "entrants.csv"))
    table = table[pd.MultiIndex.from_frame(table[["setting", "replication"]]).isin(truths)]
    truth, unit = np.array(
        [truths[key] for key in zip(table["setting"], table["replication"], strict=True)]
    ).T
    table = table.assign(
        error=(table["estimate"] - truth) / unit,
        width=(table["upper"] - table["lower"]) / unit,
        covers=(table["lower"] <= truth) & (truth <= table["upper"]),
    )
    return (
        table.groupby("method")
        .agg(rmse=("error", rmse), covers=("covers", "mean"), width=("width", "mean"))
        .sort_values("rmse")
    )


def failures(name, found):
    error, covers = rmse(found["Search", "error"]), found["Search", "covers"].mean()
    most, least = BOUNDS.get(name) or (RATIOS[name] * rmse(found["Main effects", "error"]), 0)
    faults = {"RMSE": error > most, "coverage": covers < least}
    for (design, method), (covers, width) in INTERVALS.items():
        if design == name:
            faults[f"{method} interval"] = (
                found[method, "covers"].mean() < covers or found[method, "width"].mean() > width
            )
    if name in RIGHT_FORMULA:
        faults["false alarms"] = found["check", "speaks"].mean() > 0.05
    if name == "ACIC 2016":
        faults["alarms"] = found["check", "speaks"][found["check", "missed"]].mean() < 0.85
        faults["time"] = (
            "DoubleML" in found
            and found["Search", "time"].mean() > found["DoubleML", "time"].mean()
        )
    return [f"{name}: {fault}" for fault, failed in faults.items() if failed]


def widths(results):
    """Return the table of the ACIC intervals' mean widths and coverage."""
    titles = {"Search": "Search", "Conditional": "Search, conditional", "DoubleML": "DoubleML"}
    rows = [
        [
            name,
            *(
                f"{found[m, 'width'].mean():.3f} ({found[m, 'covers'].mean():.2f})"
                if m in found
                else ""
                for m in titles
            ),
        ]
        for name, found in results.items()
        if name.startswith("ACIC")
    ]
    return markdown(["Mean width (coverage)", *titles.values()], rows)


def remarks(results, folder):
    alarms = pd.concat(
        [results[name]["check", "speaks"] for name in RIGHT_FORMULA if name in results]
    )
    lines = [
        f"The formula check raised a false alarm in {alarms.mean():.1%} of {len(alarms):,} "
        "fits whose formula is right."
    ]
    if folder:
        found, table = results["ACIC 2016"], entrants(folder)
        missed = found["check", "speaks"][found["check", "missed"]]
        lines[0] += (
            f" It gave a caution in {missed.mean():.0%} of the {len(missed)} ACIC 2016 fits of "
            "main effects whose interval misses."
        )
        times = ", ".join(
            f"{found[m, 'time'].mean():.2f} s for {m}" for m in METHODS if m in found
        )
        ranks = {name: rank for rank, name in enumerate(table.index, 1)}
        rows = [
            [
                ENTRANTS.get(name, f"`{name}`"),
                ranks[name],
                f"{row.rmse:.4f}",
                f"{row.covers:.2f}",
                f"{row.width:.3f}",
            ]
            for name, row in table.iterrows()
            if name in ENTRANTS or ranks[name] == 1
        ]
        header = [
            "Published entrant, ACIC 2016",
            f"Rank of {len(table)}",
            "RMSE",
            "Coverage",
            "Width",
        ]
        lines = [
            widths(results),
            markdown(header, rows),
            f"CPU time for an ACIC 2016 set: {times}.",
            *lines,
        ]
    return lines


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--acic", help="the folder of the ACIC data")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--peer-runs", type=int, default=20, help="DoubleML's; 0 leaves it out")
    parser.add_argument("--write", action="store_true", help="update the docs page")
    arguments = parser.parse_args()
    sources = {
        f"ACIC {year}": acic_files(arguments.acic, year)
        for year in (2016, 2017)
        if arguments.acic
    }
    sources |= dict.fromkeys(DESIGNS, np.random.SeedSequence(SEED).spawn(arguments.runs))
    results, rows, failed = {}, [], []
    for name, each in sources.items():
        peer = (
            len(each)
            if name.startswith("ACIC") and arguments.peer_runs
            else arguments.peer_runs
        )
        calls = (
            delayed(run)(name, source, [*METHODS][: 2 + (j < peer)])
            for j, source in enumerate(each)
        )
        found = pd.DataFrame(Parallel(-1)(calls))
        found.columns = pd.MultiIndex.from_tuples(found.columns)
        results[name], failed = found, failed + failures(name, found)
        cells = [
            f"{rmse(found[m, 'error']):.3g} ({found[m, 'covers'].dropna().mean():.2f})"
            if m in found
            else ""
            for m in METHODS
        ]
        rows.append([name, len(each), *cells])
        print(*rows[-1], sep="\t", flush=True)
    peer = ["doubleml", "lightgbm"] * bool(arguments.peer_runs)
    runs = f"DoubleML has the first {arguments.peer_runs} runs of a simulated design. " * bool(
        peer
    )
    table = markdown(["Design", "Runs", *METHODS], rows)
    print(
        text := "\n\n".join([table, *remarks(results, arguments.acic), runs + hardware(*peer)])
    )
    if arguments.write:
        publish("accuracy.md", "accuracy", text)
    if failed:
        sys.exit("Out of bounds: " + "; ".join(failed))


if __name__ == "__main__":
    main()
