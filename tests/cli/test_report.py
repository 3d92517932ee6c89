import base64
import csv
import hashlib
import io
import json
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import pandas as pd
import pytest

import jaxinc as ji

MINERS = ji.datasets.coal_miners()
GOMPERTZ = ["--incidence", "gompertz"]


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed((folder / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += f"{text} "


def record_in(folder):
    return json.loads((folder / "run.json").read_text(encoding="utf-8"))


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


@pytest.fixture
def survey(tmp_path):
    MINERS.to_csv(tmp_path / "survey.csv", index=False)
    return tmp_path / "survey.csv"


def test_the_command_and_python_write_the_same_report(cli, survey, tmp_path):
    out, own = tmp_path / "out", tmp_path / "own"
    options = ["--bootstrap", 100, "--seed", 7, "--level", 0.9, "--format", "csv"]
    done = cli("prevalence", survey, *GOMPERTZ, *options, "--out", out)
    with pytest.warns(ji.JaxincWarning, match="steady state"):
        result = ji.PrevalenceModel(survey, ji.Gompertz()).fit().bootstrap(100, seed=7)
    assert ji.write_report(result, own, level=0.9) == own / "report.html"

    plots = [f"{kind}.{end}" for kind in ("incidence", "prevalence") for end in ("png", "svg")]
    assert {path.name for path in out.iterdir()} == {
        *plots,
        "results.csv",
        "report.html",
        "run.json",
    }
    assert (out / "results.csv").read_text() == done.stdout
    assert all(sha256(out / name) == sha256(own / name) for name in ["results.csv", *plots])
    first, second = (
        re.search("Warnings.*Estimates(.*)References", Page(each).text, re.DOTALL)[1]
        for each in (out, own)
    )
    assert first == second
    assert "percentiles of 100 bootstrap replicates (seed 7)" in first

    for folder in (out, own):
        record = record_in(folder)
        assert (record["format"], record["format_version"], record["level"]) == (
            "jaxinc-run",
            1,
            0.9,
        )
        assert record["versions"]["jaxinc"] == ji.__version__
        assert record["inputs"] == [
            {
                "name": str(survey),
                "kind": "file",
                "rows": 9,
                "sha256": sha256(survey),
                "reading": {},
            }
        ]
        drawn = {"method": "bootstrap", "replicates": 100, "failed": 0, "seed": 7}
        assert [each["intervals"] for each in record["results"]] == [drawn]
        assert record["results"][0]["arguments"]["incidence"]["family"] == "Gompertz"
        assert "steady state" in record["warnings"][0]
        others = [path for path in folder.iterdir() if path.name != "run.json"]
        assert record["files"] == {path.name: sha256(path) for path in others}
    assert record_in(out)["command"] == "prevalence"
    assert record_in(out)["options"].items() >= {"incidence": "gompertz", "seed": 7}.items()


def test_labels_stay_text_and_a_second_run_leaves_none_of_them(cli, survey, tmp_path):
    labels = ['<script>alert("x")</script> & $\\nonsense{$', "=1+1 ../Århus"]
    groups, out = tmp_path / "groups.csv", tmp_path / "out"
    pd.concat(MINERS.assign(**{"<b>pit": label}) for label in labels).to_csv(groups, index=False)
    assert cli("prevalence", groups, *GOMPERTZ, "--by", "<b>pit", "--out", out).exit_code == 0

    page = Page(out)
    assert not {"script", "b", "link"} & page.tags
    assert all(label in page.text for label in labels)
    assert all(link.startswith(("#", "data:")) for link in page.links)
    images = [base64.b64decode(link.partition(",")[2]) for link in page.links if link[0] != "#"]
    assert (out / "incidence-1.svg").read_bytes() in images
    texts = " ".join(text for svg in images for text in ElementTree.fromstring(svg).itertext())
    assert labels[0] in texts
    assert "=1+1 ../Århus" in texts
    rows = csv.DictReader(io.StringIO((out / "results.csv").read_text(encoding="utf-8")))
    assert {row["<b>pit"] for row in rows} == {labels[0], f"'{labels[1]}"}

    (out / "notes.txt").write_text("mine")
    assert cli("prevalence", survey, *GOMPERTZ, "--out", out).exit_code == 0
    names = {path.name for path in out.iterdir()}
    assert names == {*record_in(out)["files"], "run.json", "notes.txt"}
    assert "incidence-1.png" not in names


def test_a_folder_that_cannot_be_used_is_refused_before_the_fit(cli, survey, tmp_path):
    (tmp_path / "report.html").write_text("mine")
    done = cli("prevalence", survey, "--out", tmp_path)
    assert (done.exit_code, (tmp_path / "report.html").read_text()) == (2, "mine")
    assert done.stderr.startswith("Error: ")  # The model would have warned first.


def test_ctrl_c_while_the_report_is_made_writes_nothing(cli, survey, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxinc.report.write.pictures", interrupt)
    assert cli("prevalence", survey, *GOMPERTZ, "--out", tmp_path / "out").exit_code in (1, 130)
    assert list(tmp_path.iterdir()) == [survey]


def test_bayes_and_bootstrap_are_refused_together(cli, survey):
    done = cli("prevalence", survey, "--bayes", "--bootstrap", 100)
    assert (done.exit_code, done.stderr) == (2, "Error: Give --bayes or --bootstrap, not both.\n")


def test_every_result_behind_the_tables_is_described(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxinc.report.write.pictures", lambda _: [])
    cohort = {"backward": [1, 2, 3, 4, 2.5], "forward": [3, 1, 2, 4.5, 1], "event": [1, 1, 0, 1, 1]}
    pd.DataFrame(cohort).to_csv(tmp_path / "cohort.csv", index=False)
    options = ["--duration", "exponential", "--product-limit", "--screened", 100, "--times", 4]
    assert (
        cli("prevalent-cohort", tmp_path / "cohort.csv", *options, "--out", tmp_path).exit_code == 0
    )
    text = Page(tmp_path).text
    assert text.count("5 prevalent cases among 100 people screened, of whom 4 died") == 1
    assert "an exponential distribution" in text
    assert "product-limit method" in text
    assert "Vardi" not in text
