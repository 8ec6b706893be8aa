"""The estimates that a panel reports: overall, and by event time, cohort, period or cell."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from mbpandas.errors import BalancingError, counted
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.outcome import analysis_bias
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.inference.variance.covariance import Statistic
from mbpandas.studies.panel.cautions import lone_cohorts, omitted_from_trends, pretrends
from mbpandas.studies.panel.estimator import CellAverages
from mbpandas.studies.panel.fit.study import PanelStudy
from mbpandas.utils.notes import Fact, Sentence, Source, citing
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

    def statistic(self, sample: Sample) -> Statistic:
        return self.averages.statistic()


@dataclass(frozen=True, eq=False)
class Breakdown:
    """Estimates along one dimension, and their average after treatment."""

    each: Analysis
    overall: Analysis


def _analysis(
    study: PanelStudy, title: str, masks: Array, labels: pd.Index | None = None
) -> PanelAnalysis:
    roles = study.fit.design.roles
    keys = (
        []
        if labels is None
        else [", ".join(map(as_text, np.atleast_1d(np.array(key, object)))) for key in labels]
    )
    return PanelAnalysis(
        study.fit,
        title,
        roles["outcome"],
        cast(Any, CellAverages(study.cells, 1.0 * masks)),
        tuple(f"ATT[{key}]" for key in keys) or ("ATT",),
        np.eye(len(masks))[: len(keys) or 1],
        facts=_facts(study),
        methods=_methods(study),
        notes=_notes(study),
        labels=labels,
    )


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
    return METHOD, Sentence(comparison)


def _shown(analysis: PanelAnalysis, how: str) -> PanelAnalysis:
    """Add to the methods how the effects are broken down."""
    return replace(analysis, methods=(*analysis.methods, Sentence(f"Effects are shown {how}.")))


def _notes(study: PanelStudy) -> tuple[str, ...]:
    notes = [*study.fit.design.notes]
    if lags := max(cohort.lags for cohort in study.cohorts):
        notes.append(
            f"The {'period' if lags == 1 else f'{lags} periods'} before each cohort's base "
            f"period {'was' if lags == 1 else 'were'} balanced. That is no test of parallel "
            "trends, so the event study and the pretest leave those cells out. Earlier "
            "outcomes are noisy, so some of a difference in trends can remain."
        )
    return tuple(notes)


def _checked(study: PanelStudy, analysis: PanelAnalysis) -> Analysis:
    known = analysis.with_checks()
    return known.with_checks(
        partial(pretrends, study, partial(placebos, study), partial(_drift, study)),
        partial(lone_cohorts, study, analysis.averages, known),
        partial(analysis_bias, known),
        partial(omitted_from_trends, study),
    )


def overall(study: PanelStudy) -> Analysis:
    """Return the mean of all treated cells."""
    return _checked(study, _analysis(study, "Difference-in-differences", study.after[None]))


def _by(keys: Array, among: Array) -> tuple[Array, Array]:
    levels = np.unique(keys[among])
    return levels, (keys == levels[:, None]) & among


def _breakdown(study: PanelStudy, analysis: PanelAnalysis, row: Array, how: str) -> Breakdown:
    mean = replace(
        analysis,
        title=f"{analysis.title}: {how}",
        names=("ATT",),
        matrix=row[None],
        labels=None,
        known=analysis.unmapped,
    )
    return Breakdown(
        _checked(study, replace(analysis, known=analysis.unmapped)), _checked(study, mean)
    )


def _in_window(times: Array, window: Any) -> Array:
    if window is None:
        return np.ones(len(times), bool)
    ends = np.asarray(window)
    if ends.shape != (2,) or ends.dtype.kind not in "iuf":
        raise BalancingError(
            f"window= takes the first and the last event time, as in (-4, 3), not {window!r}."
        )
    if not ((inside := (times >= ends[0]) & (times <= ends[1])) & (times >= 0)).any():
        raise BalancingError(
            f"window={window!r} holds no time after treatment. Event times run from "
            f"{times.min():g} to {times.max():g}."
        )
    return inside


def event_study(study: PanelStudy, window: Any = None) -> Breakdown:
    """Average by the time since first treatment. Overall, each such time counts equally."""
    times, masks = _by(study.event_time, _in_window(study.event_time, window))
    analysis = _analysis(study, "Event study", masks, pd.Index(times, name="event_time"))
    unit = "" if study.periods.numeric else f", in {study.periods.unit},"
    note = (
        f"Event time{unit} is counted from first treatment. The base period is left out, as 0."
    )
    analysis = replace(analysis, notes=(note, *analysis.notes))
    within = "" if window is None else f", from {window[0]:g} to {window[1]:g}"
    analysis = _shown(analysis, f"by the time since first treatment{within}")
    return _breakdown(
        study, analysis, (times >= 0) / np.sum(times >= 0), "mean after treatment"
    )


def by_cohort(study: PanelStudy) -> Breakdown:
    """Average each cohort's treated cells. Overall, each treated unit counts equally."""
    masks = _by(study.cohort, study.after)[1]
    masks = np.vstack([masks, (1 / masks.sum(axis=1)) @ masks])
    labels = pd.Index([cohort.label for cohort in study.cohorts], name="cohort")
    analysis = _analysis(study, "Effects by cohort", masks, labels)
    analysis = _shown(analysis, "by cohort")
    return _breakdown(study, analysis, np.eye(len(masks))[-1], "mean over the treated units")


def by_period(study: PanelStudy) -> Breakdown:
    """Average each period's treated cells. Overall, each period counts equally."""
    periods, masks = _by(study.period, study.after)
    analysis = _analysis(study, "Effects by period", masks, study.periods.labels[periods])
    analysis = _shown(analysis, "by period")
    return _breakdown(
        study, analysis, np.full(len(masks), 1 / len(masks)), "mean over the periods"
    )


def cells(study: PanelStudy) -> Breakdown:
    """Return every cell, and the mean of the treated ones."""
    order = np.lexsort((study.period, study.cohort))
    cohorts = pd.Index([cohort.label for cohort in study.cohorts], name="cohort")
    labels = pd.MultiIndex.from_arrays(
        [cohorts[study.cohort[order]], study.periods.labels[study.period[order]]]
    )
    masks = np.vstack([np.eye(len(order))[order], study.after])
    analysis = _analysis(study, "Effects by cohort and period", masks, labels)
    return _breakdown(study, analysis, np.eye(len(masks))[-1], "mean after treatment")


def placebos(study: PanelStudy) -> Estimates:
    """Return the estimates of `placebo_analysis`."""
    return placebo_analysis(study).estimates


def placebo_analysis(study: PanelStudy) -> Analysis:
    """Return the event study of the cells that test parallel trends."""
    if not study.before.any():
        fewer = ", or balance fewer lags" * bool(study.rules.lags)
        raise BalancingError(
            f"No period is left before the base period to test. Add earlier periods{fewer}."
        )
    times, masks = _by(study.event_time, study.before)
    return study.memo.once("placebos", lambda: _analysis(study, "", masks, pd.Index(times)))


def _drift(study: PanelStudy) -> Estimates:
    """Return the mean of those cells, each weighted by its distance from the base period."""
    clock = study.periods.clock
    distances = (
        clock[[own.base_period for own in study.cohorts]][study.cohort] - clock[study.period]
    )
    masks = (distances * study.before)[None]
    return study.memo.once("drift", lambda: _analysis(study, "", masks).estimates)
