"""The functions that a formula can use without importing anything.

patsy is slow to import, so this module is imported when an expression is first read.
"""

from __future__ import annotations

import copyreg
import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from mbpandas.design.columns.dtypes import Labels, as_labels
from mbpandas.errors import BalancingError, check_count, listing
from mbpandas.limits import check_size
from mbpandas.utils.sample import Array


def categorical(values: Any, contrast: Any = None, levels: Any = None) -> Labels:
    """``C()``, as in patsy but without its Python loop over the rows."""
    labels = as_labels("C()", values)
    if levels is not None:
        if unlisted := [level for level in labels.used().levels if level not in list(levels)]:
            raise BalancingError(f"levels= leaves out {listing(unlisted)}.")
        labels = labels.recoded(list(levels))
    return replace(
        labels, declared=True, wrapped=True, contrast=contrast, listed=levels is not None
    )


class Polynomial:
    """``poly(x, degree)``: orthogonal polynomials as in R, and a patsy transform."""

    def memorize_chunk(self, x: Any, degree: int = 1, raw: bool = False) -> None:
        x = np.asarray(x, dtype=float)
        check_size("poly()", check_count("degree", degree), len(x))
        if degree >= len(np.unique(x)):
            raise BalancingError("the degree must be less than the number of distinct values")
        self.mean = x.mean()
        self.spread = x.std()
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


def _sized(name: str, transform: Any) -> Any:
    """Wrap one of patsy's splines to check the size limits before it builds any columns."""

    class Sized(transform.__patsy_stateful_transform__):
        def memorize_chunk(self, *args: Any, **options: Any) -> None:
            if name == "te":
                columns = math.prod(np.shape(arg)[1] if np.ndim(arg) > 1 else 1 for arg in args)
            else:
                positional = ["x", "df", "knots"]
                if name == "bs":
                    positional.append("degree")
                arguments = dict(zip(positional, args, strict=False)) | options
                knots = np.size(arguments.get("knots", ()))
                counts = [arguments.get("df"), arguments.get("degree"), knots]
                columns = max(int(c) for c in counts if isinstance(c, int | float | np.integer))
            rows = len(args[0]) if args else 0
            check_size(f"{name}()", columns, rows)
            if name in ("cr", "cc"):  # They solve a square system of the knots.
                check_size(f"{name}(), with its work space,", columns, rows + 12 * columns)
            super().memorize_chunk(*args, **options)

    return patsy.stateful_transform(Sized)


def as_number(value: Any) -> Any:
    """Convert booleans to floats, so that True + True is 2 and not NumPy's True."""
    return value.astype(float) if getattr(value, "dtype", None) == np.dtype(bool) else value


def as_truth(value: Any) -> Any:
    """Let &, | and ~ work on 0/1 columns, which expressions see as floats."""
    if getattr(value, "dtype", None) == np.dtype(float) and np.isin(value, (0, 1)).all():
        return value.astype(bool)
    return value


def _supplied() -> dict[str, Any]:
    """Return patsy's built-in names, with the usual mathematics added."""
    names = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
    usual = ("log", "log2", "log10", "log1p", "exp", "sqrt", "arcsinh")
    names |= {name: getattr(np, name) for name in usual}
    names |= {name: _sized(name, names[name]) for name in ("bs", "cr", "cc", "te")}
    poly = patsy.stateful_transform(Polynomial)
    return names | {"C": categorical, "poly": poly, "np": np, "pd": pd}


def _pickled(contrast: Any) -> tuple[Any, ...]:
    return _restored, (type(contrast), vars(contrast))


def _restored(kind: type, attributes: dict[str, Any]) -> Any:
    contrast: Any = object.__new__(kind)
    vars(contrast).update(attributes)
    return contrast


SUPPLIED = _supplied()
# patsy refuses to pickle or copy its contrasts, and Dask must do both with a factor's levels.
for _name in ("ContrastMatrix", "Treatment", "Sum", "Helmert", "Poly", "Diff"):
    copyreg.pickle(SUPPLIED[_name], _pickled)
