"""Trigger a message, and follow each remedy that it spells out."""

import inspect
import re
import warnings
from dataclasses import dataclass
from functools import partial

import dask
import dask.dataframe as dd
import numpy as np
import pytest

import mbpandas
from tests.common import TOY, toy

T = toy()
ROW = T.index.to_series()
ATO = {"estimand": "ATO", "method": "ipw"}
MEANS = {"x0": 0.1, "x1": 0.1, "x2": 0.1}
THREE = toy(arms=3)
FAR = {"frame": T.assign(x1=T.x1 + 6 * T.treat)}
WITHOUT_X1 = {"formula": "treat ~ x0 + x2"}
# Only the treated have the level "c".
RARE = T.assign(k=np.where(ROW % 2, "a", "b")).assign(
    k=lambda d: d.k.mask((d.treat == 1) & (ROW < 30), "c")
)


def run(frame=T, formula=TOY, then=None, lazy=False, columns=None, **options):
    """Fit, with ``columns`` assigned first, on Dask if ``lazy``, and hand that to ``then``."""
    frame = frame.assign(**columns) if columns else frame
    with dask.config.set(scheduler="synchronous"):
        data = dd.from_pandas(frame, npartitions=1) if lazy else frame
        res = data.mbal.fit(formula, **{"outcome": "y"} | options)
        return then(res) if then else res


def reweight(frame=T, formula="x0 + x1 + x2", then=None, **options):
    res = frame.mbal.reweight(formula, **{"outcome": "y"} | options)
    return then(res) if then else res


def then(step):
    return {"then": step}


def model(formula, frame=T, by=None, **options):
    return then(lambda res: res.regress(formula, frame, **options).effects(by=by))


def resampled(reps=20, **options):
    return then(lambda res: res.bootstrap(reps, seed=0, **options))


def merged(frame):
    return {"frame": frame.replace({"k": {"c": "a"}})}


@dataclass
class Case:
    """A phrase of a message, the call that brings it, and its remedies.

    ``remedies`` maps a pattern in the message to the arguments that following it changes, or
    to a function that takes the pattern's groups and returns them. None must not be advised.
    """

    phrase: str
    arguments: dict
    remedies: dict
    call: object = run


def hear(call, arguments):
    """Return a call's error, or None, and its warnings and cautions."""
    with warnings.catch_warnings(record=True) as caught, dask.config.set(scheduler="sync"):
        warnings.simplefilter("always", mbpandas.BalanceWarning)
        warnings.simplefilter("always", mbpandas.DataWarning)
        try:
            cautions = getattr(call(**arguments), "cautions", [])
        except mbpandas.BalancingError as error:
            return str(error), []
    return None, [*(str(w.message) for w in caught), *map(str, cautions)]


def follow(case):
    error, said = hear(case.call, case.arguments)
    found = [text for text in [error or "", *said] if case.phrase in text]
    assert found, (error, said)
    for pattern, change in case.remedies.items():
        words = re.search(pattern, found[0])
        assert bool(words) == (change is not None), (pattern, found[0])
        if words:
            change = change(*words.groups()) if inspect.isfunction(change) else change
            error, said = hear(case.call, case.arguments | change)
            assert error is None, (pattern, error)
            assert not [text for text in said if case.phrase in text], pattern


def literal(code):
    """Read arguments as a message writes them."""
    return eval(f"dict({code})")


each_case = partial(pytest.mark.parametrize, "case", ids=lambda case: case.phrase)
