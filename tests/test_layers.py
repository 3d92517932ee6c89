import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import jaxinc

PACKAGE = Path(jaxinc.__file__).parent
LAYERS = [
    "rates",
    "process",
    "likelihoods",
    "inference",
    "tables",
    "follow_up",
    "report",
    "designs",
    "datasets",
    "cli",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_only_up():
    wrong = [
        (str(path), name)
        for depth, layer in enumerate(LAYERS)
        for path in (PACKAGE / layer).rglob("*.py")
        for name in imports(path)
        if any(name.startswith(f"jaxinc.{lower}") for lower in LAYERS[depth + 1 :])
    ]
    assert wrong == []


def test_top_level_modules_import_no_layer():
    wrong = [
        (path.name, name)
        for path in PACKAGE.glob("[!_]*.py")
        if path.stem != "extend"
        for name in imports(path)
        if name.startswith(tuple(f"jaxinc.{layer}" for layer in LAYERS))
    ]
    assert wrong == []


def test_there_are_no_import_circles():
    """Imports inside functions, and those for type checkers, count too."""
    graph = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): {
            module for name in imports(path) for module in (name, name.rpartition(".")[0])
        }
        for path in PACKAGE.rglob("[!_]*.py")
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("jaxinc.tables.raw") < order.index("jaxinc.tables.table")


def loaded_by(code):
    script = f"import sys\n{code}\nprint(*sys.modules, file=sys.stderr)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return set(done.stderr.split())


def test_help_imports_neither_jax_nor_pandas():
    code = "from jaxinc.cli import app\napp(['prevalence', '--help'], standalone_mode=False)"
    assert not {"jax", "pandas"} & loaded_by(code)


def test_tables_import_no_jax():
    assert "jax" not in loaded_by("from jaxinc import read_table")


def test_every_public_name_exists_is_documented_and_is_typed():
    typed = {name.rpartition(".")[2] for name in imports(PACKAGE / "__init__.py")}
    assert set(jaxinc.__all__) <= typed
    assert all(getattr(jaxinc, name).__doc__ for name in jaxinc.__all__)


def test_only_public_modules_of_other_libraries_are_imported():
    private = [
        (path.name, name)
        for path in PACKAGE.rglob("*.py")
        for name in imports(path)
        if not name.startswith("jaxinc") and re.search(r"\._[^_]|\.(utils|internal)\b", name)
    ]
    assert private == []
