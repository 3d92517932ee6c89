"""Recurrences, and rates so high that prevalence soon settles or reaches everybody."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg

import jaxinc as ji
from jaxinc.inference.quantity import evaluate

pytestmark = pytest.mark.filterwarnings("ignore:The rates are assumed")

EQUAL = {"healthy": 0.01, "ratio": 1.0}
AGE = np.arange(80)


def test_a_register_holds_first_onsets_only():
    first = 1e5 * 2 / 3 * -np.diff(np.exp(-0.03 * np.arange(81)))
    register = ji.CasesModel({"age": AGE, "count": first}, (2000, 2010), 10_000)
    fit = ji.JointModel(ji.Gompertz(), EQUAL, remission=0.2, cases=register).fit()
    assert_allclose(fit.incidence([20.0, 60.0]).estimate, 0.02, rtol=1e-6)
    risk = fit.lifetime_risk(until=80).estimate[0]
    assert risk == pytest.approx(2 / 3 * -np.expm1(-2.4), rel=1e-6)


def test_onsets_include_recurrences_unless_they_are_called_first(means):
    rows, at = pd.DataFrame({"age": AGE, "exposure": 1000}), {"log_rate": np.log(0.02)}
    with pytest.warns(ji.JaxincWarning, match="call the column first_onsets"):
        every = ji.JointModel(ji.Constant(), EQUAL, remission=0.2, onsets=rows.assign(onsets=9))
    first = ji.JointModel(ji.Constant(), EQUAL, remission=0.2, onsets=rows.assign(first_onsets=9))
    prevalence = 0.02 / 0.22 * -np.expm1(-0.22 * (AGE + 0.5))
    assert_allclose(means(every, incidence=at), 20 * (1 - prevalence), rtol=1e-6)
    assert_allclose(means(first, incidence=at), 20 * np.exp(-0.02 * (AGE + 0.5)), rtol=1e-6)


def test_follow_up_without_recoveries_says_what_it_assumes():
    counts = {"age": ["60-64"], "from": "diseased", "to": "dead", "events": 3, "exposure": 100}
    with pytest.warns(ji.JaxincWarning, match="censored at recovery"):
        ji.JointModel(remission=0.2, follow_up=counts)


def steady(remission):
    return {"age": AGE[20:] + 0.5, "cases": 1e4 * 0.05 / (0.05 + remission), "n": 1e4}


@pytest.mark.parametrize("remission", [2.0, 4.0, 12.0, 52.0, 365.0])
def test_short_episodes(remission):
    fit = ji.JointModel(ji.Gompertz(), EQUAL, remission=remission, survey=steady(remission)).fit()
    assert fit.incidence([50]).estimate[0] == pytest.approx(0.05, rel=1e-6)


def test_a_fast_remission_is_estimated():
    onsets = {"age": AGE[20:] + 0.5, "onsets": 500 * 26 / 26.05, "exposure": 1e4}
    with pytest.warns(ji.JaxincWarning, match="include recurrences"):
        model = ji.JointModel(
            ji.Constant(), EQUAL, remission=ji.Constant(), survey=steady(26), onsets=onsets
        )
    assert model.fit().remission([50]).estimate[0] == pytest.approx(26, rel=1e-5)


@pytest.mark.filterwarnings("ignore:Age 0.4 lies outside")
def test_what_happens_within_weeks_is_resolved():
    """Just after birth, and in the life of someone who is ill now."""
    mortality = {"healthy": 0.01, "diseased": 3.01}
    fit = ji.JointModel(ji.Gompertz(), mortality, remission=50.0, survey=steady(53)).fit()
    i = fit.incidence([50]).estimate[0]
    assert i == pytest.approx(0.05, rel=1e-3)
    rates = np.array([[-i - 0.01, 50], [i, -53.01]])
    ages = [0.005, 0.03, 0.4]
    shares = np.array([linalg.expm(rates * age)[:, 0] for age in ages])
    assert_allclose(fit.prevalence(ages).estimate, shares[:, 1] / shares.sum(axis=1), rtol=2e-4)
    years = linalg.solve(rates, linalg.expm(rates * 10) - np.eye(2))[1, 1]
    found = fit.years_with_disease(60, until=70, diseased=True).estimate[0]
    assert found == pytest.approx(years, rel=2e-4)


def test_fast_rates_that_change_with_age_and_time_match_scipy(quietly):
    points = pd.DataFrame({"age": [23.3, 40.4, 61.7, 94.9], "year": [2001.2, 2013.7, 2004.4, 2009]})
    model = quietly(
        ji.Gompertz(trend=0.03),
        {"healthy": 0.01, "diseased": ji.Gompertz()},
        remission=ji.Gompertz(trend=-0.01),
        survey=points.assign(cases=1, n=100),
    )

    def slope(a, p, birth):
        time = birth + a - model._dynamics.year
        i, r = np.exp(-5 + 0.05 * a + 0.03 * time), np.exp(3 - 0.02 * a - 0.01 * time)
        return (1 - p) * (i - p * (np.exp(-2 + 0.04 * a) - 0.01)) - r * p

    expected = [
        integrate.solve_ivp(slope, (0, a), [0], "LSODA", args=[t - a], rtol=1e-9, atol=1e-14).y[
            0, -1
        ]
        for a, t in points.to_numpy()
    ]
    lines = {"incidence": (-5.0, 0.05), "remission": (3.0, -0.02), "diseased": (-2.0, 0.04)}
    params = {
        role: {"intercept": np.array(a), "slope": np.array(b)} for role, (a, b) in lines.items()
    }
    refined = model._dynamics.sums(model._data.terms, halvings=2)
    assert_allclose(evaluate(refined, params) / 100, expected, rtol=5e-5)


def test_times_since_onset_of_a_disease_that_kills_within_weeks(means):
    cases = {"onset_age": [80.2, 80.3], "backward": [0.1, 0.3], "forward": 0.1, "event": 1}
    model = ji.JointModel(ji.Constant(), {"healthy": 0.01, "diseased": 10.02}, prevalent=cases)
    found = means(model, incidence={"log_rate": np.log(0.01)})[:3]
    assert_allclose(found, -2 * np.diff(np.exp(-10 * np.array([0, 0.5, 1, 2]))), rtol=1e-6)


def test_a_prevalence_that_reaches_everybody():
    survey = {"age": AGE[20:] - 19.5, "cases": -1e4 * np.expm1(19.5 - AGE[20:]), "n": 1e4}
    fit = ji.JointModel(ji.Gompertz(), EQUAL, survey=survey).fit()
    assert fit.incidence([3]).estimate[0] == pytest.approx(1, rel=1e-3)
    assert fit.prevalence([5.0, 20.0, 50.0]).lower.min() > 0.98


def test_the_lower_limit_near_everybody_keeps_what_younger_ages_show():
    age = AGE[20:] - 19.5
    cases = np.random.default_rng(0).binomial(10, -np.expm1(-0.12 * age))
    fit = ji.JointModel(ji.Spline(), EQUAL, survey={"age": age, "cases": cases, "n": 10}).fit()
    assert fit.prevalence([40.0, 50.0, 59.0]).lower.min() > 0.95
