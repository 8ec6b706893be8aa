"""The balance table: each column's means and distances, before and after weighting."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.basis import Basis
from mbpandas.design.build import Design
from mbpandas.errors import BalancingError, check_choice, listing
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.parameters import arm_suffixes
from mbpandas.inference import balance_statistics
from mbpandas.inference.balance_statistics import Moments, between, moments, standardised
from mbpandas.report import names
from mbpandas.report.formats.cells import TwoLines
from mbpandas.report.formats.table import Field, Layout, Table, laid_out
from mbpandas.sample import Array
from mbpandas.weighting.imbalance import effective_size
from mbpandas.weighting.problem import target_weights

DENOMINATORS = {
    "pooled": "the root of the average of the arms' variances",
    "all": "the standard deviation of all rows",
    "treated": "the treated arm's standard deviation",
    "control": "the control arm's standard deviation",
    "target": "the target's standard deviation",
}
WHOLE = (slice(None),)


@dataclass(frozen=True, eq=False)
class _Columns:
    """Some columns, with what stays the same before and after weighting."""

    values: Array
    outside: Array | None  # an outside target's rows, where they are known
    binary: Array
    before: Moments
    target: Moments
    spread: Array
    borrowed: Array  # marks the columns that do not vary in the group that sd= names


def _describe(
    design: Design, focal: int | None, values: Array, outside: Array | None, sd: str
) -> _Columns:
    sample, binary = design.sample, balance_statistics.binary_columns(values)
    before = moments(values, sample.arms, sample.base, binary)
    target = Moments(*np.full((2, 1, values.shape[1]), np.nan))
    if sample.outside is None or outside is not None:
        rows = values if outside is None else outside
        target = moments(rows, WHOLE, target_weights(sample, focal), binary)
    if sample.outside is not None and sample.outside.means_only:
        target, outside = Moments(target.means, target.variances * np.nan), None
    arm = {"treated": design.arms.treated, "control": design.arms.reference}.get(sd)
    if sd == "pooled":
        variance = before.variances.mean(axis=0)
    elif sd == "all":
        variance = moments(values, WHOLE, sample.base, binary).variances[0]
    elif sd == "target" and not (sample.outside and sample.outside.means_only):
        variance = target.variances[0]
    elif arm is not None:
        variance = before.variances[arm]
    else:
        raise BalancingError(f"sd={sd!r} needs the {sd} rows, and this fit names none.")
    flat = variance == 0
    if flat.any():  # The next wider group that varies stands in.
        everyone = moments(values, WHOLE, sample.base, binary).variances[0]
        for wider in (
            before.variances.mean(axis=0),
            everyone,
            np.nan_to_num(target.variances[0]),
        ):
            variance = np.where(variance == 0, wider, variance)
    return _Columns(
        values, outside, binary, before, target, np.sqrt(variance), flat & (variance > 0)
    )


def _compared(columns: _Columns, found: Moments) -> Moments:
    """Return the groups that an SMD compares: the arms, or the target and a lone sample."""
    if len(found.means) > 1:
        return found
    target = columns.target
    return Moments(
        np.vstack([target.means, found.means]), np.vstack([target.variances, found.variances])
    )


def _ks(design: Design, columns: _Columns, weightings: list[Array]) -> Array:
    sample, values = design.sample, columns.values
    if len(sample.arms) > 1:
        return balance_statistics.ks_statistics(values, sample.arms, weightings, columns.binary)
    rows = values if sample.outside is None else columns.outside
    if rows is None:
        return np.full((len(weightings), values.shape[1]), np.nan)
    both, groups = np.vstack([values, rows]), (sample.arms[0], slice(len(values), None))
    joined = [np.append(weights, target_weights(sample, None)) for weights in weightings]
    return balance_statistics.ks_statistics(
        both, groups, joined, balance_statistics.binary_columns(both)
    )


def _frame(
    design: Design, columns: _Columns, origin: Array, weights: Array | None
) -> pd.DataFrame:
    sample, suffixes = design.sample, arm_suffixes(design.arms)
    stages, weightings = {"before": columns.before}, [sample.base]
    if weights is not None:
        stages["after"] = moments(columns.values, sample.arms, weights, columns.binary)
        weightings.append(weights)
    target, spread = columns.target.means[0], columns.spread
    cells: dict[str, Any] = {"sd": spread, "mean_target": target + origin}
    for (stage, found), ks in zip(
        stages.items(), _ks(design, columns, weightings), strict=True
    ):
        compared, arms = (
            _compared(columns, found),
            list(zip(suffixes, found.means, strict=True)),
        )
        cells |= {f"mean{suffix}_{stage}": means + origin for suffix, means in arms}
        cells[f"smd_{stage}"] = standardised(between(compared.means), spread)
        cells |= {
            f"tasmd{s}_{stage}": standardised(np.abs(m - target), spread) for s, m in arms
        }
        cells[f"var_ratio_{stage}"] = balance_statistics.variance_ratios(
            compared.variances, columns.binary
        )
        cells[f"ks_{stage}"] = ks
    return pd.DataFrame(cells)


def balance_table(
    design: Design,
    focal: int | None,
    weights: Array | None,
    sd: Any,
    extra: Basis | None = None,
) -> Table:
    """Tabulate the basis columns, then any of ``extra`` that are not among them."""
    sd, sample = check_choice("sd", sd, DENOMINATORS), design.sample
    for name, rows in zip(sample.arm_names, sample.arms, strict=True):
        if weights is not None and not weights[rows].any():
            raise BalancingError(f"The weights are zero throughout {name}.")
    outside = sample.outside.basis if sample.outside else None
    columns = _describe(design, focal, sample.basis, outside, sd)
    frame = _frame(design, columns, design.origin, weights)
    borrowed = [design.names[j] for j in np.flatnonzero(columns.borrowed)]
    frame.index, added = list(design.names), []
    if extra is not None:
        columns = _describe(design, focal, extra.values, None, sd)
        more = _frame(design, columns, extra.origin, weights)
        borrowed += [extra.names[j] for j in np.flatnonzero(columns.borrowed)]
        more.index = list(extra.names)
        # The same name for other values is another column, and must not be lost.
        same = [
            n in frame.index and np.allclose(more.loc[n], frame.loc[n], equal_nan=True)
            for n in extra.names
        ]
        more = more[~np.array(same)].rename(
            lambda n: f"{n} (extra)" if n in design.names else n
        )
        frame, added = pd.concat([frame, more]) if len(more) else frame, list(more.index)
    notes = _notes(design, focal, weights, sd) + [
        f"Not balanced: {listing(added, 10)}."
    ] * bool(added)
    if borrowed:
        notes.append(
            f"That SD is 0 for {listing(dict.fromkeys(borrowed), 10)}, so it is the pooled one "
            "there, or else that of all rows or of the target."
        )
    panels = [_panel(design, "Unweighted" if weights is None else "Before", "before")]
    panels += [_panel(design, "After", "after")] * (weights is not None)
    return laid_out(
        frame.rename_axis("column"), Layout("Covariate balance", tuple(panels), tuple(notes))
    )


def largest_smd(fit: Fit) -> float:
    """Return the largest absolute ``smd_after`` of the default table."""
    design, focal, weights = fit.design, fit.options.focal, fit.weighting.weights
    sample = design.sample
    outside = sample.outside.basis if sample.outside else None
    columns = _describe(design, focal, sample.basis, outside, "pooled")
    found = _compared(columns, moments(sample.basis, sample.arms, weights, columns.binary))
    return float(np.abs(standardised(between(found.means), columns.spread)).max())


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


def _notes(design: Design, focal: int | None, weights: Array | None, sd: str) -> list[str]:
    sample = design.sample
    smd, ratio = {
        1: ("(Mean - Target)", "the sample's variance over the target's"),
        2: ("(Mean 1 - Mean 0)", "the variance of 1 over that of 0"),
    }.get(
        len(sample.arms), ("(largest mean - least mean)", "the largest variance over the least")
    )
    denominator = DENOMINATORS["all" if len(sample.arms) == 1 and sd == "pooled" else sd]
    sizes = [
        f"{title}: {rows.stop - rows.start:,}"
        + ("" if weights is None else f" ({effective_size(weights[rows]):,.1f} effective)")
        for title, rows in zip(names.arm_titles(design), sample.arms, strict=True)
    ]
    return [
        " ".join([*names.arm_key(design), f"Target: {names.target_title(design, focal)}."]),
        f"SMD = {smd} / SD. TASMD = |Mean - Target| / SD. SD is {denominator} before "
        f"balancing{', with sampling weights' * ('sample_weight' in design.roles)}; a 0/1 "
        f"column has variance p(1 - p). VR is {ratio}. KS is the largest gap between "
        "distribution functions.",
        f"Rows of {'; '.join(sizes)}.",
    ]
