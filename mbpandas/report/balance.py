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
    "pooled": "the root of the average of the arms' variances",
    "all": "the standard deviation of all rows",
    "treated": "the treated arm's standard deviation",
    "control": "the control arm's standard deviation",
    "target": "the target's standard deviation",
}
# For a factor with many levels, only this many of the least balanced are shown.
WORST_LEVELS = 5


def _standard_deviations(design: Design, found: Description, sd: str) -> tuple[Array, Array]:
    """Return the SDs chosen by ``sd``, and a mask of zeros replaced by a wider group's SD."""
    external, before = design.sample.external, found.stages[0]
    arm = {"treated": design.arms.treated, "control": design.arms.reference}.get(sd)
    wider = (
        before.variances.mean(axis=0),
        found.everyone.variances[0],
        found.target.variances[0],
    )
    if arm is not None:
        variance = before.variances[arm]
    elif sd in ("pooled", "all") or (sd == "target" and not (external and external.means_only)):
        variance = wider[("pooled", "all", "target").index(sd)]
    else:
        raise BalancingError(f"sd={sd!r} needs the {sd} rows, and this fit names none.")
    flat = variance == 0
    for other in wider:
        variance = np.where(variance == 0, np.nan_to_num(other), variance)
    return np.sqrt(variance), flat & (variance > 0)


def _compared_groups(target: Moments, found: Moments) -> Moments:
    """Return the groups that an SMD compares: the arms, or the target and a single sample."""
    if len(found.means) > 1:
        return found
    return Moments(
        np.vstack([target.means, found.means]), np.vstack([target.variances, found.variances])
    )


def _frame(
    design: Design, found: Description, columns: Design | Basis, sd: str
) -> tuple[pd.DataFrame, list[str]]:
    """Return the balance statistics, and the names of columns that use a fallback SD."""
    (spread, fallback), target = _standard_deviations(design, found, sd), found.target.means[0]
    cells: dict[str, Any] = {"sd": spread, "mean_target": target + columns.origin}
    for stage, own, ks in zip(("before", "after"), found.stages, found.ks, strict=False):
        compared = _compared_groups(found.target, own)
        arms = list(zip(arm_suffixes(design.arms), own.means, strict=True))
        cells |= {f"mean{suffix}_{stage}": means + columns.origin for suffix, means in arms}
        cells[f"smd_{stage}"] = standardised(between(compared.means), spread)
        cells |= {
            f"tasmd{s}_{stage}": standardised(np.abs(m - target), spread) for s, m in arms
        }
        cells[f"var_ratio_{stage}"] = variance_ratios(compared.variances, found.binary)
        cells[f"ks_{stage}"] = ks
    names = list(columns.names)
    return pd.DataFrame(cells, names), [names[j] for j in np.flatnonzero(fallback)]


def balance_of(fit: Fit, sd: str = "pooled") -> Table:
    """Return the balance table of any kind of fit."""
    table = fit.study_balance(sd)
    return fit_table(fit, sd, None) if table is None else cast(Table, table)


def fit_table(fit: Fit, sd: Any, extra: Basis | None, ks: bool = True) -> Table:
    """Tabulate a fit's basis columns, then any of ``extra`` that are not among them."""
    sd = check_choice("sd", sd, DENOMINATORS)
    more = extra and (extra, fit.described(ks, extra.values))
    return _table(fit.design, fit.options.focal, fit.described(ks), sd, more)


def balance_table(design: Design, focal: int | None, weights: Array | None, sd: Any) -> Table:
    """Tabulate balance before weighting and, if ``weights`` are given, after it."""
    sd, sample = check_choice("sd", sd, DENOMINATORS), design.sample
    for name, rows in zip(sample.arm_names, sample.arms, strict=True):
        if weights is not None and not weights[rows].any():
            raise BalancingError(f"The weights are zero throughout {name}.")
    return _table(design, focal, describe(sample, focal, weights), sd, None)


