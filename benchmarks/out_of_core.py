"""Fit Parquet files through Dask, on two workers of 1.5 GB, for docs/performance.md.

The fits run in a process of their own, so that its peak memory is the client's.
"""

import argparse
import multiprocessing
import resource
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from record import hardware, markdown, publish

import mbpandas

FILES, FILE_ROWS, COLUMNS = 100, 500_000, 10


def write_files(folder):
    """Write standard normal X with P(T = 1) = logistic(ΣX / √K), and an effect of 1."""
    for seed in range(FILES):
        rng = np.random.default_rng(seed)
        x = rng.standard_normal((COLUMNS, FILE_ROWS)).T
        index = x.sum(axis=1) / np.sqrt(COLUMNS)
        treat = 1 * (rng.logistic(size=FILE_ROWS) < index)
        frame = pd.DataFrame(x).add_prefix("x")
        frame = frame.assign(treat=treat, y=index + treat + rng.standard_normal(FILE_ROWS))
        frame.to_parquet(folder / f"{seed:03}.parquet", compression=None, use_dictionary=False)


def timed(frame, rounds=1):
    """Return the median time of a fit with its standard errors, and the fit."""
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        res = frame.mbal.fit("treat ~ .", outcome="y")
        assert abs(res.effect - 1) < 5 * res.bse["ATE"]
        times.append(time.perf_counter() - start)
    return statistics.median(times), res


def on_dask(files):
    import dask.dataframe as dd
    from distributed import Client, LocalCluster, wait

    mbpandas.utils.parallel.PATIENCE, found = np.inf, {}
    options = {"threads_per_worker": 1, "memory_limit": "1.5GB", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, host="127.0.0.1", scheduler_port=0, **options) as cluster,
        Client(cluster),
    ):
        for name, count, rounds in (
            ("tenth", FILES // 10, 3),
            ("whole", FILES, 1),
            ("persisted", 20, 3),
        ):
            frame = dd.read_parquet(files[:count])
            if name == "persisted":
                wait(frame := frame.persist())
            took, res = timed(frame, rounds)
            found[name] = took, res._fit.weighted.passes.count, res.effect, res.bse["ATE"]
    return found, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update the docs page")
    arguments, context = parser.parse_known_args()[0], multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder))
        files = sorted(map(str, Path(folder).iterdir()))
        with ProcessPoolExecutor(1, context) as pool:
            found, peak = pool.submit(on_dask, files).result()
        pandas, res = timed(pd.concat(map(pd.read_parquet, files[:20]), ignore_index=True), 3)
    tenth, whole, persisted = found.values()
    np.testing.assert_allclose(persisted[2], res.effect, rtol=1e-6)
    np.testing.assert_allclose(persisted[3], res.bse["ATE"], rtol=0.01)
    rows = [
        ["5,000,000, from Parquet", tenth, ""],
        [
            "50,000,000, from Parquet",
            whole,
            f"{whole[0] / tenth[0]:.1f}× the time of 5,000,000",
        ],
        [
            "10,000,000, persisted",
            persisted,
            f"{persisted[0] / pandas:.1f}× pandas' {pandas:.1f} s",
        ],
    ]
    table = markdown(
        ["Rows", "Time", "Passes", "Ratio"], [[n, f"{f[0]:.1f} s", f[1], r] for n, f, r in rows]
    )
    memory = f"The client's peak memory, with the scheduler in it, is {peak / 1e6:.0f} MB."
    print(text := f"{table}\n\n{memory} {hardware('dask')}")
    if arguments.write:
        publish("performance.md", "dask", text)
    bounds = {
        "passes": whole[1] <= 15,
        "memory": peak < 5e8,
        "scaling": whole[0] <= 12 * tenth[0],
    }
    if failed := [
        n for n, met in (bounds | {"persisted": persisted[0] <= 2 * pandas}).items() if not met
    ]:
        print("Out of bounds:", "; ".join(failed))


if __name__ == "__main__":
    main()
