"""The estimates that a panel reports: overall, and by event time, cohort, period or cell."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from mbpandas.design.times.steps import NEAR
from mbpandas.errors import BalancingError, counted, listing
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.outcome import analysis_bias
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.inference.variance import constants
from mbpandas.inference.variance.covariance import Statistic
from mbpandas.studies.panel.cautions import (
    lone_cohorts,
    noisy_small_cohorts,
    omitted_from_trends,
    pretrends,
)
from mbpandas.studies.panel.estimator.averages import CellAverages
from mbpandas.studies.panel.estimator.small_cohorts import PooledVariance
from mbpandas.studies.panel.fit.study import PanelStudy
from mbpandas.utils.notes import Fact, Reason, Sentence, Source, citing
from mbpandas.utils.number_format import as_text
from mbpandas.utils.sample import Array, Sample

COMPARISON_UNITS = {"never": "never treated", "not_yet": "not yet treated"}
METHOD = citing(
    "Effects were estimated by difference-in-differences, for each cohort in each period, and "
    "averaged by the cohorts' sizes",
    Source(
        "Callaway and Sant'Anna 2021",
        "Difference-in-differences with multiple time periods. Journal of Econometrics 225.",
    ),
    Source(
        "Sant'Anna and Zhao 2020",
        "Doubly robust difference-in-differences estimators. Journal of Econometrics 219.",
    ),
)


@dataclass(frozen=True, eq=False)
class PanelAnalysis(Analysis):
    """An analysis whose estimator is `CellAverages`, and whose influences are the units'."""

    @property
    def averages(self) -> CellAverages:
        return cast(Any, self.estimator)

    @property
    def sample(self) -> Sample:
        return self.averages.cells.units

    @property
    def own_reasons(self) -> tuple[Reason, ...]:
        cells = self.averages.cells
        if not cells.estimates.pooled:
            return ()
        noun = "unit" if cells.units.cluster is None else "cluster"
        fewest = min(len(cohort.codes) for cohort in cells.estimates.pooled.cohorts)
        clause = (
            f"cohorts of as few as {counted(fewest, noun)} get a pooled variance, where the "
            "plain sandwich sees only the spread within each"
        )
        return (Reason("small_cohorts", clause),)

    def with_plain_sandwich(self) -> Self:
        averages = replace(self.averages, cells=self.averages.cells.with_plain_sandwich)
        return replace(self, estimator=cast(Any, averages), known=None)

    def statistic(self, sample: Sample) -> Statistic:
        return self.averages.statistic()

    def unresampled_terms(self) -> Array:
        """Return the pooled variance of the cohorts that are a single cluster."""
        return self.averages.pooled_terms(1.0 * self.averages.cells.is_lone)


@dataclass(frozen=True, eq=False)
class Breakdown:
    """Estimates along one dimension, and their average after treatment."""

    effects: Analysis
    overall: Analysis
    event_times: Array | None = None  # those of an event study, which may have a window


def _analysis(
    study: PanelStudy, title: str, multipliers: Array, labels: pd.Index | None = None
) -> PanelAnalysis:
    """Return the averages that the rows of ``multipliers`` define.

    Rows beyond the last of the ``labels`` are estimated but not reported.
    """
    names = ("ATT",) if labels is None else tuple(map(_effect_name, labels))
    return PanelAnalysis(
        study.fit,
        title,
        study.fit.design.roles["outcome"],
        cast(Any, CellAverages(study.cells, multipliers.astype(float))),
        names,
        np.eye(len(multipliers))[: len(names)],
        facts=_facts(study),
        methods=_methods(study),
        notes=_notes(study),
        labels=labels,
    )


def _effect_name(label: Any) -> str:
    levels = np.atleast_1d(np.array(label, object))
    return f"ATT[{', '.join(map(as_text, levels))}]"


def _facts(study: PanelStudy) -> tuple[Fact, ...]:
    rules = study.rules
    facts = [
        Fact("Units", study.unit_count, is_choice=False),
        Fact("Compared with", COMPARISON_UNITS[rules.control]),
    ]
    if rules.anticipation:
        facts.append(Fact("Anticipation", rules.anticipation))
    if rules.lags:
        facts.append(Fact("Lags balanced", rules.lags))
    if study.cells.augment:
        facts.append(Fact("Augmented", "yes"))
    return tuple(facts)


