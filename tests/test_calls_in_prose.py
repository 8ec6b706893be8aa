"""Every call that the prose of the docs names exists, on the kind of object that it is on."""

import builtins
import inspect
import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy.builtins
import pytest

import mbpandas
from tests.common import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = {name: getattr(mbpandas, name) for name in mbpandas.__all__}
CLASSES = {name: kind for name, kind in PUBLIC.items() if inspect.isclass(kind)}
# These are what the docs' usual names stand for.
RECEIVERS = {name: [kind] for name, kind in PUBLIC.items()} | {
    "mbpandas": [mbpandas],
    "np": [np],
    "pd": [pd],
    "df": [pd.DataFrame],
    "ddf": [dd.DataFrame],
    "res": [mbpandas.BalancingResults],
    "model": [mbpandas.MahalanobisBalancing, mbpandas.RegressionResults],
    "boot": [mbpandas.BootstrapResults],
    "did": [mbpandas.PanelResults],
    "curve": [mbpandas.DoseResults],
}
# A call on any other name, or on none, must exist on one of these.
ANYTHING = [*CLASSES.values(), mbpandas, mbpandas.datasets, patsy.builtins, builtins]
ANYTHING += [pd.Series, pd.Timestamp, dd.DataFrame]
# These are words of a formula, here or in R, and matplotlib's show.
NOT_MEMBERS = {"log", "offset", "c", "factor", "ns", "show"}
# A name, or a name with a call whose arguments have been set aside under a number.
LINK = r"[A-Za-z_]\w*(?:<\d+>)?"


def chains(code):
    """Yield each chain, such as ``res.summary().as_latex()``, as its names and arguments."""
    arguments = []

    def set_aside(match):
        arguments.append(match[1])
        return f"<{len(arguments) - 1}>"

    code, count = re.sub(r'"[^"]*"|\'[^\']*\'', '""', code), 1
    while count:
        code, count = re.subn(r"\(([^()]*)\)", set_aside, code)
    for chain in re.findall(rf"{LINK}(?:\.{LINK})*", " ".join([code, *arguments])):
        links = re.findall(r"(\w+)(?:<(\d+)>)?", chain)
        yield [(name, arguments[int(place)] if place else None) for name, place in links]


def takes(member, arguments):
    """Tell whether one of the package's functions has every keyword that it is given."""
    if not (inspect.isfunction(member) and member.__module__.startswith("mbpandas")):
        return True
    parameters = inspect.signature(member).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return takes_any or set(re.findall(r"(\w+)=(?!=)", arguments)) <= set(parameters)


def kinds_from(members):
    """Return what some members give, as far as their annotations name public classes."""
    kinds = []
    for member in members:
        function = getattr(member, "fget", None) or getattr(member, "func", member)
        if inspect.ismodule(member) or inspect.isclass(member):
            kinds.append(member)
        elif inspect.isfunction(function):
            names = re.findall(r"\w+", str(function.__annotations__.get("return")))
            kinds += [CLASSES[name] for name in names if name in CLASSES]
    return kinds


def exists(chain, owners):
    """Follow a chain from its first name. Of what is not called, only the kind matters."""
    (first, arguments), *rest = chain
    if first in CLASSES or (arguments is None and rest):
        owners, chain = RECEIVERS.get(first), rest
    for name, arguments in chain:
        if name == "mbal":
            owners = [mbpandas.BalancingAccessor]
            continue
        members = [getattr(owner, name) for owner in owners or ANYTHING if hasattr(owner, name)]
        if arguments is not None and name not in NOT_MEMBERS:
            members = [m for m in members if callable(m) and takes(m, arguments)]
            if not members:
                return False
        owners = kinds_from(members)
    return True


def with_subclasses(kind):
    return [kind, *(found for sub in kind.__subclasses__() for found in with_subclasses(sub))]


def passages(page):
    """Yield a page's prose, and the classes that a heading or a row says it is about."""
    text = re.sub(r"(?s)```.*?```", "", page.read_text(encoding="utf-8"))
    heading = ""
    for passage in re.split(r"\n(?=[\n|#])", text):
        passage = passage.strip()
        heading = passage if passage.startswith("#") else heading
        if not passage.startswith("|"):
            yield passage, None
            continue
        _, first, rest = passage.split("|", 2)
        if page.name != "translation.md":  # Its first column is R or Stata.
            yield first, named_class(heading.replace("df.mbal", "BalancingAccessor"))
        yield rest, named_class(first)


def named_class(text):
    name = re.match(r"[# ]*`(\w+)`", text)
    return with_subclasses(CLASSES[name[1]]) if name and name[1] in CLASSES else None


def unknown_calls(prose, owners=None):
    spans = re.findall(r"`([^`]+)`", prose)
    return [span for span in spans if not all(exists(chain, owners) for chain in chains(span))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_call_exists(page):
    assert not [call for passage in passages(page) for call in unknown_calls(*passage)]


@pytest.mark.parametrize(
    ("wrong", "right"),
    [
        ("res.compare()", "df.mbal.compare(f)"),
        ("res.summary().as_word()", "res.summary().as_latex()"),
        ("res.survival(t, e).event_study()", 'df.mbal.did("g ~ (x)").event_study()'),
        ("print(res.conf_int(level=0.9))", "print(res.conf_int(alpha=0.1))"),
        ("res.weights()", "res.weights.sum()"),
        ("log_rank()", "logrank()"),
    ],
)
def test_a_wrong_call_is_found(wrong, right):
    assert unknown_calls(f"Write `{wrong}` or `{right}`.") == [wrong]
