"""Estimates that were finished reach the user, whatever else goes wrong."""

import io
import json
import os
import subprocess
import sys

import pandas as pd
import pytest

import jaxinc as ji
from jaxinc.cli import run

EVENTS = {"Łódź": [30, 50, 70], "東京": [10, 20], "Ωmega": [40]}
TABLE = pd.DataFrame(
    {"town": town, "age": f"{50 + 10 * k}-{59 + 10 * k}", "from": "a", "to": "b", "events": events}
    for town, counts in EVENTS.items()
    for k, events in enumerate(counts)
).assign(exposure=1000)


@pytest.fixture
def arguments(tmp_path):
    TABLE.to_csv(tmp_path / "Łódź.csv", index=False, encoding="utf-8")
    return ["multistate", tmp_path / "Łódź.csv", "--by", "town", "--out", tmp_path / "out"]


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr("jaxinc.report.write.pictures", lambda _: [])


def events_in(text):
    """Each rate is its events over an exposure of 1,000."""
    rates = pd.read_csv(io.StringIO(text)).query("quantity == 'rate'")
    return {town: list((1000 * rows.estimate).round(6)) for town, rows in rates.groupby("town")}


def in_a_process(*arguments, env=(), **streams):
    command = [sys.executable, "-m", "jaxinc", *arguments]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **streams}
    return subprocess.run(command, env={**os.environ, **dict(env)}, timeout=600, **streams)


def results_in(tmp_path):
    return events_in((tmp_path / "out" / "results.csv").read_text("utf-8"))


def test_all_text_is_utf8_whatever_the_code_page(arguments, tmp_path):
    legacy = {"PYTHONIOENCODING": "cp1252"}
    done = in_a_process(*arguments, "--format", "csv", env=legacy)
    assert done.returncode == 0, done.stderr
    assert events_in(done.stdout.decode()) == results_in(tmp_path) == EVENTS
    assert "東京" in done.stderr.decode()
    for name in ("report.html", "run.json"):
        assert "東京" in (tmp_path / "out" / name).read_text("utf-8")
    assert "--Łódź" in in_a_process("multistate", "--Łódź", env=legacy).stderr.decode()


def test_a_closed_pipe_does_not_cost_the_report(arguments, tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb") as pipe:
        done = in_a_process(*arguments, "--format", "csv", stdout=pipe, stderr=pipe)
    assert (done.returncode, results_in(tmp_path)) == (0, EVENTS)


@pytest.mark.skipif(sys.platform != "linux", reason="the full device is Linux's")
def test_output_that_cannot_be_written_is_an_error_and_does_not_cost_the_report(
    arguments, tmp_path
):
    with open("/dev/full", "wb") as full:
        done = in_a_process(*arguments, stdout=full)
    assert (done.returncode, results_in(tmp_path)) == (2, EVENTS)
    assert done.stderr.endswith(b"Cannot write to standard output: No space left on device.\n")


def full_disk(*_):
    raise OSError(28, "No space left on device")


def test_a_report_that_fails_late_does_not_cost_the_estimates(
    cli, arguments, no_plots, monkeypatch
):
    monkeypatch.setattr("jaxinc.report.files._swap", full_disk)
    done = cli(*arguments, "--format", "csv")
    assert (done.exit_code, events_in(done.stdout)) == (2, EVENTS)
    assert done.stderr.endswith("out: No space left on device.\n")


def test_a_folder_is_tried_before_any_fit(cli, arguments, monkeypatch, tmp_path):
    monkeypatch.setattr("jaxinc.report.files.tempfile.TemporaryFile", lambda **_: full_disk())
    for command in (arguments, ["demo", "--out", tmp_path / "out"]):
        done = cli(*command)
        assert (done.exit_code, done.stdout) == (2, "")
        assert done.stderr.endswith("out: No space left on device.\n")


@pytest.fixture
def failing(monkeypatch):
    """Makes the analysis of the n-th largest group raise an error. The list holds those begun."""

    def arrange(errors):
        begun, each_group = [], run._each_group

        def with_errors(common, groups, analyse):
            def attempt(table):
                begun.append(table)
                if len(begun) in errors:
                    raise errors[len(begun)]
                return analyse(table)

            return each_group(common, groups, attempt)

        monkeypatch.setattr(run, "_each_group", with_errors)
        return begun

    return arrange


def test_a_group_with_bad_data_costs_only_itself(cli, no_plots, tmp_path):
    miners, out = ji.datasets.coal_miners(), tmp_path / "out"
    pits = [miners.assign(pit="a", n=1), miners.assign(pit="b")]
    pd.concat(pits).to_csv(tmp_path / "pits.csv", index=False)
    options = ["prevalence", tmp_path / "pits.csv", "--incidence", "gompertz", "--by", "pit"]
    done = cli(*options, "--format", "csv", "--out", out)
    alone = cli(*options, "--format", "csv", "--where", "pit=b")
    assert (done.exit_code, alone.exit_code) == (2, 0)
    assert done.stdout == alone.stdout == (out / "results.csv").read_text()
    gap = "The results lack 1 of 2 groups: (pit = a)."
    assert done.stderr.endswith(f"Error: {gap}\n")
    first, *rest = json.loads((out / "run.json").read_bytes())["warnings"]
    assert first == gap
    assert any(each.startswith("No results for pit = a") and "row" in each for each in rest)
    assert cli(*options).stdout.endswith(f"{gap}\n")


@pytest.mark.parametrize(
    ("errors", "codes", "towns", "reported"),
    [
        ({1: ji.FitError("No maximum."), 2: ji.FitError("No maximum.")}, [1], ["Ωmega"], True),
        ({2: ji.JaxincError("The cluster is lost.")}, [1], ["Łódź"], True),
        ({3: KeyboardInterrupt()}, [1, 130], ["Łódź", "東京"], False),
    ],
)
def test_finished_groups_outlive_a_failure(
    cli, arguments, failing, no_plots, tmp_path, errors, codes, towns, reported
):
    failing(errors)
    done = cli(*arguments, "--format", "csv")
    assert done.exit_code in codes
    assert events_in(done.stdout) == {town: EVENTS[town] for town in towns}
    assert f"The results lack {3 - len(towns)} of 3 groups" in done.stderr
    assert (tmp_path / "out").exists() == reported


def test_a_wrong_option_is_not_tried_on_every_group(cli, arguments, failing):
    begun = failing(dict.fromkeys([1, 2, 3], ji.InputError("--ages is wrong.")))
    done = cli(*arguments)
    assert (done.exit_code, done.stdout, len(begun)) == (2, "", 2)
    assert done.stderr.endswith("Error: town = Łódź: --ages is wrong.\n")
