"""Every kind of caution has a case that runs its remedy on the data that raised it.

The cases are the ``CASES`` of the files named test_remedies_*.py in the folders below this one:
tests/fitting for the cautions of any fit, and a study's own folder for that study's. `Told`, in
tests/pasting.py, says how to write one.
"""

import ast
from functools import cache
from importlib import import_module
from types import SimpleNamespace

import pytest

from mbpandas.fitting.cautions.record import caution
from tests.common import ROOT
from tests.pasting import Told, follow_caution

STUDIES = sorted(path.parent.name for path in ROOT.glob("mbpandas/studies/*/__init__.py"))
MAKERS = ("caution", "Caution", "AugmentCaution")


@cache
def kinds_in_file(path):
    """Return the first argument of every call that makes a caution."""
    source = path.read_text(encoding="utf-8")
    if not any(f"{name}(" in source for name in MAKERS):
        return []
    calls = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call)]
    makers = [call for call in calls if getattr(call.func, "id", None) in MAKERS]
    return [ast.literal_eval(call.args[0]) for call in makers]


def kinds_in_source(folder):
    paths = (ROOT / "mbpandas" / folder).rglob("*.py")
    return {kind for path in paths for kind in kinds_in_file(path)}


def kinds_with_a_case(folders):
    paths = (ROOT / "tests").glob(f"{folders}/test_remedies_*.py")
    names = [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in paths]
    return {case.kind for name in names for case in import_module(name).CASES}


def test_every_kind_has_a_case():
    assert kinds_in_source("") == kinds_with_a_case("*/**")


@pytest.mark.parametrize("study", STUDIES)
def test_a_study_has_its_cases_in_its_own_folder(study):
    assert kinds_in_source(f"studies/{study}") <= kinds_with_a_case(f"studies/{study}")


@pytest.mark.parametrize(
    ("remedy", "complaint"),
    [
        ("Use size=1.", "size=1"),
        ("Use size=2, or size=1.", "size=1"),
        ("Use size=2, or a larger depth=.", "not followed"),
        ("Use size=2; plot() shows why.", "not followed"),
        ("Think again.", "Nothing follows"),
    ],
)
def test_a_remedy_that_fails_or_is_not_followed_fails_its_case(remedy, complaint):
    def call(size):
        return SimpleNamespace(cautions=[caution("small", "Too small.", remedy)] * (size < 2))

    with pytest.raises(AssertionError, match=complaint):
        follow_caution(Told("small", {"size": 0}, call=call))
