"""Runs the manual's Python blocks, the scripts in models/ and the notebooks, each in a new process.

They are slow, so they run apart from the other tests: pytest -m examples
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.examples

ROOT = Path(__file__).parents[2]
SECONDS = 900
# The scripts whose argument is a file of people, which is not distributed.
PERSON_LEVEL = {"child_cancer.py": "child_cancer.csv", "denmark_insulin.py": "denmark_persons.csv"}


def code_of(page):
    """The page's Python blocks, at their own line numbers so that a traceback names the line."""
    text, code = page.read_text(encoding="utf-8"), ""
    for block in re.finditer(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        code += "\n" * (text.count("\n", 0, block.start(1)) - code.count("\n")) + block[1]
    return code


def each(name, paths):
    return pytest.mark.parametrize(name, sorted(paths), ids=lambda path: path.name)


def run(folder, *arguments):
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env={**os.environ, "MPLBACKEND": "Agg", "PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
        timeout=SECONDS,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@each("page", filter(code_of, [ROOT / "README.md", *ROOT.glob("docs/*.md")]))
def test_a_page_runs_as_written(page, tmp_path):
    script = tmp_path / f"{page.name}.py"
    script.write_text(code_of(page), encoding="utf-8")
    run(tmp_path, script)


@each("script", ROOT.glob("models/*.py"))
def test_a_script_prints_its_figures(script, tmp_path, person_level_file):
    files = [person_level_file(PERSON_LEVEL[script.name])] if script.name in PERSON_LEVEL else []
    assert re.search(r"\d\.\d", run(tmp_path, script, *files))


@each("path", ROOT.glob("notebooks/*.ipynb"))
def test_a_notebook_runs_and_is_kept_without_outputs(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in code)
    # The kernel is started as "python", which must be this one.
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    nbclient.NotebookClient(notebook, timeout=SECONDS).execute(cwd=tmp_path)
    nbformat.write(notebook, tmp_path / path.name)
    assert all(cell.execution_count for cell in code)
