"""Rows that lack only the outcome: in the target with ``attrition=True``, or else dropped."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mbpandas.utils.sample import Array, ExternalTarget, Rows, take_rows


@dataclass(frozen=True, eq=False)
class Attrition:
    """The unobserved rows of a fit with ``attrition=True``. Arrays are on the target's rows."""

    count: int  # of the rows that lack the outcome, in the target or not
    unobserved: Array  # (m,) marks them
    sample_weight: Array  # (m,) the sampling weights, before an estimand picks one arm's rows
    arm: Array | None  # (m,) or None, if target= names the population
    focal: int | None = None  # the arm whose rows are the target

    @property
    def members(self) -> Array:
        """Which rows belong to the estimand's population."""
        if self.focal is None or self.arm is None:
            return np.ones(len(self.sample_weight), bool)
        return self.arm == self.focal

    @property
    def in_target(self) -> int:
        """How many of the population's rows lack the outcome."""
        return int(np.count_nonzero(self.unobserved & self.members))

    def take(self, rows: Rows) -> Attrition:
        """Return one stratum's part."""
        unobserved = self.unobserved[rows]
        arm = None if self.arm is None else self.arm[rows]
        return Attrition(
            int(unobserved.sum()), unobserved, self.sample_weight[rows], arm, self.focal
        )


@dataclass(frozen=True, eq=False)
class Dropouts:
    """What a fit keeps to compare the rows that it dropped for their outcome with the rest."""

    everyone: ExternalTarget  # both kinds of row, in a basis that covers them all
    arm: Array  # (m,)
    places: Array  # (n,) where the sample's rows are among them
    outcome: str | None = None  # the one that they lack, if `estimate` has taken another

    @property
    def count(self) -> int:
        return len(self.arm) - len(self.places)

    def within(self, code: int, rows: Array) -> Dropouts | None:
        """Return the part in one stratum, which has these ``rows`` of the sample."""
        everyone = self.everyone
        inside = np.flatnonzero(everyone.stratum == code)
        if len(inside) == len(rows):
            return None
        shared = tuple(codes[inside] for codes in everyone.shared)
        return Dropouts(
            replace(everyone.take(inside), shared=shared),
            self.arm[inside],
            np.searchsorted(inside, self.places[rows]),
            self.outcome,
        )


def dropouts_of(everyone: ExternalTarget, attrition: Attrition, order: Array) -> Dropouts:
    """Keep the target of a design with attrition. ``order`` sorts the observed rows by arm."""
    # A copy frees the larger matrix of which the target's basis is a view.
    basis = take_rows(everyone.basis, np.arange(len(everyone.sample_weight)))
    places = np.flatnonzero(~attrition.unobserved)[order]
    return Dropouts(replace(everyone, basis=basis), np.asarray(attrition.arm), places)
