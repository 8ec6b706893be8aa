"""The estimates that a dose reports, each with its checks."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.times.rounding import snapped
from mbpandas.errors import BalancingError, listing
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.outcome import analysis_bias
from mbpandas.fitting.cautions.record import Caution
from mbpandas.fitting.cautions.skewness import skewed_estimate
from mbpandas.studies.dose.cautions import omitted_from_dose, outlying_dose, thin_doses
from mbpandas.studies.dose.fit.study import DoseStudy
from mbpandas.utils.number_format import whole_numbers
from mbpandas.utils.sample import Array


def _omitted_terms(study: DoseStudy) -> Caution | None:
    return study.fit.memo.once("omitted from the dose", partial(omitted_from_dose, study))


def slope(study: DoseStudy) -> Analysis:
    """Return the slope."""
    return study.slope.with_checks(
        partial(outlying_dose, study),
        partial(skewed_estimate, study.slope),
        partial(analysis_bias, study.slope),
        partial(_omitted_terms, study),
    )


def quartiles(study: DoseStudy) -> Any:
    """Return the dose's quartiles. If most rows share one value, add those of the others."""
    doses = _distinct_quartiles(study.dose)
    if len(doses) == 1:
        other_doses = study.dose[study.dose != doses[0]]
        return np.union1d(doses, _distinct_quartiles(other_doses))
    return doses


def _distinct_quartiles(values: Any) -> Any:
    return np.unique(np.quantile(values, [0.25, 0.5, 0.75], method="inverted_cdf"))


def means_at(study: DoseStudy, doses: Any) -> Analysis:
    """Return the mean outcome that each of some doses would give."""
    doses = _checked_doses(study, doses)
    means = replace(
        study.means_at(doses),
        names=tuple(f"mean[{dose:.12g}]" for dose in doses),
        labels=pd.Index(whole_numbers(doses), name=study.fit.design.roles["dose"]),
    )
    return means.with_checks(
        partial(outlying_dose, study),
        partial(thin_doses, study, doses),
        partial(skewed_estimate, means),
        partial(analysis_bias, means),
        partial(_omitted_terms, study),
    )


def _checked_doses(study: DoseStudy, doses: Any) -> Array:
    """Return the distinct doses as floats, and refuse any outside the range of the data."""
    values = np.atleast_1d(doses)
    if values.ndim != 1 or not values.size or values.dtype.kind not in "iuf":
        raise BalancingError(f"at() takes a dose, or a list of them, not {doses!r}.")
    values = pd.unique(values.astype(float))
    lowest = study.dose.min()
    highest = study.dose.max()
    at_ends = snapped(values, np.array([lowest, highest]))
    in_range = (at_ends >= lowest) & (at_ends <= highest)
    if not in_range.all():
        raise BalancingError(
            f"The data do not cover a dose of {listing(values[~in_range].tolist())}: "
            f"{study.fit.design.roles['dose']!r} runs from {lowest:g} to {highest:g}."
        )
    return values
