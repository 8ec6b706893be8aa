"""What was released stays: every public name and argument, and each method's estimates.

``reference/released.json`` was written from commit d8374e8, and ``released_80296f5.json`` from
that commit. Neither is ever regenerated.
"""

import importlib
import inspect
from functools import reduce

import pytest
from numpy.testing import assert_allclose

import mbpandas
from tests.common import FORMULA, fit, lenient, reference, toy
from tests.released_calls import figures_of, released_results

RELEASED = reference("released")
WITH_STUDIES = reference("released_80296f5")
RELEASES = pytest.mark.parametrize(
    "release", [RELEASED, WITH_STUDIES], ids=lambda r: r["source"]
)
# The released default covered too seldom.
CORRECTED = {"cov_type": "'auto'"}


def look_up(path):
    module, _, members = path.partition(":")
    return reduce(getattr, members.split("."), importlib.import_module(module))


@RELEASES
def test_every_name_can_be_imported(release):
    assert set(release["exported"]) <= set(mbpandas.__all__)
    for path in release["names"]:
        look_up(path)


def test_objects_keep_their_attributes(clean):
    objects = [
        clean,
        clean.model,
        clean.summary(),
        clean.bootstrap(5, seed=0),
        mbpandas.monte_carlo("A", 2, seed=0),
        mbpandas.get_limits(),
        mbpandas.InfeasibleError(""),
    ]
    assert [type(o).__name__ for o in objects] == list(RELEASED["attributes"])
    for found, names in zip(objects, RELEASED["attributes"].values(), strict=True):
        assert set(names) <= set(dir(found))


def assert_still_binds(function, released):
    now = inspect.signature(function).parameters
    for position, (name, kind, default) in enumerate(released):
        assert now[name].kind.name == kind, (function, name)
        assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[position] == name, (function, name)
        assert default is None or repr(now[name].default) == CORRECTED.get(name, default)
    for name in now.keys() - {name for name, _, _ in released}:
        assert now[name].default is not now[name].empty, (function, name)


@RELEASES
def test_every_call_still_binds(release):
    for path, released in release["signatures"].items():
        assert_still_binds(look_up(path), released)


def test_every_kind_of_result_keeps_its_members_and_its_figures():
    with lenient():
        every = released_results()
        figures = {name: figures_of(results) for name, results in every.items()}
    for name, released in WITH_STUDIES["results"].items():
        results = every[name]
        for class_name in released["classes"]:
            assert isinstance(results, getattr(mbpandas, class_name)), name
        assert set(released["members"]) <= set(dir(results)), name
        for method, signature in released["signatures"].items():
            assert_still_binds(getattr(results, method), signature)
        assert_allclose(figures[name][0], released["estimates"], rtol=1e-6, err_msg=name)
        assert_allclose(figures[name][1], released["uncertainty"], rtol=1e-5, err_msg=name)


def test_arguments_that_pass_through_keywords():
    frame = toy().assign(cl=lambda d: d.index % 40)
    data = {"outcome": "y", "degree": 1, "interactions": False, "missing": "drop"}
    data |= {"sample_weight": "s", "cluster": "cl", "by": "g", "target": frame.x0 > -1}
    arms = {"treatment": "treat", "covariates": ["x0"], "treated": 1, "reference": 0}
    options = {"metric": "full", "loss": "quadratic", "delta": 0.1, "max_gmim": None}
    options |= {"augment": True, "cov_type": "HC2"}
    with lenient():
        expected = frame.mbal.fit(**data, **arms, **options)
        model = mbpandas.MahalanobisBalancing.from_formula(None, frame, **data, **arms)
        assert model.fit(**options).effect == expected.effect
        assert frame.mbal.reweight(["x0"], **data, **options).nobs == 120
        table = frame.mbal.compare(methods=["mb"], **data, **arms, **options)
        sizes = {"n_columns": 1, "n_landmarks": 5, "tolerance": 0.1}
        others = frame.mbal.compare(methods=["hd", "kernel", "mdabw"], **arms, **sizes)
    assert table.loc["mb", "se"] == expected.bse["ATE"] and len(others) == 3


@pytest.mark.parametrize("case", RELEASED["estimates"], ids=lambda c: str(c["options"]))
def test_estimates_on_lalonde(df, case):
    with lenient():
        for cov_type, errors in case["bse"].items():
            res = fit(df, FORMULA, cov_type=cov_type, **case["options"])
            assert_allclose(res.params, case["params"], rtol=1e-6)
            assert_allclose(res.bse, errors, rtol=1e-5)
    assert_allclose(res.arms["ess"], case["ess"], rtol=1e-6)
