"""Where a default standard error is much above the plain sandwich's, and why."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mbpandas.design.design import arm_titles
from mbpandas.errors import counted
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.fit import Fit
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.utils.notes import Reason
from mbpandas.utils.sample import Array, Matrix
from mbpandas.weighting.methods.catalogue import METHODS

# A standard error that is over this many times the plain sandwich's is explained.
WIDE = 1.25
# A reason is given if it could raise the variance by this share.
TELLING = 0.15
# With fewer rows than this, the plain sandwich takes no time worth saving.
MANY_ROWS = 20_000
# With this many degrees of freedom, no row or cluster has a fifth of the variance.
AMPLE_DF = 30

Source = tuple[Fit, Analysis | None]  # a fit, and any analysis on its weights


@dataclass(frozen=True)
class WideError:
    """One estimate's default standard error, with that of ``cov_type="HC0"``."""

    name: str
    error: float
    plain_error: float
    reasons: tuple[Reason, ...]


def wide_error(
    sources: Sequence[Source], pool: Callable[[list[Estimates]], Estimates] | None = None
) -> WideError | None:
    """Return the effect's standard error if it is wide, and else the widest, if that is.

    ``pool`` joins the estimates of several imputations.
    """
    if not any(map(_may_be_wide, sources)):
        return None
    defaults = [(analysis or fit).estimates for fit, analysis in sources]
    plains = [(analysis or fit).plain_estimates for fit, analysis in sources]
    default, plain = (pool(each) if pool else each[0] for each in (defaults, plains))
    ratios = _ratios(default, plain)
    if not ratios.max() > WIDE:
        return None
    fit, analysis = sources[0]
    has_main_effect = default.names == (analysis or fit).parameters.names
    j = 0 if has_main_effect and ratios[0] > WIDE else int(ratios.argmax())
    worst = int(np.argmax([_ratios(*pair)[j] for pair in zip(defaults, plains, strict=True)]))
    reasons = _reasons(sources[worst], j, plains[worst].errors[j])
    return WideError(default.names[j], default.errors[j], plain.errors[j], reasons)


def _ratios(default: Estimates, plain: Estimates) -> Array:
    """Return the ratios of the standard errors, or 0 where there is only rounding error."""
    errors = default.errors
    is_real = errors > 1e-10 * np.abs(default.values)
    ratios = errors / np.maximum(plain.errors, 1e-12 * errors + 1e-300)
    return np.where(is_real, np.nan_to_num(ratios), 0)


def _may_be_wide(source: Source) -> bool:
    """Tell, without the plain sandwich, whether a default standard error could be wide.

    The default holds rows out, which divides residuals by 1 - leverage, and adds the squared
    bias. If neither adds `TELLING` to the variance, and that is spread over many rows, the
    ratio stays under `WIDE`.
    """
    fit, analysis = source
    estimates = (analysis or fit).estimates
    if fit.options.cov_type != "auto" or estimates.dof is None:
        return False
    if fit.nobs < MANY_ROWS or estimates.df.min() < AMPLE_DF:
        return True
    if analysis and analysis.own_reasons:
        return True
    for arm, units in enumerate(_units(fit)):
        # A model's coefficients have leverage too, beside the balanced columns.
        columns = _columns(fit, arm) + (len(estimates.values) if analysis else 0)
        if _are_few(units, columns):
            return True
    return bool(_few_events(estimates)) or bool((_bias_shares(estimates) > TELLING).any())


def _units(fit: Fit) -> Array:
    """Return each arm's effective rows, or its clusters if those are fewer."""
    return np.minimum([size.effective for size in fit.sizes], fit.arm_clusters() or np.inf)


def _columns(fit: Fit, arm: int) -> int:
    """Count the columns that an arm's weights were fitted to, in all strata."""
    if arm == fit.options.focal or not METHODS[fit.options.settings.method].adjusts:
        return 0
    scales = [part.weighting.problem.scale for part in fit.weighting.parts]
    return int(np.count_nonzero(np.concatenate(scales)))


def _bias_shares(estimates: Estimates) -> Array:
    if estimates.bias is None:
        return np.zeros(len(estimates.values))
    return estimates.bias**2 / np.maximum(estimates.errors**2, 1e-300)


