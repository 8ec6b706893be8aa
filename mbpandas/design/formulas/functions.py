"""The functions that a formula can use without importing anything."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.plain_columns import Labels, as_labels
from mbpandas.errors import BalancingError, check_count, listing
from mbpandas.limits import check_size
from mbpandas.sample import Array


def categorical(values: Any, contrast: Any = None, levels: Any = None) -> Labels:
    """``C()``, as in patsy but without its Python loop over the rows."""
    labels = as_labels("C()", values).used()
    if levels is not None:
        if unlisted := [level for level in labels.levels if level not in list(levels)]:
            raise BalancingError(f"levels= leaves out {listing(unlisted)}.")
        labels = labels.recoded(list(levels))
    return replace(labels, declared=True, wrapped=True, contrast=contrast)


class Polynomial:
    """``poly(x, degree)``: orthogonal polynomials as in R, and a patsy transform."""

    def memorize_chunk(self, x: Any, degree: int = 1, raw: bool = False) -> None:
        x = np.asarray(x, dtype=float)
        check_size("poly()", check_count("degree", degree), len(x))
        if degree >= len(np.unique(x)):
            raise BalancingError("the degree must be less than the number of distinct values")
        self.mean, self.spread = x.mean(), x.std()
        triangle = np.linalg.qr(self._powers(x, degree), mode="r")
        self.rotation = np.linalg.inv(triangle) * np.sign(np.diag(triangle))

    def memorize_finish(self) -> None:
        """Do nothing: all rows come as one chunk."""

    def transform(self, x: Any, degree: int = 1, raw: bool = False) -> pd.DataFrame:
        x = np.asarray(x, dtype=float)
        if raw:
            powers = np.vander(x, degree + 1, increasing=True)
        else:
            powers = self._powers(x, degree) @ self.rotation
        return pd.DataFrame(powers).iloc[:, 1:]

    def _powers(self, x: Array, degree: int) -> Array:
        return np.vander((x - self.mean) / self.spread, degree + 1, increasing=True)


def as_number(value: Any) -> Any:
    """Let True + True be 2, where NumPy would make it True."""
    return value.astype(float) if getattr(value, "dtype", None) == np.dtype(bool) else value


def as_truth(value: Any) -> Any:
    """Let &, | and ~ work on 0/1 columns, which expressions see as floats."""
    if getattr(value, "dtype", None) == np.dtype(float) and np.isin(value, (0, 1)).all():
        return value.astype(bool)
    return value


@cache
def supplied() -> dict[str, Any]:
    """Return patsy's built-in names, with the usual mathematics added."""
    import patsy.builtins

    names = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
    usual = ("log", "log2", "log10", "log1p", "exp", "sqrt", "arcsinh")
    names |= {name: getattr(np, name) for name in usual}
    poly = patsy.stateful_transform(Polynomial)
    return names | {"C": categorical, "poly": poly, "np": np, "pd": pd}
