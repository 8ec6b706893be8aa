"""The columns that make a dose uncorrelated with the covariates, and the dose's spline."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mbpandas.design.design import Design, Wording
from mbpandas.errors import BalancingError, check_count, quoted
from mbpandas.limits import check_size
from mbpandas.utils.parallel import in_threads
from mbpandas.utils.sample import Array, ExternalTarget, Sample

# A spline's knots grow with the fifth root of the rows, which keeps its bias below its noise.
KNOTS_PER_ROOT = 1.75
MIN_KNOTS = 3
MAX_KNOTS = 15
# Each outer knot leaves this share of the rows beyond it, where the spline is straight.
TAIL_SHARE = 0.01


def with_dose_columns(design: Design, degree: Any) -> Design:
    """Return the design whose basis is the covariates, the dose's powers, and their products.

    The target is the sample's own rows, with products of 0. So standard errors allow for the
    means of the covariates and the powers being estimated.
    """
    sample = design.sample
    dose = np.asarray(design.treatment_values)
    name = design.roles["dose"]
    degree = check_count("dose_degree", degree)
    _require_enough_values(name, dose, degree)
    basis, target_basis = _dose_bases(sample, dose, degree)
    power_names = dose_names(name, degree)
    names = [*design.names, *power_names]
    for power in power_names:
        names += [f"{power}:{covariate}" for covariate in design.names]
    target = ExternalTarget(
        target_basis, sample.sample_weight, cluster=sample.cluster, shared=sample.units
    )
    return replace(
        design,
        sample=replace(sample, basis=basis, external=target, outcome=None, counterfactual=True),
        names=tuple(names),
        origin=np.pad(design.origin, (0, len(names) - len(design.names))),
        recipe=None,
        wording=_wording(design, power_names),
    )


def _require_enough_values(name: str, dose: Array, degree: int) -> None:
    needed = max(degree + 1, 3)
    # The first rows usually settle it, which saves sorting them all.
    if len(np.unique(dose[:1000])) >= needed:
        return
    count = len(np.unique(dose))
    if count < needed:
        remedy = "Use fit() for two arms." if count < 3 else "Give a smaller dose_degree=."
        raise BalancingError(f"The dose {name!r} has only {count} values. {remedy}")


def _dose_bases(sample: Sample, dose: Array, degree: int) -> tuple[Array, Array]:
    """Return the sample's basis and the target's, which has zeros for the centred products."""
    covariates = np.asarray(sample.basis)
    row_count, covariate_count = covariates.shape
    width = (covariate_count + 1) * (degree + 1) - 1
    check_size("The basis, with its products with the dose,", width + 1, row_count)
    basis = np.zeros((row_count, width), order="F")
    target_basis = np.zeros((row_count, width), order="F")
    first_power = covariate_count
    first_product = covariate_count + degree

    shares = sample.sample_weight / sample.sample_weight.sum()
    standardised = dose - shares @ dose
    standardised /= np.sqrt(shares @ standardised**2)
    for k in range(degree):
        power = standardised ** (k + 1)
        basis[:, first_power + k] = target_basis[:, first_power + k] = power - shares @ power
    means = shares @ covariates

    def write_covariate(j: int) -> None:
        basis[:, j] = target_basis[:, j] = covariates[:, j]
        deviations = covariates[:, j] - means[j]
        for k in range(degree):
            product = basis[:, first_product + k * covariate_count + j]
            np.multiply(deviations, basis[:, first_power + k], out=product)

    in_threads(write_covariate, covariate_count, row_count)
    return basis, target_basis


def _wording(design: Design, power_names: list[str]) -> Wording:
    gaps = {}
    for power in power_names:
        for column in design.names:
            gaps[f"{power}:{column}"] = (
                f"the correlation of {quoted(power)} with {quoted(column)}"
            )
    aim = f"the sample so that {design.roles['dose']} is uncorrelated with the covariates"
    return replace(design.wording, target="all rows", aim=aim, gaps=gaps)


def dose_names(name: str, degree: int) -> list[str]:
    """Name the dose's powers."""
    return [name, *(f"{name}^{power}" for power in range(2, degree + 1))]


def spline_knots(dose: Array) -> Array:
    """Place the knots at quantiles of the dose, with the outer ones near its ends."""
    count = int(np.clip(round(KNOTS_PER_ROOT * len(dose) ** 0.2), MIN_KNOTS, MAX_KNOTS))
    levels = np.linspace(TAIL_SHARE, 1 - TAIL_SHARE, count)
    knots = np.unique(np.quantile(dose, levels, method="inverted_cdf"))
    if len(knots) < max(count - 1, MIN_KNOTS):
        # Many rows share a value, such as 0, so the knots go by the distinct values instead.
        distinct = np.unique(dose)
        knots = np.unique(np.quantile(distinct, [0, *levels[1:-1], 1], method="inverted_cdf"))
    return knots


def spline_columns(knots: Array, doses: Array) -> Array:
    """Return a natural cubic spline's basis. Its coefficients are its values at the knots."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    clipped = doses.clip(knots[0], knots[-1])
    columns = spline(clipped)
    # Beyond the outer knots, the spline continues along its tangent.
    beyond = np.flatnonzero(doses != clipped)
    columns[beyond] += (doses - clipped)[beyond, None] * spline(clipped[beyond], 1)
    return columns
