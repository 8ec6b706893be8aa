"""The weights that a fit would give to other rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.columns.lookup import first_rows
from mbpandas.design.new_rows import NewRows, read_new_rows
from mbpandas.errors import BalancingError, DataWarning, warn
from mbpandas.fitting.fit import Fit
from mbpandas.utils.sample import Array, take_rows
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.strata import working_points


def weights_for(fit: Fit, data: Any, caller: Mapping[str, Any]) -> pd.Series:
    """Return weights on the scale of the fitted ones, with NaN for an incomplete row."""
    settings = fit.options.settings
    method = METHODS[settings.method]
    reweighted = fit.weighting.plain.reweighted if method.adjusts else []
    solutions = [solution for arm in reweighted for solution in fit.weighting.solutions(arm)]
    if any(solution.ratio is None for solution in solutions):
        where = "" if method.expand else " with a subgroup as its target"
        raise BalancingError(
            f"method={settings.method!r}{where} defines weights only for the rows that were "
            "fitted. method='mb' and 'kernel' define them for any row."
        )
    new = read_new_rows(fit.design, data, caller)
    weights = _complete_row_weights(fit, new)
    not_finite = new.rows[~np.isfinite(weights)]
    if not_finite.size:
        raise BalancingError(
            f"The fit has no finite weight for {first_rows(data.index, not_finite)}, beyond "
            "the range of the rows that it saw. Drop those rows, or fit with loss='entropy'."
        )
    too_heavy = new.rows[weights > 1]
    if too_heavy.size:
        warn(
            f"The weight of {first_rows(data.index, too_heavy)} is more than that of a whole "
            "fitted arm. Check the units of the covariates, or drop rows so far from the "
            "fitted ones.",
            DataWarning,
        )
    all_weights = np.full(len(data), np.nan)
    all_weights[new.rows] = weights * new.counts
    all_weights[new.idle] = 0.0
    return pd.Series(all_weights, data.index.copy(), name="weights")


def _complete_row_weights(fit: Fit, new: NewRows) -> Array:
    """Apply each stratum's and arm's density ratio to the new rows that belong to it."""
    sample = fit.design.sample
    max_weight = fit.options.settings.max_weight or np.inf
    base_weight = 1.0 if sample.base_weight is None else sample.base_weight
    starting_weight = sample.sample_weight * base_weight
    weights = np.empty(len(new.rows))
    for code, part in enumerate(fit.weighting.parts):
        weighting = part.weighting
        in_stratum = np.flatnonzero(new.stratum == code)
        if not in_stratum.size:
            continue
        points = working_points(weighting, take_rows(new.basis, in_stratum), sample.emphasis)
        for arm, fitted_rows in enumerate(weighting.plain.arms):
            places = np.flatnonzero(new.arm[in_stratum] == arm)
            rows = in_stratum[places]
            ratio = weighting.solution[arm].ratio
            if not rows.size:
                continue
            if arm == weighting.plain.focal or (ratio is None and sample.base_weight is None):
                arm_total = sample.sample_weight[part.rows][fitted_rows].sum()
                weights[rows] = part.share * new.sample_weight[rows] / arm_total
                continue
            arm_total = weighting.plain.sample_weight[fitted_rows].sum()
            scale = part.share * arm_total / starting_weight[part.rows][fitted_rows].sum()
            ratios = 1 / arm_total if ratio is None else ratio(points.take(places))
            uncapped = scale * new.sample_weight[rows] * new.base_weight[rows] * ratios
            weights[rows] = np.minimum(uncapped, max_weight)
    return weights
