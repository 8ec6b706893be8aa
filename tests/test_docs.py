"""The tutorials run, the examples in the docs run, and the reference is complete."""

import doctest
import importlib
import inspect
import re
import runpy

import pytest
from matplotlib import pyplot

import mbpandas
from tests.common import ROOT, lenient
from tutorials.execute import execute

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


# The kernel's sockets are left for the garbage collector.
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.parametrize(
    "path", sorted((ROOT / "tutorials").glob("*.ipynb")), ids=lambda p: p.stem
)
@pytest.mark.slow
def test_notebooks_run_and_have_outputs_saved(path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    assert '"output_type"' in path.read_text(encoding="utf-8")
    outputs = [output for cell in execute(path).cells for output in cell.get("outputs", [])]
    assert any("text/html" in output.get("data", {}) for output in outputs)


def test_quickstart(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "tutorials" / "quickstart.py"))
    pyplot.close("all")
    assert "1273.3" in capsys.readouterr().out and (tmp_path / "love_plot.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    names = {}
    with lenient():
        for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            if "distributed" not in code:  # It needs the reader's own cluster.
                exec(code, names)
    pyplot.close("all")
    for link in re.findall(r"\]\(([\w./]+)(?:#[\w-]+)?\)", text):
        assert (page.parent / link).exists(), link


def test_the_readme_shows_what_its_example_prints(clean):
    text = PAGES[0].read_text("utf-8")
    shown = re.search(r"```text\n(.*?)```", text, re.DOTALL)[1].splitlines()
    assert set(shown) - {"..."} <= set(str(clean.summary()).splitlines()) and len(shown) > 5


def test_the_api_page_has_every_public_name():
    listed = re.findall(r":: mbpandas\.(\S+)", (ROOT / "docs" / "api.md").read_text("utf-8"))
    public = [*mbpandas.__all__, *(f"datasets.{name}" for name in mbpandas.datasets.__all__)]
    assert set(listed) == set(public) - {"datasets"}


def test_the_main_calls_have_docstring_examples_that_run():
    runner, tested = doctest.DocTestRunner(verbose=False), set()
    for path in sorted((ROOT / "mbpandas").rglob("*.py")):
        if ">>>" not in path.read_text(encoding="utf-8"):
            continue
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        # With no globals, each example must import what it uses.
        for test in doctest.DocTestFinder().find(importlib.import_module(name), globs={}):
            if test.examples:
                assert not runner.run(test).failed, test.name
                tested.add(test.name)
    frame, results = mbpandas.BalancingAccessor, mbpandas.BalancingResults
    for call in (
        *(frame.fit, frame.reweight, frame.balance_table, frame.compare),
        *(results.bootstrap, results.estimate, results.regress),
        *(results.survival, results.sensitivity),
        *(mbpandas.MahalanobisBalancing.from_formula, mbpandas.pool, mbpandas.monte_carlo),
    ):
        assert f"{call.__module__}.{call.__qualname__}" in tested


def test_the_reference_names_the_whole_interface():
    words = set(
        re.findall(r"\w+", (ROOT / "docs" / "reference.md").read_text(encoding="utf-8"))
    )
    inherited = {*dir(mbpandas.Table.__base__), *dir(ValueError)}
    public = {name: getattr(mbpandas, name) for name in mbpandas.__all__}
    public |= {name: getattr(mbpandas.datasets, name) for name in mbpandas.datasets.__all__}
    for owner in filter(inspect.isclass, list(public.values())):
        skipped = inherited if issubclass(owner, mbpandas.Table | Exception) else set()
        members = (n for n in dir(owner) if n[0] != "_" and n not in skipped)
        public |= {f"{owner.__name__}.{n}": getattr(owner, n) for n in members}
    for name, member in public.items():
        assert name.rpartition(".")[2] in words, name
        if inspect.isfunction(member):
            parameters = inspect.signature(member).parameters.values()
            named = {p.name for p in parameters if p.kind is not p.VAR_KEYWORD}
            assert member.__doc__ and named - {"self"} <= words, name
