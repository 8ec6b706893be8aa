"""The balance table: each column's means and distances, before and after weighting."""

from __future__ import annotations

from collections import defaultdict
from typing import Any, Literal, TypeAlias, cast

import numpy as np
import pandas as pd

from mbpandas.design.basis.matrix import Basis
from mbpandas.design.design import Design, arm_titles
from mbpandas.errors import BalancingError, check_choice, listing
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.parameters import arm_suffixes
from mbpandas.formats.cells import TwoLines
from mbpandas.formats.table import Field, Layout, Table, laid_out
from mbpandas.inference.balance import (
    Description,
    Moments,
    between,
    describe,
    standardised,
    variance_ratios,
)
from mbpandas.report import names
from mbpandas.utils.sample import Array
from mbpandas.utils.sparse_factors import MANY_LEVELS, SEVERAL_LEVELS
from mbpandas.weighting.imbalance import EXACT_GAP

Denominator: TypeAlias = Literal["pooled", "all", "treated", "control", "target"]
# The choices for sd=, each with its description in the table's notes.
DENOMINATORS = {
    "pooled": "the square root of the average of the arms' variances",
    "all": "the standard deviation of all rows",
    "treated": "the treated arm's standard deviation",
    "control": "the control arm's standard deviation",
    "target": "the target's standard deviation",
}
# For a factor with many levels, only this many of the least balanced are shown.
WORST_LEVELS = 5


def _standard_deviations(
    design: Design, description: Description, sd: str
) -> tuple[Array, Array]:
    """Return the SDs chosen by ``sd``, and a mask of zeros replaced by a wider group's SD."""
    external = design.sample.external
    before = description.stages[0]
    arm = {"treated": design.arms.treated, "control": design.arms.reference}.get(sd)
    wider_variances = {
        "pooled": before.variances.mean(axis=0),
        "all": description.everyone.variances[0],
        "target": description.target.variances[0],
    }
    lacks_target_rows = sd == "target" and external and external.means_only
    if arm is not None:
        variance = before.variances[arm]
    elif sd in wider_variances and not lacks_target_rows:
        variance = wider_variances[sd]
    else:
        raise BalancingError(
            f"sd={sd!r} needs the {sd} rows, but this fit does not say which they are."
        )
    was_zero = variance == 0
    for fallback in wider_variances.values():
        variance = np.where(variance == 0, np.nan_to_num(fallback), variance)
    return np.sqrt(variance), was_zero & (variance > 0)


def _compared_groups(target: Moments, arms: Moments) -> Moments:
    """Return the groups that an SMD compares: the arms, or the target and a single sample."""
    if len(arms.means) > 1:
        return arms
    return Moments(
        np.vstack([target.means, arms.means]), np.vstack([target.variances, arms.variances])
    )


def _frame(
    design: Design, description: Description, columns: Design | Basis, sd: str
) -> tuple[pd.DataFrame, list[str]]:
    """Return the balance statistics, and the names of columns that use a fallback SD."""
    spread, uses_fallback = _standard_deviations(design, description, sd)
    target = description.target.means[0]
    cells: dict[str, Any] = {"sd": spread, "mean_target": target + columns.origin}
    stages = zip(("before", "after"), description.stages, description.ks, strict=False)
    for stage, moments, ks in stages:
        compared = _compared_groups(description.target, moments)
        arm_means = list(zip(arm_suffixes(design.arms), moments.means, strict=True))
        for suffix, means in arm_means:
            cells[f"mean{suffix}_{stage}"] = means + columns.origin
        cells[f"smd_{stage}"] = standardised(between(compared.means), spread)
        for suffix, means in arm_means:
            cells[f"tasmd{suffix}_{stage}"] = standardised(np.abs(means - target), spread)
        cells[f"var_ratio_{stage}"] = variance_ratios(compared.variances, description.binary)
        cells[f"ks_{stage}"] = ks
    fallback_names = [columns.names[j] for j in np.flatnonzero(uses_fallback)]
    return pd.DataFrame(cells, list(columns.names)), fallback_names


def balance_of(fit: Fit, sd: str = "pooled") -> Table:
    """Return the balance table of any kind of fit."""
    table = fit.study_balance(sd)
    return fit_table(fit, sd, None) if table is None else cast(Table, table)


def fit_table(fit: Fit, sd: Any, extra: Basis | None, ks: bool = True) -> Table:
    """Tabulate a fit's basis columns, then any of ``extra`` that are not among them."""
    sd = check_choice("sd", sd, DENOMINATORS)
    if extra is None:
        fit.design.require_covariates("balance to show")
    described_extra = None if extra is None else (extra, fit.described(ks, extra.values))
    return _table(fit.design, fit.options.focal, fit.described(ks), sd, described_extra)


def balance_table(design: Design, focal: int | None, weights: Array | None, sd: Any) -> Table:
    """Tabulate balance before weighting and, if ``weights`` are given, after it."""
    sd = check_choice("sd", sd, DENOMINATORS)
    sample = design.sample
    for name, rows in zip(sample.arm_names, sample.arms, strict=True):
        if weights is not None and not weights[rows].any():
            raise BalancingError(f"The weights are zero throughout {name}.")
    return _table(design, focal, describe(sample, focal, weights), sd, None)


