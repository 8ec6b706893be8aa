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
from mbpandas.studies.sensitivity.estimator import (
    benchmark_figures,
    robustness_value,
    second_moments_of,
    strength,
    weight_optimism,
    with_moments,
)
from mbpandas.utils.sample import Array
from mbpandas.weighting.methods.catalogue import METHODS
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
    def effect(self) -> float:
        return self.moments.values[0]

    @property
    def unit_bias(self) -> float:
        """The largest bias of a confounder of strength 1."""
        return math.sqrt(self.moments.values[1] * self.moments.values[2])

    @property
    def unplaced(self) -> pd.DataFrame:
        """The benchmarks whose strength could not be measured."""
        return self.benchmarks[self.benchmarks["rho"].isna()]

    def bounds(self, alpha: float | None = None, k: float | None = None) -> Array:
        """Return the bounds on the effect, or with ``alpha`` their one-sided limits."""
        if k is None:
            k = float(strength(self.cf_y, self.cf_d, self.rho))
        effect, sigma2, nu2 = self.moments.values
        sides = np.array([-1.0, 1.0])
        bounds = effect + sides * k * self.unit_bias
        if alpha is None:
            return bounds
        # The delta method needs each bound's derivatives in the effect, σ² and ν².
        in_moments = np.outer(sides * k / (2 * self.unit_bias), [nu2, sigma2])
        errors = self.moments.mapped((), np.column_stack([[1, 1], in_moments])).errors
        return bounds + sides * errors * t_quantiles(2 * alpha, self.moments.df[:1])

    @property
    def rv(self) -> float:
        """The robustness value: the cf_y = cf_d at which a bound reaches 0."""
        return robustness_value(abs(self.effect) / self.unit_bias, self.rho)

    def rva(self, alpha: float) -> float:
        """Return the cf_y = cf_d at which a bound's one-sided limit reaches 0."""
        from scipy.optimize import brentq

        nearer_zero = 1 if self.effect < 0 else 0

        def margin(k: float) -> float:
            return float(np.sign(self.effect) * self.bounds(alpha, k)[nearer_zero])

        if not margin(0) > 0:
            return 0.0
        k = brentq(margin, 0, abs(self.effect) / self.unit_bias, xtol=1e-14)
        return robustness_value(k, self.rho)


def sensitivity_analysis(
    fit: Fit, cf_y: Any, cf_d: Any, rho: Any, benchmark: Any
) -> SensitivityAnalysis:
    """Check the scenario, and work out the bound's parts and the benchmarks."""
    _check_range("cf_y", cf_y, 0, 1)
    _check_range("cf_d", cf_d, 0, 1 - 1e-12)
    _check_range("rho", rho, -1, 1)
    if fit.parameters.contrasts != 1:
        raise BalancingError(
            "sensitivity() bounds the effect of a treatment with two arms, not several arms or "
            "one reweighted sample. Fit the pair of arms that you want to compare."
        )
    moments = _effect_and_moments(fit)
    benchmarks = _benchmark_table(fit, moments, benchmark)
    optimism = weight_optimism(fit.weighting)
    return SensitivityAnalysis(
        fit, float(cf_y), float(cf_d), float(rho), moments, benchmarks, optimism
    )


def _check_range(name: str, value: Any, lowest: float, highest: float) -> None:
    if not (isinstance(value, numbers.Real) and lowest <= float(value) <= highest):
        upper_end = "below 1" if highest < 1 else "1"
        raise BalancingError(
            f"{name}= must be a number from {lowest} to {upper_end}, not {value!r}."
        )


def _effect_and_moments(fit: Fit) -> Estimates:
    """Estimate the effect, σ² and ν², with their covariance."""
    residuals = outcome_residuals(fit.weighting, fit.outcome)
    if fit.constant is not None or fit.determined_by or not residuals.any():
        raise BalancingError(
            "The covariates determine the outcome exactly, so no variation is left for a "
            "hidden confounder to explain."
        )
    moments = estimates_of(
        lambda sample: with_moments(fit.means(sample), fit.weighting, residuals, sample),
        fit.design.sample,
    )
    # Use the fit's own standard error for the effect. For a 0/1 outcome it is more stable
    # than the one from the influence function.
    scale = np.array([fit.estimates.errors[0] / (moments.errors[0] or 1.0), 1, 1])
    return replace(moments, cov=moments.cov * scale * scale[:, None])


