"""The weights that a fit would give to other rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.columns.lookup import first_rows
from mbpandas.design.new_rows import read_new_rows
from mbpandas.errors import BalancingError, DataWarning, warn
from mbpandas.fitting.fit import Fit
from mbpandas.utils.sample import take_rows
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.strata import working_points


def weights_for(fit: Fit, data: Any, caller: Mapping[str, Any]) -> pd.Series:
    """Return weights on the scale of the fit's own, with NaN for an incomplete row."""
    sample, settings = fit.design.sample, fit.options.settings
    reweighted = fit.weighting.plain.reweighted if METHODS[settings.method].adjusts else []
    if any(found.ratio is None for arm in reweighted for found in fit.weighting.solutions(arm)):
        where = " with a subgroup as its target" * (not METHODS[settings.method].expand)
        raise BalancingError(
            f"method={settings.method!r}{where} defines weights only for the rows that were "
            "fitted. method='mb' and 'kernel' define them for any row."
        )
    new = read_new_rows(fit.design, data, caller)
    found, prior = (
        np.empty(len(new.rows)),
        1.0 if sample.base_weight is None else sample.base_weight,
    )
    starts = sample.sample_weight * prior
    for code, part in enumerate(fit.weighting.parts):
        own, inside = part.weighting, np.flatnonzero(new.stratum == code)
        if not inside.size:
            continue
        points = working_points(own, take_rows(new.basis, inside), sample.emphasis)
        for arm, fitted in enumerate(own.plain.arms):
            places = np.flatnonzero(new.arm[inside] == arm)
            rows, ratio = inside[places], own.solution[arm].ratio
            if ratio is None or not rows.size:
                found[rows] = (
                    part.share
                    * new.sample_weight[rows]
                    / sample.sample_weight[part.rows][fitted].sum()
                )
                continue
            scale = (
                part.share
                * own.plain.sample_weight[fitted].sum()
                / starts[part.rows][fitted].sum()
            )
            weights = (
                scale
                * new.sample_weight[rows]
                * new.base_weight[rows]
                * ratio(points.take(places))
            )
            found[rows] = np.minimum(weights, settings.max_weight or np.inf)
    if (bad := new.rows[~np.isfinite(found)]).size:
        raise BalancingError(
            f"The fit has no finite weight for {first_rows(data.index, bad)}, beyond the "
            "range of the rows that it saw. Drop those rows, or fit with loss='entropy'."
        )
    if (far := new.rows[found > 1]).size:
        warn(
            f"The weight of {first_rows(data.index, far)} is more than that of a whole fitted "
            "arm. Check the units of the covariates, or drop rows so far from the fitted ones.",
            DataWarning,
        )
    weights = np.full(len(data), np.nan)
    weights[new.rows], weights[new.idle] = found * new.counts, 0.0
    return pd.Series(weights, data.index.copy(), name="weights")
