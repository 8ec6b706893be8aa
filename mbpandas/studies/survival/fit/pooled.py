"""The curves and the hazard ratios of several imputations, pooled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mbpandas.fitting.fit import Fit
from mbpandas.imputation.estimator import barnard_rubin, pooled_estimates
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.inference.intervals.quantiles import t_quantiles
from mbpandas.studies.survival.fit.analysis import SurvivalAnalysis
from mbpandas.studies.survival.fit.bands import curve_frame, first_below
from mbpandas.studies.survival.fit.cohort import Cohort
from mbpandas.utils.notes import Sentence
from mbpandas.utils.sample import Array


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

    @property
    def methods(self) -> tuple[Sentence, ...]:
        return self.each[0].methods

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
