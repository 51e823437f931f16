"""Imports point one way, down the table in docs/architecture.md, and some libraries stay in one folder."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "tvpdist"
SOURCES = {path.relative_to(PACKAGE).as_posix(): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
TREES = {file: ast.parse(text) for file, text in SOURCES.items()}
LAYERS = """
    __main__ cli hpc __init__ model evaluation results state report run estimation methods parallel store
    noise readers panel linalg locations memory progress arrays docstrings errors
""".split()  # noqa: SIM905


def imported(node, for_types=True):
    """The full names of all that is imported, also inside functions."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert not node.level, "imports are absolute"
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif for_types or not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imported(child, for_types)


def importers(module, for_types=True):
    return {
        file
        for file, tree in TREES.items()
        if any(f"{name}.".startswith(f"{module}.") for name in imported(tree, for_types))
    }


def outside(files, *places):
    return {file for file in files if not file.startswith(places)}


def test_imports_point_down():
    upward = [
        f"{file} imports {name}"
        for file, tree in TREES.items()
        for name in imported(tree)
        if name.startswith("tvpdist.") and name != "tvpdist.__version__"
        if LAYERS.index(name.split(".")[1]) < LAYERS.index(file.split("/")[0].removesuffix(".py"))
    ]
    assert upward == []


def test_only_the_executor_and_what_starts_clusters_import_distributed():
    places = "parallel/dask/", "cli/", "hpc/", "run/options.py"
    for module in ("distributed", "dask.distributed"):
        assert not outside(importers(module, for_types=False), *places)
        assert not outside(importers(module), *places, "model.py", "results.py", "state.py")
    assert "parallel/dask/executor.py" in importers("distributed", for_types=False)


def test_methods_and_estimation_see_no_client():
    mentions = {file for file, text in SOURCES.items() if "client" in text.lower()}
    mentions |= importers("tvpdist.parallel.dask")
    assert not {file for file in mentions if file.startswith(("methods/", "estimation/"))}


@pytest.mark.parametrize("module", ["llvmlite", "numba.core", "numba.extending"])
def test_only_the_compiler_layer_touches_the_compiler(module):
    assert not outside(importers(module), "linalg/_jit/")


def test_the_modules_of_the_noise_form_no_circle():
    graph = {
        Path(file).stem: {name.split(".")[2] for name in imported(tree) if name.startswith("tvpdist.noise.")}
        for file, tree in TREES.items()
        if file.startswith("noise/")
    }
    TopologicalSorter(graph).prepare()


def test_only_the_noise_reaches_into_a_noise():
    private = {file for file, text in SOURCES.items() if re.search(r"noise\._[a-z]", text, re.IGNORECASE)}
    assert not outside(private, "noise/")


def test_a_method_imports_no_other_but_dense():
    methods = {file.split("/")[1] for file in SOURCES if file.startswith("methods/") and file.count("/") > 1}
    assert methods >= {"dense", "factor", "window"}
    for method in methods - {"dense"}:
        others = tuple(f"methods/{other}/" for other in methods - {method})
        assert not {file for file in importers(f"tvpdist.methods.{method}") if file.startswith(others)}
