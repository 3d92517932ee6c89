"""Designs that see one population agree with each other and with its truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import jaxinc as ji

AGES = np.array([45.0, 60.0, 75.0])


def assert_near(table, truth, share):
    """Within three standard errors, each of which is at most this share of the truth."""
    assert np.all(np.abs(table.estimate - truth) < 3 * table.se), table
    assert np.all(table.se < share * truth), table


@pytest.fixture(scope="module")
def truth(population):
    age = np.linspace(0, 125, 5001)

    def cumulative(rate):
        return integrate.cumulative_trapezoid(rate, age, initial=0)

    onsets = population.incidence(age) * np.exp(
        -cumulative(population.incidence(age) + population.healthy(age))
    )
    hazard = population.ratio * cumulative(population.healthy(age))
    ill = cumulative(onsets * np.exp(np.minimum(hazard, 600))) * np.exp(-hazard)
    risk, years = cumulative(onsets)[-1], cumulative(ill)[-1]
    life = cumulative(onsets / population.incidence(age))[-1] + years
    return pd.Series({"risk": risk, "duration": years / risk, "onsets": risk / life})


@pytest.fixture(scope="module")
def episodes(population):
    return ji.episodes_from_dates(population.persons, {"ill": "onset"})


def both_sexes(survey):
    return survey.groupby(["age", "year"], as_index=False)[["cases", "n"]].sum()


def test_incidence_by_age(population, episodes):
    survey, true = both_sexes(population.survey), population.incidence(AGES)
    known = {"healthy": population.healthy, "ratio": population.ratio}
    assert_near(ji.PrevalenceModel(survey, ji.Gompertz(), known).fit().incidence(AGES), true, 0.04)
    rates = ji.MultistateModel(episodes, ji.Gompertz()).fit().rate(AGES)
    assert_near(rates.query("to == 'ill'"), true, 0.06)
    register = ji.CasesModel(population.register, population.window, population.births)
    sources = {"survey": survey, "cases": register, "follow_up": episodes}
    fit = ji.JointModel(
        ji.Gompertz(), {"healthy": ji.Gompertz(), "ratio": ji.Constant()}, **sources
    ).fit()
    assert_near(fit.incidence(AGES), true, 0.03)
    assert_near(fit.mortality_ratio([60]), population.ratio, 0.06)


def test_lifetime_risk(population, episodes, truth):
    register = ji.CasesModel(population.register, population.window, population.births)
    assert_near(register.fit().lifetime_risk(), truth.risk, 0.02)
    model = ji.MultistateModel(episodes, ji.Gompertz())
    for fit in (model.fit(), model.nonparametric()):
        assert_near(fit.lifetime_risk("ill", start_age=0.5), truth.risk, 0.05)


def test_mean_duration(population, truth):
    cohort = ji.PrevalentCohortModel(population.screened).fit()
    assert_near(cohort.mean_duration(), truth.duration, 0.08)
    assert_near(cohort.incidence(), truth.onsets, 0.08)
    model = ji.DurationModel(population.patients, population.window, population.births)
    assert_near(model.nonparametric().mean_duration(), truth.duration, 0.05)


def test_adjacent_windows_add_up(population):
    def counts(persons, *window):
        episodes = ji.episodes_from_dates(persons, {"ill": "onset"}, window=window)
        return ji.MultistateModel(episodes, cuts=[0, 60, np.inf]).counts()[["events", "exposure"]]

    times = ["birth", "onset", "entry", "exit", "death"]
    years = population.persons[times] // 1
    days = {name: pd.to_datetime(years[name], format="%Y") for name in times}
    for persons in (population.persons, years, pd.DataFrame(days)):
        parts = counts(persons, 2001, 2004) + counts(persons, 2004, 2009)
        whole = counts(persons, 2001, 2009)
        assert parts.events.tolist() == whole.events.tolist()
        # Two events on one day are parted by 1e-5 of the oldest age, which differs by window.
        np.testing.assert_allclose(parts.exposure, whole.exposure, rtol=1e-5)

    def onsets(start, end):
        rows = population.register.query("@start <= onset < @end")
        fit = ji.CasesModel(rows, (start, end), population.births).fit()
        return (end - start) * fit.lifetime_risk().estimate[0]

    assert onsets(2000, 2004) + onsets(2004, 2010) == pytest.approx(onsets(2000, 2010))


@pytest.mark.parametrize("cuts", [None, [0, 60, np.inf], [*range(0, 100, 5), np.inf]])
def test_a_rate_standardised_to_its_own_exposure_is_the_crude_rate(episodes, cuts):
    deaths = episodes.assign(**{"from": "alive"}, to=episodes.to.where(episodes.to == "dead"))
    crude = deaths.to.count() / (deaths.stop - deaths.start).sum()
    fit = ji.MultistateModel(deaths, ji.Gompertz(), cuts=cuts).fit()
    assert fit.standardised_rate("pooled").estimate[0] == pytest.approx(crude, rel=1e-4)
