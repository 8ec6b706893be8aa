"""A weighted outcome model, and the average and subgroup effects that it implies."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from itertools import compress, product
from typing import Any, cast

import numpy as np
import pandas as pd

from mbpandas.design.basis.checks import ROUNDING_RTOL
from mbpandas.design.columns.dtypes import Labels, as_labels, take
from mbpandas.errors import BalancingError, check_choice, counted, listing
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.omitted_terms import omitted_from_model
from mbpandas.fitting.cautions.record import Caution, warn_of
from mbpandas.fitting.fit import Fit
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.inference.intervals.ratios import RATIOS
from mbpandas.inference.regression import FAMILIES, Coefficients, SeparationError, fit_glm
from mbpandas.inference.variance.delta_method import analysis_weights, linearized
from mbpandas.studies.regression.cautions import (
    interaction,
    no_interaction,
    skewed_among,
    skewed_coefficient,
)
from mbpandas.studies.regression.data import OutcomeModel, covariates_named, read_levels
from mbpandas.studies.regression.estimator import Averages
from mbpandas.subgroups.cautions import not_estimable, subgroup_imbalance
from mbpandas.subgroups.fit import SubgroupBalance, Subgroups
from mbpandas.utils.notes import Sentence
from mbpandas.utils.sample import Array
from mbpandas.weighting.imbalance import effective_size

# A difference depends on others if they explain all but this share of its derivatives.
DEPENDENT = 1e-6


@dataclass(frozen=True, eq=False)
class RegressionAnalysis:
    """The model, with its coefficients."""

    model: OutcomeModel
    glm: Coefficients
    analysis: Analysis


@dataclass(frozen=True, eq=False)
class _Group:
    """The whole target, or one level of ``by``, as two masks."""

    averaged_rows: Array  # on the rows whose predictions are averaged
    sample_rows: Array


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
    family = check_choice("family", family, FAMILIES)
    _check_outcome(model, family)
    weights = _model_weights(fit)
    try:
        glm = fit_glm(family, model.matrix, model.outcome, model.offset, model.names, weights)
    except SeparationError as error:
        raise BalancingError(f"{error}{_uniform_levels(model, family, weights > 0)}") from None
    residuals = partial(glm.residuals, weights)
    formula = " ".join(model.formula.split())
    method = f"The model {formula!r}, of the {family} family, was fitted under the weights."
    notes = [f"Model: {formula}.", *model.notes]
    if not isinstance(model.by_arm, str):
        notes.append(
            "A coefficient of the treatment is not always its average effect. For the average "
            "effect, use effects()."
        )
    analysis = Analysis(
        fit,
        title=f"{FAMILIES[family]} regression",
        outcome=model.outcome_name,
        estimator=glm,
        names=model.names,
        matrix=np.eye(len(model.names)),
        notes=tuple(notes),
        methods=(Sentence(method),),
    ).with_checks()  # This finds the estimates, so separation is refused here.
    checks = (
        partial(omitted_from_model, fit, model.outcome_name, residuals),
        partial(skewed_coefficient, analysis, model),
    )
    return RegressionAnalysis(model, glm, analysis.with_checks(*checks))


def _model_weights(fit: Fit) -> Array:
    weighting = fit.weighting
    return analysis_weights(weighting, weighting.weights, fit.design.sample.sample_weight)


def _check_outcome(model: OutcomeModel, family: str) -> None:
    """Refuse an outcome that is constant, or outside the family's range."""
    lowest, highest = model.outcome.min(), model.outcome.max()
    rounding = ROUNDING_RTOL * max(abs(lowest), abs(highest))
    negative = family != "gaussian" and lowest < -rounding
    above_one = family == "binomial" and highest > 1 + rounding
    if negative or above_one:
        allowed = "from 0 to 1" if family == "binomial" else "of at least 0"
        raise BalancingError(
            f"family={family!r} needs an outcome {allowed}, but {model.outcome_name!r} runs "
            f"from {lowest:.15g} to {highest:.15g}."
        )
    if highest - lowest <= rounding:
        raise BalancingError(
            f"The outcome {model.outcome_name!r} is {model.outcome[0]:g} in every row."
        )