def _methods(study: PanelStudy) -> tuple[Sentence, ...]:
    rules = study.rules
    comparison = (
        f"The comparison units were {COMPARISON_UNITS[rules.control]}, and changes were "
        f"measured from {counted(rules.anticipation + 1, 'period')} before treatment."
    )
    if study.cells.own_weights.min() == 1:
        return METHOD, Sentence(comparison)
    pooling = (
        f"The variance of cohorts with fewer than {constants.POOLED_SIZES[1]} effective "
        f"{study.independent_unit}s was pooled, and scaled from that of the comparison "
        f"{study.independent_unit}s."
    )
    return METHOD, Sentence(comparison), Sentence(pooling)


def _with_breakdown_sentence(analysis: PanelAnalysis, how: str) -> PanelAnalysis:
    """Add to the methods how the effects are broken down."""
    return replace(analysis, methods=(*analysis.methods, Sentence(f"Effects are shown {how}.")))


def _notes(study: PanelStudy) -> tuple[str, ...]:
    notes = [*study.fit.design.notes]
    lags = max(cohort.lags for cohort in study.cohorts)
    if lags:
        periods = "period" if lags == 1 else f"{lags} periods"
        notes.append(
            f"The outcome was balanced in the {periods} before each cohort's base period. A "
            "balanced period cannot test parallel trends, so the event study and the pretest "
            "leave it out. Earlier outcomes are noisy, so balancing them may remove only part "
            "of a difference in trends."
        )
    if pooled := study.cells.estimates.pooled:
        notes.append(_pooling_note(study, pooled))
    return tuple(notes)


def _pooling_note(study: PanelStudy, pooled: PooledVariance) -> str:
    noun = study.independent_unit
    positions = [study.cell_cohort[cohort.cells[0]] for cohort in pooled.cohorts]
    labels = listing((as_text(study.cohorts[j].label) for j in positions), quote=False)
    few = f"under {constants.POOLED_SIZES[1]} effective {noun}s"
    if len(positions) > 1:
        finding = f"The cohorts of {labels} have {few} each, so their variance is pooled."
    elif len(pooled.cohorts[0].codes) > 1:
        finding = f"The cohort of {labels} has {few}, so its variance is pooled."
    else:
        finding = f"The cohort of {labels} has only one {noun}, so its variance is unknown."
    assumption = f"the same variance as a comparison {noun}"
    if pooled.ratio.df:
        ends = min(pooled.cohort_ratios), max(pooled.cohort_ratios)
        factor = " to ".join(dict.fromkeys(f"{float(f'{end:.2g}'):g}" for end in ends))
        assumption = (
            f"{factor} times the variance of a comparison {noun}, going by "
            "the periods before treatment"
        )
    return (
        f"{finding} The intervals assume that each such {noun} has {assumption}. They are too "
        "narrow if it varies more."
    )


def _with_checks(study: PanelStudy, analysis: PanelAnalysis) -> Analysis:
    # The checks read this copy, so that they share its estimates and do not repeat the work.
    estimated = analysis.with_checks()
    return estimated.with_checks(
        partial(pretrends, study, partial(placebos, study), partial(_drift, study)),
        partial(lone_cohorts, study, analysis.averages, estimated),
        partial(noisy_small_cohorts, study, analysis.averages, estimated),
        partial(analysis_bias, estimated),
        partial(omitted_from_trends, study),
    )


def overall(study: PanelStudy) -> Analysis:
    """Return the mean of all treated cells."""
    analysis = _analysis(study, "Difference-in-differences", study.is_treated[None])
    return _with_checks(study, analysis)


def _group_cells(keys: Array, included: Array) -> tuple[Array, Array]:
    """Return the distinct keys of the included cells, and a mask of the cells for each."""
    levels = np.unique(keys[included])
    return levels, (keys == levels[:, None]) & included


def _breakdown(
    study: PanelStudy, analysis: PanelAnalysis, overall_weights: Array, overall_title: str
) -> Breakdown:
    """Pair an analysis with one weighted mean of its averages."""
    effects = replace(analysis, known=analysis.unmapped)
    mean = replace(
        effects,
        title=f"{analysis.title}: {overall_title}",
        names=("ATT",),
        matrix=overall_weights[None],
        labels=None,
    )
    return Breakdown(_with_checks(study, effects), _with_checks(study, mean))


