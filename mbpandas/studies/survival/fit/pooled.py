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
from mbpandas.studies.survival.fit.bands import curve_frame, median_time
from mbpandas.studies.survival.fit.cohort import Cohort
from mbpandas.utils.notes import Sentence
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class PooledSurvival:
    """Survival analyses of several imputations. It offers the same curves and counts as one."""

    analyses: list[SurvivalAnalysis]

    @property
    def fit(self) -> Fit:
        return self.analyses[0].fit

    @property
    def cohort(self) -> Cohort:
        return self.analyses[0].cohort

    @property
    def methods(self) -> tuple[Sentence, ...]:
        return self.analyses[0].methods

    def at_risk(self, times: list[float], weighted: bool) -> Array:
        return np.mean(
            [analysis.at_risk(times, weighted) for analysis in self.analyses], axis=0
        )

    def counts(self) -> Array:
        return np.mean([analysis.counts() for analysis in self.analyses], axis=0)

    @property
    def log_ratios(self) -> Estimates:
        return pooled_estimates([analysis.log_ratios for analysis in self.analyses])[0]

    def medians(self) -> list[float]:
        """Return the first time at which each arm's mean curve is at most a half."""
        return [
            median_time(frame["time"].to_numpy(), frame["survival"].to_numpy())
            for frame in self.curve_frames(0.05)
        ]

    def curve_frames(self, alpha: float) -> list[pd.DataFrame]:
        """Return each arm's mean curve, with limits by Rubin's rules, and mean counts."""
        by_imputation = [analysis.curve_frames(alpha) for analysis in self.analyses]
        by_arm = zip(*by_imputation, strict=True)
        return [self._pooled_frame(arm, frames, alpha) for arm, frames in enumerate(by_arm)]

    def _pooled_frame(
        self, arm: int, frames: tuple[pd.DataFrame, ...], alpha: float
    ) -> pd.DataFrame:
        imputations = len(frames)
        times = np.unique(np.concatenate([frame["time"] for frame in frames]))
        on_common_times = [_at_times(frame, times) for frame in frames]
        heights, errors, at_risk, events = np.stack(on_common_times, axis=1)
        between = (1 + 1 / imputations) * heights.var(axis=0, ddof=1)
        variance = (errors**2).mean(axis=0) + between
        between_share = between / np.maximum(variance, 1e-300)
        inverse_df = np.mean([1 / analysis.curve_df(arm) for analysis in self.analyses])
        df = barnard_rubin(between_share, inverse_df, imputations)
        return curve_frame(
            times,
            heights.mean(axis=0),
            np.sqrt(variance),
            t_quantiles(alpha, df),
            at_risk.mean(axis=0),
            events.mean(axis=0),
        )


def _at_times(frame: pd.DataFrame, times: Array) -> Array:
    """Return a curve's height, standard error, rows at risk and events, at more times."""
    before = np.searchsorted(frame["time"], times, "left")
    after = np.searchsorted(frame["time"], times, "right")
    heights = np.append(1, frame["survival"])[after]
    errors = np.append(0, frame["se"])[after]
    at_risk = np.append(frame["at_risk"], 0)[before]
    cumulative_events = np.append(0, np.cumsum(frame["events"]))
    events = cumulative_events[after] - cumulative_events[before]
    return np.array([heights, errors, at_risk, events])
