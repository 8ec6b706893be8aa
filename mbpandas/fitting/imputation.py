"""One analysis of several imputations: that its fits belong together, and its ratios."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mbpandas.errors import BalancingError
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.effects import exponentiated
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.survival.analysis import SurvivalAnalysis
from mbpandas.fitting.survival.bands import curve_frame, first_below
from mbpandas.fitting.survival.cohort import Cohort
from mbpandas.inference.imputation import barnard_rubin, pooled_estimates
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.inference.intervals.quantiles import t_quantiles
from mbpandas.utils.sample import Array

Difference: TypeAlias = tuple[str, Any, Any]  # what differs, and its two values
# Events that share no row are different ones, if chance alone would give them this many.
SHARED_EVENTS = 15
# Targets differ if their means are this many standard deviations, and standard errors, apart.
TARGET_GAP, TARGET_ERRORS = 0.25, 5


def _traits(fit: Fit, analysis: Analysis | None) -> dict[str, Any]:
    design = fit.design
    return {
        "kind of estimate": analysis.title if analysis else "the arms' means",
        "options": analysis.facts if analysis else {},
        "outcome": analysis.outcome if analysis else design.roles.get("outcome"),
        "estimand": fit.options.estimand,
        "parameters": (analysis or fit.parameters).names,
        "arms": design.arms.labels,
        "method": fit.options.settings.method,
        "augmentation": fit.options.augment,
        "use of cov_type='conditional'": fit.options.cov_type == "conditional",
        "covariates": sorted(variable.name for variable in design.variables),
        "target": design.has_target,
        "roles of columns": {
            k: v for k, v in design.roles.items() if k not in ("outcome", "event")
        },
        # Which rows are in a stratum, or have weight, can depend on what was imputed.
        "number of rows": len(design.index),
    }


def check_alike(analyses: list[tuple[Fit, Analysis | None]]) -> None:
    """Refuse fits that differ in more than their imputed values."""
    first, *others = (_traits(*analysis) for analysis in analyses)
    for place, other in enumerate(others, 1):
        for name, ours, theirs in chain(
            ((name, first[name], other[name]) for name in first if first[name] != other[name]),
            _other_events(analyses[0][1], analyses[place][1]),
            _other_means(analyses[0][0], analyses[place][0]),
        ):
            raise BalancingError(
                f"These results do not belong together: they differ in their {name}. That is "
                f"{ours!r} in the first, and {theirs!r} at position {place}. Run the same "
                "analysis on each imputed frame."
            )


def _other_events(first: Analysis | None, second: Analysis | None) -> Iterator[Difference]:
    """Yield a difference of events that neither imputation nor its column names explain."""
    if not (first and first.event and second and second.event):
        return
    (name, flags), (other, other_flags) = first.event, second.event
    ours, theirs = (
        set(first.fit.design.rows[flags > 0]),
        set(second.fit.design.rows[other_flags > 0]),
    )
    # Imputations may be columns such as died_1 and died_2, and an array has the name "event".
    stems = {re.sub(r"(?i)imp(uted)?|[\W\d_]", "", own) for own in (name, other)} - {"event"}
    if len(stems) > 1 and ours != theirs:
        yield "event", name, other
    if ours.isdisjoint(theirs) and len(ours) * len(theirs) > SHARED_EVENTS * len(flags):
        yield "event", f"{name} in {len(ours):,} rows", f"{other} in {len(theirs):,} other rows"


def _other_means(first: Fit, second: Fit) -> Iterator[Difference]:
    """Yield the columns whose means in ``target=`` are further apart than imputations' are."""
    sample = first.design.sample
    if not first.design.has_target:
        return
    # Given means may have been worked out from imputed rows, taken to be as many as these.
    rows = first.nobs if sample.subgroup is None else sample.subgroup.sum()
    if sample.external and not sample.external.means_only:
        rows = np.count_nonzero(sample.external.sample_weight)
    ours, theirs = (
        dict(zip(fit.design.names, fit.weighting.plain.target + fit.design.origin, strict=True))
        for fit in (first, second)
    )
    limit = max(TARGET_GAP, TARGET_ERRORS / np.sqrt(rows))
    for (name, mean), scale in zip(ours.items(), first.weighting.plain.scale, strict=True):
        if abs(mean - theirs.get(name, mean)) * scale > limit:
            yield f"target's mean of {name!r}", float(f"{mean:g}"), float(f"{theirs[name]:g}")


