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
