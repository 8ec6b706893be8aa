"""A survival analysis on a fit's weights: curves, their differences, and the hazard ratio."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, field
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.formulas.model_matrix import collinear_columns
from mbpandas.design.survival.covariates import CoxCovariates
from mbpandas.errors import BalancingError, listing
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.omitted_terms import omitted_from_model
from mbpandas.fitting.cautions.record import Caution, present
from mbpandas.fitting.cautions.survival import (
    coarse_ties,
    few_at_risk,
    few_events,
    no_hazard_ratio,
)
from mbpandas.fitting.fit import Fit
from mbpandas.inference.intervals.estimates import Estimates, estimates_of
from mbpandas.inference.intervals.quantiles import t_quantiles
from mbpandas.inference.survival.cox import Cox
from mbpandas.inference.survival.curves import Curve, Survival, Times, curve
from mbpandas.inference.variance.delta_method import analysis_weights, statistic_of
from mbpandas.memo import Memo, cached_property
from mbpandas.sample import Array

TIES = ("breslow", "efron")
# Bands have exact standard errors at this many times. Large data need fewer.
ANCHORS, FEW_ANCHORS, LARGE = 20, 4, 50_000


@dataclass(frozen=True, eq=False)
class SurvivalAnalysis:
    """Times and events on the fit's rows."""

    fit: Fit
    time: Array
    event: Array
    names: dict[str, str]
    ties: str
    memo: Memo = field(default_factory=Memo, init=False, repr=False)

    @cached_property
    def curves(self) -> list[Curve]:
        weights = self.fit.weighting.weights
        return [
            curve(Times.of(self.time[rows], self.event[rows]), weights[rows])
            for rows in self.fit.design.sample.arms
        ]

    @property
    def limits(self) -> list[float]:
        """How far each arm's curve is known: to its last time, or for ever once it is 0."""
        return [
            np.inf if c.survival[-1] == 0 else float(c.times.distinct[-1]) for c in self.curves
        ]

    def _estimator(self, horizon: float, area: bool) -> Survival:
        return Survival(
            self.fit.design.sample.arms, [c.times for c in self.curves], horizon, area
        )

    def compared(self, horizon: Any, area: bool) -> Analysis:
        """Compare the arms' survival at a time, or their restricted means up to it."""
        fit, sample = self.fit, self.fit.design.sample
        if not (isinstance(horizon, numbers.Real) and 0 <= float(horizon) < np.inf):
            raise BalancingError(f"The time must be one number of at least 0, not {horizon!r}.")
        for name, limit in zip(sample.arm_names, self.limits, strict=True):
            if float(horizon) > limit:
                raise BalancingError(
                    f"The time {horizon:g} is past the follow-up of {name}, which ends at "
                    f"{limit:g}."
                )
        sizes = np.array([size.effective for size in fit.sizes])
        title = f"{'Restricted mean survival up to' if area else 'Survival at'} {horizon:g}"
        estimator, parameters = self._estimator(float(horizon), area), fit.parameters
        return Analysis(
            fit,
            title,
            self.names["time"],
            estimator,
            parameters.names,
            parameters.matrix,
            None if area else sizes,
            span=(0, float(horizon) if area else 1),
            bounded=True,
            ratio_of=title.lower() if area else f"risk of {self.names['event']} by {horizon:g}",
            complement=not area,
            event=(self.names["event"], self.event),
            checks=(
                self._omitted_terms,
                partial(few_events if area else few_at_risk, fit, self.curves, float(horizon)),
            ),
        )

    def cox(self, more: CoxCovariates | None = None) -> Analysis:
        """Return the log hazard ratios of the fit's contrasts, and of any further columns."""
        fit, count = self.fit, self.fit.parameters.contrasts
        if not count:
            raise BalancingError(
                "A hazard ratio compares arms, and reweight() has none. Use fit(target=...)."
            )
        columns = np.zeros((count, len(self.time)))
        for row, contrast in zip(columns, fit.parameters.matrix[:count], strict=True):
            row[fit.design.sample.arms[contrast.argmax()]] = 1.0
        names = [f"log_hazard_ratio{name[3:]}" for name in fit.parameters.names[:count]]
        if more is not None:
            # A formula that has the treatment in it already needs no second column for it.
            every = np.column_stack([np.ones(len(self.time)), more.values, columns.T])
            needed = ~collinear_columns(every)[-count:]
            columns = np.vstack([columns[needed], more.values.T])
            names = [*compress(names, needed), *more.names]
        notes = []
        if more and more.modifiers:
            notes.append(
                f"The treatment interacts with {listing(more.modifiers)}. So a coefficient of "
                "the treatment alone is its log hazard ratio where each of those is 0, or at "
                "its reference level. hazard_ratio() gives the overall one."
            )
        estimator = Cox.of(
            self.time, self.event, columns, self.ties == "efron", more.offset if more else None
        )
        analysis = Analysis(
            fit,
            "Cox model",
            self.names["time"],
            estimator,
            tuple(names),
            np.eye(len(names)),
            facts={"Ties": self.ties.title()},
            notes=tuple(notes),
            event=(self.names["event"], self.event),
        )
        omitted = (
            self._omitted_terms if more is None else partial(self._omitted_from, estimator)
        )
        return analysis.with_checks(omitted, partial(coarse_ties, analysis))

    def _omitted_from(self, model: Cox) -> Caution | None:
        """Check the weights' formula against a Cox model's martingale residuals."""
        weighting = self.fit.weighting
        weights = analysis_weights(weighting, weighting.weights, weighting.plain.base)
        residuals = partial(model.martingale_residuals, weights, model.values(weights, weights))
        return omitted_from_model(self.fit, self.names["time"], residuals)

    def _omitted_terms(self) -> Caution | None:
        """Check it against the martingale residuals of the arms' own curves."""

        def residuals() -> Array:
            return np.concatenate(
                [c.times.event - np.cumsum(c.hazard)[c.times.place] for c in self.curves]
            )

        return self.memo.once(
            "omitted", partial(omitted_from_model, self.fit, self.names["time"], residuals)
        )

    @property
    def own_cautions(self) -> list[Caution]:
        """The cautions on the curves, and on the hazard ratio if there is one."""
        if not self.fit.parameters.contrasts:
            return []
        try:
            _ = self.plain_cox.estimates
        except BalancingError as error:
            return present([no_hazard_ratio(error), self._omitted_terms()])
        return self.plain_cox.own_cautions

    @cached_property
    def plain_cox(self) -> Analysis:
        return self.cox()

    @property
    def log_ratios(self) -> Estimates:
        return self.plain_cox.estimates

    @cached_property
    def _spreads(self) -> list[tuple[Array, Array]]:
        """Return each arm's SE of log S, and its degrees of freedom, at all its times.

        Exact ones at all times would take rows × times of work. So their ratio to those for
        fixed weights, which take one pass, is found at some times and interpolated.
        """
        fit, sample, events = self.fit, self.fit.design.sample, self.time[self.event > 0]
        count = FEW_ANCHORS if len(self.time) > LARGE else ANCHORS
        anchors = np.unique(
            np.quantile(events, (np.arange(count) + 0.5) / count, method="lower")
        )
        exact = []
        for time in anchors:
            linear = self._estimator(time, False).on_curves(self.curves)
            exact.append(
                estimates_of(
                    partial(statistic_of, linear, fit.weighting, fit.options.cov_type), sample
                )
            )
        values, errors, df = (
            np.array([getattr(e, name) for e in exact]).T for name in ("values", "errors", "df")
        )
        spreads = []
        for arm, (own, rows) in enumerate(zip(self.curves, sample.arms, strict=True)):
            fixed, times = (
                np.sqrt(own.fixed_variance(fit.weighting.weights[rows])),
                own.times.distinct,
            )
            there = values[arm] * np.append(0, fixed)[np.searchsorted(times, anchors, "right")]
            ratios = errors[arm][there > 0] / there[there > 0]
            ratio = np.interp(times, anchors[there > 0], ratios) if ratios.size else 1.0
            spreads.append((ratio * fixed, np.median(df[arm], keepdims=True)))
        return spreads

    def curve_frames(self, alpha: float) -> list[pd.DataFrame]:
        """Return each arm's curve at its times, with pointwise log-log limits."""
        frames = []
        for own, (spread, df) in zip(self.curves, self._spreads, strict=True):
            times, quantile = own.times, t_quantiles(alpha, df)
            counts = times.at_risk(np.ones(len(times.place))), times.at_each(times.event)
            frames.append(
                curve_frame(
                    times.distinct,
                    own.survival,
                    spread,
                    quantile,
                    *(c.astype(int) for c in counts),
                )
            )
        return frames

    def curve_df(self, arm: int) -> float:
        """Return the degrees of freedom of an arm's bands."""
        return float(self._spreads[arm][1][0])

    def medians(self) -> list[float]:
        """Return each arm's first time at which survival is at most a half."""
        return [first_below(own.times.distinct, own.survival) for own in self.curves]


def curve_frame(
    times: Array, survival: Array, spread: Array, quantile: Array, at_risk: Array, events: Array
) -> pd.DataFrame:
    """Tabulate a curve with log-log limits, given the standard error of log S as ``spread``."""
    inside = (survival > 0) & (survival < 1)
    logs = np.log(np.where(inside, survival, 0.5))
    reach = np.exp(np.minimum(quantile * spread / -logs, 50))
    lower, upper = (
        np.where(inside, np.exp(logs * power), survival) for power in (reach, 1 / reach)
    )
    columns = {"time": times, "survival": survival, "se": survival * spread}
    return pd.DataFrame(
        columns | {"lower": lower, "upper": upper, "at_risk": at_risk, "events": events}
    )


def first_below(times: Array, heights: Array) -> float:
    """Return the first time at which a curve is at most a half, or NaN if it never is."""
    below = heights <= 0.5 + 1e-12
    return float(times[below.argmax()]) if below.any() else np.nan