def _table(
    design: Design,
    focal: int | None,
    description: Description,
    sd: str,
    described_extra: tuple[Basis, Description] | None,
) -> Table:
    frame, fallback_names = _frame(design, description, design, sd)
    if not design.has_covariates:
        frame, fallback_names = frame.iloc[:0], fallback_names[:0]
    notes = _notes(design, focal, description, sd)
    if design.unbound:
        notes.append(
            f"No target was given for {listing(design.unbound, 10)}: a median or a quartile "
            "sets only an upper limit on such a share. The limit is met, so Target shows the "
            "share in the weighted sample."
        )
    if described_extra is not None:
        extra, extra_description = described_extra
        extra_frame, extra_fallback_names = _frame(design, extra_description, extra, sd)
        extra_frame = _without_duplicates(extra_frame, frame)
        fallback_names += extra_fallback_names
        if len(extra_frame):
            frame = pd.concat([frame, extra_frame])
            notes.append(f"Not balanced: {listing(extra_frame.index, 10)}.")
    if fallback_names:
        notes.append(
            f"That SD is 0 for {listing(dict.fromkeys(fallback_names), 10)}, so the pooled SD "
            "is used there. If that is 0 too, the SD of all rows or of the target is used."
        )
    if len(description.stages) > 1:
        panels = [_panel(design, "Before", "before"), _panel(design, "After", "after")]
    else:
        panels = [_panel(design, "Unweighted", "before")]
    hidden, hidden_note = hidden_levels(frame)
    layout = Layout("Covariate balance", tuple(panels), tuple(notes), hidden, hidden_note)
    return laid_out(frame.rename_axis("column"), layout)


def _without_duplicates(extra_frame: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the rows that ``frame`` has already, and rename those that only share a name."""

    def is_duplicate(name: str) -> bool:
        if name not in frame.index:
            return False
        return np.allclose(extra_frame.loc[name], frame.loc[name], equal_nan=True)

    duplicates = np.array([is_duplicate(name) for name in extra_frame.index])
    distinct = extra_frame[~duplicates]
    return distinct.rename(lambda name: f"{name} (extra)" if name in frame.index else name)


def hidden_levels(frame: pd.DataFrame) -> tuple[frozenset[str], str]:
    """Return the rows to hide for factors with many levels, and a note that says so."""
    if len(frame) < MANY_LEVELS:
        return frozenset(), ""
    factor_rows = defaultdict(list)
    for j, name in enumerate(frame.index):
        if name.endswith("]") and "]:" not in name:
            factor_rows[name.partition("[")[0]].append(j)
    if not any(len(rows) >= MANY_LEVELS for rows in factor_rows.values()):
        return frozenset(), ""
    before = _largest_imbalance(frame, "before")
    after = _largest_imbalance(frame, "after")
    # Levels rank by their imbalance after weighting, and balanced ones by that before it.
    priority = before + 1e6 * np.where(after > EXACT_GAP, after, 0)
    hidden: set[str] = set()
    level_counts = []
    for factor, rows in factor_rows.items():
        if len(rows) >= SEVERAL_LEVELS:
            worst_first = np.argsort(-priority[rows], kind="stable")
            hidden.update(frame.index[rows][worst_first[WORST_LEVELS:]])
            level_counts.append(f"{factor} ({len(rows):,} levels)")
    totals = " and ".join(level_counts)
    note = f"Only the {WORST_LEVELS} least balanced levels are shown for {totals}."
    return frozenset(hidden), note


def _largest_imbalance(frame: pd.DataFrame, stage: str) -> Array:
    return frame.filter(regex=f"(smd|corr).*_{stage}$").abs().max(axis=1).to_numpy()


def largest_smd(fit: Fit) -> float:
    """Return the largest absolute ``smd_after`` of the default table."""
    frame = _frame(fit.design, fit.described(ks=False), fit.design, "pooled")[0]
    return float(frame["smd_after"].abs().max())


def _panel(design: Design, corner: str, stage: str) -> tuple[str, tuple[Field, ...]]:
    arms = list(zip(arm_suffixes(design.arms), names.arm_headers(design), strict=True))
    fields = [Field("sd", "SD", "scaled", "sd"), Field("mean_target", "Target", "scaled", "sd")]
    for suffix, header in arms:
        fields.append(Field(f"mean{suffix}_{stage}", TwoLines(f"Mean{header}"), "scaled", "sd"))
    fields.append(Field(f"smd_{stage}", "SMD"))
    for suffix, header in arms:
        fields.append(Field(f"tasmd{suffix}_{stage}", TwoLines(f"TASMD{header}")))
    fields += [Field(f"var_ratio_{stage}", "VR"), Field(f"ks_{stage}", "KS")]
    return corner, tuple(fields)


def _notes(design: Design, focal: int | None, description: Description, sd: str) -> list[str]:
    key = [*names.arm_key(design), f"Target: {names.target_title(design, focal)}."]
    sizes = []
    for title, (rows, effective) in zip(arm_titles(design), description.sizes, strict=True):
        size = f"{title}: {rows:,}"
        if effective is not None:
            size += f" ({effective:,.1f} effective)"
        sizes.append(size)
    glossary = _glossary(design, sd, description.rough_ks)
    return [" ".join(key), glossary, f"Rows of {'; '.join(sizes)}."]


def _glossary(design: Design, sd: str, rough_ks: bool) -> str:
    arm_count = len(design.sample.arms)
    if arm_count == 1:
        difference = "(Mean - Target)"
        ratio = "the sample's variance over the target's"
    elif arm_count == 2:
        difference = "(Mean 1 - Mean 0)"
        ratio = "the variance of 1 over that of 0"
    else:
        difference = "(largest mean - least mean)"
        ratio = "the largest variance over the least"
    denominator = DENOMINATORS["all" if arm_count == 1 and sd == "pooled" else sd]
    weights = ", with sampling weights" if "sample_weight" in design.roles else ""
    caveat = ", approximated here from a set of quantiles" if rough_ks else ""
    return (
        f"SMD = {difference} / SD. TASMD = |Mean - Target| / SD. SD is {denominator} before "
        f"balancing{weights}; a 0/1 column has variance p(1 - p). VR is {ratio}. KS is the "
        f"largest gap between distribution functions{caveat}."
    )
