"""How strong a hidden confounder would have to be, compared with the observed covariates."""

from __future__ import annotations

import math
import numbers
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.design import Design
from mbpandas.errors import BalancingError, listing
from mbpandas.fitting.fit import Fit
from mbpandas.inference.intervals.estimates import Estimates, estimates_of
from mbpandas.inference.intervals.quantiles import t_quantiles
from mbpandas.inference.residuals import outcome_residuals
from mbpandas.studies.sensitivity import estimator as sensitivity
from mbpandas.utils.sample import Array
from mbpandas.weighting.strata import fit_weights


@dataclass(frozen=True, eq=False)
class SensitivityAnalysis:
    """The bound for one scenario."""

    fit: Fit
    cf_y: float
    cf_d: float
    rho: float
    moments: Estimates  # the effect, σ² and ν²
    benchmarks: pd.DataFrame
    optimism: float  # the factor by which the arms understate ν²; see `weight_optimism`

    @property
    def unit(self) -> float:
        """The largest bias of a confounder of strength 1."""
        return math.sqrt(self.moments.values[1] * self.moments.values[2])

    def bounds(self, alpha: float | None = None, k: float | None = None) -> Array:
        """Return the bounds on the effect, or with ``alpha`` their one-sided limits."""
        k = float(sensitivity.strength(self.cf_y, self.cf_d, self.rho)) if k is None else k
        (effect, sigma, nu), sides = self.moments.values, np.array([-1.0, 1.0])
        bounds = effect + sides * k * self.unit
        if alpha is None:
            return bounds
        slopes = np.column_stack([[1, 1], np.outer(sides * k / (2 * self.unit), [nu, sigma])])
        errors = self.moments.mapped((), slopes).errors
        return bounds + sides * errors * t_quantiles(2 * alpha, self.moments.df[:1])

    @property
    def rv(self) -> float:
        return sensitivity.equal_share(abs(self.moments.values[0]) / self.unit, self.rho)

    def rva(self, alpha: float) -> float:
        from scipy.optimize import brentq

        effect = self.moments.values[0]

        def margin(k: float) -> float:
            return float(np.sign(effect) * self.bounds(alpha, k)[int(effect < 0)])

        if not margin(0) > 0:
            return 0.0
        return sensitivity.equal_share(
            brentq(margin, 0, abs(effect) / self.unit, xtol=1e-14), self.rho
        )


def sensitivity_analysis(
    fit: Fit, cf_y: Any, cf_d: Any, rho: Any, benchmark: Any
) -> SensitivityAnalysis:
    """Check the scenario, and work out the bound's parts and the benchmarks."""
    for name, value, low, top in (
        ("cf_y", cf_y, 0, 1),
        ("cf_d", cf_d, 0, 1 - 1e-12),
        ("rho", rho, -1, 1),
    ):
        if not (isinstance(value, numbers.Real) and low <= float(value) <= top):
            below = "below 1" if top < 1 else "1"
            raise BalancingError(
                f"{name}= must be a number from {low} to {below}, not {value!r}."
            )
    if fit.parameters.contrasts != 1:
        raise BalancingError(
            "sensitivity() bounds the effect of a treatment with two arms, not several arms or "
            "one reweighted sample. Fit the pair of arms that you want to compare."
        )
    residuals = outcome_residuals(fit.weighting, fit.outcome)
    if fit.constant is not None or fit.determined_by or not residuals.any():
        raise BalancingError(
            "The covariates determine the outcome, so nothing is left to confound."
        )
    moments = estimates_of(
        lambda sample: sensitivity.with_moments(
            fit.means(sample), fit.weighting, residuals, sample
        ),
        fit.design.sample,
    )
    # Use the fit's own standard error for the effect. For a 0/1 outcome it is more stable
    # than the one from the influence function.
    scale = np.array([fit.estimates.errors[0] / (moments.errors[0] or 1.0), 1, 1])
    moments = replace(moments, cov=moments.cov * scale * scale[:, None])
    rows = {
        " + ".join(names): sensitivity.benchmark(moments.values, _without(fit, names))
        for names in _benchmark_groups(fit.design, benchmark)
    }
    table = pd.DataFrame(
        list(rows.values()),
        pd.Index(list(rows), name="covariate"),
        ["cf_y", "cf_d", "rho", "delta_theta"],
        float,
    )
    return SensitivityAnalysis(
        fit,
        float(cf_y),
        float(cf_d),
        float(rho),
        moments,
        table,
        sensitivity.weight_optimism(fit.weighting),
    )


def _benchmark_groups(design: Design, benchmark: Any) -> list[list[str]]:
    known = [variable.name for variable in design.variables if not variable.flag]
    several = np.iterable(benchmark) and not isinstance(benchmark, str)
    groups = []
    for entry in benchmark if several else [benchmark] * (benchmark is not None):
        parts = entry if isinstance(entry, list | tuple) else [entry]
        if isinstance(entry, str) and entry not in known:
            parts = [part.strip() for part in entry.split("+")]
        if not parts or not all(str(part) in known for part in parts):
            raise BalancingError(
                f"benchmark= has {entry!r}, but the formula's variables are "
                f"{listing(known, 20)}."
            )
        groups.append([str(part) for part in parts])
    return groups


def _variables_in(column: str, known: list[str]) -> set[str]:
    """Return the variables that a basis column's name mentions, ignoring level labels."""
    names = "|".join(map(re.escape, sorted(known, key=len, reverse=True)))
    skipped = r"""\[[^]]*]|'[^']*'|"[^"]*\""""
    pattern = rf"Q\(['\"]({names})['\"]\)|(?<![\w.])({names})(?![\w(]|=[^=])|{skipped}"
    return {quoted or bare for quoted, bare in re.findall(pattern, column)}


def _without(fit: Fit, names: list[str]) -> Array:
    """Return the effect, σ² and ν² of the same fit without some variables."""
    design, settings = fit.design, fit.options.settings
    known = [variable.name for variable in design.variables if not variable.flag]

    def free(columns: tuple[str, ...]) -> list[int]:
        return [j for j, c in enumerate(columns) if _variables_in(c, known).isdisjoint(names)]

    if not (kept := free(design.names)):
        raise BalancingError(
            f"The benchmark {listing(names)} would leave no covariate to balance."
        )
    metric = (
        settings.metric
        if isinstance(settings.metric, str)
        else settings.metric[np.ix_(kept, kept)]
    )
    settings = replace(settings, metric=metric)
    design = design.with_columns(np.array(kept))
    if found := design.found:  # A search's outcome model must not see them either.
        left = free(found.unbalanced_terms)
        terms = tuple(found.unbalanced_terms[j] for j in left)
        found = replace(found, unbalanced=found.unbalanced[:, left], unbalanced_terms=terms)
        design = replace(design, found=found)
    short = Fit(design, fit.options, fit_weights(design.sample, fit.options.focal, settings))
    residuals = outcome_residuals(short.weighting, fit.outcome)
    return np.append(
        short.estimates.values[0], sensitivity.second_moments_of(short.weighting, residuals)
    )
