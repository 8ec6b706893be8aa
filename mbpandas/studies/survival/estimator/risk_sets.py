"""Who is at risk at each time. Sums over all risk sets take one pass over the rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.utils.sample import Array, Rows, pick

# With late entry a risk set's total is a difference of two sums. Below this share of the
# whole weight, it is rounding error.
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
        order, ordered = sort_with_order(time)
        is_new_time = np.append(True, ordered[1:] != ordered[:-1])
        times = ordered[is_new_time]
        stop = np.empty(len(time), np.intp)
        stop[order] = np.cumsum(is_new_time)
        if entry is None:
            return cls(times, stop)
        late_rows = np.flatnonzero(entry >= times[0])
        # A binary search is quicker when the values that it looks for are sorted.
        order, ordered = sort_with_order(entry[late_rows])
        start = np.zeros(len(time), np.intp)
        start[late_rows[order]] = times.searchsorted(ordered, "right")
        return cls(times, stop, start)

    def take(self, rows: Rows) -> RiskSets:
        """Return some rows' risk sets, at their own exit times."""
        return RiskSets(self.times, self.stop[rows], pick(self.start, rows)).at_exits_of()

    def only(self, kept: Array) -> RiskSets:
        """Return risk sets in which the rows that are not ``kept`` are never at risk."""
        start = None if self.start is None else self.start * kept
        return RiskSets(self.times, self.stop * kept, start)

    def at_exits_of(self, rows: Rows = slice(None)) -> RiskSets:
        """Keep only the times at which the given rows exit."""
        kept = np.zeros(len(self.times) + 1, bool)
        kept[self.stop[rows]] = True
        new_index = np.cumsum(kept)
        start = None if self.start is None else new_index.take(self.start)
        return RiskSets(self.times[kept[1:]], new_index.take(self.stop), start)

    def exits(self, values: Array) -> Array:
        """Sum over the rows whose last time at risk is each time."""
        return np.bincount(self.stop, values, len(self.times) + 1)[1:]

    def entries(self, values: Array) -> Array:
        """Sum over the rows whose first time at risk is each time.

        One more sum comes last, for the rows that enter after every time.
        """
        start = np.zeros_like(self.stop) if self.start is None else self.start
        return np.bincount(start, values, len(self.times) + 1)

    def at_risk(self, values: Array) -> Array:
        """Sum over the rows at risk at each time."""
        net = self.exits(values)
        if self.start is not None:
            net -= self.entries(values)[1:]
        return reverse_cumsum(net)

    def staying(self, values: Array) -> Array:
        """Sum over the rows that are at risk at each time and at the next."""
        later = np.append(reverse_cumsum(self.exits(values))[1:], 0)
        if self.start is None:
            return later
        return later - reverse_cumsum(self.entries(values))[1:]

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


def sort_with_order(values: Array) -> tuple[Array, Array]:
    """Return the order that sorts numbers of at least 0, and the sorted numbers.

    Sorting is several times quicker than argsort, which jumps about in memory. So each row's
    position is stored in the last bits of its number. That can swap numbers that are nearly
    equal, which a second sort corrects.
    """
    mask = (1 << len(values).bit_length()) - 1
    keys = values.astype(float).view(np.int64)
    keys &= ~mask
    keys |= np.arange(len(values))
    keys.sort()
    keys &= mask
    ordered = values.take(keys)
    correction = np.argsort(ordered, kind="stable")
    return keys[correction], ordered[correction]


def reverse_cumsum(values: Array) -> Array:
    """Return the sums from each position to the last."""
    return np.cumsum(values[::-1])[::-1]
