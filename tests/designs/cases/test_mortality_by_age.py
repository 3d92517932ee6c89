"""The duration from a mortality of the diseased by age."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxinc as ji

GOMPERTZ = np.array([-10 + np.log(2), 0.09])


def model_of(world, patients, family=None, **options):
    family = family or ji.Gompertz()
    return ji.DurationModel(patients, world.window, world.births, mortality=family, **options)


def asked(result):
    return pd.concat([result.mean_duration(), result.prevalent_cases([2005, 2030])])


@pytest.fixture(scope="module")
def fit(world, by_age):
    return model_of(world, by_age).fit()


def test_recovers_every_quantity(world, by_age, by_age_truth, fit, covers):
    assert list(fit.summary().term) == ["mortality.intercept", "mortality.slope"]
    covers(fit.summary(), GOMPERTZ, 0.02)
    covers(fit.mortality([50, 80]), 2 * world.mortality(np.array([50, 80])), 0.04)
    covers(fit.mean_duration(), 13.28, 0.01)
    covers(fit.survival([2, 10, 30]), by_age_truth.survival([2, 10, 30]), 0.03)
    covers(fit.prevalent_cases([2005, 2030]), by_age_truth.prevalent([2005.5, 2030.5]), 0.012)
    product = by_age.onset.count() / 10 * fit.mean_duration().estimate[0]
    assert fit.steady_prevalence().estimate[0] == pytest.approx(product, rel=1e-4)
    assert fit.model.contributions().cases.sum() == fit.model.sample_size == len(by_age)


def test_likelihood_matches_the_closed_form(x64, by_age, fit):
    entry, exit = by_age.onset.fillna(2000) - by_age.birth, by_age.exit - by_age.birth
    a, b = GOMPERTZ
    terms = by_age.dead * (a + b * exit) - (np.exp(a + b * exit) - np.exp(a + b * entry)) / b
    params = {**fit.model.initial_params(), "mortality": {"intercept": a, "slope": b}}
    weights = np.arange(len(by_age)) % 3
    # A chord of ∫ m1 over a quarter-year lies above it by b m1 / 192 on average.
    terms -= b / 192 * (np.exp(a + b * exit) - np.exp(a + b * entry))
    assert jax.jit(fit.model.loglik)(params) == pytest.approx(terms.sum(), rel=1e-5)
    assert fit.model.loglik(params, weights) == pytest.approx(weights @ terms, rel=1e-5)


def test_the_error_of_the_onsets_is_that_of_their_count_and_ages(world, by_age, fit):
    """The onsets and the deaths are uncorrelated, so the two parts of the variance add up."""
    age = (by_age.onset - by_age.birth).dropna().to_numpy()
    weight, grid = 1 / world.born(2000 - age, 2010 - age), np.arange(0, 130, 0.02)

    def expectancy(a, b):
        alive = np.exp(-np.exp(a + b * grid) / b)
        return np.interp(age, grid, (np.cumsum(alive[::-1])[::-1] / alive - 0.5) * 0.02)

    at = fit.summary().estimate.to_numpy()
    mean = np.average(expectancy(*at), weights=weight)
    moved = [np.average(expectancy(*at + step), weights=weight) for step in 1e-6 * np.eye(2)]
    slopes = (np.array(moved) - mean) / 1e-6
    of_onsets = np.sum((weight * (expectancy(*at) - mean)) ** 2) / weight.sum() ** 2
    se = np.sqrt(of_onsets + slopes @ fit.covariance.to_numpy() @ slopes)
    table = fit.mean_duration()
    assert table.estimate[0] == pytest.approx(mean, rel=2e-4)
    assert table.se[0] == pytest.approx(se, rel=0.01)


def test_survival_is_the_weighted_mean_over_the_ages_at_onset(world, by_age, fit):
    age, (a, b) = (by_age.onset - by_age.birth).dropna().to_numpy(), fit.summary().estimate
    alive = np.exp(-np.exp(a + b * age) * np.expm1(b * np.array([[0.6], [5], [20]])) / b)
    expected = np.average(alive, axis=1, weights=1 / world.born(2000 - age, 2010 - age))
    assert_allclose(fit.survival([0.6, 5, 20]).estimate, expected, atol=1e-4)


def test_bootstrap_posterior_and_simulated_studies_agree_with_the_fit(fit):
    table = asked(fit)
    assert_allclose(asked(fit.bootstrap(400)).se, table.se, rtol=0.12)
    drawn = asked(fit.model.sample(method="laplace"))
    assert_allclose(drawn.se, table.se, rtol=0.06)
    assert_allclose((drawn.estimate - table.estimate) / table.se, 0, atol=0.15)
    studies = ji.simulation_study(fit, asked, 300, scale=0.25)
    assert_allclose(studies.sd, 2 * table.se, rtol=0.13)
    assert studies.coverage.between(0.91, 0.99).all()


@pytest.mark.parametrize(
    "family",
    [
        ji.Piecewise(np.arange(30, 100, 2.5)),
        ji.Custom(lambda p, age: jnp.exp(p["level"] + 0.09 * age), {"level": -9.0}),
    ],
    ids=["piecewise", "custom"],
)
def test_other_families(world, by_age, covers, family):
    covers(model_of(world, by_age, family).fit().mean_duration(), 13.28, 0.01)


def test_a_short_disease_has_one_over_its_rate(world):
    patients = world.simulate(diseased_mortality=8.0, seed=5)
    years = (patients.exit - patients.onset.fillna(2000)).sum()
    fit = model_of(world, patients, ji.Constant()).fit()
    assert fit.mean_duration().estimate[0] == pytest.approx(years / patients.dead.sum(), rel=1e-6)


def test_prevalent_cases_that_are_listed_only_at_death(world, by_age, covers):
    fit = model_of(world, by_age[by_age.onset.notna() | (by_age.dead == 1)]).fit()
    covers(fit.summary(), GOMPERTZ, 0.02)
    covers(fit.mean_duration(), 13.28, 0.012)


def test_prevalence_follows_a_trend_in_the_onsets(world, covers):
    patients = world.simulate(
        diseased_mortality=lambda age: 2 * world.mortality(age), trend=0.01, seed=6
    )
    onset = ji.Spline(knots=[0, 30, 55, 70, 80, 90, 105], trend=True)
    fit = model_of(world, patients, onset=onset).fit()
    alive = [(~(patients.onset > t) & (patients.exit > t)).sum() for t in (2000.5, 2009.5)]
    table = fit.prevalent_cases([2000, 2009])
    covers(table, np.array(alive), 0.05)
    with pytest.warns(ji.JaxincWarning) as said:
        fit.model.nonparametric()
    assert any("leave out the trend" in str(each.message) for each in said)
    assert table.estimate[1] / table.estimate[0] == pytest.approx(alive[1] / alive[0], rel=0.03)


def test_rows_may_be_split_or_counted(world, by_age, fit):
    halves = pd.concat([by_age, by_age]).assign(count=0.5).iloc[::-1]
    assert_allclose(asked(model_of(world, halves).fit()).estimate, asked(fit).estimate, rtol=1e-7)


def test_says_when_the_duration_lies_beyond_the_ages_seen(world, by_age):
    young = by_age[by_age.onset - by_age.birth < 50]
    with pytest.warns(ji.JaxincWarning, match=r"\d\d% of the years .* after age 60"):
        model_of(world, young).fit()


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (ji.Gompertz, "Call the class"),
        (ji.Gompertz(trend=True), "no trend"),
        (ji.Gompertz(covariates=["sex"]), "no covariates"),
        (ji.Known(0.1), "cannot be Known"),
        (ji.Custom(lambda p, age, year: jnp.exp(p["a"]) + 0 * age, {"a": -2.0}), "age alone"),
    ],
)
def test_families_that_are_refused(world, by_age, family, message):
    with pytest.raises(ji.InputError, match=message):
        model_of(world, by_age, family)
