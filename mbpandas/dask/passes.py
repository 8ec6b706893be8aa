"""A pass over a Dask frame: apply a function to each partition, and add up the results."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mbpandas.design.columns.lookup import named_rows
from mbpandas.errors import BalancingError
from mbpandas.limits import get_limits
from mbpandas.utils.parallel import under_limits
from mbpandas.utils.sample import Array
from mbpandas.weighting.points import Points

Sums: TypeAlias = dict[Any, Any]
# One task adds up this many results.
BRANCHES = 16


@dataclass(frozen=True)
class Largest:
    """A running maximum and its row. Adding two keeps the larger."""

    value: float
    row: Any = None

    def __add__(self, other: Largest) -> Largest:
        return other if other.value > self.value else self


@dataclass(frozen=True, eq=False)
class Scatter:
    """Weighted means and centred cross-products. Adding two is numerically stable."""

    mass: float
    means: Array
    products: Array

    @classmethod
    def of(cls, values: Array, weights: Array) -> Scatter:
        width = values.shape[1]
        mass = float(weights.sum())
        if not mass:
            return cls(0.0, np.zeros(width), np.zeros((width, width)))
        means = weights @ values / mass
        return cls(mass, means, Points(values, means, np.ones(width)).gram(weights))

    def __add__(self, other: Scatter) -> Scatter:
        if not (self.mass and other.mass):
            return self if self.mass else other
        mass = self.mass + other.mass
        difference = other.means - self.means
        between = np.outer(difference, difference) * (self.mass * (other.mass / mass))
        return Scatter(
            mass,
            self.means + difference * (other.mass / mass),
            self.products + other.products + between,
        )

    @property
    def cov(self) -> Array:
        return self.products / self.mass


def added(*results: Any) -> Any:
    """Add results, and dicts of them key by key. Lists are joined in the partitions' order."""

    def add(first: Any, second: Any) -> Any:
        if not isinstance(first, dict):
            return first + second
        return first | {k: add(first[k], v) if k in first else v for k, v in second.items()}

    return reduce(add, results)


def _checksum(part: pd.DataFrame) -> int:
    """Return a sum over the rows' hashes, which does not depend on their order."""
    hashes = np.zeros(len(part), np.uint64)
    for _, column in part.items():
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            bits = column.to_numpy().view(f"u{column.dtype.itemsize}")
        else:
            bits = pd.util.hash_pandas_object(column, index=False).to_numpy()
        hashes *= np.uint64(0x9E3779B97F4A7C15)
        hashes += bits
    hashes ^= hashes >> np.uint64(32)
    return int(hashes @ hashes) + len(part)


def _apply(job: SimpleNamespace, part: pd.DataFrame) -> Sums:
    try:
        with np.errstate(all="ignore"):  # Trial steps overflow, and the solver rejects them.
            sums = under_limits(job.limits, lambda f, rows: f(rows), job.function, part)
        return {**sums, "checksum": _checksum(part)}
    except BalancingError as error:
        return {"faults": [(str(error), vars(error).get("_parts"))]}


def _as_one(faults: list[tuple[str, Any]]) -> BalancingError:
    """Return the first error, listing the rows of all partitions that had the same one."""
    message, first_parts = faults[0]
    if first_parts is None:
        return BalancingError(message)
    opening, _, _, ending = first_parts
    labels = []
    count = 0
    for _, parts in faults:
        if parts and parts[0] == opening:
            labels.extend(parts[1])
            count += parts[2]
    return BalancingError(f"{opening} {named_rows(labels, count)}{ending}")


class Passes:
    """Makes passes over the columns in use, and counts them."""

    def __init__(self, frame: Any) -> None:
        self.frame = frame
        self.parts = frame.to_delayed()
        self.count = 0
        self.bar: Any = None
        self.checksums: set[int] = set()

    def __call__(self, function: Callable[[pd.DataFrame], Sums]) -> Sums:
        from dask import delayed

        # As a task of its own, the job goes to each worker once.
        job = SimpleNamespace(function=function, limits=get_limits())
        shared = delayed(job, traverse=False, pure=False)
        tasks = [delayed(_apply, pure=False)(shared, part) for part in self.parts]
        while len(tasks) > 1:
            starts = range(0, len(tasks), BRANCHES)
            tasks = [delayed(added, pure=False)(*tasks[j : j + BRANCHES]) for j in starts]
        sums: Sums = tasks[0].compute(optimize_graph=False)
        self.count += 1
        if self.bar is not None:
            self.bar.update()
        if "faults" in sums:
            raise _as_one(sums["faults"])
        self.checksums.add(sums.pop("checksum") % 2**64)
        if len(self.checksums) > 1:
            raise BalancingError(
                "The Dask frame's rows changed from one reading to the next, as they can after "
                "shuffle() and sample(), or with unseeded random numbers. Fix its rows with "
                "ddf = ddf.persist(), or write it to files, and fit that."
            )
        return sums
