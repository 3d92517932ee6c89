import io

import numpy as np
import pandas as pd
import pytest

import jaxinc as ji


@pytest.fixture
def aok(tmp_path):
    ji.datasets.aok_dementia().to_csv(tmp_path / "aok.csv", index=False)
    return tmp_path / "aok.csv"


@pytest.fixture
def episodes(tmp_path):
    rates = {"well->ill": 0.05, "well->dead": 0.05, "ill->dead": 0.2}
    frame = ji.simulate_multistate(2000, rates, entry=(50, 60), covariates={"sex": ["f", "m"]})
    frame.to_csv(tmp_path / "episodes.csv", index=False)
    return tmp_path / "episodes.csv"


def results(run):
    assert run.exit_code == 0, run.stderr
    return pd.read_csv(io.StringIO(run.stdout))


def test_counts_need_no_options(cli, aok):
    table = results(cli("multistate", aok, "--format", "csv"))
    assert list(table)[:4] == ["quantity", "from", "to", "age"] and len(table) == 24
    assert table.estimate[0] == pytest.approx(128 / 95939)


def test_a_comparison_prints_the_papers_test(cli, aok):
    run = cli(
        "multistate", aok, "--compare", "stroke:dementia,healthy:dementia", "--standard", "europe"
    )
    assert "2413.39" in run.stdout and "Directly standardised" in run.stdout


def test_covariates_give_one_rate_a_band_and_one_ratio_a_term(cli, episodes):
    run = cli(
        "multistate", episodes, "--cuts", "50,60,inf", "--covariates", "sex", "--format", "csv"
    )
    assert results(run).quantity.value_counts().to_dict() == {"rate": 6, "rate_ratio": 3}
    assert "Attrition" in run.stderr


def test_lifetime_risk_with_constant_rates(cli, episodes):
    options = [
        "--cuts",
        "50,inf",
        "--risk",
        "ill",
        "--start-age",
        "50",
        "--format",
        "csv",
    ]
    table = results(cli("multistate", episodes, *options))
    rates = table.query("quantity == 'rate' and `from` == 'well'").estimate.to_numpy()
    risks = table.query("quantity == 'lifetime_risk'").estimate
    np.testing.assert_allclose(risks, rates[::2] / (rates[::2] + rates[1::2]))


def test_a_group_without_events_has_a_rate_of_zero(cli, tmp_path):
    (tmp_path / "few.csv").write_text("id,g,start,stop,from,to\n1,x,0,10,a,b\n2,y,0,100,a,\n")
    table = results(cli("multistate", tmp_path / "few.csv", "--by", "g", "--format", "csv"))
    assert table.estimate.tolist() == [pytest.approx(0.1), 0]
    assert table.upper[1] == pytest.approx(0.0368888)


def test_a_comparison_that_cannot_be_tested_is_still_given(cli, tmp_path):
    rows = "arm,age,from,to,events,exposure\nA,50-59,h,ill,0,100\nB,50-59,h,ill,8,100\n"
    (tmp_path / "arms.csv").write_text(rows)
    options = "--covariates arm --compare h:ill --between arm=B,A --format csv"
    run = cli("multistate", tmp_path / "arms.csv", *options.split())
    assert results(run).query("quantity == 'ratio'").lower.tolist() == [pytest.approx(1.706971)]
    assert "nothing to test" in run.stderr


def test_persons_with_diagnoses(cli, tmp_path):
    people, records = tmp_path / "people.csv", tmp_path / "records.csv"
    people.write_text(
        "id,birth,entry,exit\n"
        + "".join(f"{k},1940-01-01,2005-01-01,9999-12-31\n" for k in (1, 2, 3))
    )
    records.write_text("id,date,icd\n1,2003-05-01,I63\n1,2006-05-01,I63\n2,2008-01-01,I64\n")
    options = "--codes stroke=I63,I64 --run-in 1 --window 2005,2012 --column code=icd --format csv"
    table = results(cli("multistate", people, "--diagnoses", records, *options.split()))
    assert table.estimate.tolist() == [pytest.approx(1 / 8)]


def test_the_danish_persons_run_as_they_are(cli, person_level_file):
    options = [
        "--column",
        "entry=onset",
        "--events",
        "insulin",
        "--initial",
        "diabetes",
        "--format",
        "csv",
    ]
    run = cli("multistate", person_level_file("denmark_persons.csv"), *options)
    epi = [1694 / 45885.7281, 2048 / 45885.7281, 451 / 8387.8251]
    np.testing.assert_allclose(results(run).estimate, epi)
    assert "101 events on the same day as entry" in run.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--cuts 60,50", "must increase"),
        ("--compare well", "FROM:TO"),
        ("--rates well:ill=cubic", "--rates must be"),
        ("--events stroke", "one row for each person"),
        ("--between sex=f,m", "needs --compare"),
        ("--exact --bayes", "--exact or --bayes"),
        ("--errors overdispersed", "--errors sandwich"),
    ],
)
def test_bad_options_exit_2(cli, episodes, options, message):
    run = cli("multistate", episodes, *options.split())
    assert run.exit_code == 2 and message in run.stderr


def test_a_bad_row_is_named_as_a_spreadsheet_shows_it(cli, tmp_path):
    (tmp_path / "bad.csv").write_text("id,start,stop,from,to\n1,60,61,a,b\n2,70,5,a,\n")
    run = cli("multistate", tmp_path / "bad.csv")
    assert run.exit_code == 2 and "bad.csv, row 3: stop (5) is before start (70)" in run.stderr
