"""Match the means, SDs and medians of a published table.

Weights balance only means, so an SD becomes the mean of a squared deviation, and a median
becomes an indicator of exceeding it, with mean 0.5. If some rows are exactly at the median, it
says less: the shares above and below it are each at most 0.5.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.columns.dtypes import plain, take
from mbpandas.design.columns.lookup import Frame, spelling
from mbpandas.design.formulas.evaluate import evaluate
from mbpandas.design.formulas.factors import Factor, parse_factor
from mbpandas.design.missing.rows import RowTable
from mbpandas.design.roles import Roles
from mbpandas.design.targets.target import Target, name_key
from mbpandas.errors import BalancingError

# The statistics that can be given for a variable.
STATISTICS = {"mean", "sd", "median"}


def with_published(roles: Roles, goal: Target, frame: Frame) -> tuple[Roles, Target]:
    """Replace each entry such as ``{"mean": 50, "sd": 3}`` by terms and their means."""
    main_effects = {name_key(term[0].name): term[0] for term in roles.terms if len(term) == 1}
    terms, means, medians, bounded = list(roles.terms), {}, [], []
    for name, entry in (goal.means or {}).items():
        factor = main_effects.get(name_key(name))
        nested = isinstance(entry, Mapping | pd.Series)
        stats = {str(key).lower(): value for key, value in entry.items()} if nested else {}
        if factor is None or not stats.keys() & STATISTICS or _is_non_numeric(factor, frame):
            means[name] = entry
            continue
        _check(factor.name, stats)
        x = spelling(factor.columns[0]) if factor.code is None else factor.name
        added, place = {}, terms.index((factor,))
        if "sd" in stats:
            mean = stats["mean"]
            added[f"I(({x} {'-' if mean >= 0 else '+'} {abs(mean)}) ** 2)"] = stats["sd"] ** 2
        if "median" in stats:
            added[f"I({x} > {stats['median']})"] = 0.5
            medians.append((factor, stats["median"]))
            if has_ties(factor, stats["median"], frame):
                added[f"I({x} < {stats['median']})"] = 0.5
                bounded += list(added)[-2:]
        new_terms = [(parse_factor(code, frame, factor.namespace),) for code in added]
        terms[place : place + 1] = [(factor,)] * ("mean" in stats) + new_terms
        means |= added | ({name: stats["mean"]} if "mean" in stats else {})
    return replace(roles, terms=list(dict.fromkeys(terms))), replace(
        goal, means=means, medians=tuple(medians), bounded=tuple(bounded)
    )


def has_ties(factor: Factor, median: float, frame: Frame) -> bool:
    """Tell whether any row has exactly the median's value."""
    columns = {label: plain(str(label), frame.series(label)) for label in factor.columns}
    rows = np.flatnonzero(~np.any([pd.isna(column) for column in columns.values()], axis=0))
    table = RowTable(
        frame.index, rows, None, {label: take(c, rows) for label, c in columns.items()}
    )
    return bool(rows.size and np.any(evaluate(factor, table).column == float(median)))


def _is_non_numeric(factor: Factor, frame: Frame) -> bool:
    columns = (plain(str(label), frame.series(label)) for label in factor.columns)
    return not all(isinstance(column, np.ndarray) for column in columns)


def _check(name: str, stats: dict[str, Any]) -> None:
    for key, value in stats.items():
        if key not in STATISTICS:
            raise BalancingError(
                f"The target of {name!r} takes 'mean', 'sd' and 'median', not {key!r}."
            )
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise BalancingError(
                f"The target {key} of {name!r} must be a number, not {value!r}."
            )
    if "sd" in stats and not ("mean" in stats and stats["sd"] > 0):
        raise BalancingError(
            f"The target sd of {name!r} must be above 0, and needs its mean too."
        )
