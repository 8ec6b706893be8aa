"""Data and helpers that many tests share."""

import json
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mbpandas

ROOT = Path(__file__).parent.parent
COVARIATES = ["age", "educ", "race", "married", "nodegree", "re74", "re75"]
FORMULA = "treat ~ " + " + ".join(COVARIATES)
GBSG = "hormon ~ age + meno + size + grade + nodes + pgr + er"
AWKWARD = ["<b>a&b</b>", "100%_$x$", "a|b\\c", 'say "hi", ok', "=1+1", "[µg] ^~ δ", "_#{*}"]


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def numbered(frame):
    """Add the made-up weights, clusters and outcomes that the reference values use."""
    frame = frame.assign(s=1 + frame.index % 3, cl=frame.index % 50)
    return (
        frame.assign(emp=1 * (frame.re78 > 0), cnt=frame.re78 // 2000)
        if "re78" in frame
        else frame
    )


def fit(frame, formula=FORMULA, **options):
    """Fit with LaLonde's outcome and the ATT, unless told otherwise."""
    defaults = {"outcome": "re78"} | ({} if "target" in options else {"estimand": "ATT"})
    return frame.mbal.fit(formula, **defaults | options)


@contextmanager
def lenient():
    """Let the package's own warnings pass. Any other is still an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mbpandas.BalanceWarning)
        warnings.simplefilter("ignore", mbpandas.DataWarning)
        yield


@contextmanager
def refused(*phrases, error=mbpandas.BalancingError):
    """Expect an error whose message holds every phrase."""
    with pytest.raises(error) as caught:
        yield caught
    for phrase in phrases:
        assert phrase in str(caught.value)


@contextmanager
def warned(category, *phrases):
    """Expect a warning that holds every phrase and points at the test's own file."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mbpandas.BalanceWarning)
        warnings.simplefilter("always", mbpandas.DataWarning)
        yield
    found = [w for w in caught if all(phrase in str(w.message) for phrase in phrases)]
    assert found, [str(w.message) for w in caught]
    assert found[0].category is category
    assert "tests" in Path(found[0].filename).parts


def assert_same_fit(first, second, rtol=1e-7):
    np.testing.assert_allclose(first.params, second.params, rtol=rtol)
    np.testing.assert_allclose(first.bse, second.bse, rtol=rtol)
    weights = [np.sort(r.weights[r.weights > 0].to_numpy()) for r in (first, second)]
    np.testing.assert_allclose(*weights, rtol=10 * rtol, atol=1e-12)


def toy(seed=0, rows=120, columns=3, arms=2, shift=0.3):
    """Return a small frame with fair overlap: treat, y, x0, x1, ..., weights s, groups g."""
    rng = np.random.default_rng(seed)
    treat = rng.permutation(rows) % arms
    x = rng.normal(size=(rows, columns)) + shift * treat[:, None]
    frame = pd.DataFrame(x, columns=[f"x{j}" for j in range(columns)])
    y = x.sum(axis=1) + x[:, 0] ** 2 + treat * (1 + x[:, 0]) + rng.normal(size=rows)
    groups = rng.integers(2, size=rows)
    return frame.assign(treat=treat, y=y, s=rng.uniform(0.5, 2, rows), g=groups)


TOY = "C(treat) ~ x0 + x1 + x2"


def kinds(results):
    return [caution.kind for caution in results.cautions]
