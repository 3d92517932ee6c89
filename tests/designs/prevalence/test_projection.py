import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxinc as ji

AGES = np.arange(22.5, 65, 10)
PEOPLE = pd.DataFrame({"year": [2020, 2030]}).merge(
    pd.DataFrame({"age": AGES, "population": [500, 400, 300, 200, 100]}), how="cross"
)


def column(table, quantity, name="estimate"):
    return table[table.quantity == quantity][name].to_numpy()


def test_a_fit_projects_a_fall_in_incidence(true_prevalence):
    survey = ji.datasets.coal_miners().assign(year=2020)
    fit = ji.PrevalenceModel(survey, ji.Gompertz(), {"excess": 0.02}).fit()
    table = fit.project(PEOPLE, change=0.5, change_from=2025)

    def cases(intercept, slope, factor):
        def incidence(age, year):
            return np.exp(intercept + slope * age) * (factor if year > 2025 else 1)

        p = true_prevalence(
            PEOPLE.age, PEOPLE.year + 0.5, incidence, lambda a, t: 0, lambda a, t: 0.02
        )
        return (p * PEOPLE.population).groupby(PEOPLE.year).sum().to_numpy()

    at = fit.summary().estimate.to_numpy()
    assert_allclose(column(table, "cases"), cases(*at, 0.5), rtol=1e-6)
    assert_allclose(column(table, "prevalence"), cases(*at, 0.5) / 1500, rtol=1e-6)
    assert_allclose(
        column(table, "cases_change"), cases(*at, 0.5) - cases(*at, 1), rtol=1e-5, atol=1e-6
    )
    steps = np.diag([1e-3, 1e-5])
    slopes = np.array(
        [(cases(*(at + h), 0.5) - cases(*(at - h), 0.5)) / (2 * h.sum()) for h in steps]
    )
    assert_allclose(
        column(table, "cases", "se") ** 2, np.diag(slopes.T @ fit.covariance @ slopes), rtol=1e-3
    )
    drawn = fit.bootstrap(3000).project(PEOPLE, change=0.5, change_from=2025)
    assert_allclose(column(drawn, "cases", "se"), column(table, "cases", "se"), rtol=0.05)


def test_given_rates_carry_a_starting_prevalence_forward():
    table = ji.project_prevalence(
        PEOPLE,
        0.01,
        prevalence=0.1,
        start_age=20,
        by=["year", "age"],
        uncertainty={"incidence": 0.1},
    )
    at_risk_for = np.array([0, 0, 0, 0, 0, 2.5, 10, 10, 10, 10])
    well = np.array([0.9] * 5 + [1, 0.9, 0.9, 0.9, 0.9]) * np.exp(-0.01 * at_risk_for)
    assert_allclose(column(table, "prevalence"), 1 - well, rtol=1e-9)
    assert_allclose(column(table, "cases"), (1 - well) * PEOPLE.population, rtol=1e-9)
    assert_allclose(column(table, "prevalence", "se"), well * 0.01 * at_risk_for * 0.1, atol=1e-12)


def test_groups_are_matched_and_certain_rates_have_no_interval():
    people = pd.concat([PEOPLE.assign(sex="f"), PEOPLE.assign(sex="m")])
    rates = pd.DataFrame({"sex": ["m", "f"], "age": "0+", "incidence": [0.02, 0.01]})
    with pytest.warns(ji.JaxincWarning, match="steady state"):
        table = ji.project_prevalence(people, rates, start_age=30, by=["sex", "year"])
    at_risk_for = np.maximum(AGES - 30, 0)
    cases = [
        -np.expm1(-rate * at_risk_for) @ PEOPLE.population[:5] for rate in (0.01, 0.01, 0.02, 0.02)
    ]
    assert_allclose(column(table, "cases"), cases, rtol=1e-9)
    assert table[["se", "lower", "upper"]].isna().all(axis=None)


def projected(people, **options):
    """At an incidence of 0.01 from birth, a cohort's prevalence is 1 − exp(−0.01 age)."""
    with pytest.warns(ji.JaxincWarning) as said:
        table = ji.project_prevalence(pd.DataFrame(people).assign(year=2030), 0.01, **options)
    return column(table, "cases"), " ".join(str(each.message) for each in said)


