"""Designs in which main effects are the wrong formula, or in which a search could harm."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from mbpandas.datasets import simulate


def frame_of(x, treat, y, ate):
    frame = pd.DataFrame(x).add_prefix("x").assign(treat=1 * treat, y=y)
    frame.attrs = {"ate": ate, "formula": "treat ~ ."}
    return frame


def kang_schafer(rng, rows=1000):
    """Kang and Schafer (2007), seen through the four transformed covariates."""
    z = rng.normal(size=(rows, 4))
    x = np.column_stack(
        [
            np.exp(z[:, 0] / 2),
            z[:, 1] / (1 + np.exp(z[:, 0])) + 10,
            (z[:, 0] * z[:, 2] / 25 + 0.6) ** 3,
            (z[:, 1] + z[:, 3] + 20) ** 2,
        ]
    )
    treat = rng.random(rows) < expit(z @ [-1, 0.5, -0.25, -0.1])
    return frame_of(x, treat, 210 + z @ [27.4, 13.7, 13.7, 13.7] + rng.normal(size=rows), 0)


def sine(rng, rows=2000):
    x = rng.random((rows, 10))
    f = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + x[:, 3:5] @ [10, 5]
    treat = rng.random(rows) < expit((f - 14.4) / 5)
    return frame_of(x, treat, f + treat * (x[:, 0] + x[:, 1]) + rng.normal(size=rows), 1)


def smooth(rng, rows=2000):
    x = rng.lognormal(0, 0.4, (rows, 8))
    f = 2 * np.exp(-4 * (x[:, 0] / x[:, 1] - 1) ** 2) + np.sqrt(x[:, 2] * x[:, 3])
    f += np.cos(3 * x[:, 4]) * (x[:, 5] > 1)
    treat = rng.random(rows) < expit(f - f.mean())
    return frame_of(x, treat, f + treat + rng.normal(size=rows), 1)


def noisy(rng, rows=500):
    x = rng.normal(size=(rows, 15))
    treat = rng.random(rows) < expit(x[:, :4].sum(axis=1) / 2)
    return frame_of(x, treat, 0.2 * x[:, :6].sum(axis=1) + rng.standard_t(4, rows), 0)


DESIGNS = {
    "Kang and Schafer": kang_schafer,
    "Sine": sine,
    "Smooth": smooth,
    "Noisy": noisy,
    **{
        name: partial(simulate, name, None, None)
        for name in ("A", "B", "C", "D", "E", "F", "G", "M1", "M2")
    },
}


# The search was tuned on these replications, so no published figure may come from them.
TUNED_ON = {2016: [2], 2017: range(67)}


def numbers_of(path):
    """Return an ACIC file's setting and replication."""
    return tuple(map(int, path.name.removesuffix(".csv.gz").split("_")))


def acic_files(folder, year):
    """Return the data sets of a year that were kept out of the tuning."""
    paths = sorted(Path(folder, str(year)).glob("[0-9]*.csv.gz"))
    return [path for path in paths if numbers_of(path)[1] not in TUNED_ON[year]]


def acic(path):
    """Return one ACIC data set. Its truth is the treated rows' mean effect."""
    drawn = pd.read_csv(path)
    frame = pd.read_csv(path.with_name("x.csv.gz")).assign(treat=drawn["z"], y=drawn["y"])
    frame.attrs = {"att": drawn["effect"][drawn["z"] == 1].mean(), "formula": "treat ~ ."}
    return frame