def _benchmark_table(fit: Fit, moments: Estimates, benchmark: Any) -> pd.DataFrame:
    rows = {
        " + ".join(names): benchmark_figures(
            moments.values, _moments_without(fit, names), float(moments.errors[0])
        )
        for names in _benchmark_groups(fit.design, benchmark)
    }
    table = pd.DataFrame(
        list(rows.values()),
        index=pd.Index(list(rows), name="covariate"),
        columns=["cf_y", "cf_d", "rho", "delta_theta"],
        dtype=float,
    )
    if not METHODS[fit.options.settings.method].adjusts:
        table[["cf_d", "rho"]] = np.nan  # No covariate has any part in these weights.
    return table


def _variable_names(design: Design) -> list[str]:
    return [variable.name for variable in design.variables if not variable.flag]


def _benchmark_groups(design: Design, benchmark: Any) -> list[list[str]]:
    """Read ``benchmark=`` as groups of variables, each of which is left out together."""
    if benchmark is None:
        return []
    design.require_covariates("benchmark")
    variables = _variable_names(design)
    several = np.iterable(benchmark) and not isinstance(benchmark, str)
    entries = benchmark if several else [benchmark]
    _refuse_values(benchmark, variables)
    groups = []
    for entry in entries:
        if isinstance(entry, list | tuple):
            names = [str(name) for name in entry]
        elif isinstance(entry, str) and entry not in variables:
            names = [name.strip() for name in entry.split("+")]
        else:
            names = [str(entry)]
        if not names or not all(name in variables for name in names):
            raise BalancingError(
                f"benchmark= has {entry!r}, but the formula's variables are "
                f"{listing(variables, 20)}."
            )
        groups.append(names)
    return groups


def _refuse_values(benchmark: Any, variables: list[str]) -> None:
    """Refuse a column of data where its name is meant. A Series of names passes."""
    if isinstance(benchmark, list | tuple):
        for entry in benchmark:
            _refuse_values(entry, variables)
    elif (
        isinstance(benchmark, pd.Series | np.ndarray) and np.ndim(benchmark) and len(benchmark)
    ):
        name = str(getattr(benchmark, "name", None))
        first = np.ravel(benchmark)[0]
        spellings = str(first), str(first).split("+")[0].strip()
        if isinstance(first, list | tuple) or set(spellings) & set(variables):
            return
        example = name if name in variables else variables[0]
        raise BalancingError(
            "benchmark= takes the names of covariates, not their values, as in "
            f"benchmark={example!r}. The formula's variables are {listing(variables, 20)}."
        )


def _variables_in(column: str, variables: list[str]) -> set[str]:
    """Return the variables that a basis column's name mentions, ignoring level labels."""
    any_name = "|".join(map(re.escape, sorted(variables, key=len, reverse=True)))
    quoted_name = rf"Q\(['\"]({any_name})['\"]\)"
    bare_name = rf"(?<![\w.])({any_name})(?![\w(]|=[^=])"  # Not a function or a keyword.
    level_or_text = r"""\[[^]]*]|'[^']*'|"[^"]*\""""
    matches = re.findall(f"{quoted_name}|{bare_name}|{level_or_text}", column)
    return {quoted or bare for quoted, bare in matches}


def _moments_without(fit: Fit, names: list[str]) -> Array:
    """Return the effect, σ² and ν² of the same fit without some variables."""
    variables = _variable_names(fit.design)

    def unaffected(columns: tuple[str, ...]) -> list[int]:
        mentions = [_variables_in(column, variables) for column in columns]
        return [j for j, mentioned in enumerate(mentions) if mentioned.isdisjoint(names)]

    kept = unaffected(fit.design.names)
    if not kept:
        raise BalancingError(
            f"The benchmark {listing(names)} would leave no covariate to balance."
        )
    settings = fit.options.settings
    if not isinstance(settings.metric, str):
        settings = replace(settings, metric=settings.metric[np.ix_(kept, kept)])
    design = fit.design.with_columns(np.array(kept))
    if search := design.found:
        # A search's outcome model must not see the variables either.
        kept_terms = unaffected(search.unbalanced_terms)
        search = replace(
            search,
            unbalanced=search.unbalanced[:, kept_terms],
            unbalanced_terms=tuple(search.unbalanced_terms[j] for j in kept_terms),
        )
        design = replace(design, found=search)
    weighting = fit_weights(design.sample, fit.options.focal, settings)
    residuals = outcome_residuals(weighting, fit.outcome)
    effect = Fit(design, fit.options, weighting).estimates.values[0]
    return np.append(effect, second_moments_of(weighting, residuals))
