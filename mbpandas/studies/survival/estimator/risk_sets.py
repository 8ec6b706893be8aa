"""Who is at risk at each time. Sums over all risk sets take one pass over the rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.utils.sample import Array, Rows, pick

# With late entry a risk set's total is a difference of sums, and is noise below this share.
ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Row i is at risk at ``times[start[i]:stop[i]]``. The rows keep their order."""

    times: Array  # (T,) in increasing order
    stop: Array  # (rows,)
    start: Array | None = None  # None if all rows are at risk from the first time

    @classmethod
    def of(cls, time: Array, entry: Array | None = None) -> RiskSets:
        """Return the risk sets at every exit time, for rows at risk on (entry, time]."""
        order, ordered = in_order(time)
        new, stop = np.append(True, ordered[1:] != ordered[:-1]), np.empty(len(time), np.intp)
        times, stop[order] = ordered[new], np.cumsum(new)
        if entry is None:
            return cls(times, stop)
        late, start = np.flatnonzero(entry >= times[0]), np.zeros(len(time), np.intp)
        order, ordered = in_order(entry[late])
        start[late[order]] = times.searchsorted(ordered, "right")  # Quicker in order.
        return cls(times, stop, start)

    def take(self, rows: Rows) -> RiskSets:
        """Return some rows' risk sets, at their own exit times."""
        return RiskSets(self.times, self.stop[rows], pick(self.start, rows)).at_exits_of()

    def at_exits_of(self, rows: Rows = slice(None)) -> RiskSets:
        """Keep only the times at which the given rows exit."""
        kept = np.zeros(len(self.times) + 1, bool)
        kept[self.stop[rows]] = True
        before = np.cumsum(kept)
        start = None if self.start is None else before.take(self.start)
        return RiskSets(self.times[kept[1:]], before.take(self.stop), start)

    def exits(self, values: Array) -> Array:
        """Sum over the rows whose last time at risk is each time."""
        return np.bincount(self.stop, values, len(self.times) + 1)[1:]

    def entries(self, values: Array) -> Array:
        """Sum over the rows whose first time at risk is each time, and then over any others."""
        start = np.zeros_like(self.stop) if self.start is None else self.start
        return np.bincount(start, values, len(self.times) + 1)

    def at_risk(self, values: Array) -> Array:
        """Sum over the rows at risk at each time."""
        net = self.exits(values)
        if self.start is not None:
            net -= self.entries(values)[1:]
        return from_the_end(net)

    def staying(self, values: Array) -> Array:
        """Sum over the rows that are at risk at each time and at the next."""
        later = np.append(from_the_end(self.exits(values))[1:], 0)
        if self.start is None:
            return later
        return later - from_the_end(self.entries(values))[1:]

    def at_exit(self, values: Array) -> Array:
        """Give each row the value of its last time at risk."""
        return np.append(0, values)[self.stop]

    def while_at_risk(self, values: Array) -> Array:
        """For each row, sum the values of the times at which it is at risk."""
        running = np.zeros(len(values) + 1)
        np.cumsum(values, out=running[1:])
        totals = running.take(self.stop)
        if self.start is not None:
            totals -= running.take(self.start)
        return totals


def in_order(values: Array) -> tuple[Array, Array]:
    """Return the order that sorts numbers of at least 0, and the sorted numbers.

    Sorting is several times quicker than argsort, which jumps about in memory. So each row's
    position rides in the last bits of its number, and a second sort mends the near ties.
    """
    mask = (1 << len(values).bit_length()) - 1
    keys = values.astype(float).view(np.int64)
    keys &= ~mask
    keys |= np.arange(len(values))
    keys.sort()
    keys &= mask
    ordered = values.take(keys)
    mended = np.argsort(ordered, kind="stable")
    return keys[mended], ordered[mended]


def from_the_end(values: Array) -> Array:
    """Return the sums from each position to the last."""
    return np.cumsum(values[::-1])[::-1]