def _uniform_levels(model: OutcomeModel, family: str, used: Array) -> str:
    """Name the levels whose outcome is always 0, or always 1.

    The separation error cannot name a reference level, which has no coefficient.
    """
    levels = []
    for name, column in model.columns.items():
        if not (isinstance(column, Labels) or name in model.categorical):
            continue
        labels = as_labels(name, take(column, np.flatnonzero(used))).used()
        counts = labels.counts()
        totals = np.bincount(labels.codes, model.outcome[used])
        uniform = totals == 0
        if family == "binomial":
            uniform |= totals == counts
        for j in np.flatnonzero(uniform):
            levels.append(f"{name} = {labels.levels[j]!r} ({counted(counts[j], 'row')})")
    if not levels:
        return ""
    return f" {model.outcome_name!r} never varies where {listing(levels, 8, False)}."


def average_effects(regression: RegressionAnalysis, by: Any) -> Analysis | Subgroups:
    """Return the effects in the target, or in each level of ``by``."""
    model = regression.model
    fit = regression.analysis.fit
    sample = fit.design.sample
    if isinstance(model.by_arm, str):
        raise BalancingError(model.by_arm)
    over_weighted_rows = model.target is None and (
        sample.external is not None or sample.tilt is not None
    )
    masses = fit.weighting.weights if over_weighted_rows else fit.weighting.plain.target_weight
    if by is not None:
        return _subgroup_effects(regression, by, masses, over_weighted_rows)
    _require_predictions(model, masses)
    everyone = _Group(np.ones(len(masses), bool), np.ones(len(sample.sample_weight), bool))
    means = _mean_predictions(regression, [everyone], over_weighted_rows, None)
    effects = replace(means, names=fit.parameters.names, matrix=fit.parameters.matrix)
    effects = effects.with_checks()
    headline = np.isin(range(len(effects.names)), fit.parameters.headline)
    return effects.with_checks(*means.checks, partial(skewed_among, effects, model, headline))


def _require_predictions(model: OutcomeModel, masses: Array) -> None:
    """Refuse to average predictions that depend on a column that was dropped."""
    if needed := model.lacks(masses):
        raise BalancingError(
            f"effects() needs a coefficient for {listing(needed)}, which cannot be estimated: "
            "the target has rows for which an arm has no counterpart with any weight. Merge "
            "levels, or leave that term out."
        )


def _predicts_rates(regression: RegressionAnalysis) -> bool:
    return regression.glm.family == "poisson" and bool(regression.model.offset.any())


def _prediction_offset(regression: RegressionAnalysis) -> Array | float:
    """Return the offset of the rows that are predicted for. Rates are for an offset of 0."""
    model = regression.model
    if _predicts_rates(regression) or not model.offset.any():
        return 0.0
    if model.target is not None:
        raise BalancingError(
            "effects() needs the offset in the target's rows, where it is not available. Write "
            "it as a covariate instead."
        )
    return model.offset


def _mean_predictions(
    regression: RegressionAnalysis,
    groups: list[_Group],
    over_weighted_rows: bool,
    by: str | None,
) -> Analysis:
    """Return the analysis of each arm's mean prediction in each group, with no contrasts."""
    model = regression.model
    fit = regression.analysis.fit
    masks = [group.averaged_rows for group in groups]
    by_arm = cast(list[Array], model.by_arm)
    offset = _prediction_offset(regression)
    averages = Averages(regression.glm, by_arm, masks, over_weighted_rows, offset)
    rates = _predicts_rates(regression)
    population = "the target"
    if averages.over_weighted_rows:
        population = "the weighted rows, which stand in for the target's"
    averaging_note = f"Predictions under each arm are averaged over {population}."
    if rates:
        averaging_note += " They are rates, for an offset of 0."
    methods = ["Its predictions under each arm were averaged over the target (g-computation)."]
    if by is not None:
        methods.append(f"That was done within each level of {by}.")
    analysis_class = _Rates if rates else Analysis
    return analysis_class(
        fit,
        title=f"{regression.analysis.title}: average effects",
        outcome=model.outcome_name,
        estimator=averages,
        names=(),
        matrix=np.empty(0),
        effective=_effective_rows(fit, groups) if regression.glm.family == "binomial" else None,
        notes=(regression.analysis.notes[0], *model.notes, averaging_note),
        methods=(*regression.analysis.methods, *map(Sentence, methods)),
        span=(model.outcome.min(), model.outcome.max()),
        checks=(partial(_omitted_terms, regression.analysis),),
    )


