"""The rules of the layout that import-linter cannot state."""

import ast
from graphlib import TopologicalSorter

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
