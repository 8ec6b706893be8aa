"""The columns that make a dose uncorrelated with the covariates."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mbpandas.design.design import Design, Wording
from mbpandas.errors import BalancingError, check_count, quoted
from mbpandas.limits import check_size
from mbpandas.utils.parallel import in_threads
from mbpandas.utils.sample import Array, ExternalTarget, Sample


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
