"""A command imports what it uses and no more. Each runs in a process of its own."""

import io
import os
import subprocess
import sys
import time
from types import SimpleNamespace

import jax
import pandas as pd
import pytest

import jaxinc as ji
from jaxinc.cli.runtime import start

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
        assert "compilation cache" not in done.stderr
        output, _, imported = done.stdout.partition("imported:")
        return output, set(imported.split())

    return run


@pytest.fixture
def own_cache(tmp_path):
    """The variables that put the cache folder at tmp_path / "jaxinc"."""
    homes = dict.fromkeys(["XDG_CACHE_HOME", "LOCALAPPDATA"], str(tmp_path))
    return {**homes, "JAX_COMPILATION_CACHE_DIR": ""}


@pytest.fixture
def started(own_cache, monkeypatch):
    """Starts a command in this process, and gives the folders in which it would keep code."""

    def run():
        folders = []
        with monkeypatch.context() as patch:
            for name, value in own_cache.items():
                patch.setenv(name, value)
            settings = {"jax_compilation_cache_dir": None}
            patch.setattr(
                jax, "config", SimpleNamespace(values=settings, update=settings.__setitem__)
            )
            patch.setattr("jaxinc.inference.programs.keep_programs", folders.append)
            start(cache=True)
        return [*filter(None, [settings["jax_compilation_cache_dir"]]), *map(str, folders)]

    return run


def unneeded(name, imported):
    others = {"joint", *TABLES} - {name}
    return imported & {*NEVER, *(f"jaxinc.designs.{each.replace('-', '_')}" for each in others)}


@pytest.mark.parametrize("name", ["multistate", "cases", "prevalent-cohort"])
def test_a_command_imports_nothing_idle_and_its_cache_changes_no_number(
    command, own_cache, cli, tmp_path, name
):
    options = "--bootstrap", "20", "--format", "csv"
    output, imported = command(name, *options, **own_cache)
    assert any((tmp_path / "jaxinc" / "programs").iterdir())
    plain = cli(name, tmp_path / "table.csv", *options).stdout
    pd.testing.assert_frame_equal(*(pd.read_csv(io.StringIO(each)) for each in (output, plain)))
    assert not unneeded(name, imported)
    assert "diffrax" not in imported


def test_a_repeated_command_solves_its_equation_without_tracing_it(command, own_cache):
    options = "prevalence", "--incidence", "constant", "--format", "csv"
    first, later = (command(*options, **own_cache) for _ in range(2))
    assert later[0] == first[0]
    assert not unneeded("prevalence", first[1])
    assert "diffrax" in first[1] - later[1]


def test_truncated_files_in_the_cache_are_made_again(command, own_cache, tmp_path):
    def kept():
        return {p: p.read_bytes() for p in (tmp_path / "jaxinc").rglob("*") if p.is_file()}

    first, whole = command("multistate", **own_cache)[0], kept()
    assert {path.parent.name for path in whole} == {"jaxinc", "programs"}
    for number, (path, content) in enumerate(whole.items()):
        path.write_bytes(content[: number % 2 * len(content) // 2])
    assert command("multistate", **own_cache)[0] == first
    mended = kept()
    assert mended.keys() == whole.keys()
    assert all(len(mended[path]) > 0.9 * len(whole[path]) for path in whole)
    # With this setting JAX fails on an entry that it cannot read.
    options = {**own_cache, "JAX_RAISE_PERSISTENT_CACHE_ERRORS": "1"}
    assert command("multistate", **options)[0] == first


def test_without_a_cache_nothing_is_written(command, own_cache, tmp_path):
    command("multistate", "--no-cache", **own_cache)
    assert not (tmp_path / "jaxinc").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
def test_a_folder_that_others_can_write_to_is_not_used(started, tmp_path, capsys, monkeypatch):
    folder = tmp_path.resolve() / "jaxinc"
    assert started() == [str(folder), str(folder / "programs")]
    for mode in (0o720, 0o702):
        folder.chmod(mode)
        assert started() == []
        assert f"others can write to {folder}" in capsys.readouterr().err
    folder.chmod(0o700)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert started() == []


def test_code_unused_for_a_month_is_removed_and_nothing_else(started, tmp_path):
    folder = tmp_path / "jaxinc"
    started()
    (folder / "programs").mkdir()
    days = {"a-cache": (31, 31), "programs/b": (31, 31), "c-cache": (1, 99), "notes": (99, 99)}
    for name, ago in days.items():
        (folder / name).touch()
        os.utime(folder / name, tuple(time.time() - 86_400 * each for each in ago))
    started()
    assert [name for name in days if (folder / name).exists()] == ["c-cache", "notes"]
