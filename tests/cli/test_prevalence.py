import io
import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxinc as ji
from jaxinc.cli.parsing import numbers

MINERS = ji.datasets.coal_miners()
R_INCIDENCE = {30: 0.00386437546, 45: 0.0120072255, 60: 0.037308348}


@pytest.fixture
def save(tmp_path):
    def write(table, name="survey.csv"):
        table.to_csv(tmp_path / name, index=False)
        return tmp_path / name

    return write


def table_of(result):
    assert result.exit_code == 0, result.stderr
    return pd.read_csv(io.StringIO(result.stdout))


def test_csv_is_one_long_table_in_the_order_asked(cli, save):
    result = cli(
        "prevalence",
        save(MINERS),
        "--incidence",
        "gompertz",
        "--ages",
        "60,30,45",
        "--format",
        "csv",
    )
    table = table_of(result)
    assert list(table) == ["quantity", "age", "estimate", "se", "lower", "upper"]
    assert table.quantity.tolist() == ["incidence"] * 3 + ["prevalence"] * 3
    assert_allclose(table.estimate[:3], [R_INCIDENCE[age] for age in (60, 30, 45)], rtol=1e-5)
    assert "Warning: With one survey" in result.stderr
    assert "Goodness of fit" in result.stderr


def test_a_life_table_with_a_ratio_and_a_bootstrap(cli, save):
    ages = np.arange(20.25, 65, 0.5)
    deaths = save(pd.DataFrame({"age": ages, "mx": 1000 * np.exp(-9.3 + 0.092 * ages)}), "life.csv")
    options = "--incidence gompertz --ratio 2 --mortality-per 1000 --column general=mx --ages 45"
    options += " --bootstrap 4000 --seed 3 --level 0.9 --format json"
    row = json.loads(
        cli("prevalence", save(MINERS), "--mortality", deaths, *options.split()).stdout
    )[0]
    assert_allclose(row["estimate"], 0.0128269656, rtol=1e-5)
    assert_allclose(row["upper"] - row["lower"], 2 * 1.645 * 0.000270755342, rtol=0.05)


def test_groups_keep_their_labels_as_text(cli, save, tmp_path):
    both = pd.concat([MINERS.assign(pit="=1+1"), MINERS.assign(pit="$a^$", n=2 * MINERS.n)])
    options = ["--by", "pit", "--incidence", "gompertz", "--ages", "45", "--format", "csv"]
    result = cli("prevalence", save(both), *options, "--out", tmp_path / "out")
    table = table_of(result)
    assert table.pit.tolist() == ["'=1+1", "$a^$"] * 2
    assert_allclose(table.estimate[0], R_INCIDENCE[45], rtol=1e-5)
    assert (tmp_path / "out" / "results.csv").read_text() == result.stdout
    assert (tmp_path / "out" / "incidence-2.png").read_bytes().startswith(b"\x89PNG")


def test_the_default_table_names_its_units(cli, save):
    printed = cli("prevalence", save(MINERS), "--incidence", "gompertz", "--ages", "45").stdout
    assert re.search(r"Incidence per disease-free person-year\n.*\n +45 +0\.01201 ", printed)


def test_an_input_is_never_overwritten(cli, save, tmp_path):
    survey = save(MINERS, "results.csv")
    before = survey.read_bytes()
    result = cli("prevalence", survey, "--incidence", "gompertz", "--out", tmp_path)
    assert (result.exit_code, survey.read_bytes()) == (2, before)
    assert [path.name for path in tmp_path.iterdir()] == ["results.csv"]


@pytest.mark.parametrize(
    ("table", "options", "code", "message"),
    [
        (MINERS.assign(n=400), "", 2, "survey.csv, row 8: cases (521) is greater than n (400)"),
        (MINERS.assign(n=400), "", 2, "--column cases=NAME --column n=NAME"),
        (MINERS.assign(age=range(20, 65, 5)), "", 2, "--age-labels start"),
        (MINERS, "--ages 30,x", 2, "'x' is not a number"),
        (MINERS, "--incidence cubic", 2, "--incidence must be"),
        (MINERS, "--mortality nowhere.csv", 2, "nowhere.csv"),
        (MINERS, "--ratio 2", 2, "--ratio needs"),
        (MINERS, "--by sex", 2, "no column 'sex'"),
        (MINERS, "--level 95", 2, "between 0 and 1"),
        (MINERS, "--column size=n", 2, "'size' is not a role"),
        (MINERS, "--incidence piecewise:40,63", 1, "cannot identify incidence.log_rate[63 to 65]"),
    ],
)
def test_failures_exit_with_a_message(cli, save, table, options, code, message):
    result = cli("prevalence", save(table), *options.split())
    assert (result.exit_code, result.stdout) == (code, "")
    assert message in result.stderr


def test_lists_take_ranges():
    assert numbers("--ages", "5,30:50:10,0.1:0.3:0.1,inf") == [5, 30, 40, 50, 0.1, 0.2, 0.3, np.inf]
    for text in ("1:2", "5:1:1", "0:1:0", "0:1e9:1", ""):
        with pytest.raises(ji.InputError, match="--ages"):
            numbers("--ages", text)


def test_demo(cli, tmp_path):
    result = cli("demo", "--bootstrap", 100, "--out", tmp_path)
    errors = [float(error) for error in re.findall(r"Mean absolute error: (.*)%", result.stdout)]
    assert len(errors) == 2
    assert max(errors) <= 5.5
    assert result.stderr == ""
    assert (tmp_path / "incidence.png").read_bytes().startswith(b"\x89PNG")


def test_mean_incidence_asks_for_a_population_and_takes_each_group_s_own(cli, save):
    p = MINERS.cases / MINERS.n
    limits = pd.DataFrame({"age": MINERS.age, "prevalence": p, "lower": p / 1.3, "upper": p * 1.3})
    survey = save(pd.concat([limits.assign(sex="female"), limits.assign(sex="male")]))
    bands = pd.DataFrame({"age": ["20-39", "40-59", "60+"]})
    people = {"F": bands.assign(count=[9, 3, 1]), "M": bands.assign(count=[1, 3, 9])}
    file = save(pd.concat([rows.assign(sex=sex) for sex, rows in people.items()]), "people.csv")
    options = [
        survey,
        *["--by", "sex", "--incidence", "gompertz", "--cuts", "20,inf", "--format", "csv"],
    ]
    assert "pass --population, a table" in cli("prevalence", *options).stderr
    options += ["--population", file, "--column", "population=count"]
    assert "Pass --population-open-age" in cli("prevalence", *options).stderr
    table = table_of(cli("prevalence", *options, "--population-open-age", 62.5))
    with pytest.warns(ji.JaxincWarning):
        fit = ji.PrevalenceModel(limits, ji.Gompertz()).fit()
    ages = np.arange(20.05, 65, 0.1)
    rate, well = fit.incidence(ages).estimate, 1 - fit.prevalence(ages).estimate
    right = [
        np.average(
            rate, weights=well * np.repeat(rows["count"] / [20, 20, 5], [200, 200, 50]).values
        )
        for rows in people.values()
    ]
    assert_allclose(table[table.quantity == "mean_incidence"].estimate, right, rtol=1e-4)


def test_too_many_cuts_are_refused_with_the_limit(cli, save):
    result = cli("prevalence", save(MINERS), "--incidence", "piecewise:20:65:0.001")
    assert result.exit_code != 0
    assert "45,000 bands between 20 and 65, and the limit is 500" in result.stderr
