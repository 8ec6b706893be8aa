"""The three kinds of ``target=``: another frame, a subgroup, or published means."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.basis.matrix import Basis
from mbpandas.design.columns.dtypes import decoded, missing_rows, take
from mbpandas.design.columns.lookup import Frame, Given, MarkedRows, aligned, first_rows
from mbpandas.design.columns.text import YES_NO
from mbpandas.design.formulas.factors import Factor
from mbpandas.design.missing.rows import DroppedRows
from mbpandas.design.roles import Roles, one_column
from mbpandas.design.sampling.weights import repeat_rows
from mbpandas.errors import BalancingError, check_flag, listing
from mbpandas.utils.sample import Array

# Published proportions are rounded, so their sum may differ from 1 by this much.
SHARE_TOLERANCE = 0.025
# Column names that suggest weights. An unused one in a target frame gets a note.
WEIGHT_NAMES = re.compile(
    r"(?i)\w*(weights?|wt|wgt)|w|n|shares?|counts?|freq\w*|prop\w*|pct|pop\w*"
)


@dataclass(frozen=True, eq=False)
class Quantile:
    """A variable's published median or quartile."""

    factor: Factor
    title: str  # for messages
    value: float


@dataclass(frozen=True, eq=False)
class Target:
    """The target population. It is a ``frame``, a ``subgroup`` or some ``means``."""

    frame: Frame | None = None
    subgroup: pd.Series | None = None
    means: dict[Any, Any] | None = None
    weight: Hashable | None = None  # the target frame's weight column
    weight_name: str | None = None  # its weight and frequency columns, as named in reports
    exact: bool = False  # the target frame is treated as free of sampling error
    quantiles: tuple[Quantile, ...] = ()  # the published medians and quartiles
    bounded: tuple[str, ...] = ()  # columns whose target mean is only an upper bound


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


def weighted_target(
    target: Target,
    frame: Frame,
    target_weight: Any,
    exact: Any,
    sample_weight: Hashable | None,
    freq_weight: Hashable | None,
) -> Target:
    """Choose a target frame's weights: by default, columns named as the sample's weights."""
    target_frame = target.frame
    exact = check_flag("exact_target", exact)
    if target_frame is None:
        if target_weight is not None or exact:
            name = "exact_target" if target_weight is None else "target_weight"
            raise BalancingError(
                f"{name}= describes a DataFrame given as target=, and there is none."
            )
        return target
    label = one_column(target_frame, "target_weight", target_weight)
    used = [label]
    # These columns of the target only share a name with a Series of the sample's weights.
    namesakes = [str(c) for c in (sample_weight, freq_weight) if isinstance(c, Given)]
    if label is None:
        label = target_frame.counterpart(sample_weight)
        freq_weight = target_frame.counterpart(freq_weight)
        used = [label, freq_weight]
        if freq_weight is not None:
            repeat_rows(target_frame, freq_weight)
    name = " × ".join(str(column) for column in used if column is not None)
    if not name:
        for other in target_frame.counts:
            is_unused = other not in frame.counts and WEIGHT_NAMES.fullmatch(str(other))
            if is_unused or str(other) in namesakes:
                note = (
                    f"The target's rows count equally. If {other!r} weights them, give "
                    f"target_weight={other!r}."
                )
                target_frame.notes[note] = None
    return replace(target, weight=label, weight_name=name or None, exact=exact)


def check_target_groups(target: Frame, roles: Roles) -> None:
    """Point out a Series of strata or clusters whose values in a target frame are unknown."""
    remedy = "Put it in a new column of both frames, and give that column's name."
    for label in roles.groups.get("by", ()):
        if not isinstance(label, Given):
            continue
        is_recoded = label.differs and str(label.column) == label.name
        if is_recoded or target.counterpart(label) is None:
            raise BalancingError(
                f"by= is a Series of values for the sample, {label.name!r}, so the strata of "
                f"the target's rows are unknown. {remedy}"
            )
    for label in roles.groups.get("cluster", ()):
        if target.counterpart(label) is None and target.find(str(label)) is not None:
            note = (
                "The target's rows were taken as independent, since cluster= is a Series that "
                f"differs from the column {str(label)!r}. {remedy}"
            )
            target.notes[note] = None


def with_unobserved_rows(
    target: Target,
    frame: Frame,
    roles: Roles,
    kept: Array,
    dropped: DroppedRows,
    attrition: bool,
) -> Target | None:
    """Return the population as a target frame, if it has rows that are in no arm.

    Those lack an outcome or, in a subgroup, a treatment. They still belong to the population,
    as long as their covariates are known. Without a subgroup, only ``attrition`` keeps them.
    """
    if target.subgroup is not None:
        marked = target.subgroup.to_numpy(dtype=bool, na_value=False)[
            frame.positions(np.arange(len(frame.index)))
        ]
        if attrition:  # Every row that is not dropped must be known to be in or out.
            subgroup_rows(target.subgroup, frame.positions(np.append(kept, dropped.unobserved)))
        lost = np.append(dropped.incomplete, dropped.unobserved)
        columns = (take(dropped.whole[c], lost[marked[lost]]) for c in roles.response_columns)
        if all(missing_rows(column) is None for column in columns):
            return None
        rows = np.flatnonzero(marked)
    elif attrition and dropped.unobserved.size:
        rows = np.sort(np.append(kept, dropped.unobserved))
    else:
        return None
    return replace(target, frame=MarkedRows(frame, rows), weight=roles.weight)


