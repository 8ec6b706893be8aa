"""Refits along δ."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from mbpandas.errors import BalancingError, InfeasibleError
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.options import check_deltas
from mbpandas.weighting.delta_grid import usual_grid
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.whole_sample import fit_weights


def fits_along_path(fit: Fit, deltas: Any) -> Iterator[tuple[float, Fit | None]]:
    """Yield each δ, largest first, with its fit, or with None where it is infeasible."""
    options, method = fit.options, fit.options.settings.method
    if "delta" not in METHODS[method].options:
        raise BalancingError(f"method={method!r} has no delta. Use method='mb' for a path.")
    grid = usual_grid(fit.weighting) if deltas is None else check_deltas("deltas", deltas)
    for delta in grid:
        settings = replace(options.settings, deltas=(delta,), max_gmim=None, slack=None)
        try:
            weighting = fit_weights(fit.design.sample, options.focal, settings)
        except InfeasibleError:
            yield delta, None
        else:
            yield delta, Fit(fit.design, replace(options, settings=settings), weighting)
