"""Raise a caution, and paste each piece of code in its remedy into the call that raised it."""

import inspect
import re
from dataclasses import dataclass, field

import dask
import pytest

from tests.common import kinds, lenient
from tests.following import literal, run

ARGUMENT = r"""\b\w+=(?:'[^']*'|"[^"]*"|\[[^]]*\]|True|False|\d+(?:\.\d+)?(?:e-?\d+)?)"""
# Arguments that go together, and then those that they cannot go with.
PASTED = re.compile(
    rf"({ARGUMENT}(?:, {ARGUMENT})*)(?: (?:without|in place of) (\w+=(?: and \w+=)*))?"
)
CODE = re.compile(r"\b\w+[=(]")


@dataclass
class Told:
    """A kind of caution, the call that raises it, and how to follow its remedy.

    Arguments that the remedy spells out, such as ``min_ess=30 in place of delta=``, are pasted
    into the call without being listed here. ``remedies`` is for the rest. It maps a pattern in
    the caution's text to one of these:

    - the arguments that following it changes;
    - a function that takes the pattern's groups and returns such arguments;
    - `Shows`, if it only says where to look;
    - None, if it must not be advised.

    After each change the caution must be gone, or else the results' ``error`` smaller.
    """

    kind: str
    arguments: dict
    remedies: dict = field(default_factory=dict)
    call: object = run
    error: object = None


@dataclass
class Shows:
    """A remedy that changes nothing. ``exists`` finds, in the results, what it points to."""

    exists: object


# An unadjusted fit is only told how to report it. Its summary must then say what it is.
AS_UNADJUSTED = {"report it as": Shows(lambda res: "Unadjusted" in str(res.summary()))}


def off(truth):
    """Return the ``error`` of results whose first parameter should be ``truth``."""
    return lambda results: abs(results.params.iloc[0] - truth)


def with_terms(formula):
    """Return the remedy that adds to a formula the terms that a caution names."""

    def add(terms):
        return {"formula": " + ".join([formula, *re.split(r", (?![^(]*\))", terms)])}

    return {r"most of all (.*)\. Add them": add}


def changes(case, caution, results):
    """Yield each piece of a remedy, with the arguments of the call that follows it."""
    rest = caution.text
    for pattern, change in case.remedies.items():
        words = re.search(pattern, caution.text)
        assert bool(words) == (change is not None), (pattern, caution.text)
        if not words:
            continue
        rest = rest[: words.start()] + " " * len(words[0]) + rest[words.end() :]
        if isinstance(change, Shows):
            assert change.exists(results), pattern
        else:
            change = change(*words.groups()) if inspect.isfunction(change) else change
            yield words[0], case.arguments | change
    rest = rest[-len(caution.remedy) :]
    assert rest != caution.remedy or PASTED.search(rest), f"Nothing follows: {rest}"
    assert not CODE.findall(PASTED.sub("", rest)), f"Code that is not followed: {rest}"
    for words in PASTED.finditer(rest):
        dropped = re.findall(r"(\w+)=", words[2] or "")
        kept = {name: value for name, value in case.arguments.items() if name not in dropped}
        yield words[0], kept | literal(words[1])


def follow_caution(case):
    with lenient(), dask.config.set(scheduler="synchronous"):
        results = case.call(**case.arguments)
        assert case.kind in kinds(results)
        caution = results.cautions[kinds(results).index(case.kind)]
        for words, arguments in changes(case, caution, results):
            mended = case.call(**arguments)
            if case.kind in kinds(mended):
                assert case.error, (words, caution.text, mended.cautions)
                assert case.error(mended) < case.error(results), (words, caution.text)


def each_caution(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.kind)
