"""A command imports what it uses and no more. Each runs in a process of its own."""

import os
import subprocess
import sys

import pytest

import jaxinc as ji

NEVER = {"matplotlib", "formulaic", "numpyro", "arviz", "dask", "scipy.stats", "scipy.optimize"}
TABLES = {
    "prevalence": ji.datasets.coal_miners().to_csv(index=False),
    "multistate": "age,from,to,events,exposure\n50-59,well,ill,30,900\n60-69,well,ill,50,800\n",
    "cases": "age,lower,upper\n" + "".join(f"{k}.5,{k - 4},{k + 5}\n" for k in range(20, 40)),
    "prevalent-cohort": "backward,forward,event\n"
    + "".join(f"{k % 7 + 0.5},{k % 5 + 1},{int(k % 3 > 0)}\n" for k in range(30)),
}
SCRIPT = """
import atexit, sys
from jaxinc.cli import main
atexit.register(lambda: print("\\nimported:", *sys.modules))
main()
"""


@pytest.fixture
def command(tmp_path):
    """Runs a command on its table, and gives its output and the modules that it imported."""

    def run(name, *options, **env):
        (tmp_path / "table.csv").write_text(TABLES[name])
        done = subprocess.run(
            [sys.executable, "-c", SCRIPT, name, tmp_path / "table.csv", *options],
            capture_output=True,
            text=True,
            env={**os.environ, **env},
        )
        assert done.returncode == 0, done.stderr
        output, _, imported = done.stdout.partition("imported:")
        return output, set(imported.split())

    return run


def unneeded(name, imported):
    others = {"joint", *TABLES} - {name}
    return imported & {*NEVER, *(f"jaxinc.designs.{each.replace('-', '_')}" for each in others)}


@pytest.mark.parametrize("name", ["multistate", "cases", "prevalent-cohort"])
def test_a_command_imports_no_other_design_and_no_idle_library(command, name):
    imported = command(name)[1]
    assert not unneeded(name, imported)
    assert "diffrax" not in imported


def test_a_repeated_command_solves_its_equation_without_tracing_it(command, tmp_path):
    cache = dict.fromkeys(["XDG_CACHE_HOME", "LOCALAPPDATA"], str(tmp_path))
    options = "prevalence", "--incidence", "constant", "--format", "csv"
    first, later = (command(*options, **cache, JAX_COMPILATION_CACHE_DIR="") for _ in range(2))
    assert later[0] == first[0]
    assert not unneeded("prevalence", first[1])
    assert "diffrax" in first[1] - later[1]


def test_without_a_cache_nothing_is_written(command, tmp_path):
    cache = dict.fromkeys(["XDG_CACHE_HOME", "LOCALAPPDATA"], str(tmp_path / "cache"))
    command("multistate", "--no-cache", **cache, JAX_COMPILATION_CACHE_DIR="")
    assert not (tmp_path / "cache").exists()
