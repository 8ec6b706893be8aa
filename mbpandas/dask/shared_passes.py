"""Let computations that each need sums over the frame share their passes.

Passes are what cost, so the arms should not take turns. Each computation runs until it asks
for a sum that is not known yet. One pass then finds all the sums that were asked for, and
the computations run again from their start, which on known sums costs next to nothing.
A sum is recognised by the order in which it is asked for, so a computation must keep
nothing that depends on a sum from one run to the next.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeVar

import pandas as pd

from mbpandas.dask.coordinates import Coordinates, PartitionRows
from mbpandas.dask.passes import Passes, Sums, added

T = TypeVar("T")


class _Waiting(Exception):
    """Stops a computation until the next pass has computed its sum."""


class SharedPasses:
    """Runs computations on one frame."""

    def __init__(self, passes: Passes, coordinates: Coordinates) -> None:
        self._passes = passes
        self._coordinates = coordinates
        self._known: Sums = {}
        self._wanted: Sums = {}
        self._place = [0]  # how many sums and groups of steps came before, at each depth

    def run(self, steps: Sequence[Callable[[], T]]) -> list[T]:
        """Return the steps' results, after as many passes as the slowest needs."""
        self._known = {}
        while True:
            self._place = [0]
            self._wanted = {}
            try:
                return self.together(steps)
            except _Waiting:
                pass
            self._known |= self._passes(partial(_sums, self._coordinates, self._wanted))

    def together(self, steps: Sequence[Callable[[], T]]) -> list[T]:
        """Within `run`, take each of some independent steps as far as it can go."""
        self._place[-1] += 1
        place = self._place
        results = []
        for number, step in enumerate(steps):
            self._place = [*place, number, 0]
            with suppress(_Waiting):
                results.append(step())
        self._place = place
        if len(results) < len(steps):
            raise _Waiting
        return results

    def total(self, arms: Sequence[int], function: Callable[[PartitionRows], T]) -> T:
        """Within `run`, return a function's sum over some arms' rows."""
        self._place[-1] += 1
        key = tuple(self._place)
        if key not in self._known:
            self._wanted[key] = arms, function
            raise _Waiting
        return self._known[key]


def _sums(coordinates: Coordinates, wanted: Sums, part: pd.DataFrame) -> Sums:
    by_arm = coordinates(part)
    results: list[Sums] = []
    for key, (arms, function) in wanted.items():
        results += [{key: function(by_arm[arm])} for arm in arms if arm in by_arm]
    return added({}, *results)
