"""The weighted Cox model, with the derivatives of its coefficients in the weights.

The log partial likelihood has one term for each event. With Efron's method for ties, the j-th
of c tied events (counting from 0) has j / c of those events' risk removed from its risk set.
With Breslow's method nothing is removed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.errors import BalancingError
from mbpandas.inference.variance.delta_method import Linearization
from mbpandas.sample import Array

# If Newton's method needs more steps than this, the estimate is taken to be infinite.
MAX_STEPS = 50


@dataclass(frozen=True, eq=False)
class Cox:
    """Cox model data, sorted by decreasing time so that each risk set is the first rows."""

    order: Array  # (n,) the permutation that sorts the sample's rows
    columns: Array  # (q, n) centred
    event: Array  # (n,) booleans
    place: Array  # (n,) codes of the distinct times, increasing along the rows
    efron: bool
    offset: Array | float = 0.0

    @classmethod
    def of(
        cls, time: Array, event: Array, columns: Array, efron: bool, offset: Array | None = None
    ) -> Cox:
        order = np.argsort(-time)
        place = np.cumsum(np.append(False, np.diff(time[order]) != 0))
        centred = columns - columns.mean(axis=1, keepdims=True)
        shift = 0.0 if offset is None else offset[order] - offset.mean()
        return cls(order, centred.take(order, axis=1), event[order] > 0, place, efron, shift)

    def values(self, weights: Array, target_share: Array) -> Array:
        return self.linear(weights, target_share).values

    @property
    def has_ties(self) -> bool:
        return bool((np.diff(self.place[self.event]) == 0).any())

    def martingale_residuals(self, weights: Array, beta: Array) -> Array:
        """Return each row's events less those expected of it, in the sample's order."""
        w, risk = weights[self.order], np.exp(beta @ self.columns + self.offset)
        at_risk = np.cumsum(np.bincount(self.place, w * risk))
        hazard = np.bincount(self.place, w * self.event) / np.where(
            at_risk > 0, at_risk, np.inf
        )
        residuals = np.empty(len(w))
        residuals[self.order] = self.event - risk * np.cumsum(hazard[::-1])[::-1][self.place]
        return residuals

    def linear(self, weights: Array, target_share: Array) -> Linearization:
        z, w = self.columns, weights[self.order]
        events = np.flatnonzero(self.event & (w > 0))
        at, count = self.place[events], self.place[-1] + 1
        ties, ends = np.bincount(at, minlength=count), np.cumsum(np.bincount(self.place)) - 1
        event_weight, last = np.bincount(at, w[events])[at] / ties[at], ends[at]
        removed = self.efron * (np.arange(len(at)) - (np.cumsum(ties) - ties)[at]) / ties[at]
        tied, event_total, beta = (
            bool(removed.any()),
            z[:, events] @ w[events],
            np.zeros(len(z)),
        )

        def at_risk(values: Array) -> Array:
            total = np.cumsum(values)[last]
            return total - removed * np.bincount(at, values[events])[at] if tied else total

        def exposure(values: Array) -> Array:
            """For each row, sum ``values`` over the events at which it is at risk."""
            total = np.cumsum(np.bincount(at, values, count)[::-1])[::-1][self.place]
            if tied:
                total[events] -= np.bincount(at, removed * values)[at]
            return total

        for _ in range(MAX_STEPS):
            risk = np.exp(beta @ z + self.offset)
            size = at_risk(weighted := w * risk)
            means, exposed = (
                np.array([at_risk(weighted * row) for row in z]) / size,
                exposure(event_weight / size),
            )
            information = z * (weighted * exposed) @ z.T - means * event_weight @ means.T
            if (
                np.linalg.eigvalsh(information / np.outer(*[z.std(axis=1)] * 2))[0]
                < 1e-11 * event_weight.sum()
            ):
                break
            step = np.linalg.solve(information, event_total - means @ event_weight)
            if (move := np.abs(step) @ np.ptp(z, axis=1)) < 1e-8:
                scores = risk * (
                    np.array([exposure(event_weight / size * row) for row in means])
                    - z * exposed
                )
                scores[:, events] += z[:, events] - [
                    np.bincount(at, row)[at] / ties[at] for row in means
                ]
                slopes = np.empty_like(scores)
                slopes[:, self.order] = np.linalg.inv(information) @ scores
                return Linearization(beta + step, slopes)
            beta = beta + step / max(move / 3, 1)
        raise BalancingError(
            "The hazard ratio has no finite estimate: an arm has no events while another is at "
            "risk, or a column is collinear or orders the events perfectly. at() and rmst() "
            "still compare the arms."
        )
