"""A panel's comparisons as one design, in which each is a stratum and each unit a cluster.

So the weights, the verdict on balance and the bootstrap are those of any stratified fit.
"""

from __future__ import annotations

from collections import Counter

import numpy as np

from mbpandas.design.design import Design, Wording
from mbpandas.design.treatment import Arms
from mbpandas.errors import listing
from mbpandas.limits import check_size
from mbpandas.studies.panel.data.comparisons import Comparison
from mbpandas.studies.panel.data.long_frame import Panel
from mbpandas.utils.number_format import as_text
from mbpandas.utils.sample import Array, Sample, arm_slices, take_rows

ARMS = Arms(("comparison", "cohort"), 1, 0)
WORDING = Wording(
    arms=("comparison units", "cohort units"),
    terms="covariates or lags",
    aim="each cohort's comparison units to that cohort",
    arm_of_stratum="some cohort or its comparison",
    unused_rows="Incomplete, or in no comparison",
    more_rows="Try fewer covariates or lags, or more comparison units with control='not_yet'.",
)


def stacked_design(panel: Panel, comparisons: list[Comparison], notes: list[str]) -> Design:
    """Return the design. Without covariates or lags, its basis is one column of zeros."""
    parts = [own.controls for own in comparisons] + [own.treated for own in comparisons]
    sizes, units = [len(part) for part in parts], np.concatenate(parts)
    stratum = np.repeat(np.tile(np.arange(len(comparisons)), 2), sizes)
    bases, lags = (
        np.array([getattr(own.cohort, name) for own in comparisons])
        for name in ("base_period", "lags")
    )
    source = panel.covariates
    names = [*(source.names if source else ())]
    width = len(names)
    names += [f"{panel.roles['outcome']}[-{j}] - base" for j in range(1, lags.max() + 1)]
    check_size("The basis of all comparisons", len(names), len(units))
    basis, period = np.zeros((len(units), max(len(names), 1)), order="F"), bases[stratum]
    places = units
    if source and panel.places is not None:
        places = panel.places[units, period]
        basis[:, :width] = np.asarray(take_rows(source.sample.basis, places))
    for lag in range(1, lags.max() + 1):
        earlier = period - lag * (lags >= lag)[stratum]
        basis[:, width + lag - 1] = panel.outcome[units, earlier] - panel.outcome[units, period]
    base, split = panel.sample_weight[units], sum(sizes[: len(comparisons)])
    titles = _titles(panel, comparisons)
    sample = Sample(
        basis,
        arm_slices([split, len(units) - split]),
        ("the comparison units", "the treated units"),
        base / base.mean(),
        cluster=unit_clusters(panel, units)[units],
        stratum=stratum,
        stratum_names=titles,
    )
    return Design(
        sample,
        tuple(names or ["none"]),
        np.append(source.origin if source else [], np.zeros(basis.shape[1] - width)),
        ARMS,
        panel.index,
        rows=units,
        zero_weight=units[:0],
        dropped=0,
        roles=panel.roles,
        strata=titles,
        notes=(*panel.notes, *notes),
        variables=tuple(v.take(places) for v in source.variables) if source else (),
        wording=WORDING,
    )


def unit_clusters(panel: Panel, used: Array) -> Array:
    """Number from 0 the clusters of the units in use. Other units get 0, and no influence."""
    codes = np.arange(len(panel.sample_weight)) if panel.cluster is None else panel.cluster
    codes = np.nan_to_num(codes).astype(np.intp)
    kept = np.bincount(codes[used], minlength=codes.max() + 1) > 0
    return np.where(kept, np.cumsum(kept) - 1, 0)[codes]


def _titles(panel: Panel, comparisons: list[Comparison]) -> tuple[str, ...]:
    counts, labels = Counter(own.cohort for own in comparisons), panel.cells.periods.labels
    return tuple(
        f"the cohort is {as_text(own.cohort.label)}"
        + f", in {listing(map(as_text, labels[own.periods]), 2, False)}"
        * (counts[own.cohort] > 1)
        for own in comparisons
    )
