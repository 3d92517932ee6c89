"""The command's options for reading follow-up, and the advice that names them."""

import io

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

EPISODES = """id,start,stop,from,to,sex
1,0,1,healthy,0,f
2,0,3,healthy,ill,f
3,0,4,healthy,ill,m
"""
PERSONS = """birth,entry,exit,dodth
1940-01-01,2010-01-01,2011-12-01,2012-01-01
1940-01-01,2010-01-01,2013-01-01,
"""


@pytest.fixture
def rates(cli, tmp_path):
    def run(text, *options):
        (tmp_path / "rows.csv").write_text(text)
        done = cli("multistate", tmp_path / "rows.csv", "--format", "csv", *options)
        return done.stderr if done.exit_code else pd.read_csv(io.StringIO(done.stdout))

    return run


@pytest.mark.parametrize("how", ["--stream", "--no-stream"])
def test_censoring_is_stated_once_for_all_groups(rates, how):
    assert "--censored 0. If it is a state, name it in --absorbing 0" in rates(EPISODES, how)
    assert "may mean censoring" in rates(EPISODES, how, "--by", "sex")
    assert rates(EPISODES, how, "--censored", "0").estimate.tolist() == [0.25]
    assert rates(EPISODES, how, "--censored", "0", "--by", "sex").estimate.tolist() == [0.25] * 2
    assert len(rates(EPISODES, how, "--absorbing", "0", "--by", "sex")) == 4
    assert len(rates(EPISODES, how, "--censored", "")) == 2


@pytest.mark.parametrize("how", ["--stream", "--no-stream"])
def test_deaths_in_another_column_and_after_exit(rates, how):
    assert "--column death=dodth" in rates(PERSONS, how)
    found = rates(PERSONS, how, "--column", "death=dodth", "--grace", "0.1")
    assert found.estimate.tolist() == [pytest.approx(0.2)]


@pytest.mark.parametrize(
    "rows",
    [
        "a,50-59,h,ill,10,1000\na,50-59,h,dead,10,1000\nb,50-59,h,dead,20,1000",
        "a,50-59,h,ill,10,50\na,50-59,h,0,80,950\nb,50-59,h,0,20,1000",
        "a,50-59,h,ill,5,100\nb,50-54,h,ill,10,70\nb,55-59,h,ill,12,30",
    ],
)
def test_counts_by_group_are_those_of_strata(rates, rows):
    text = f"area,age,from,to,events,exposure\n{rows}\n"
    options = "--cuts", "50,60", *["--censored", "0"] * (",0," in rows)
    by, strata = (rates(text, flag, "area", *options) for flag in ("--by", "--strata"))
    assert_frame_equal(by, strata, check_like=True)
    assert by.estimate.notna().all()
