"""One analysis of several imputations: that its fits belong together, and its ratios."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.errors import BalancingError
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.effects import exponentiated
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.survival import SurvivalAnalysis, curve_frame, first_below
from mbpandas.inference.imputation import barnard_rubin, pooled_estimates
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.inference.intervals.quantiles import t_quantiles
from mbpandas.sample import Array


def _traits(fit: Fit, analysis: Analysis | None) -> dict[str, Any]:
    design = fit.design
    return {
        "kind of estimate": (analysis.title, *analysis.facts.values())
        if analysis
        else "the arms' means",
        "outcome": analysis.outcome if analysis else design.roles.get("outcome"),
        "estimand": fit.options.estimand,
        "parameters": (analysis or fit.parameters).names,
        "arms": design.arms.labels,
        "method": fit.options.settings.method,
        "augmentation": fit.options.augment,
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
        for name in (name for name in first if first[name] != other[name]):
            raise BalancingError(
                f"These results do not belong together: they differ in their {name}. That is "
                f"{first[name]!r} in the first, and {other[name]!r} at position {place}."
            )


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
    marks = [(not fit.balanced, fit.weighting.imbalance.widest) for fit in fits]
    return marks.index(max(marks))


@dataclass(frozen=True, eq=False)
class PooledSurvival:
    """Survival analyses of several imputations. It draws and tabulates as one does."""

    each: list[SurvivalAnalysis]

    @property
    def fit(self) -> Fit:
        return self.each[0].fit

    @property
    def names(self) -> dict[str, str]:
        return self.each[0].names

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
            spread = np.sqrt(variance) / np.maximum(survival, 1e-300)
            frames.append(
                curve_frame(
                    times,
                    survival,
                    spread,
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