def check_attrition(attrition: Any, target: Target, roles: Roles) -> bool:
    """Return the checked ``attrition``, or say why it cannot apply."""
    if not check_flag("attrition", attrition):
        return False
    if roles.outcome is None:
        raise BalancingError(
            "attrition=True keeps the rows whose outcome is missing in the target, so it needs "
            "outcome=."
        )
    if target.frame is not None or target.means is not None:
        kind = "a DataFrame" if target.means is None else "a mapping of means"
        raise BalancingError(
            f"attrition=True adds the frame's own rows to the target, and target= is {kind}. "
            "The observed rows are balanced to that already, so leave attrition= out."
        )
    return True


def subgroup_rows(subgroup: pd.Series, rows: Array) -> Array:
    """Return the subgroup's mask on the sample's rows."""
    picked = subgroup.iloc[rows]
    if picked.hasnans:
        unknown = first_rows(subgroup.index, np.sort(rows[picked.isna().to_numpy()]))
        raise BalancingError(f"target= is neither True nor False in {unknown}.")
    if not picked.any():
        raise BalancingError("target= picks no rows: it is False for all that are in use.")
    return picked.to_numpy(dtype=bool)


def name_key(name: Any) -> str:
    """Normalise a name, so that a target's entries can be matched to basis columns."""
    return "".join(str(name).split()).replace("[T.", "[").casefold()


def basis_means(target_means: dict[Any, Any], basis: Basis) -> Array:
    """Return the target mean of each basis column, minus that column's ``origin``."""
    flat: dict[Any, Any] = {}
    for name, value in target_means.items():
        if isinstance(value, Mapping | pd.Series):
            flat |= {f"{name}[{decoded(level)}]": share for level, share in value.items()}
        else:
            flat[name] = value
    exact = {name: j for j, name in enumerate(basis.names)}
    loose = {name_key(name): j for name, j in exact.items()}
    means = np.full(len(basis.names), np.nan)
    unknown = {}
    for name, value in flat.items():
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise BalancingError(
                f"The target mean of {name!r} must be a number, not {value!r}."
            )
        position = exact.get(name, loose.get(name_key(name)))
        if position is None:
            unknown[str(name)] = float(value)
        else:
            means[position] = value
    _check_levels(unknown, basis)
    _fill_binary_means(means, unknown, basis)
    _complete_shares(means, basis)
    lacking = [name for name, mean in zip(basis.names, means, strict=True) if np.isnan(mean)]
    if unknown or lacking:
        faults = []
        if lacking:
            faults.append(f"has no mean for {listing(lacking, 10)}")
        if unknown:
            faults.append(f"names {listing(unknown, 10)}, which the basis lacks")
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


def _check_levels(unknown: dict[str, float], basis: Basis) -> None:
    """Refuse a share for a level that no row has, unless that share is 0."""
    binary_dummies = [name for name in basis.names if "[T." in name]
    factors = {
        name_key(name).partition("[")[0]
        for name in [*filter(None, basis.families), *binary_dummies]
    }
    omitted = {
        name_key(f"{n.partition('[')[0]}[{basis.references.get(n)}]") for n in binary_dummies
    }
    for name in [name for name in unknown if name_key(name) not in omitted]:
        factor, _, level = name.partition("[")
        if not level or name_key(factor) not in factors:
            continue
        share = unknown.pop(name)
        if share:
            raise BalancingError(
                f"target= gives {share:g} to the level {level[:-1]!r} of {factor!r}, which no "
                "row of the sample has, so no weights can reach it. Merge it with another "
                "level."
            )


def _fill_binary_means(means: Array, unknown: dict[str, float], basis: Basis) -> None:
    """Fill in the mean of a two-level factor's dummy from either level's share, or both."""
    for j, name in enumerate(basis.names):
        factor, has_reference, _ = name.partition("[T.")
        # Map each level's name to the dummy's value for that level, 0 or 1.
        sides = {word: side for pair in YES_NO for side, word in enumerate(pair)}
        if has_reference:
            sides = {name_key(basis.references.get(name)).lower(): 0}
        spelled = {f"{name_key(factor)}[{word}]".lower(): side for word, side in sides.items()}
        shares = {} if np.isnan(means[j]) else {1: means[j]}
        for other in [other for other in unknown if name_key(other) in spelled]:
            shares[spelled[name_key(other)]] = unknown.pop(other)
        # If both levels are given and one exceeds 1, they are counts or percentages.
        total = sum(shares.values()) if len(shares) == 2 and max(shares.values()) > 1 else 1
        implied = [v / total if side else 1 - v / total for side, v in shares.items()]
        if implied and np.ptp(implied) > SHARE_TOLERANCE:
            raise BalancingError(f"The target shares of {factor!r} do not add up to 1.")
        means[j] = np.mean(implied) if implied else np.nan


def _complete_shares(means: Array, basis: Basis) -> None:
    """Infer a factor's one omitted share, and rescale its shares to sum to exactly 1."""
    for family in filter(None, dict.fromkeys(basis.families)):
        levels = np.flatnonzero([member == family for member in basis.families])
        shares = means[levels]
        if shares.min() >= 0 and shares.max() > 1:  # These are counts or percentages.
            shares /= shares.sum()
        if np.isnan(shares).sum() == 1:
            shares[np.isnan(shares)] = max(1 - np.nansum(shares), 0)
        if abs(shares.sum() - 1) > SHARE_TOLERANCE:
            raise BalancingError(
                f"The target shares of {listing(basis.names[j] for j in levels)} add up to "
                f"{shares.sum():g}. Give shares that add up to 1, or counts of every level."
            )
        if not np.isnan(shares).any():
            means[levels] = shares / shares.sum()
