"""The simulation designs of Dai and Yan (arXiv:2204.13439).

Several designs, as the paper describes them, do not reproduce its tables. The default is the
version that does; ``printed=True`` follows the paper's text.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from mbpandas.errors import check_choice, check_count, check_flag
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class _Draw:
    x: Array
    treated: Array
    mean1: Array  # E[Y(1) | X]
    mean0: Array  # E[Y(0) | X]
    ate: float


def _assign(rng: Generator, log_odds_against: Array) -> Array:
    return rng.logistic(size=len(log_odds_against)) > log_odds_against


def _equicorrelated(rng: Generator, n: int, p: int) -> Array:
    return (rng.normal(size=(n, p)) + rng.normal(size=(n, 1))) * math.sqrt(0.5)


def _correlated(rng: Generator, n: int, p: int, printed: bool) -> Array:
    if printed:
        return _equicorrelated(rng, n, p)
    x = rng.normal(size=(p, n))
    for j in range(1, p):  # Cov(X_j, X_k) = 0.5^|j - k|
        x[j] = 0.5 * x[j - 1] + math.sqrt(0.75) * x[j]
    return x.T


def _sparse_index(x: Array) -> Array:
    return x[:, 0] + x[:, 1:6].sum(axis=1) / 2


def _dense_index(x: Array) -> Array:
    return x[:, 0] + x[:, 1:5].sum(axis=1) / 2 + 10 * x[:, 5:].sum(axis=1) / x.shape[1]


def _a(rng: Generator, n: int, p: int, printed: bool) -> _Draw:
    z = rng.normal(size=(n, p))
    x = z.copy()
    x[:, 0] = np.exp(z[:, 0] / 2)
    x[:, 1] = z[:, 1] / (1 + np.exp(z[:, 0]))
    x[:, 2] = (z[:, 0] * z[:, 2] + 0.6) ** 3
    x[:, 3] = (z[:, 1] + z[:, 3] + 20) ** 2
    signal = z[:, :4].sum(axis=1)
    treated = _assign(rng, 0.5 * z[:, 0] + 0.1 * z[:, 3])
    return _Draw(x, treated, 210 + 13.7 * signal, 210 - 6.85 * signal, 0.0)


def _b(rng: Generator, n: int, p: int, printed: bool) -> _Draw:
    treated = rng.random(n) < 0.5
    x = 1 + np.where(treated[:, None], _equicorrelated(rng, n, p), rng.normal(size=(n, p)))
    total = x.sum(axis=1)
    products = (x * np.roll(x, 1, axis=1)).sum(axis=1)
    slope = 2 if printed else 1
    mean1 = slope * total + 2 * products
    return _Draw(x, treated, mean1, total + products, (slope + 0.25) * p)


def _linear(x: Array, treated: Array, mean_of_x: float) -> _Draw:
    total = x.sum(axis=1)
    return _Draw(x, treated, 2 * total, total, mean_of_x * x.shape[1])


def _c(rng: Generator, n: int, p: int, printed: bool) -> _Draw:
    treated = rng.random(n) < 0.5
    x = rng.normal(size=(n, p))
    if printed:
        x = np.where(treated[:, None], _equicorrelated(rng, n, p), x)
    return _linear(x + treated[:, None], treated, 0.5)


def _d(rng: Generator, n: int, p: int, printed: bool) -> _Draw:
    x = 1 + rng.normal(size=(n, p))
    return _linear(x, _assign(rng, math.log(19) + x.sum(axis=1) - p), 1.0)


def _e(rng: Generator, n: int, p: int, printed: bool) -> _Draw:
    x = rng.lognormal(size=(n, p))
    return _linear(x, _assign(rng, math.log(0.1) + x.sum(axis=1) - p), math.exp(0.5))


def _f(rng: Generator, n: int, p: int, printed: bool) -> _Draw:
    x = _correlated(rng, n, p, printed)
    predictors = 5 if printed else 6
    signal = x[:, :predictors].sum(axis=1)
    return _Draw(x, _assign(rng, _sparse_index(x)), signal, signal / 2, 0.0)


def _g(rng: Generator, n: int, p: int, printed: bool) -> _Draw:
    x = _correlated(rng, n, p, printed)
    signal = 10 * x.mean(axis=1)
    return _Draw(x, _assign(rng, _dense_index(x)), signal, signal / 2, 0.0)


def _m1(rng: Generator, n: int, p: int, printed: bool) -> _Draw:
    x = _correlated(rng, n, p, printed)
    slope = 1.0 if printed else 0.5
    signal = slope * (x[:, :6] + x[:, :6] ** 2).sum(axis=1)
    return _Draw(x, _assign(rng, _sparse_index(x)), 2 * signal, signal, 6 * slope)


def _m2(rng: Generator, n: int, p: int, printed: bool) -> _Draw:
    x = _correlated(rng, n, p, printed)
    half = p // 2
    signal = 10 * (x.sum(axis=1) + (x[:, :half] ** 2).sum(axis=1)) / p
    return _Draw(x, _assign(rng, _dense_index(x)), signal, signal / 2, 5 * half / p)


@dataclass(frozen=True)
class _Scenario:
    draw: Callable[[Generator, int, int, bool], _Draw]
    n: int
    p: int
    min_p: int
    second_moments: bool = False


_SCENARIOS = {
    "A": _Scenario(_a, 200, 10, 4),
    "B": _Scenario(_b, 200, 10, 2, second_moments=True),
    "C": _Scenario(_c, 200, 10, 1),
    "D": _Scenario(_d, 1000, 10, 1),
    "E": _Scenario(_e, 200, 5, 1),
    "F": _Scenario(_f, 200, 100, 6),
    "G": _Scenario(_g, 200, 100, 6),
    "M1": _Scenario(_m1, 200, 100, 6),
    "M2": _Scenario(_m2, 200, 100, 6),
}


def simulate(
    scenario: str,
    n: int | None = None,
    p: int | None = None,
    seed: Any = None,
    *,
    printed: bool = False,
) -> pd.DataFrame:
    """Draw one data set from a simulation scenario of Dai and Yan (arXiv:2204.13439).

    Parameters
    ----------
    scenario : {"A", "B", "C", "D", "E", "F", "G", "M1", "M2"}
        A has good overlap and misspecified models; B to E have poor overlap; F, G, M1
        and M2 have many covariates.
    n : int, optional
        The number of rows. The default is the paper's.
    p : int, optional
        The number of covariates. The default is the paper's.
    seed : int or numpy.random.Generator, optional
        Makes the draw reproducible.
    printed : bool, default False
        Follow the paper's text where it differs from the design behind its tables.

    Returns
    -------
    DataFrame
        Columns ``treat``, ``y``, ``x1``, ``x2`` and so on. ``attrs["ate"]`` is the true
        effect, ``attrs["sample_ate"]`` the mean effect in these rows, and
        ``attrs["formula"]`` the formula that the paper balances.
    """
    design = _SCENARIOS[check_choice("scenario", scenario, _SCENARIOS)]
    n = design.n if n is None else check_count("n", n)
    p = design.p if p is None else check_count("p", p, design.min_p)
    rng = np.random.default_rng(seed)
    drawn = design.draw(rng, n, p, check_flag("printed", printed))
    names = [f"x{j}" for j in range(1, p + 1)]
    frame = pd.DataFrame(np.asfortranarray(drawn.x), columns=names)
    noise = rng.normal(size=n)
    frame.insert(0, "y", np.where(drawn.treated, drawn.mean1, drawn.mean0) + noise)
    frame.insert(0, "treat", drawn.treated.astype(int))
    terms = " + ".join(names)
    if design.second_moments:
        terms = f"({terms})**2 + " + " + ".join(f"I({name}**2)" for name in names)
    frame.attrs = {
        "ate": drawn.ate,
        "sample_ate": float(np.mean(drawn.mean1 - drawn.mean0)),
        "formula": f"treat ~ {terms}",
    }
    return frame
