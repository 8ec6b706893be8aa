"""A weighted outcome model, and the average and subgroup effects that it implies."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.columns.dtypes import Labels, as_labels, take
from mbpandas.design.columns.lookup import spelling
from mbpandas.errors import BalancingError, check_choice, counted, listing
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.omitted_terms import omitted_from_model
from mbpandas.fitting.cautions.record import Caution, warn_of
from mbpandas.fitting.fit import Fit
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.inference.intervals.ratios import RATIOS
from mbpandas.inference.regression import FAMILIES, Coefficients, SeparationError, fit_glm
from mbpandas.inference.variance.delta_method import Linearization, analysis_weights, linearized
from mbpandas.studies.regression.cautions import no_interaction
from mbpandas.studies.regression.data import OutcomeModel
from mbpandas.studies.regression.estimator import Averages
from mbpandas.subgroups.cautions import subgroup_imbalance
from mbpandas.subgroups.fit import MOST_SUBGROUPS, SubgroupBalance, Subgroups, by_subgroup
from mbpandas.utils.notes import Sentence
from mbpandas.utils.sample import Array
from mbpandas.weighting.imbalance import effective_size

# A difference follows from others if less than this share of its derivatives is its own.
DEPENDENT = 1e-6


@dataclass(frozen=True, eq=False)
class RegressionAnalysis:
    """The model, with its coefficients."""

    model: OutcomeModel
    glm: Coefficients
    analysis: Analysis


@dataclass(frozen=True, eq=False)
class _Rates(Analysis):
    """The arms' mean rates."""

    def ratios(self, kind: Any, alpha: Any, estimates: Estimates) -> pd.DataFrame:
        if check_choice("kind", kind, RATIOS) == "odds_ratio":
            raise BalancingError(
                "A Poisson model with an offset gives rates, which have no odds. "
                "contrast('risk_ratio') gives the ratio of the rates."
            )
        return super().ratios(kind, alpha, estimates)


def regress_on(fit: Fit, model: OutcomeModel, family: Any) -> RegressionAnalysis:
    """Fit the model under the fit's weights."""
    family, y = check_choice("family", family, FAMILIES), model.outcome
    if family != "gaussian" and (y.min() < 0 or (family == "binomial" and y.max() > 1)):
        wanted = "from 0 to 1" if family == "binomial" else "of at least 0"
        raise BalancingError(
            f"family={family!r} needs an outcome {wanted}, but {model.outcome_name!r} runs "
            f"from {y.min():g} to {y.max():g}."
        )
    if y.min() == y.max():
        raise BalancingError(f"The outcome {model.outcome_name!r} is {y[0]:g} in every row.")
    weights = analysis_weights(
        fit.weighting, fit.weighting.weights, fit.design.sample.sample_weight
    )
    try:
        glm = fit_glm(family, model.matrix, y, model.offset, model.names, weights)
    except SeparationError as error:
        raise BalancingError(f"{error}{_uniform_levels(model, family, weights > 0)}") from None
    check = partial(
        omitted_from_model, fit, model.outcome_name, partial(glm.residuals, weights)
    )
    formula = " ".join(model.formula.split())
    method = f"The model {formula!r}, of the {family} family, was fitted under the weights."
    notes = [f"Model: {formula}."]
    if not isinstance(model.by_arm, str):
        notes.append(
            "A coefficient of the treatment need not be its average effect. effects() gives "
            "that."
        )
    title, identity = f"{FAMILIES[family]} regression", np.eye(len(model.names))
    analysis = Analysis(
        fit,
        title,
        model.outcome_name,
        glm,
        model.names,
        identity,
        notes=tuple(notes),
        methods=(Sentence(method),),
        checks=(check,),
    )
    _ = analysis.estimates  # So that separation is refused here.
    return RegressionAnalysis(model, glm, analysis)


def _uniform_levels(model: OutcomeModel, family: str, used: Array) -> str:
    """Name the levels whose outcome is at a bound. A reference level has no coefficient."""
    found = []
    for name, column in model.columns.items():
        if isinstance(column, Labels) or any(f"C({name}" in own for own in model.names):
            labels = as_labels(name, take(column, np.flatnonzero(used))).used()
            counts, totals = labels.counts(), np.bincount(labels.codes, model.outcome[used])
            for j in np.flatnonzero(
                (totals == 0) | (totals == counts) & (family == "binomial")
            ):
                found.append(f"{name} = {labels.levels[j]!r} ({counted(counts[j], 'row')})")
    where = listing(found, 8, False)
    return f" {model.outcome_name!r} has one value only where {where}." if found else ""


