"""The harness behind `make bench`, at a tiny size and without R. No time is judged here."""

import dataclasses
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import typer

from jaxinc.cli import app

pytestmark = pytest.mark.examples

ROOT = Path(__file__).parents[2]


@pytest.fixture
def speed(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from benchmarks.speed import compare, processes, scaling, task

    return SimpleNamespace(**vars(task), compare=compare, processes=processes, scaling=scaling)


def test_a_run_without_r_compares_what_it_can_and_names_the_rest(tmp_path):
    names = "multistate_bootstrap", "cohort_denmark", "scaling:cases"
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks.speed", *names, "--scale", "0.02"],
        cwd=ROOT,
        env={**os.environ, "PATH": str(tmp_path)},
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stdout + done.stderr
    for text in ("JAX's devices: ", "4,720 people", "| NumPy over weights", "2,000 → 20,000"):
        assert text in done.stdout
    assert "survival is missing. To install it: `apt install r-cran-{survival," in done.stdout
    assert "cohort_denmark was not run. Epi is missing" in done.stdout
    assert ": met" not in done.stdout


def test_every_task_has_its_data_its_command_and_its_peers(speed, tmp_path):
    commands = typer.main.get_command(app).commands
    for name, task in speed.all_tasks().items():
        settings = {**task.settings, **speed.scaled(task.sizes, 0.01)}
        if name != "cohort_denmark":  # Its data come from R.
            task.prepare(tmp_path, SimpleNamespace(**settings))
        if task.command:
            command, *arguments = task.command.format(**settings).split()
            assert commands[command].make_context(command, arguments).params["file"]
        for peer in (rival.peer for rival in task.rivals):
            file, start = (
                (peer.adapter, f"\n{name} <- function(")
                if peer.in_r
                else (f"{peer.adapter}.py", f"\ndef {name}(")
            )
            assert start in (ROOT / "benchmarks/speed/peers" / file).read_text(encoding="utf-8")


def test_a_peer_with_another_answer_fails_the_run(speed, tmp_path, monkeypatch):
    task = speed.all_tasks()["multistate_weibull"]
    answers = iter([[0.01, 0.02], [0.01, 0.0201]])

    def side(*_):
        return speed.compare.Side("", 1.0, {"rate": next(answers), "se": 1.0}, None)

    monkeypatch.setattr(speed.compare, "_ours", side)
    monkeypatch.setattr(speed.compare, "_theirs", side)
    with pytest.raises(speed.processes.Failure, match="jaxinc and lifelines disagree"):
        speed.compare.compare(dataclasses.replace(task, prepare=lambda *_: None), tmp_path, 1)


@pytest.mark.parametrize(
    ("seconds", "megabytes", "within"), [(11, 110, True), (100, 110, False), (11, 1000, False)]
)
def test_a_square_in_time_or_in_memory_is_seen(speed, seconds, megabytes, within):
    growth = speed.scaling.Growth("", "", [1000, 10_000], [1, seconds], [10, megabytes], peak=0)
    assert growth.is_within_limit == within
