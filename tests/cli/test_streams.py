import hashlib
import io
import json
import signal

import pandas as pd
import pytest

import jaxinc as ji
from jaxinc.tables.stream import files, stream
from jaxinc.tables.stream.shuffle import Sizes

OPTIONS = ("--cuts", "55,70,inf", "--column", "id=patient", "--format", "csv")
WRITING = {"sep": ";", "decimal": ",", "index": False}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """whole.csv, and the same rows under parts/. Nobody in the west is ever ill."""
    folder = tmp_path_factory.mktemp("claims")
    rates = {"healthy->ill": 0.04, "healthy->dead": 0.02, "ill->dead": 0.08}
    rows = ji.simulate_multistate(600, rates, covariates={"sex": ["f", "m"]}, seed=2)
    never_ill = ~rows.id.isin(rows.id[rows["from"] == "ill"])
    rows["region"] = (never_ill & (rows.id % 3 == 0)).map({True: "west", False: "east"})
    rows = rows.rename(columns={"id": "patient"}).sort_values(["region", "from"])
    rows.to_csv(folder / "whole.csv", **WRITING)
    for (region, state), own in rows.groupby(["region", "from"], observed=True):
        (folder / f"parts/region={region}").mkdir(parents=True, exist_ok=True)
        own.drop(columns="region").to_csv(
            folder / f"parts/region={region}/{state}.csv.gz", **WRITING
        )
    return folder


@pytest.fixture(autouse=True)
def small_parts(monkeypatch, folder):
    monkeypatch.setattr(stream, "SIZES", Sizes(300, 20_000))
    monkeypatch.chdir(folder)


def results(done):
    assert done.exit_code == 0, done.stderr
    return pd.read_csv(io.StringIO(done.stdout))


@pytest.mark.parametrize(
    ("given", "options"),
    [
        (["parts"], ["--by", "region"]),
        (["parts/*/*.gz"], ["--where", "sex=f", "--rates", "ill:dead=piecewise:80"]),
        (["parts/region=east", "parts/region=west/healthy.csv.gz"], ["--strata", "region"]),
        (["whole.csv", "--stream"], ["--decimal", "comma"]),
    ],
)
def test_a_stream_prints_what_one_table_does(cli, given, options):
    ours, theirs = (cli("multistate", *each, *options, *OPTIONS) for each in (given, ["whole.csv"]))
    pd.testing.assert_frame_equal(results(ours), results(theirs), rtol=1e-11)
    assert ours.stderr.partition("Attrition")[2] == theirs.stderr.partition("Attrition")[2] != ""


def test_persons_are_streamed_with_their_options(cli, tmp_path):
    path = tmp_path / "persons.csv"
    path.write_text(
        "birth,entry,exit,death,stroke,sex\n"
        "01/02/1940,01/01/2003,,,05/06/2007,f\n"
        "03/04/1941,01/01/2005,,07/08/2010,07/08/2010,m\n"
        "05/06/1942,01/01/2005,31/12/9999,09/10/2011,,f\n"
    )
    options = ("--events", "stroke", "--window", "2004,2014", "--by", "sex", "--format", "csv")
    ours, theirs = (cli("multistate", path, *options, flag) for flag in ("--stream", "--no-stream"))
    pd.testing.assert_frame_equal(results(ours), results(theirs), rtol=1e-9)
    assert ours.stderr == theirs.stderr


def test_a_large_file_is_streamed_unless_that_cannot_be_done(cli, monkeypatch):
    assert "stream" not in cli("multistate", "whole.csv", *OPTIONS).stderr
    monkeypatch.setattr(files, "_memory", lambda: 100_000)
    assert "so it is read in a stream" in cli("multistate", "whole.csv", *OPTIONS).stderr
    for flags in (["--no-stream"], ["--cluster", "patient"]):
        done = cli("multistate", "whole.csv", *OPTIONS, *flags)
        assert done.exit_code == 0
        assert "stream" not in done.stderr


def test_the_record_has_every_file_and_a_cluster_changes_nothing(
    cli, folder, tmp_path, dask_client
):
    there = ("--scheduler", dask_client.scheduler.address, "--scratch", tmp_path)
    done = cli("multistate", "parts", *OPTIONS, *there, "--out", tmp_path / "out")
    assert done.stdout == cli("multistate", "parts", *OPTIONS).stdout != ""
    inputs = json.loads((tmp_path / "out/run.json").read_text())["inputs"]
    assert [(folder / each["name"], each["rows"], each["sha256"]) for each in inputs] == [
        (path, len(pd.read_csv(path, sep=";")), hashlib.sha256(path.read_bytes()).hexdigest())
        for path in sorted(folder.glob("parts/*/*"))
    ]
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_a_command_that_is_told_to_end_leaves_no_rows_behind(cli, monkeypatch, tmp_path):
    def told_to_end(*_):
        assert list(tmp_path.glob("*/*"))
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(stream.Stream, "run", told_to_end)
    assert cli("multistate", "parts", *OPTIONS, "--scratch", tmp_path).exit_code == 143
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--nonparametric"], "--nonparametric needs every person's rows"),
        (["--errors", "sandwich"], "--errors sandwich needs every person's rows"),
        (["--no-stream"], "--no-stream takes one FILE"),
        (["--scratch", "nowhere"], "Name another as --scratch"),
        (["--covariates", "birth"], "give it under --strata"),
        (["--by", "city"], "parts has no column 'city'"),
    ],
)
def test_what_a_stream_cannot_do_is_refused(cli, options, message):
    done = cli("multistate", "parts", *OPTIONS, *options)
    assert done.exit_code == 2
    assert message in done.stderr
