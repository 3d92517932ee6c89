import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxinc as ji

MINERS = ji.datasets.coal_miners()
CUTS, AGES = np.arange(20, 95, 10), np.arange(25, 90, 10)
SINGLE_YEARS = np.arange(20, 65)


def incidence(age, year=0):
    return np.exp(-8 + 0.06 * age)


def healthy(age, year=0):
    return np.exp(-10 + 0.09 * age)


def diseased(age, year=0):
    return np.exp(-8 + 0.075 * age)


@pytest.fixture(scope="module")
def consistent_rates():
    """Every kind of mortality, as it comes out in one population with remission of 0.01."""

    def flow(a, p):
        return (1 - p) * (incidence(a) - p * (diseased(a) - healthy(a))) - 0.01 * p

    path = solve_ivp(flow, (20, 90), [0], "DOP853", dense_output=True, rtol=1e-12, atol=1e-14).sol

    def general(age):
        p = path(np.ravel(age))[0].reshape(np.shape(age))
        return p * diseased(age) + (1 - p) * healthy(age)

    return {
        "general": general,
        "healthy": healthy,
        "diseased": diseased,
        "ratio": lambda age: diseased(age) / healthy(age),
        "excess": lambda age: diseased(age) - healthy(age),
    }


@pytest.mark.parametrize(
    "roles",
    [
        "excess",
        "healthy diseased",
        "healthy ratio",
        "diseased ratio",
        "general diseased",
        "general ratio",
        "general healthy",
    ],
)
def test_every_kind_of_mortality_gives_the_same_prevalence(
    roles, consistent_rates, true_prevalence
):
    mortality = {role: consistent_rates[role] for role in roles.split()}
    survey = ji.simulate_prevalence(CUTS, 10, incidence, mortality, remission=0.01)
    truth = true_prevalence(AGES, 0, incidence, healthy, diseased, 0.01)
    assert_allclose(survey.true_prevalence, truth, rtol=2e-6)


def test_general_and_healthy_mortality_fit_from_an_impossible_start(true_prevalence):
    gap = 0.02  # More than the crude incidence, so the first start makes prevalence negative.
    survey = pd.DataFrame({"age": MINERS.age, "n": 1e5})
    survey["cases"] = survey.n * -np.expm1(-0.002 * np.arange(2.5, 45, 5))
    fit = ji.PrevalenceModel(survey, ji.Constant(), {"general": 0.01 + gap, "healthy": 0.01}).fit()
    assert_allclose(fit.incidence(40).estimate, gap + 0.002, rtol=1e-7)


def test_a_banded_table_is_a_step_function(true_prevalence):
    table = pd.DataFrame({"age": ["20-32", "33-60", "61+"], "excess": [0.01, 0.08, 0.3]})
    survey = ji.simulate_prevalence(CUTS, 10, incidence, table)
    steps = lambda a, t: [0.01, 0.08, 0.3][np.searchsorted([33, 61], a)]  # noqa: E731
    truth = true_prevalence(AGES, 0, incidence, lambda a, t: 0, steps)
    assert_allclose(survey.true_prevalence, truth, rtol=2e-6)


def test_exact_ages_are_interpolated_on_the_log_scale(miners_fit, general):
    ages = np.arange(22.5, 65, 5)
    table = pd.DataFrame({"age": ages, "general": general(ages), "ratio": 2})
    fit = ji.PrevalenceModel(MINERS, ji.Gompertz(), table).fit()
    assert_allclose(fit.summary().estimate, miners_fit.summary().estimate, rtol=1e-7)


def test_a_function_of_one_age_at_a_time_is_accepted(miners_fit):
    mortality = {"general": lambda age: math.exp(-9.3 + 0.092 * age), "ratio": 2}
    fit = ji.PrevalenceModel(MINERS, ji.Gompertz(), mortality).fit()
    assert_allclose(fit.loglik, miners_fit.loglik, rtol=1e-12)


def test_a_table_by_year_is_followed_along_cohorts(true_prevalence):
    years = np.arange(1990, 2011)
    table = pd.DataFrame({"year": years, "age": "20-89", "excess": 0.1 - 0.004 * (years - 1990)})
    survey = ji.simulate_prevalence(CUTS, 10, incidence, table, years=2008)
    steps = lambda a, t: 0.1 - 0.004 * (np.clip(np.floor(t), 1990, 2010) - 1990)  # noqa: E731
    truth = true_prevalence(AGES, 2008.5, incidence, lambda a, t: 0, steps, longest=0.1)
    assert_allclose(survey.true_prevalence, truth, rtol=2e-6)


def test_one_survey_uses_the_mortality_of_its_own_year():
    table = pd.DataFrame({"year": [2000, 2005, 2010], "age": "20-64", "excess": [0.1, 0.02, 0.3]})
    by_year = ji.PrevalenceModel(MINERS.assign(year=2005), ji.Gompertz(), table).fit()
    constant = ji.PrevalenceModel(MINERS, ji.Gompertz(), {"excess": 0.02}).fit()
    assert_allclose(by_year.loglik, constant.loglik, rtol=1e-6)


def test_fast_remission_reaches_its_equilibrium():
    survey = ji.simulate_prevalence([0, 10, 20], 10, 2.0, remission=18.0)
    assert_allclose(survey.true_prevalence, 0.1, rtol=1e-6)


