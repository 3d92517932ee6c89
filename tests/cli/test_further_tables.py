"""Each further table has options of its own, and is matched to FILE by its groups alone."""

import io

import numpy as np
import pandas as pd
import pytest

AGE = np.arange(40, 80, 10)
BANDS = [f"{age}-{age + 9}" for age in AGE]
PREVALENCE, DEATHS = np.array([0.005, 0.02, 0.05, 0.1]), np.array([0.002, 0.005, 0.012, 0.03])


@pytest.fixture
def incidence(cli, tmp_path):
    def run(survey, mortality, *options):
        paths = tmp_path / "survey.csv", tmp_path / "deaths.csv"
        for path, rows in zip(paths, (survey, mortality), strict=True):
            pd.DataFrame(rows).to_csv(path, index=False)
        fixed = ["--ratio", 2, "--incidence", "gompertz", "--format", "csv"]
        result = cli("prevalence", paths[0], "--mortality", paths[1], *fixed, *options)
        if result.exit_code:
            return result.stderr
        return pd.read_csv(io.StringIO(result.stdout)).estimate.to_numpy()

    return run


def survey(**more):
    return {"age": BANDS, "lower": PREVALENCE / 1.2, "upper": PREVALENCE * 1.2, **more}


def test_a_life_table_with_its_own_column_names(incidence):
    own = survey(prevalence=PREVALENCE)
    expected = incidence(own, {"age": BANDS, "general": DEATHS})
    table = {"x": np.arange(40, 80), "q(x)": -np.expm1(-DEATHS.repeat(10))}
    assert "--mortality-column general=NAME" in incidence(own, table)
    columns = ["--mortality-column", "general=q(x)"]
    assert "--mortality-column age=NAME" in incidence(own, table, *columns)
    found = incidence(own, table, *columns, "--mortality-column", "age=x")
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    assert "is not a role" in incidence(own, table, "--mortality-column", "cases=x")


@pytest.mark.parametrize("option", ["--by", "--covariates"])
def test_one_mortality_for_both_sexes_is_warned_of(cli, tmp_path, option):
    both = pd.DataFrame(survey(prevalence=PREVALENCE)).merge(
        pd.Series(["F", "M"], name="sex"), "cross"
    )
    both.to_csv(tmp_path / "survey.csv", index=False)
    pd.DataFrame({"age": BANDS, "general": DEATHS}).to_csv(tmp_path / "deaths.csv", index=False)
    mortality = ["--mortality", tmp_path / "deaths.csv", "--ratio", 2, "--incidence", "gompertz"]
    result = cli("prevalence", tmp_path / "survey.csv", *mortality, option, "sex")
    assert result.exit_code == 0 and "one mortality" in result.stderr


def test_prevalence_and_deaths_from_the_global_burden_of_disease(incidence):
    def download(measure, cause, values):
        about = {"measure": measure, "location": "Utopia", "sex": "Female", "cause": cause}
        rates = {"val": 1e5 * values, "upper": 1.2e5 * values, "lower": 1e5 * values / 1.2}
        return {**about, "age": BANDS, "metric": "Rate", "year": 2019, **rates}

    expected = incidence(survey(prevalence=PREVALENCE), {"age": BANDS, "general": DEATHS})
    tables = download("Prevalence", "Gout", PREVALENCE), download("Deaths", "All causes", DEATHS)
    np.testing.assert_allclose(incidence(*tables), expected, rtol=1e-6)
    units = ["--mortality-per", 100_000, "--prevalence-per", 100_000]
    np.testing.assert_allclose(incidence(*tables, *units), expected, rtol=1e-6)
