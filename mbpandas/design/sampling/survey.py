"""Read a survey design: strata, sampling units and the finite population correction."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from mbpandas.design.columns.dtypes import Labels, as_labels, crossed, take
from mbpandas.design.columns.lookup import Frame
from mbpandas.design.missing.rows import numbers_of
from mbpandas.design.roles import Roles
from mbpandas.errors import BalancingError, listing
from mbpandas.utils.sample import Array, Survey

# The rules for a stratum of one unit, as R's survey package names them.
LONELY_PSU = ("error", "certainty", "adjust", "average")


def read_survey(frame: Frame, roles: Roles, fpc: Any, lonely: str, rows: Array) -> Survey:
    """Read the survey design from the whole frame, of which ``rows`` are analysed.

    ``fpc`` is a column label, or a list of one number. Dropped rows are treated as in a domain
    (subpopulation) analysis: their sampling units still count in the design.
    """
    size = len(frame.index)
    clusters = roles.groups.get("cluster", ())
    if len(clusters) > 1:
        raise BalancingError(
            "design_strata= and fpc= take one cluster=, the sampling unit, not two."
        )
    strata_columns = roles.groups.get("design_strata", ())
    stratifiers = [as_labels(str(label), frame.series(label)) for label in strata_columns]
    units = [as_labels(str(label), frame.series(label)) for label in clusters]
    known = np.flatnonzero(
        np.all([np.ones(size, bool), *(p.codes >= 0 for p in stratifiers + units)], axis=0)
    )
    parts = [as_labels("", take(part, known)).used() for part in stratifiers]
    strata = crossed(parts) if parts else Labels(np.zeros(len(known), int), ("all",))
    # Unit labels are often reused across strata, so a unit is a (stratum, label) pair.
    pairs = strata.codes.astype(np.int64) * size + (units[0].codes[known] if units else known)
    cells, codes = np.unique(pairs, return_inverse=True)
    sizes = np.bincount(cells // size)
    fractions = (
        np.zeros(len(sizes)) if fpc is None else _fractions(frame, fpc, known, strata, sizes)
    )
    if lonely == "certainty":
        fractions = np.where(sizes == 1, 1.0, fractions)
    single = np.flatnonzero((sizes == 1) & (fractions < 1))
    if lonely == "average" and single.size and sizes.max() == 1:
        raise BalancingError(
            "Every design stratum has one unit, so there is no variance to average. Use "
            "lonely_psu='adjust', or merge strata."
        )
    if lonely == "error" and single.size:
        raise BalancingError(
            "A design stratum needs at least two sampling units for its variance, but there is "
            f"only one in {listing(strata.levels[j] for j in single)}. Merge it with a similar "
            "stratum, or give it an fpc of 1 if it was certain to be drawn. "
            "lonely_psu='adjust' keeps it, and gives a conservative standard error."
        )
    return Survey(codes[np.searchsorted(known, rows)], cells // size, fractions, lonely)


def _fractions(frame: Frame, fpc: Any, known: Array, strata: Labels, sizes: Array) -> Array:
    """Return sampling fractions. As in R's survey, values above 1 are population sizes."""
    if isinstance(fpc, list):
        values = np.full(len(known), fpc[0], float)
    else:
        values = numbers_of("The fpc", str(fpc), frame.series(fpc))[known]
    stratum_fpc = np.empty(len(sizes))
    stratum_fpc[strata.codes] = values
    if not (values >= 0).all():
        raise BalancingError("fpc= is missing or negative. Give the fraction of units sampled.")
    if not np.allclose(stratum_fpc[strata.codes], values):
        worst_row = np.abs(stratum_fpc[strata.codes] - values).argmax()
        where = strata.levels[strata.codes[worst_row]]
        raise BalancingError(
            f"fpc= must have one value in each design stratum, but varies in {where!r}."
        )
    # A census stays one if its fraction or its size was worked out with rounding error.
    if stratum_fpc.max() <= 1 + 1e-12:
        return np.minimum(stratum_fpc, 1)
    too_small = np.flatnonzero(stratum_fpc < sizes * (1 - 1e-12))
    if too_small.size:
        raise BalancingError(
            "fpc= is neither a fraction of at most 1, nor a number of units in the population: "
            "it is below the number sampled in "
            f"{listing(strata.levels[j] for j in too_small)}."
        )
    return np.minimum(sizes / stratum_fpc, 1)


def is_number(value: Any) -> bool:
    """Tell whether ``fpc=`` is one number for all strata."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
