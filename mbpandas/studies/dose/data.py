"""The columns that make a dose uncorrelated with the covariates, and the dose's spline."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mbpandas.design.design import Design, Wording
from mbpandas.errors import BalancingError, check_count, quoted
from mbpandas.limits import check_size
from mbpandas.utils.parallel import in_threads
from mbpandas.utils.sample import Array, ExternalTarget

# A spline's knots grow with the fifth root of the rows, which keeps its bias below its noise.
KNOTS_PER_ROOT, FEWEST_KNOTS, MOST_KNOTS = 1.75, 3, 15
# The outer ones leave this share of the rows beyond them, where the spline is straight.
EDGE = 0.01


def with_dose_columns(design: Design, degree: Any) -> Design:
    """Return the design whose basis is x, the dose's powers a, and their centred products.

    The target is the sample's own rows, with products of 0. So standard errors allow for the
    means of x and a being estimated.
    """
    sample, dose, name = (
        design.sample,
        np.asarray(design.treatment_values),
        design.roles["dose"],
    )
    degree, shares = (
        check_count("dose_degree", degree),
        sample.sample_weight / sample.sample_weight.sum(),
    )
    if (count := _distinct(dose, max(degree + 1, 3))) <= max(degree, 2):
        raise BalancingError(
            f"The dose {name!r} has only {count} values. "
            + ("Use fit() for two arms." if count < 3 else "Give a smaller dose_degree=.")
        )
    width, size = len(design.names), len(dose)
    check_size("The basis, with its products with the dose,", (width + 1) * (degree + 1), size)
    own, target = (
        np.zeros((size, (width + 1) * (degree + 1) - 1), order="F") for _ in range(2)
    )
    centred = dose - shares @ dose
    centred /= np.sqrt(shares @ centred**2)
    for power in range(degree):
        column = centred ** (power + 1)
        own[:, width + power] = target[:, width + power] = column - shares @ column
    covariates = np.asarray(sample.basis)
    means = shares @ covariates

    def write(j: int) -> None:
        own[:, j] = target[:, j] = covariates[:, j]
        deviations = covariates[:, j] - means[j]
        for power in range(degree):
            np.multiply(
                deviations, own[:, width + power], out=own[:, degree + (power + 1) * width + j]
            )

    in_threads(write, width, size)
    powers = dose_names(name, degree)
    names = (*design.names, *powers, *(f"{a}:{x}" for a in powers for x in design.names))
    external = ExternalTarget(
        target, sample.sample_weight, cluster=sample.cluster, shared=sample.units
    )
    return replace(
        design,
        sample=replace(sample, basis=own, external=external, outcome=None, counterfactual=True),
        names=names,
        origin=np.pad(design.origin, (0, len(names) - width)),
        recipe=None,
        wording=_wording(design, powers),
    )


def _wording(design: Design, powers: list[str]) -> Wording:
    gaps = {
        f"{power}:{column}": f"the correlation of {quoted(power)} with {quoted(column)}"
        for power in powers
        for column in design.names
    }
    aim = f"the sample so that {design.roles['dose']} is uncorrelated with the covariates"
    return replace(design.wording, target="all rows", aim=aim, gaps=gaps)


def dose_names(name: str, degree: int) -> list[str]:
    """Name the dose's powers."""
    return [name, *(f"{name}^{power}" for power in range(2, degree + 1))]


def _distinct(values: Array, enough: int) -> int:
    """Count the distinct values, but stop early if there are plainly enough."""
    return (
        count if (count := len(np.unique(values[:1000]))) >= enough else len(np.unique(values))
    )


def spline_knots(dose: Array) -> Array:
    """Place the knots at quantiles of the dose, the outer ones near its ends."""
    count = int(np.clip(round(KNOTS_PER_ROOT * len(dose) ** 0.2), FEWEST_KNOTS, MOST_KNOTS))
    shares = np.linspace(EDGE, 1 - EDGE, count)
    knots = np.unique(np.quantile(dose, shares, method="inverted_cdf"))
    if len(knots) < max(count - 1, FEWEST_KNOTS):  # Many rows share a value, such as 0.
        values = np.unique(dose)
        knots = np.unique(np.quantile(values, [0, *shares[1:-1], 1], method="inverted_cdf"))
    return knots


def spline_columns(knots: Array, doses: Array) -> Array:
    """Return a natural cubic spline's basis. Its coefficients are its values at the knots."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = doses.clip(knots[0], knots[-1])
    columns, beyond = spline(inside), np.flatnonzero(doses != inside)
    columns[beyond] += (doses - inside)[beyond, None] * spline(inside[beyond], 1)
    return columns