def pooled_ratios(
    tables: list[pd.DataFrame], each: list[Estimates], alpha: Any
) -> pd.DataFrame:
    """Pool tables of ratios on the log scale, with the df of the arms' differences."""
    logs = []
    for table, own in zip(tables, each, strict=True):
        if not (np.isfinite(table["log_se"]) & (table["estimate"] > 0)).all():
            raise BalancingError(
                "An arm has no events in some imputation, so the ratios cannot be pooled."
            )
        dof = own.dof and own.dof.mapped(np.eye(len(own.values))[: len(table)])
        logs.append(
            Estimates(
                (), np.log(table["estimate"].to_numpy()), np.diag(table["log_se"] ** 2), dof
            )
        )
    return exponentiated(pooled_estimates(logs)[0], tables[0].index, alpha).rename_axis(
        columns=tables[0].columns.name
    )


def worst_balanced(fits: list[Fit]) -> int:
    """Return the position of the imputation whose balance is worst."""
    marks = [(not fit.balanced, fit.weighting.widest) for fit in fits]
    return marks.index(max(marks))


@dataclass(frozen=True, eq=False)
class PooledSurvival:
    """Survival analyses of several imputations. It draws and tabulates as one does."""

    each: list[SurvivalAnalysis]

    @property
    def fit(self) -> Fit:
        return self.each[0].fit

    @property
    def cohort(self) -> Cohort:
        return self.each[0].cohort

    def at_risk(self, times: list[float], weighted: bool) -> Array:
        return np.mean([own.at_risk(times, weighted) for own in self.each], axis=0)

    def counts(self) -> Array:
        return np.mean([own.counts() for own in self.each], axis=0)

    @property
    def log_ratios(self) -> Estimates:
        return pooled_estimates([own.log_ratios for own in self.each])[0]

    def medians(self) -> list[float]:
        """Return the first time at which each arm's mean curve is at most a half."""
        return [
            first_below(*frame[["time", "survival"]].to_numpy().T)
            for frame in self.curve_frames(0.05)
        ]

    def curve_frames(self, alpha: float) -> list[pd.DataFrame]:
        """Return each arm's mean curve, with limits by Rubin's rules, and mean counts."""
        frames, count = [], len(self.each)
        for arm, own in enumerate(
            zip(*(s.curve_frames(alpha) for s in self.each), strict=True)
        ):
            times = np.unique(np.concatenate([frame["time"] for frame in own]))
            heights, errors, at_risk, events = np.stack(
                [_at_times(f, times) for f in own], axis=1
            )
            between = (1 + 1 / count) * heights.var(axis=0, ddof=1)
            variance, survival = (errors**2).mean(axis=0) + between, heights.mean(axis=0)
            complete = np.mean([1 / s.curve_df(arm) for s in self.each])
            df = barnard_rubin(between / np.maximum(variance, 1e-300), complete, count)
            frames.append(
                curve_frame(
                    times,
                    survival,
                    np.sqrt(variance),
                    t_quantiles(alpha, df),
                    at_risk.mean(axis=0),
                    events.mean(axis=0),
                )
            )
        return frames


def _at_times(frame: pd.DataFrame, times: Array) -> Array:
    """Return a curve's height, standard error, rows at risk and events, at more times."""
    before, after = (np.searchsorted(frame["time"], times, side) for side in ("left", "right"))
    events = np.append(0, np.cumsum(frame["events"]))
    steps = np.append(1, frame["survival"])[after], np.append(0, frame["se"])[after]
    return np.array(
        [*steps, np.append(frame["at_risk"], 0)[before], events[after] - events[before]]
    )
