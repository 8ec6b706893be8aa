"""The three kinds of ``target=``: another frame, a subgroup, or published means."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.basis import Basis
from mbpandas.design.column_lookup import Frame, aligned, first_rows
from mbpandas.design.text_kinds import YES_NO
from mbpandas.errors import BalancingError, listing
from mbpandas.sample import Array

# Published shares are rounded, and so add up to 1 only roughly.
SHARE_SLACK = 0.025


@dataclass(frozen=True, eq=False)
class Target:
    """At most one of the three is set."""

    frame: Frame | None = None
    subgroup: pd.Series | None = None
    means: dict[Any, Any] | None = None


def read_target(target: Any, index: pd.Index) -> Target:
    """Tell which kind of target was given."""
    if target is None:
        return Target()
    if isinstance(target, pd.DataFrame):
        return Target(frame=Frame(target, "the target"))
    rowwise = isinstance(target, pd.Series | np.ndarray | list)
    if rowwise and pd.api.types.infer_dtype(target) == "boolean":
        return Target(subgroup=aligned("target", target, index))
    if isinstance(target, Mapping) or (
        isinstance(target, pd.Series) and not target.index.equals(index)
    ):
        return Target(means=dict(target.items()))
    raise BalancingError(
        "target= must be a DataFrame of another population, a mapping of column means, or a "
        "boolean Series that picks a subgroup, such as df['age'] > 30."
    )


def subgroup_rows(subgroup: pd.Series, rows: Array) -> Array:
    """Return the subgroup's mask on the sample's rows."""
    picked = subgroup.iloc[rows]
    if picked.hasnans:
        unknown = first_rows(subgroup.index, np.sort(rows[picked.isna().to_numpy()]))
        raise BalancingError(f"target= is neither True nor False in {unknown}.")
    if not picked.any():
        raise BalancingError("target= picks no rows: it is False for all that are in use.")
    return picked.to_numpy(dtype=bool)


def _key(name: Any) -> str:
    return "".join(str(name).split()).replace("[T.", "[")


def basis_means(given: dict[Any, Any], basis: Basis) -> Array:
    """Return the target's mean of each basis column, less the column's origin."""
    flat: dict[Any, Any] = {}
    for name, value in given.items():
        nested = isinstance(value, Mapping | pd.Series)
        flat |= {f"{name}[{k}]": v for k, v in value.items()} if nested else {name: value}
    exact = {name: j for j, name in enumerate(basis.names)}
    loose = {_key(name): j for name, j in exact.items()}
    means, unknown = np.full(len(basis.names), np.nan), {}
    for name, value in flat.items():
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise BalancingError(
                f"The target mean of {name!r} must be a number, not {value!r}."
            )
        if (position := exact.get(name, loose.get(_key(name)))) is None:
            unknown[str(name)] = float(value)
        else:
            means[position] = value
    _read_pairs(means, unknown, basis)
    _complete_shares(means, basis)
    lacking = [name for name, mean in zip(basis.names, means, strict=True) if np.isnan(mean)]
    if unknown or lacking:
        faults = [f"has no mean for {listing(lacking, 10)}"] * bool(lacking)
        faults += [f"names {listing(unknown, 10)}, which the basis lacks"] * bool(unknown)
        raise BalancingError(
            f"target= {', and '.join(faults)}. It needs one mean for each basis column: "
            f"{listing(basis.names, 20)}."
        )
    for j in np.flatnonzero((means < 0) | (means > 1)).tolist():
        column = basis.values[:, j] + basis.origin[j]
        if ((column == 0) | (column == 1)).all():
            raise BalancingError(
                f"{basis.names[j]!r} is a 0/1 column, so its target mean must be a share from "
                f"0 to 1, not {means[j]:g}."
            )
    return means - basis.origin


def _read_pairs(means: Array, unknown: dict[str, float], basis: Basis) -> None:
    """Let the one column of a two-level factor be given by either level, or by both."""
    for j, name in enumerate(basis.names):
        factor, paired, _ = name.partition("[T.")
        # What each level's name stands for: the column's 0, or its 1.
        sides = {word: side for pair in YES_NO for side, word in enumerate(pair)}
        if paired:
            sides = {_key(basis.references.get(name)).lower(): 0}
        spelled = {f"{_key(factor)}[{word}]".lower(): side for word, side in sides.items()}
        readings = [] if np.isnan(means[j]) else [means[j]]
        for other in [other for other in unknown if _key(other).lower() in spelled]:
            share = unknown.pop(other)
            readings.append(share if spelled[_key(other).lower()] else 1 - share)
        if readings and np.ptp(readings) > SHARE_SLACK:
            raise BalancingError(f"The target shares of {factor!r} do not add up to 1.")
        means[j] = np.mean(readings) if readings else np.nan


def _complete_shares(means: Array, basis: Basis) -> None:
    """Let a factor's shares leave out one level, and make them add up to exactly 1."""
    for family in filter(None, dict.fromkeys(basis.families)):
        levels = np.flatnonzero([member == family for member in basis.families])
        shares = means[levels]
        if np.isnan(shares).sum() == 1:
            shares[np.isnan(shares)] = max(1 - np.nansum(shares), 0)
        if abs(shares.sum() - 1) > SHARE_SLACK:
            raise BalancingError(
                f"The target shares of {listing(basis.names[j] for j in levels)} add up to "
                f"{shares.sum():g}. Give shares that add up to 1, not percentages or counts."
            )
        if not np.isnan(shares).any():
            means[levels] = shares / shares.sum()
