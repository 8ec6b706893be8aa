"""Trigger a message, and follow each remedy that it spells out."""

import inspect
import re
import warnings
from dataclasses import dataclass
from functools import partial

import dask
import dask.dataframe as dd
import pytest

import mbpandas
from tests.common import TOY, toy

T = toy()
ATO = {"estimand": "ATO", "method": "ipw"}


def run(frame=T, formula=TOY, then=None, lazy=False, columns=None, **options):
    """Fit, with ``columns`` assigned first, on Dask if ``lazy``, and hand that to ``then``."""
    frame = frame.assign(**columns) if columns else frame
    with dask.config.set(scheduler="synchronous"):
        data = dd.from_pandas(frame, npartitions=1) if lazy else frame
        res = data.mbal.fit(formula, **{"outcome": "y"} | options)
        return then(res) if then else res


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