def _reasons(source: Source, j: int, plain_error: float) -> tuple[Reason, ...]:
    """Return what makes estimate ``j`` wide: its bias, and what raises its variance."""
    fit, analysis = source
    estimates = (analysis or fit).estimates
    bias_share = _bias_shares(estimates)[j]
    on_bias = []
    if bias_share > TELLING:
        text = f"{bias_share:.0%} of its variance allows for bias from the remaining imbalance"
        on_bias = [Reason("bias", text)]
        if (1 - bias_share) * estimates.errors[j] ** 2 < (1 + TELLING) * plain_error**2:
            return tuple(on_bias)
    own = analysis.own_reasons if analysis else ()
    on_variance = own or [*_few_events(estimates), *_few_units(fit, _arms_of(source, j))]
    unusual = "a few rows or clusters sway their own fitted values, which hides their noise"
    return (*on_bias, *(on_variance or [Reason("leverage", unusual)]))


def _arms_of(source: Source, j: int) -> list[int]:
    """Return the arms that an estimate rests on."""
    fit, analysis = source
    if analysis and analysis.names != fit.parameters.names:
        return list(range(len(fit.sizes)))
    return np.flatnonzero(fit.parameters.matrix[j]).tolist()


def _few_events(estimates: Estimates) -> list[Reason]:
    if estimates.risks is None or estimates.risks.trust > 1 - TELLING / 2:
        return []
    text = "an arm has too few events, or too few rows without one, to show its variance"
    return [Reason("few_events", text)]


def _few_units(fit: Fit, arms: list[int], stratum: str = "") -> list[Reason]:
    """Say in which arm the clusters, or the effective rows, are fewest for its columns."""
    if not fit.has_overall_arms and fit.strata:
        parts = list(fit.strata.values())
        worst = int(np.argmax([_strain(part, arms).max() for part in parts]))
        return _few_units(parts[worst], arms, f" ({fit.design.sample.stratum_names[worst]})")
    arm = arms[int(_strain(fit, arms).argmax())]
    size = fit.sizes[arm]
    columns = _columns(fit, arm)
    is_arm = len(fit.sizes) > 1 and fit.design.wording.arms is None
    where = f"in the {'arm ' * is_arm}{arm_titles(fit.design)[arm]}{stratum},"
    for_columns = f" for {counted(columns, 'balanced column')}" if columns else ""
    if columns and fit.weighting.strata:
        for_columns += " over all strata"
    reasons = []
    clusters = fit.arm_clusters()
    if clusters and clusters[arm] < size.rows and _are_few(clusters[arm], columns):
        text = f"{where} the rows form only {counted(clusters[arm], 'cluster')}{for_columns}"
        reasons.append(Reason("few_clusters", text))
    has_few_rows = _are_few(size.effective, columns)
    has_dominant_row = size.largest**2 > TELLING * size.squares
    if size.effective < size.rows / 2 and (has_few_rows or has_dominant_row):
        count, share = fit.arm_total(arm, partial(_heavy_rows, size.squares))
        verb = "carries" if count == 1 else "carry"
        text = (
            f"{where} {count:,.0f} of {size.rows:,} rows {verb} {share:.0%} of the weight, "
            f"which leaves {size.effective:.1f} effective rows{for_columns}"
        )
        reasons.append(Reason("heavy_rows", text))
    elif has_few_rows and not reasons:
        text = f"{where} the mean rests on only {counted(size.rows, 'row')}{for_columns}"
        reasons.append(Reason("many_columns" if columns else "few_rows", text))
    return reasons


def _are_few(units: float, columns: int) -> bool:
    """Tell whether holding a unit out tells. It raises the variance by twice the leverage."""
    return 2 * (columns + 1) / units > TELLING


def _strain(fit: Fit, arms: list[int]) -> Array:
    """Return each arm's mean leverage, over its effective rows or its clusters."""
    return np.array([_columns(fit, arm) + 1 for arm in arms]) / _units(fit)[arms]


def _heavy_rows(squares: float, basis: Matrix, weights: Array) -> Array:
    """Count the rows that weigh at least as much as an effective row, and sum their weights."""
    heavy = weights[weights >= squares * (1 - 1e-9)]
    return np.array([len(heavy), heavy.sum()])
