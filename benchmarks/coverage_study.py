"""Measure how often intervals cover the truth, for docs/coverage.md.

It fails if the default interval passes a bound of any design.
"""

import argparse
import re
import sys
import zlib

import numpy as np

import mbpandas
from benchmarks import (
    analysis_designs,
    attrition_designs,
    cohort_designs,
    dose_designs,
    few_cluster_designs,
    heavy_row_designs,
    model_designs,
    panel_designs,
    state_panel_designs,
    tail_designs,
)
from benchmarks.interval_designs import DESIGNS, lone_dummy_error, measure, shortfalls
from benchmarks.record import hardware, markdown, publish

EVERY_DESIGN = (
    DESIGNS
    | analysis_designs.DESIGNS
    | model_designs.DESIGNS
    | cohort_designs.DESIGNS
    | attrition_designs.DESIGNS
    | heavy_row_designs.DESIGNS
    | few_cluster_designs.DESIGNS
    | dose_designs.DESIGNS
    | panel_designs.DESIGNS
    | state_panel_designs.DESIGNS
    | tail_designs.DESIGNS
)
SEED = 2027
HEADER = [
    "Design",
    "Runs",
    "Coverage",
    "Width",
    "Median width",
    "Silent misses",
    "Cautioned",
    "False alarms",
]
OTHERS = {"HC0": {"cov_type": "HC0"}, "HC3": {"cov_type": "HC3"}}
BOOTSTRAPS = [("pairs", "normal"), ("pairs", "bca"), ("fractional", "normal")]


def bootstrap_limits(results):
    seed = zlib.crc32(results.model.exog.tobytes())
    boots = {
        kind: results.bootstrap(400, kind=kind, seed=seed, n_jobs=1, progress=False)
        for kind in dict(BOOTSTRAPS)
    }
    return {
        f"{kind}, {method}": tuple(boots[kind].conf_int(method=method).iloc[0])
        for kind, method in BOOTSTRAPS
    }


def other_intervals(scenario):
    """Return the coverage of the intervals that are not the default."""
    options = {"seed": 0, "n_jobs": -1, "progress": False}
    covered = mbpandas.monte_carlo(scenario, 1000, methods=OTHERS, **options).summary()[
        "coverage"
    ]
    runs = mbpandas.monte_carlo(scenario, 300, record=bootstrap_limits, **options).runs
    for name in map(", ".join, BOOTSTRAPS):
        covered[name] = runs["truth"].between(*np.array(runs[name].tolist()).T).mean()
    return covered


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the designs whose names match this")
    parser.add_argument("--write", action="store_true", help="update the docs page")
    parser.add_argument("--runs", type=int, help="at most this many runs of each design")
    parser.add_argument("--seed", type=int, default=SEED, help="use another while tuning")
    arguments = parser.parse_args()
    rows, failures = [], []
    for name, design in EVERY_DESIGN.items():
        if re.search(arguments.only, name):
            found = measure(
                design,
                min(design.runs, arguments.runs or design.runs),
                arguments.seed,
                n_jobs=-1,
            )
            print(
                name, {key: round(float(value), 3) for key, value in found.items()}, flush=True
            )
            failures += [f"{name}: {key}" for key in shortfalls(design, found)]
            rows.append(
                [
                    name,
                    f"{found['runs']:,}",
                    f"{found['coverage']:.3f}",
                    f"{found['width']:.2f}",
                    f"{found['median width']:.2f}",
                    f"{found['silent misses']:.1%}",
                    "" if np.isnan(found["told"]) else f"{found['told']:.1%}",
                    "" if np.isnan(later := found["later cautions"]) else f"{later:.1%}",
                ]
            )
    print(f"The SE of ipw with a lone dummy: {(error := lone_dummy_error()):.0f}")
    failures += ["ipw with a lone dummy"] * bool(error >= 1100)
    if not arguments.only:
        others = {name: other_intervals(name) for name in "AC"}
        second = [
            [f"Scenario {name}", *(f"{v:.3f}" for v in row)] for name, row in others.items()
        ]
        tables = [
            markdown(HEADER, rows),
            markdown(["Other intervals", *others["A"].index], second),
        ]
        print(text := "\n\n".join([*tables, hardware()]))
        if arguments.write:
            publish("coverage.md", "coverage", text)
    if failures:
        sys.exit("Out of bounds: " + "; ".join(failures))


if __name__ == "__main__":
    main()
