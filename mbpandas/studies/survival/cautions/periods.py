"""The caution on rows that are periods of one person's follow-up, under changing treatment."""

from __future__ import annotations

from functools import partial

import numpy as np

from mbpandas.fitting.cautions.record import Caution, caution
from mbpandas.studies.survival.fit.cohort import Cohort
from mbpandas.utils.sample import Array

# One person's periods do not overlap, but for this share of slips in the records.
MAX_OVERLAPS = 0.05
# Times are the same to within this share of the longest, which allows for single precision.
SAME_TIME = 1e-6
# This many events, each in the last of its cluster's rows, do not come about by chance.
MIN_FINAL_EVENTS = 10
# An analysis by the first treatment needs this many people to start in each arm.
MIN_STARTERS = 10


def changing_treatment(cohort: Cohort) -> Caution | None:
    """Point out clusters that are people, with a row for each period, and in several arms."""
    if cohort.follow_up.entry is None or not cohort.fit.parameters.contrasts:
        return None
    return cohort.memo.once("periods", partial(_changing_treatment, cohort))


def _changing_treatment(cohort: Cohort) -> Caution | None:
    design = cohort.fit.design
    sample = design.sample
    arm = np.repeat(np.arange(len(sample.arms)), [size.rows for size in cohort.fit.sizes])
    for role, cluster in ("cluster", sample.cluster), ("crossed", sample.crossed):
        order = None if cluster is None else _periods_in_order(cohort, cluster)
        if cluster is None or order is None:
            continue
        person, treatment = cluster[order], arm[order]
        is_first = np.append(True, person[1:] != person[:-1])
        changes = np.append(False, treatment[1:] != treatment[:-1]) & ~is_first
        if not changes.any():
            continue
        name = design.roles[role]
        changed = len(np.unique(person[changes]))
        starters = np.bincount(treatment[is_first], minlength=len(sample.arms))
        return caution(
            "changing_treatment",
            f"The rows of each {name!r} look like periods of one person's follow-up, and the "
            f"treatment changes in {changed:,} of {is_first.sum():,} people. The weights "
            "take each row for a separate person, and ignore earlier treatment. So these "
            "results do not compare always being treated with never being treated, and can "
            "miss a large effect.",
            _remedy(name, has_starters=starters.min() >= MIN_STARTERS),
        )
    return None


def _periods_in_order(cohort: Cohort, cluster: Array) -> Array | None:
    """Return the rows by cluster and time, or None if the clusters do not look like people.

    A hospital's patients are at risk at the same time. One person's periods follow each other.
    """
    follow_up = cohort.follow_up
    entry = np.maximum(np.asarray(follow_up.entry), 0)
    time = follow_up.time
    rows = np.arange(len(time))
    if "freq_weight" in cohort.fit.design.roles:  # The copies of a row count once.
        rows = np.unique(cohort.fit.design.rows, return_index=True)[1]
    # Most large clusters have more follow-up than one person could, which saves the sort.
    if (time - entry)[rows].sum() > 2 * (cluster.max() + 1) * time.max():
        return None
    order = rows[np.lexsort((entry[rows], cluster[rows]))]
    same_cluster = cluster[order[1:]] == cluster[order[:-1]]
    earlier, later = order[:-1][same_cluster], order[1:][same_cluster]
    gaps = (entry[later] - time[earlier]) / time.max()
    if not gaps.size or np.mean(gaps < -SAME_TIME) > MAX_OVERLAPS:
        return None
    if np.mean(np.abs(gaps) <= SAME_TIME) >= 0.5:
        return order
    # Short stays of different patients seldom overlap either. But then rows follow an event.
    ended = follow_up.ended
    ends_at_events = not ended[earlier].any() and ended[later].sum() >= MIN_FINAL_EVENTS
    return order if ends_at_events else None


def _remedy(name: str, has_starters: bool) -> str:
    if has_starters:
        return (
            f"Fit one row for each {name!r}, with the treatment, covariates and entry of the "
            "first period, and the time and event that ended follow-up. That estimates the "
            "effect of the treatment at the start, whatever followed, as in intention to treat."
        )
    return (
        "Too few people start in each arm to compare them from the start, so choose a later "
        f"time as a landmark. Fit one row for each {name!r} still followed then, with the "
        "treatment and covariates at the landmark, the landmark as entry, and the time and "
        "event that ended follow-up. That estimates the effect of the treatment at the "
        "landmark, whatever followed."
    )
