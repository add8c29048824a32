"""Imports run one way, as the code map says. Those inside functions count, and those for types."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[2] / "ocp"
LAYERS = [
    "errors",
    "display",
    "common",
    "parallel",
    "expr",
    "tables",
    "system",
    "model",
    "numerics",
    "problem",
    "simulation",
    "verify",
    "passes",
    "solvers",
    "results",
    "schedules",
    "report",
    "analysis",
    "cli",
]
REPORT_PARTS = [
    *("text", "real_names", "labels", "subjects", "typeset"),
    *("columns", "document", "timing", "figures", "render"),
]
DOOR = "ocp.display"
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text(encoding="utf-8"))
    )
    for path in PACKAGE.rglob("*.py")
}


def imports(tree):
    """The package's modules that are imported anywhere in `tree`."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            names |= {name if name in TREES else node.module for name in inner}
    # `ocp` itself loads nothing until a public name is used, which a test below rules out.
    return names & TREES.keys() - {"ocp"}


GRAPH = {module: imports(tree) for module, tree in TREES.items()}


def cycle(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return []


@pytest.mark.parametrize(("package", "order"), [("ocp", LAYERS), ("ocp.report", REPORT_PARTS)])
def test_a_layer_imports_only_earlier_ones(package, order):
    layers = {
        module: module.removeprefix(f"{package}.").split(".")[0]
        for module in GRAPH
        if module.startswith(f"{package}.") and module != "ocp.__main__"
    }
    assert set(layers.values()) == set(order)
    assert [
        (module, used)
        for module in layers.keys() - {DOOR}
        for used in GRAPH[module] & layers.keys()
        if order.index(layers[used]) > order.index(layers[module])
    ] == []


def test_compiling_simulating_verifying_and_solving_never_load_the_model_layer():
    layers = tuple(
        f"ocp.{each}" for each in LAYERS[LAYERS.index("numerics") : LAYERS.index("results")]
    )
    reached = {module for module in GRAPH if module.startswith(layers)}
    assert {"ocp.problem.compiled", "ocp.verify.estimate", "ocp.solvers.driver"} < reached
    while more := set().union(*(GRAPH[module] for module in reached)) - reached:
        reached |= more
    assert [module for module in reached if module.startswith("ocp.model")] == []


def test_every_import_cycle_passes_through_the_door():
    beyond = {each for each in GRAPH[DOOR] if not each.startswith(("ocp.report", "ocp.common"))}
    assert beyond == {"ocp.errors", "ocp.analysis.single.present", "ocp.analysis.single.statement"}
    assert DOOR in cycle(GRAPH)
    assert cycle(GRAPH | {DOOR: set()}) == []


@pytest.mark.parametrize("folder", ["budget", "fitting", "robust", "scan"])
def test_an_analysis_that_none_builds_on_is_known_only_to_its_command(folder):
    own = f"ocp.analysis.{folder}"
    users = {module for module, used in GRAPH.items() if any(m.startswith(own) for m in used)}
    assert {module for module in users if not module.startswith(own)} == {"ocp.cli.app"}


def test_no_import_hides_from_these_tests():
    """Modules are not imported by a name in a string, nor reached through the public names."""
    hidden = []
    for module in TREES.keys() - {"ocp"}:
        for node in ast.walk(TREES[module]):
            match node:
                case ast.Attribute(ast.Name("ocp"), name) if name != "__version__":
                    hidden.append((module, name))
                case ast.ImportFrom("ocp", aliases):
                    names = {each.name for each in aliases} - {*LAYERS, "__version__"}
                    hidden += [(module, name) for name in names]
                case ast.Call(
                    ast.Name("import_module" | "__import__") | ast.Attribute(_, "import_module"),
                    [name, *_],
                ) if "ocp" in ast.unparse(name):
                    hidden.append((module, ast.unparse(name)))
    assert hidden == []
