"""Match the means, SDs, medians and quartiles of a published table.

Weights balance only means, so an SD becomes the mean of a squared deviation, and the quantile
at p becomes an indicator of exceeding it, with mean 1 - p. If some rows are exactly at the
quantile, it says less: the share above it is at most 1 - p, and the share below at most p.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.columns.dtypes import plain, take
from mbpandas.design.columns.lookup import Frame, spelling
from mbpandas.design.formulas.evaluate import evaluate
from mbpandas.design.formulas.factors import Factor, parse_factor
from mbpandas.design.missing.rows import RowTable
from mbpandas.design.roles import Roles
from mbpandas.design.targets.target import Quantile, Target, name_key
from mbpandas.errors import BalancingError

# The quantiles that can be given for a variable, in rising order, and all its statistics.
QUANTILES = {"q1": 0.25, "median": 0.5, "q3": 0.75}
STATISTICS = {"mean", "sd", *QUANTILES}


def with_published(roles: Roles, target: Target, frame: Frame) -> tuple[Roles, Target]:
    """Replace each entry such as ``{"mean": 50, "sd": 3}`` by terms and their means."""
    main_effects = {name_key(term[0].name): term[0] for term in roles.terms if len(term) == 1}
    terms = list(roles.terms)
    means = {}
    quantiles = []
    bounded = []
    for name, entry in (target.means or {}).items():
        factor = main_effects.get(name_key(name))
        nested = isinstance(entry, Mapping | pd.Series)
        stats = {str(key).lower(): value for key, value in entry.items()} if nested else {}
        if factor is None or not stats.keys() & STATISTICS or _is_non_numeric(factor, frame):
            means[name] = entry
            continue
        _check(factor.name, stats)
        x = spelling(factor.columns[0]) if factor.code is None else factor.name
        added = {}
        place = terms.index((factor,))
        if "sd" in stats:
            mean = stats["mean"]
            sign = "-" if mean >= 0 else "+"
            added[f"I(({x} {sign} {abs(mean)}) ** 2)"] = stats["sd"] ** 2
        for value in dict.fromkeys(stats[key] for key in QUANTILES if key in stats):
            # Where quantiles coincide, the highest bounds the share above, the lowest below.
            keys = [key for key in QUANTILES if stats.get(key) == value]
            quantiles.append(
                Quantile(factor, "median" if "median" in keys else "quartile", value)
            )
            added[f"I({x} > {value})"] = 1 - QUANTILES[keys[-1]]
            if _is_tied(quantiles[-1], keys, frame):
                added[f"I({x} < {value})"] = QUANTILES[keys[0]]
                bounded += list(added)[-2:]
        new_terms = [(parse_factor(code, frame, factor.namespace),) for code in added]
        means |= added
        if "mean" in stats:
            new_terms.insert(0, (factor,))
            means[name] = stats["mean"]
        terms[place : place + 1] = new_terms
    roles = replace(roles, terms=list(dict.fromkeys(terms)))
    target = replace(target, means=means, quantiles=tuple(quantiles), bounded=tuple(bounded))
    return roles, target


def _is_tied(quantile: Quantile, keys: list[str], frame: Frame) -> bool:
    """Tell whether a value only bounds its shares. Quantiles that coincide need ties."""
    tied = has_ties(quantile, frame)
    if len(keys) > 1 and not tied and len(frame.index):  # A Dask frame shows no rows yet.
        raise BalancingError(
            f"The target {' and '.join(keys)} of {quantile.factor.name!r} are equal, so at "
            f"least a quarter of the target has the value {quantile.value}. No row of the "
            "sample has it. Round the column as the table did, or give only one of them."
        )
    return tied or len(keys) > 1


def has_ties(quantile: Quantile, frame: Frame) -> bool:
    """Tell whether any row has exactly the quantile's value."""
    factor = quantile.factor
    columns = {label: plain(str(label), frame.series(label)) for label in factor.columns}
    rows = np.flatnonzero(~np.any([pd.isna(column) for column in columns.values()], axis=0))
    table = RowTable(
        frame.index, rows, None, {label: take(c, rows) for label, c in columns.items()}
    )
    return bool(rows.size and np.any(evaluate(factor, table).column == float(quantile.value)))


def _is_non_numeric(factor: Factor, frame: Frame) -> bool:
    columns = (plain(str(label), frame.series(label)) for label in factor.columns)
    return not all(isinstance(column, np.ndarray) for column in columns)


def _check(name: str, stats: dict[str, Any]) -> None:
    for key, value in stats.items():
        if key not in STATISTICS:
            raise BalancingError(
                f"The target of {name!r} takes 'mean', 'sd', 'median', 'q1' and 'q3', not "
                f"{key!r}."
            )
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise BalancingError(
                f"The target {key} of {name!r} must be a number, not {value!r}."
            )
    if "sd" in stats and not ("mean" in stats and stats["sd"] > 0):
        raise BalancingError(
            f"The target sd of {name!r} must be above 0, and needs its mean too."
        )
    for low, high in pairwise(key for key in QUANTILES if key in stats):
        if stats[low] > stats[high]:
            raise BalancingError(
                f"The target of {name!r} needs q1 <= median <= q3, but its {low} is "
                f"{stats[low]} and its {high} is {stats[high]}."
            )