def _in_window(times: Array, window: Any) -> Array:
    if window is None:
        return np.ones(len(times), bool)
    ends = np.asarray(window)
    if ends.shape != (2,) or ends.dtype.kind not in "iuf":
        raise BalancingError(
            f"window= takes the first and the last event time, as in (-4, 3), not {window!r}."
        )
    margin = NEAR * np.abs(times[times != 0]).min(initial=1)  # Event times are rounded.
    inside = (times >= ends[0] - margin) & (times <= ends[1] + margin)
    if not (inside & (times >= 0)).any():
        raise BalancingError(
            f"window={window!r} includes no time after treatment. Event times run from "
            f"{times.min():g} to {times.max():g}."
        )
    return inside


def event_study(study: PanelStudy, window: Any = None) -> Breakdown:
    """Average by the time since first treatment. Overall, each such time counts equally."""
    times, masks = _group_cells(study.event_time, _in_window(study.event_time, window))
    analysis = _analysis(study, "Event study", masks, pd.Index(times, name="event_time"))
    unit = "" if study.periods.numeric else f", in {study.periods.time_unit},"
    note = (
        f"Event time{unit} is counted from first treatment. The base period is left out, "
        "because its effect is 0 by definition."
    )
    analysis = replace(analysis, notes=(note, *analysis.notes))
    how = "by the time since first treatment"
    if window is not None:
        how += f", from {window[0]:g} to {window[1]:g}"
    analysis = _with_breakdown_sentence(analysis, how)
    is_treated = times >= 0
    shares = is_treated / is_treated.sum()
    breakdown = _breakdown(study, analysis, shares, "mean after treatment")
    return replace(breakdown, event_times=times)


def by_cohort(study: PanelStudy) -> Breakdown:
    """Average each cohort's treated cells. Overall, each treated unit counts equally."""
    masks = _group_cells(study.cell_cohort, study.is_treated)[1]
    # The overall mean comes last. It divides by each cohort's number of treated periods.
    multipliers = np.vstack([masks, (1 / masks.sum(axis=1)) @ masks])
    analysis = _analysis(study, "Effects by cohort", multipliers, study.cohort_labels)
    analysis = _with_breakdown_sentence(analysis, "by cohort")
    last_average = np.eye(len(multipliers))[-1]
    return _breakdown(study, analysis, last_average, "mean over the treated units")


def by_period(study: PanelStudy) -> Breakdown:
    """Average each period's treated cells. Overall, each period counts equally."""
    periods, masks = _group_cells(study.cell_period, study.is_treated)
    analysis = _analysis(study, "Effects by period", masks, study.periods.labels[periods])
    analysis = _with_breakdown_sentence(analysis, "by period")
    equal_weights = np.full(len(masks), 1 / len(masks))
    return _breakdown(study, analysis, equal_weights, "mean over the periods")


def cells(study: PanelStudy) -> Breakdown:
    """Return every cell, and the mean of the treated ones."""
    order = np.lexsort((study.cell_period, study.cell_cohort))
    cohorts = study.cohort_labels[study.cell_cohort[order]]
    periods = study.periods.labels[study.cell_period[order]]
    labels = pd.MultiIndex.from_arrays([cohorts, periods])
    multipliers = np.vstack([np.eye(len(order))[order], study.is_treated])
    analysis = _analysis(study, "Effects by cohort and period", multipliers, labels)
    last_average = np.eye(len(multipliers))[-1]
    return _breakdown(study, analysis, last_average, "mean after treatment")


def placebos(study: PanelStudy) -> Estimates:
    """Return the estimates of `placebo_analysis`."""
    return placebo_analysis(study).estimates


def placebo_analysis(study: PanelStudy) -> Analysis:
    """Return the event study of the cells that test parallel trends."""
    if not study.is_placebo.any():
        remedy = "Add earlier periods"
        if study.rules.lags:
            remedy += ", or balance fewer lags"
        raise BalancingError(
            f"Parallel trends cannot be tested, because no period is left before the base "
            f"period. {remedy}."
        )
    times, masks = _group_cells(study.event_time, study.is_placebo)
    return study.memo.once("placebos", lambda: _analysis(study, "", masks, pd.Index(times)))


def _drift(study: PanelStudy) -> Estimates:
    """Return the mean of the placebo cells, weighted by their distance from the base period."""
    times = study.periods.times
    distances = times[study.cell_base_period] - times[study.cell_period]
    multipliers = (distances * study.is_placebo)[None]
    return study.memo.once("drift", lambda: _analysis(study, "", multipliers).estimates)