def _table(design: Design, focal: int | None, found: Description, sd: str, extra: Any) -> Table:
    frame, fallback = _frame(design, found, design, sd)
    notes = _notes(design, focal, found, sd)
    if design.unbound:
        notes.append(
            f"No target was given for {listing(design.unbound, 10)}: a median or a quartile "
            "only bounds each. That bound holds, so Target is the weighted sample's own share."
        )
    if extra is not None:
        more, extra_fallback = _frame(design, extra[1], extra[0], sd)
        # An extra column is a duplicate only if its statistics match as well as its name.
        same = [
            n in frame.index and np.allclose(more.loc[n], frame.loc[n], equal_nan=True)
            for n in more.index
        ]
        more = more[~np.array(same)].rename(
            lambda n: f"{n} (extra)" if n in design.names else n
        )
        fallback += extra_fallback
        if len(more):
            frame = pd.concat([frame, more])
            notes.append(f"Not balanced: {listing(more.index, 10)}.")
    if fallback:
        notes.append(
            f"That SD is 0 for {listing(dict.fromkeys(fallback), 10)}, so it is the pooled one "
            "there, or else that of all rows or of the target."
        )
    weighted = len(found.stages) > 1
    panels = [_panel(design, "Before" if weighted else "Unweighted", "before")]
    panels += [_panel(design, "After", "after")] * weighted
    layout = Layout("Covariate balance", tuple(panels), tuple(notes), *folded_levels(frame))
    return laid_out(frame.rename_axis("column"), layout)


def folded_levels(frame: pd.DataFrame) -> tuple[frozenset[str], str]:
    """Return the rows to hide for factors with many levels, and a note that says so."""
    families = defaultdict(list)
    for j, name in enumerate(frame.index if len(frame) >= MANY_LEVELS else ()):
        if name.endswith("]") and "]:" not in name:
            families[name.partition("[")[0]].append(j)
    before, after = (
        frame.filter(regex=f"(smd|corr).*_{stage}$").abs().max(axis=1).to_numpy()
        for stage in ("before", "after")
    )
    # Rank levels by their imbalance after weighting, then balanced ones by that before it.
    priority = before + 1e6 * np.where(after > EXACT_GAP, after, 0)
    hidden, counts = set[str](), []
    least = (
        SEVERAL_LEVELS
        if any(len(rows) >= MANY_LEVELS for rows in families.values())
        else np.inf
    )
    for factor, rows in families.items():
        if len(rows) >= least:
            hidden.update(
                frame.index[rows][np.argsort(-priority[rows], kind="stable")[WORST_LEVELS:]]
            )
            counts.append(f"{len(rows):,} of {factor}")
    sizes = " and the ".join(counts)
    note = f"The {WORST_LEVELS} least balanced levels are shown, of the {sizes}."
    return frozenset(hidden), note * bool(hidden)


def largest_smd(fit: Fit) -> float:
    """Return the largest absolute ``smd_after`` of the default table."""
    frame = _frame(fit.design, fit.described(ks=False), fit.design, "pooled")[0]
    return float(frame["smd_after"].abs().max())


def _panel(design: Design, corner: str, stage: str) -> tuple[str, tuple[Field, ...]]:
    arms = list(zip(arm_suffixes(design.arms), names.arm_headers(design), strict=True))
    first = [Field("sd", "SD", "scaled", "sd"), Field("mean_target", "Target", "scaled", "sd")]
    return corner, (
        *first,
        *(
            Field(f"mean{s}_{stage}", TwoLines(f"Mean{header}"), "scaled", "sd")
            for s, header in arms
        ),
        Field(f"smd_{stage}", "SMD"),
        *(Field(f"tasmd{s}_{stage}", TwoLines(f"TASMD{header}")) for s, header in arms),
        Field(f"var_ratio_{stage}", "VR"),
        Field(f"ks_{stage}", "KS"),
    )


def _notes(design: Design, focal: int | None, found: Description, sd: str) -> list[str]:
    sample = design.sample
    smd, ratio = {
        1: ("(Mean - Target)", "the sample's variance over the target's"),
        2: ("(Mean 1 - Mean 0)", "the variance of 1 over that of 0"),
    }.get(
        len(sample.arms), ("(largest mean - least mean)", "the largest variance over the least")
    )
    denominator = DENOMINATORS["all" if len(sample.arms) == 1 and sd == "pooled" else sd]
    sizes = [
        f"{title}: {rows:,}" + ("" if effective is None else f" ({effective:,.1f} effective)")
        for title, (rows, effective) in zip(arm_titles(design), found.sizes, strict=True)
    ]
    return [
        " ".join([*names.arm_key(design), f"Target: {names.target_title(design, focal)}."]),
        f"SMD = {smd} / SD. TASMD = |Mean - Target| / SD. SD is {denominator} before "
        f"balancing{', with sampling weights' * ('sample_weight' in design.roles)}; a 0/1 "
        f"column has variance p(1 - p). VR is {ratio}. KS is the largest gap between "
        "distribution functions"
        + (", here approximate: it is taken at some quantiles." if found.rough_ks else "."),
        f"Rows of {'; '.join(sizes)}.",
    ]