def average_effects(regression: RegressionAnalysis, by: Any) -> Analysis | Subgroups:
    """Return the effects in the target, or in each level of ``by``."""
    model, fit = regression.model, regression.analysis.fit
    if isinstance(model.by_arm, str):
        raise BalancingError(model.by_arm)
    sample, parameters, arms = fit.design.sample, fit.parameters, len(model.by_arm)
    if by is not None and regression.glm.family == "gaussian" and not model.modifiers:
        _require_covariate(fit, model, by)
        raise BalancingError(
            f"This model cannot let the effect differ by {by!r}: the treatment is in no "
            f"interaction. Write it as {fit.design.written('treatment')} * {spelling(by)}."
        )
    weighted = model.target is None and (sample.external is not None or sample.tilt is not None)
    masses = fit.weighting.weights if weighted else fit.weighting.plain.target_weight
    groups = (
        {None: (np.ones(len(masses), bool), np.ones(len(sample.sample_weight), bool))}
        if by is None
        else _subgroups(fit, model, by, masses)
    )
    rates = regression.glm.family == "poisson" and model.offset.any()
    if model.target is not None and model.offset.any() and not rates:
        raise BalancingError(
            "effects() needs the offset in the target's rows, and has none. Write it as a "
            "covariate instead."
        )
    offset = model.offset if model.offset.any() and not rates else 0.0
    masks = [there for there, _ in groups.values()]
    averages = Averages(regression.glm, model.by_arm, masks, weighted, offset)
    effective = None
    if regression.glm.family == "binomial":
        own = [
            (fit.weighting.weights * here)[rows]
            for _, here in groups.values()
            for rows in sample.arms
        ]
        effective = np.array([effective_size(weights) for weights in own])
    over = "the weighted rows, which stand in for the target's" if weighted else "the target"
    notes = (
        regression.analysis.notes[0],
        f"Predictions under each arm are averaged over {over}."
        + " They are rates, for an offset of 0." * bool(rates),
    )
    title = f"{regression.analysis.title}: average effects"
    methods = ["Its predictions under each arm were averaged over the target (g-computation)."]
    if by is not None:
        methods.append(f"That was done within each level of {by}.")
    whole = (_Rates if rates else Analysis)(
        fit,
        title,
        model.outcome_name,
        averages,
        (),
        np.empty(0),
        effective,
        notes=notes,
        methods=(*regression.analysis.methods, *map(Sentence, methods)),
        span=(model.outcome.min(), model.outcome.max()),
        checks=(partial(_first, regression.analysis),),
    )
    if by is None:
        return replace(whole, names=parameters.names, matrix=parameters.matrix).with_checks(
            *whole.checks
        )
    members = {f"{by} = {level}": here for level, (_, here) in groups.items()}
    weights = analysis_weights(fit.weighting, fit.weighting.weights, sample.sample_weight)
    balance = SubgroupBalance(fit, by, members, partial(regression.glm.residuals, weights))
    unmodelled = partial(no_interaction, by, fit.design.written("treatment"), model.modifiers)
    warn_of([unmodelled()])
    picks = parameters.matrix @ np.eye(arms * len(groups)).reshape(len(groups), arms, -1)
    found = by_subgroup(
        whole.with_checks(*whole.checks, unmodelled, partial(subgroup_imbalance, balance)),
        balance,
        dict(zip(groups, picks, strict=True)),
        parameters.names,
    )
    matrix, free = _free_differences(
        found.differences.matrix, linearized(averages, fit.weighting)
    )
    if not free:
        raise BalancingError(
            f"This model cannot let the effect differ by {by!r}. Write it as "
            f"{fit.design.roles['treatment']} * {by}."
        )
    return replace(found, differences=replace(found.differences, matrix=matrix), free=free)


def _free_differences(matrix: Array, linear: Linearization) -> tuple[Array, list[int]]:
    """Find the rows that vary freely, and write the others as combinations of those.

    A model can have fewer parameters than there are differences. The covariance hides that,
    since each value's residuals are chosen on their own, so the derivatives are used.
    """
    parts = [part for part in (linear.slopes, linear.on_target) if part is not None]
    root = np.asarray(np.linalg.qr(np.hstack(parts).T, mode="r"))
    sizes = np.abs(matrix) @ np.linalg.norm(root, axis=0)
    tied, free = matrix.copy(), list[int]()
    for j, row in enumerate(matrix):
        combined = (
            np.linalg.lstsq(root @ matrix[free].T, root @ row, rcond=None)[0] @ matrix[free]
        )
        if np.linalg.norm(root @ (row - combined)) > DEPENDENT * sizes[j]:
            free.append(j)
        elif abs((row - combined) @ linear.values) <= 1e-10 * np.abs(linear.values).max():
            # Under a curved link only the derivatives agree. A row of zeros has no error.
            tied[j] = combined if abs(combined).sum() > DEPENDENT else row
    return tied, free


def _first(analysis: Analysis) -> Caution | None:
    return next(iter(analysis.own_cautions), None)


def _subgroups(
    fit: Fit, model: OutcomeModel, by: Any, masses: Array
) -> dict[Any, tuple[Array, Array]]:
    """Return each level's mask on the rows that are averaged over, and on the sample's."""
    _require_covariate(fit, model, by)
    here = as_labels(by, model.columns[by])
    there: Labels = here if model.target is None else as_labels(by, model.target[by])
    present = np.bincount(there.codes, masses, len(there.levels)) > 0
    levels = [level for level, kept in zip(there.levels, present, strict=True) if kept]
    if not 1 < len(levels) <= MOST_SUBGROUPS:
        raise BalancingError(
            f"by={by!r} has {len(levels):,} values in the target, and needs 2 to "
            f"{MOST_SUBGROUPS}."
        )
    ours, theirs = here.recoded(levels).codes, there.recoded(levels).codes
    for name, rows in zip(fit.design.sample.arm_names, fit.design.sample.arms, strict=True):
        held = np.bincount(ours[rows] + 1, fit.weighting.weights[rows], len(levels) + 1)[1:]
        if not held.all():
            raise BalancingError(
                f"No row of {name} has {by} = {levels[held.argmin()]}, so that subgroup has no "
                "effect to estimate."
            )
    return {level: (theirs == code, ours == code) for code, level in enumerate(levels)}


def _require_covariate(fit: Fit, model: OutcomeModel, by: Any) -> None:
    usable = [name for name in model.columns if name not in fit.design.treatment_columns]
    if not isinstance(by, str) or by not in usable:
        raise BalancingError(
            "by= must name a covariate of the model, which has "
            f"{listing(usable, 10) or 'none'}. For the effect to differ by it, write it as "
            "treatment * covariate."
        )