def test_a_population_s_open_band_has_a_likely_mean_age_that_can_be_set():
    people = {"age": ["83", "84", "85+"], "population": [0, 0, 1000]}
    cases, said = projected(people)
    assert "mean age of 89.5. Pass open_age=" in said
    assert_allclose(cases, -1000 * np.expm1(-0.895))
    cases, said = projected(people, open_age=91)
    assert "open band" not in said
    assert_allclose(cases, -1000 * np.expm1(-0.91))


def test_a_wide_band_has_the_cases_of_its_single_years():
    cases, said = projected({"age": ["15-64"], "population": [5000]})
    assert "evenly spread within bands as wide as 15-64" in said
    assert_allclose(cases, projected({"age": range(15, 65), "population": 100})[0], rtol=1e-4)


@pytest.fixture
def miners():
    return ji.datasets.coal_miners().assign(year=2020)


def test_a_fit_s_open_age_is_the_population_s(miners):
    fit = ji.PrevalenceModel(miners, ji.Gompertz()).fit()
    people = pd.DataFrame({"age": ["55-59", "60+"], "population": [0, 100], "year": 2020})
    cases = column(fit.project(people, open_age=62.5), "cases")
    assert_allclose(cases, 100 * fit.prevalence(62.5).estimate, rtol=1e-6)


def test_a_population_s_rows_are_matched_to_the_survey_however_they_are_spelt(miners):
    fit = ji.PrevalenceModel(miners.assign(sex="male"), ji.Gompertz()).fit()
    sizes = {"F": 5, "M": 1, "Total": 6}
    people = pd.concat(
        [PEOPLE.assign(Gender=sex, population=k * PEOPLE.population) for sex, k in sizes.items()],
        ignore_index=True,
    )
    men = column(fit.project(PEOPLE), "cases")
    assert_allclose(column(fit.project(people), "cases"), men)
    survey = pd.concat([miners.assign(sex="male"), miners.assign(sex="female")])
    both = ji.PrevalenceModel(survey, ji.Gompertz(covariates=["sex"])).fit()
    with pytest.warns(ji.JaxincWarning, match="the total over Gender"):
        assert_allclose(column(both.project(people), "cases"), 6 * men, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Without a starting")
def test_given_rates_leave_out_a_population_s_total():
    people = pd.concat([PEOPLE.assign(sex=sex) for sex in ("f", "m", "total")], ignore_index=True)
    rates = pd.DataFrame({"gender": ["male", "female", "both"], "age": "0+", "incidence": 0.01})
    with pytest.warns(ji.JaxincWarning, match="the total over sex"):
        cases = column(ji.project_prevalence(people, rates), "cases")
    assert_allclose(cases, -2 * np.expm1(-0.01 * AGES) @ PEOPLE.population[:5])


def test_rates_that_begin_after_the_cohorts_were_born_are_reported():
    rates = pd.DataFrame({"year": [2020, 2030], "age": "0+", "incidence": [0.01, 0.02]})
    with pytest.warns(ji.JaxincWarning, match="covers 2020 to 2030.*needed from 1958"):
        ji.project_prevalence(PEOPLE, rates)


@pytest.mark.parametrize(
    ("people", "options", "message"),
    [
        (PEOPLE.drop(columns="year"), {}, "no column 'year'"),
        (PEOPLE.assign(population=-1), {}, "row 0: population .* negative"),
        (PEOPLE, {"by": "age"}, 'by must hold "year"'),
        (PEOPLE, {"change": -1}, "change must be at least 0"),
        (PEOPLE, {"change": 0.5, "change_from": 2000}, "lies before 2020.5"),
        (PEOPLE, {"mortality": {"general": 0.5, "healthy": 0.1}}, "prevalence negative"),
    ],
)
def test_bad_projections_are_refused(people, options, message):
    with pytest.raises(ji.InputError, match=message):
        ji.project_prevalence(people, 0.01, prevalence=0.1, **options)
