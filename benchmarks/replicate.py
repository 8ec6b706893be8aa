"""Regenerate the tables of Dai and Yan (arXiv:2204.13439), for docs/replication.md.

published.csv holds the paper's figures.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from record import hardware, markdown, publish

import mbpandas
from mbpandas.datasets import load_lalonde, simulate

PUBLISHED = pd.read_csv(Path(__file__).with_name("published.csv"))
NSW = (
    "treat ~ (age + educ + re74 + re75) * (married + black + nodegree + hispan) + I(educ / age)"
)
# The paper's ATE, SE, largest and mean TASMD, and GMIM.
PUBLISHED_NSW = {
    "unadjusted": (-606.09, 690.03, 1.31, 0.56, 3.38),
    "ipw": (635.29, 1368.81, 0.35, 0.21, 0.49),
    "ebal": (np.nan,) * 5,
    "cbps": (1329.66, 1525.42, 0.38, 0.20, 0.30),
    "mb": (1529.37, 2044.52, 0.01, 0.00, 0.00),
    "mb2": (1516.03, 2082.54, 0.02, 0.01, 0.01),
    "mdabw": (960.71, 1231.93, 0.12, 0.08, 0.05),
    "rkhs": (141.87, 1018.23, 0.26, 0.11, 0.21),
}
# Rows that the paper does not have.
OURS = {
    "low": ["energy", "mb, search=True"],
    "high": ["hd, augmented", "mb, search=True"],
    "misspecified": ["hd, augmented", "mb, search=True"],
    "delta": [],
}
# These get a fifth of the runs.
SLOW = ("rkhs", "energy", "rcal", "arb", "hdcbps", "mb, search=True")
COVARIATES = "treat ~ " + " + ".join(f"x{j}" for j in range(1, 11))


def arguments_of(label):
    """Read a label such as 'mb2, δ=0.01' as arguments of fit()."""
    name, _, detail = label.partition(", ")
    arguments = {"method": "mb", "metric": "full"} if name == "mb2" else {"method": name}
    if detail.startswith("δ="):
        return arguments | {"delta": float(detail[2:])}
    details = {"augmented": {"augment": True}, "search=True": {"search": True}}
    return arguments | details.get(detail, {})


def runs_of(label, runs):
    return max(runs // 5, 2) if label.startswith(SLOW) else runs


def study_of(label, runs):
    """Return the runs and the formula of the study that a label takes part in."""
    return runs_of(label, runs), COVARIATES if label.endswith("covariates") else None


def target_distances(results):
    """Measure as the paper's first and NSW tables do: both arms, over the whole sample's SD."""
    gaps = results.balance_table(sd="all")[["tasmd0_after", "tasmd1_after"]].to_numpy()
    return {
        "gap": gaps.sum(axis=1).mean(),
        "top": gaps.sum(axis=1).max(),
        "gmim": (gaps**2).sum(),
    }


def arm_distances(results):
    """Measure as its other tables do: the ASMD, and GMIM in the diagonal metric."""
    table = results.balance_table()
    gmim = (table[["tasmd0_after", "tasmd1_after"]].to_numpy() ** 2).sum()
    return {"gap": table["smd_after"].abs().mean(), "gmim": gmim}


def beside(ours, theirs, error=None, decimals=2):
    ours, theirs = ("–" if np.isnan(v) else f"{v:z.{decimals}f}" for v in (ours, theirs))
    return f"{ours}{'' if error is None or np.isnan(error) else f' ± {error:.3f}'} / {theirs}"


def measured(generate, labels, record, runs):
    """Return each label's accuracy and mean balance. A shorter study has the first runs."""
    parts = []
    for count, formula in dict.fromkeys(study_of(label, runs) for label in labels):
        own = [label for label in labels if study_of(label, runs) == (count, formula)]
        study = mbpandas.monte_carlo(
            generate,
            count,
            methods={label: arguments_of(label) for label in own},
            formula=formula,
            record=record,
            seed=0,
            n_jobs=-1,
            cov_type="HC0",  # The quickest. No interval is shown.
        )
        balance = study.runs.groupby("method")[["gap", "gmim"]].mean()
        parts.append(
            study.summary()[["bias", "bias_mcse", "sd", "rmse", "rmse_mcse", "failed"]].join(
                balance
            )
        )
    return pd.concat(parts).loc[labels]


def simulation_table(name, runs):
    rows = []
    for design, paper in PUBLISHED[PUBLISHED["table"] == name].groupby("design", sort=False):
        labels = [*paper["method"], *OURS[name]]
        paper = paper.set_index("method").reindex(labels)
        scenario, _, p = design.partition(", p=")
        generate = partial(simulate, scenario, None, int(p) if p else None)
        record = target_distances if name == "low" else arm_distances
        for label, ours in measured(generate, labels, record, runs).iterrows():
            theirs = paper.loc[label]
            rows.append(
                [
                    design,
                    label,
                    beside(ours.bias, theirs.bias, ours.bias_mcse),
                    beside(ours.sd, theirs.sd),
                    beside(ours.rmse, theirs.rmse, ours.rmse_mcse),
                    *(beside(ours[key], theirs[key]) for key in ("gap", "gmim")),
                    f"{ours.failed:,.0f} of {runs_of(label, runs):,}",
                ]
            )
    gap = "Mean TASMD" if name == "low" else "Mean ASMD"
    header = ["Design", "Method", "Bias", "SD", "RMSE", gap, "GMIM", "Failed"]
    return markdown(header, rows)


def nsw_table(runs):
    frame = load_lalonde()
    frame = frame.assign(black=frame["race"] == "black", hispan=frame["race"] == "hispan")
    rows = []
    for label, paper in PUBLISHED_NSW.items():
        try:
            results = frame.mbal.fit(NSW, outcome="re78", **arguments_of(label))
        except mbpandas.InfeasibleError:
            rows.append([label, "infeasible / –", *[""] * 6])
            continue
        boot, found = (
            results.bootstrap(runs_of(label, runs), seed=0, n_jobs=-1),
            target_distances(results),
        )
        ours = (results.effect, boot.bse.iloc[0], found["top"], found["gap"], found["gmim"])
        cells = [
            beside(a, b, decimals=d)
            for a, b, d in zip(ours, paper, (0, 0, 2, 2, 2), strict=True)
        ]
        rows.append([label, *cells, f"{results.arms.loc[1, 'ess']:.1f}", boot.n_failed])
    header = [
        "Method",
        "ATE",
        "Bootstrap SE",
        "Max TASMD",
        "Mean TASMD",
        "GMIM",
        "Treated ESS",
        "Failed",
    ]
    replicates = f"{runs:,} bootstrap replicates, and {runs_of('rkhs', runs):,} for `rkhs`."
    return f"{markdown(header, rows)}\n\n{replicates} {hardware()}"


def main():
    tables = [*PUBLISHED["table"].unique(), "nsw"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--only", nargs="+", choices=tables, default=tables)
    parser.add_argument("--write", action="store_true", help="update the docs page")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mbpandas.BalanceWarning)
    for name in arguments.only:
        text = (
            nsw_table(arguments.runs)
            if name == "nsw"
            else simulation_table(name, arguments.runs)
        )
        print(f"## {name}\n\n{text}\n", flush=True)
        if arguments.write:
            publish("replication.md", name, text)


if __name__ == "__main__":
    main()