def test_an_enormous_rate_gives_a_valid_prevalence():
    survey = ji.simulate_prevalence([0, 20], 10, 1e6, {"excess": 0.1})
    assert survey.true_prevalence.tolist() == [1.0]


def life_table(general, **columns):
    return pd.DataFrame({"age": SINGLE_YEARS, "general": general(SINGLE_YEARS + 0.5), **columns})


@pytest.mark.parametrize("unit", [1000, 100_000])
def test_other_units_are_caught_and_can_be_stated(unit, general, miners_fit):
    table = life_table(lambda age: unit * general(age), ratio=2)
    with pytest.raises(ji.InputError, match=r"row 44.*implausible.*mortality_per=1000"):
        ji.PrevalenceModel(MINERS, ji.Gompertz(), table)
    fit = ji.PrevalenceModel(MINERS, ji.Gompertz(), table, mortality_per=unit).fit()
    assert_allclose(fit.incidence(45).estimate, miners_fit.incidence(45).estimate, rtol=1e-4)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t[t.age >= 30], "no general for ages 20 to 30"),
        (lambda t: t[t.age < 55], "no general for ages 55 to 62.5"),
        (lambda t: t[t.age != 40], "no general for ages 40 to 41"),
        (lambda t: t.assign(general=t.general.where(t.age != 40)), "row 20: general is empty"),
        (lambda t: t.assign(general=-t.general), "row 0: general .* must be 0 or more"),
        (lambda t: t.assign(ratio=0), "row 0: ratio .* must be above 0"),
        (lambda t: t.drop(columns="ratio"), "gives general, but exactly two"),
        (lambda t: t.assign(healthy=0.01), "gives general, healthy, ratio, but exactly two"),
        (lambda t: pd.concat([t.assign(sex="f"), t.assign(sex="m")]), "differ in 'sex'"),
        (lambda t: pd.concat([t.assign(year=2000), t.assign(year=2001)]), "no year column"),
        (
            lambda t: {"general": lambda age: 0.05 - age / 1000, "ratio": 2},
            "general is -.* at age 5",
        ),
        (lambda t: {"all": 0.01, "ratio": 2}, "'all' is not a kind of mortality"),
    ],
)
def test_bad_mortality_is_named(spoil, message, general):
    with pytest.raises(ji.InputError, match=message):
        ji.PrevalenceModel(MINERS, ji.Gompertz(), spoil(life_table(general, ratio=2)))


def test_mortality_is_matched_to_the_survey_s_group(general, miners_fit):
    table = pd.concat(
        [life_table(general, ratio=5, sex="F"), life_table(general, ratio=2, sex="M")]
    )
    fit = ji.PrevalenceModel(MINERS.assign(sex="m"), ji.Gompertz(), table).fit()
    assert_allclose(fit.incidence(45).estimate, miners_fit.incidence(45).estimate, rtol=1e-4)
    with pytest.raises(ji.InputError, match="no rows for sex = x"):
        ji.PrevalenceModel(MINERS.assign(sex="x"), ji.Gompertz(), table)


def incidence_with(ratio, general):
    fit = ji.PrevalenceModel(MINERS, ji.Gompertz(), {"general": general, "ratio": ratio}).fit()
    return fit.incidence(60).estimate[0]


def test_an_uncertain_ratio_widens_the_interval_and_moves_no_estimate(general, miners_fit):
    mortality = {"general": general, "ratio": 2}
    fit = ji.PrevalenceModel(MINERS, ji.Gompertz(), mortality, uncertainty={"ratio": 0.2}).fit()
    up, down = (incidence_with(2 * np.exp(step), general) for step in (0.01, -0.01))
    certain, uncertain = miners_fit.incidence(60), fit.incidence(60)
    assert_allclose(uncertain.estimate, certain.estimate, rtol=1e-8)
    assert_allclose(uncertain.se, np.hypot(certain.se, 0.2 * (up - down) / 0.02), rtol=1e-4)
    assert_allclose(fit.bootstrap(4000).incidence(60).se, uncertain.se, rtol=0.05)
    with pytest.raises(ji.InputError, match="cannot carry"):
        fit.incidence(60, interval="profile")


def test_errors_by_row_add_independently(general):
    def table(young=3.0, old=2.0):
        return pd.DataFrame({"age": ["20-44", "45-64"], "ratio": [young, old]})

    mortality = {"general": general, "ratio": table().assign(ratio_se=[0.9, 0.4])}
    uncertain = ji.PrevalenceModel(MINERS, ji.Gompertz(), mortality).fit().incidence(60)
    certain = ji.PrevalenceModel(MINERS, ji.Gompertz(), {**mortality, "ratio": table()}).fit()
    young = incidence_with(table(young=3.01), general) - incidence_with(table(young=2.99), general)
    old = incidence_with(table(old=2.01), general) - incidence_with(table(old=1.99), general)
    parts = [certain.incidence(60).se[0], 0.9 * young / 0.02, 0.4 * old / 0.02]
    assert_allclose(uncertain.se, np.linalg.norm(parts), rtol=1e-4)


def test_rates_that_leave_no_deaths_to_the_healthy_are_reported():
    with pytest.warns(
        ji.JaxincWarning, match="row 6: .*mortality of the healthy would be negative"
    ):
        ji.PrevalenceModel(MINERS, ji.Gompertz(), {"general": 0.01, "diseased": 0.05})
