"""The rules of the layout that import-linter cannot state."""

import ast
import inspect
import re
from graphlib import TopologicalSorter

import mbpandas
from mbpandas.dask_accessor import DaskAccessor
from mbpandas.design.arguments import DataArguments
from mbpandas.fitting.options import check_options
from tests.common import ROOT

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "mbpandas").rglob("*.py")
}
TREES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in MODULES.items()}


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module in MODULES:
            yield from ((node.module, alias.name) for alias in node.names)


def test_the_only_circle_is_results_naming_their_model():
    graph = {
        name: {f"{m}.{n}" if f"{m}.{n}" in MODULES else m for m, n in imports(tree)}
        for name, tree in TREES.items()
    }
    graph["mbpandas.results.balancing"].remove("mbpandas.model")
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def test_no_module_reads_anothers_private_names():
    for name, tree in TREES.items():
        assert not [n for _, n in imports(tree) if n.startswith("_")], name
        nodes = list(ast.walk(tree))
        own = {n.name for n in nodes if isinstance(n, ast.FunctionDef)} | {"_getframe"}
        uses = [n for n in nodes if isinstance(n, ast.Attribute)]
        own |= {n.attr for n in uses if isinstance(n.ctx, ast.Store)}
        read = {n.attr for n in uses if ast.unparse(n.value) not in ("self", "super()")}
        assert not {n for n in read - own if n[0] == "_" and not n.endswith("__")}, name


def test_no_module_keeps_a_cache():
    for name, tree in TREES.items():
        made = [ast.unparse(n) for n in tree.body if isinstance(n, ast.Assign | ast.AnnAssign)]
        made += [ast.unparse(d) for n in tree.body for d in getattr(n, "decorator_list", ())]
        assert not [
            line for line in made if re.search(r"Weak\w+\(|Memo\(|^(lru_)?cache", line)
        ], name


def test_the_signatures_of_fit_agree_with_the_declared_arguments():
    def defaults(function):
        parameters = inspect.signature(function).parameters.values()
        return {p.name: p.default for p in parameters if p.default is not p.empty}

    data, options = defaults(DataArguments), defaults(check_options)
    assert (
        defaults(mbpandas.BalancingAccessor.fit) == defaults(DaskAccessor.fit) == data | options
    )
    assert defaults(mbpandas.MahalanobisBalancing.fit) == options | {"estimand": None}


STUDY_WORDS = re.compile(
    r"(?i:survival|hazard|cox|cohort|dose|difference-in)|Panel[FSRE]\w+|\b(did|regress|sensitivity)\(\)"
)
# These may name a study: the entry points, and the loaders of the example data.
OUTSIDE_THE_CORE = ("accessor", "dask_accessor", "montecarlo", "results", "studies", "datasets")


def test_the_core_names_no_study():
    for name, path in MODULES.items():
        if name != "mbpandas" and name.split(".")[1] not in OUTSIDE_THE_CORE:
            assert not STUDY_WORDS.findall(path.read_text(encoding="utf-8")), name


def test_every_study_has_the_same_parts():
    parts = {"call", "data", "estimator", "fit", "cautions", "report", "results"}
    in_studies = [name.split(".") for name in MODULES if name.startswith("mbpandas.studies.")]
    assert {path[3] for path in in_studies if len(path) > 3} == parts