def _effective_rows(fit: Fit, groups: list[_Group]) -> Array:
    """Return the effective sample size of each arm in each group."""
    sizes = []
    for group in groups:
        weights = fit.weighting.weights * group.sample_rows
        sizes += [effective_size(weights[rows]) for rows in fit.design.sample.arms]
    return np.array(sizes)


def _subgroup_effects(
    regression: RegressionAnalysis, by: Any, masses: Array, over_weighted_rows: bool
) -> Subgroups:
    """Return each level's effects, and their differences."""
    model = regression.model
    fit = regression.analysis.fit
    columns = covariates_named(fit, model, by)
    treatment = fit.design.written("treatment")
    cannot_differ = f"This model cannot let the effect differ by {listing(columns)}"
    rewrite = f"Write it as {interaction(treatment, columns)}."
    if regression.glm.family == "gaussian" and not model.modifiers:
        raise BalancingError(
            f"{cannot_differ}: it has no interaction with the treatment. {rewrite}"
        )
    levels = read_levels(fit, model, columns, masses)
    pairs = zip(levels.averaged_rows, levels.grouping.masks.values(), strict=True)
    groups = [_Group(*masks) for masks in compress(pairs, levels.has_effect)]
    means = _mean_predictions(regression, groups, over_weighted_rows, levels.grouping.name)

    estimable = np.tile(levels.has_effect[:, None], fit.parameters.contrasts)
    residuals = partial(regression.glm.residuals, _model_weights(fit))
    balance = SubgroupBalance(fit, levels.grouping, estimable, residuals)
    interaction_check = partial(no_interaction, columns, treatment, model.modifiers)
    warn_of([interaction_check()])

    names = fit.parameters.names
    arms = len(model.by_arm)
    selectors = np.eye(arms * len(groups)).reshape(len(groups), arms, -1)
    matrices = np.zeros((len(estimable), len(names), arms * len(groups)))
    matrices[levels.has_effect] = fit.parameters.matrix @ selectors

    checks = means.checks
    means = means.with_checks()
    contrasts = fit.parameters.contrasts
    labels = product(levels.grouping.titles, names[:contrasts])
    effects = replace(
        means,
        names=tuple(f"{name} in {title}" for title, name in labels),
        matrix=np.vstack(list(matrices[:, :contrasts])),
    )
    means = means.with_checks(
        partial(not_estimable, levels.reasons),
        *checks,
        interaction_check,
        partial(subgroup_imbalance, balance),
        partial(skewed_among, effects, model, estimable.ravel()),
    )

    linear = linearized(means.estimator, fit.weighting)
    derivatives = [part for part in (linear.slopes, linear.on_target) if part is not None]
    root = np.asarray(np.linalg.qr(np.hstack(derivatives).T, mode="r"))
    reduce = partial(_independent_differences, linear.values, root)
    subgroups = Subgroups(means, balance, names, matrices, estimable, reduce)
    if subgroups.has_differences and not subgroups.independent:
        raise BalancingError(f"{cannot_differ}. {rewrite}")
    return subgroups


def _independent_differences(
    values: Array, root: Array, matrix: Array
) -> tuple[Array, list[int]]:
    """Find the linearly independent rows, and write the others as combinations of those.

    A model can have fewer parameters than there are differences. The covariance hides that,
    since each value's residuals are chosen on their own. So ``root``, the triangular factor
    of the values' derivatives, is used.
    """
    sizes = np.abs(matrix) @ np.linalg.norm(root, axis=0)
    rewritten = matrix.copy()
    independent: list[int] = []
    for j, row in enumerate(matrix):
        earlier = matrix[independent]
        projection = np.linalg.lstsq(root @ earlier.T, root @ row, rcond=None)[0] @ earlier
        remainder = row - projection
        if np.linalg.norm(root @ remainder) > DEPENDENT * sizes[j]:
            independent.append(j)
            continue
        # Under a curved link the derivatives can agree although the values do not.
        same_value = abs(remainder @ values) <= 1e-10 * np.abs(values).max()
        # A row is not replaced by zeros, which would have no standard error.
        if same_value and abs(projection).sum() > DEPENDENT:
            rewritten[j] = projection
    return rewritten, independent


def _omitted_terms(analysis: Analysis) -> Caution | None:
    """Return the model's caution on omitted terms, which its effects share."""
    return next((c for c in analysis.own_cautions if c.kind == "omitted_from_model"), None)
