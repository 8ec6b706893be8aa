"""The estimates that a dose reports, each with its checks."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.errors import BalancingError, listing
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.outcome import analysis_bias
from mbpandas.fitting.cautions.record import Caution
from mbpandas.studies.dose.cautions import omitted_from_dose, outlying_dose, thin_doses
from mbpandas.studies.dose.data import spline_columns
from mbpandas.studies.dose.fit.study import DoseStudy
from mbpandas.utils.number_format import whole_numbers


def _omitted(study: DoseStudy) -> Caution | None:
    return study.fit.memo.once("omitted from the dose", partial(omitted_from_dose, study))


def slope(study: DoseStudy) -> Analysis:
    """Return the slope."""
    return study.slope.with_checks(
        partial(outlying_dose, study),
        partial(analysis_bias, study.slope),
        partial(_omitted, study),
    )


def quartiles(study: DoseStudy) -> Any:
    """Return the dose's quartiles. If most rows share one value, add those of the others."""
    found = _quartiles(study.dose)
    if len(found) == 1:
        return np.union1d(found, _quartiles(study.dose[study.dose != found[0]]))
    return found


def _quartiles(values: Any) -> Any:
    return np.unique(np.quantile(values, [0.25, 0.5, 0.75], method="inverted_cdf"))


def means_at(study: DoseStudy, given: Any) -> Analysis:
    """Return the mean outcome that each of some doses would give."""
    name, doses = study.fit.design.roles["dose"], np.atleast_1d(given)
    if doses.ndim != 1 or not doses.size or doses.dtype.kind not in "iuf":
        raise BalancingError(f"at() takes a dose, or a list of them, not {given!r}.")
    doses, least, most = pd.unique(doses.astype(float)), study.dose.min(), study.dose.max()
    if (outside := ~((doses >= least) & (doses <= most))).any():
        raise BalancingError(
            f"The data say nothing of a dose of {listing(doses[outside].tolist())}: {name!r} "
            f"runs from {least:g} to {most:g}."
        )
    labels = pd.Index(whole_numbers(doses), name=name)
    found = replace(
        study.spline,
        names=tuple(f"mean[{dose:.12g}]" for dose in doses),
        matrix=spline_columns(study.knots, doses),
        labels=labels,
        known=study.spline.unmapped,
    )
    return found.with_checks(
        partial(outlying_dose, study),
        partial(thin_doses, study, doses),
        partial(analysis_bias, found),
        partial(_omitted, study),
    )
