import io

import numpy as np
import pandas as pd
import pytest

import jaxinc as ji


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cases")
    register = ji.datasets.denmark_register().query("2002 <= year < 2012")
    counts = register.groupby(["sex", "age"]).onsets.sum().rename("count").reset_index()
    births = ji.datasets.denmark_births()
    tables = {
        "register": register,
        "counts": counts,
        "women": counts.query("sex == 'female'")[["age", "count"]],
        "births": births,
        "girls": births.query("sex == 'female'")[["year", "births"]],
        "fyn": ji.datasets.fyn_cases(),
        "deaths": pd.DataFrame(
            {"sex": ["female", "male"], "diseased": [2891, 3237], "deaths": [29871, 29816]}
        ),
        "died": pd.DataFrame({"diseased": [2891], "deaths": [29871]}),
        "followed": pd.DataFrame(
            {"age": ["0-49", "50-99"], "onsets": 5, "deaths": 9, "exposure": 900}
        ),
        "patients": ji.simulate_cases((2000, 2010), 1000, 0.01, 0.04, diseased_mortality=0.125),
        "split": pd.DataFrame({"age": [1, 2, 5, 6], "lower": 0, "upper": [3, 3, 7, 7]}),
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return folder


@pytest.fixture
def run(cli, files, monkeypatch):
    monkeypatch.chdir(files)
    return lambda line, *more: cli("cases", *line.split(), *more)


def results(outcome):
    assert outcome.exit_code == 0, outcome.stderr
    return dict(list(pd.read_csv(io.StringIO(outcome.stdout)).groupby("quantity")))


def test_denmark_matches_r(run):
    found = results(
        run("women.csv --window 2002,2012 --births girls.csv --ages 40,60,80 --format csv")
    )
    np.testing.assert_allclose(
        found["lifetime_risk"][["estimate", "se"]], [[0.24654779, 8.320669e-4]]
    )
    np.testing.assert_allclose(
        found["cumulative_risk"].estimate, [0.027851677, 0.100246014, 0.215944536]
    )


def test_groups_get_their_own_births_and_follow_up(run):
    found = results(
        run(
            "counts.csv --window 2002,2012 --births births.csv --by sex --format csv --follow-up "
            "register.csv --column deaths=deaths_healthy --column exposure=years_healthy"
        )
    )
    np.testing.assert_allclose(found["lifetime_risk"].estimate, [0.24654779, 0.280714206])
    register = ji.datasets.denmark_register().query("2002 <= year < 2012 and sex == 'male'")
    sums = register.groupby("age")[["onsets", "deaths_healthy", "years_healthy"]].sum()
    leaving = (sums.onsets + sums.deaths_healthy) / sums.years_healthy
    left = -np.diff(np.exp(-np.append(0, leaving.cumsum())))
    risk = left @ (sums.onsets / (sums.onsets + sums.deaths_healthy))
    assert found["follow_up_lifetime_risk"].estimate.iloc[1] == pytest.approx(risk)


def test_groups_that_the_other_tables_lack_are_doubted(run):
    outcome = run("counts.csv --window 2002,2012 --births 35000 --by sex --follow-up followed.csv")
    assert "births have no column 'sex'" in outcome.stderr
    assert "follow-up has no column 'sex'" in outcome.stderr


def test_fyn_with_scaled_and_extended_births(run, tmp_path):
    line = "fyn.csv --window 1993,2004 --births births.csv --by sex --share 0.1 --format csv"
    refused = run(line)
    assert (
        refused.exit_code == 2 and "row 2" in refused.stderr and "--extend-births" in refused.stderr
    )
    outcome = run(f"{line} --extend-births --project 1993:2003:1 --bootstrap 200 --out", tmp_path)
    found = results(outcome)
    assert "before 1901 are extrapolated" in outcome.stderr
    np.testing.assert_allclose(found["lifetime_risk"].estimate, [0.134, 0.150], atol=5e-4)
    assert found["onsets"].estimate.sum() == pytest.approx(ji.datasets.fyn_cases()["count"].sum())
    assert {"risk-1.png", "projection-1.png", "lexis-2.png"} <= {p.name for p in tmp_path.iterdir()}


def test_trend_and_its_test(run):
    outcome = run(
        "fyn.csv --window 1993,2004 --births births.csv --where sex=male --share 0.095 "
        "--extend-births --trend estimate --onset spline:6 --cohorts 1930,1940 --format csv"
    )
    found = results(outcome)
    ratio, risks = found["cohort_trend"].iloc[0], found["lifetime_risk"].estimate.to_numpy()
    assert ratio.lower > 1 and risks[1] / risks[0] == pytest.approx(ratio.estimate**10)
    assert "Test of stationarity" in outcome.stderr


def test_share_of_deaths(run):
    found = results(run("fyn.csv --window 1993,2004 --deaths deaths.csv --by sex --format csv"))
    np.testing.assert_allclose(found["lifetime_risk"].upper, [0.1002, 0.1122], atol=5e-5)
    assert "0.09678" in run("fyn.csv --window 1993,2004 --deaths 2891,29871").stdout


def test_fixed_total_warns(run):
    outcome = run("women.csv --window 2002,2012 --births girls.csv --bootstrap 200 --total fixed")
    assert outcome.exit_code == 0 and "too narrow" in outcome.stderr


def test_child_cancer(run, person_level_file):
    found = results(
        run("--ages 365.25,1826.25,3652.5 --format csv", person_level_file("child_cancer.csv"))
    )
    np.testing.assert_allclose(
        found["age_at_onset"].estimate, [0.09616, 0.48153, 0.74879], atol=5e-6
    )


def test_duration(run):
    line = "patients.csv --window 2000,2010 --births 1000 --duration nonparametric --project 2020"
    found = results(run(f"{line} --format csv"))
    assert found["mean_duration"].estimate.item() == pytest.approx(8, rel=0.12)
    assert found["prevalent_cases"].estimate.item() == pytest.approx(1600, rel=0.12)


def test_a_contradicted_weibull_leads_to_mortality_by_age(run, tmp_path):
    def mortality(age):
        return np.exp(-10 + 0.09 * age)

    rates = {"mortality": mortality, "diseased_mortality": lambda age: 2 * mortality(age)}
    patients = ji.simulate_cases((2000, 2010), 1000, lambda age: np.exp(-9 + 0.06 * age), **rates)
    patients.to_csv(tmp_path / "old.csv", index=False)
    line = "--window 2000,2010 --births 1000 --ages 60,80 --format csv"
    warned = run(f"{line} --duration weibull", tmp_path / "old.csv").stderr
    assert "pass --mortality spline in place of --duration" in warned
    outcome = run(f"{line} --mortality spline --out", tmp_path / "report", tmp_path / "old.csv")
    found = results(outcome)
    assert "Warning" not in outcome.stderr
    for name, truth in ("mean_duration", 13.28), ("mortality", 2 * mortality(np.array([60, 80]))):
        assert np.all(np.abs(found[name].estimate - truth) < 3 * found[name].se)
    assert any(path.name.startswith("mortality") for path in (tmp_path / "report").iterdir())
    page = next((tmp_path / "report").glob("*.html")).read_text("utf-8")
    assert "Mortality with the disease was modelled as a natural cubic spline" in page


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("split.csv", 1, "does not exist"),
        ("women.csv", 2, "--window 1993,2004"),
        ("women.csv --window 2002", 2, "two years or dates"),
        ("women.csv --window 2002,2012 --births births.csv", 2, "differ in 'sex'"),
        ("counts.csv --window 2002,2012 --births girls.csv --by sex", 2, "sex, year and births"),
        ("patients.csv --window 2000,2010 --duration weibull --mortality spline", 2, "Give one"),
        ("women.csv --window 2002,2012 --births absent.csv", 2, "absent.csv"),
        ("women.csv --window 2002,2012 --share 0.1", 2, "needs a file of --births"),
        ("women.csv --window 2002,2012 --births girls.csv --trend estimate", 2, "ages alone"),
        ("women.csv --window 2002,2012 --births girls.csv --total fixed", 2, "--bootstrap"),
        ("register.csv --window 2002,2012", 2, "--column count=onsets"),
        ("fyn.csv --window 1993,2004 --deaths 2891,29871 --by sex", 2, "the same lifetime risk"),
        ("fyn.csv --window 1993,2004 --deaths died.csv --by sex", 2, "sex, diseased and deaths"),
        ("fyn.csv --window 1993,2003", 2, "outside the window"),
    ],
)
def test_failures_have_a_message_and_a_code(run, line, code, message):
    outcome = run(line)
    assert (outcome.exit_code, outcome.stdout) == (code, "") and message in outcome.stderr
