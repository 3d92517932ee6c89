import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxinc as ji

SPLINE = ji.Spline(knots=[0, 30, 55, 70, 80, 90, 105], trend=True)


@pytest.fixture(scope="module")
def rising(world):
    return world.simulate(trend=0.015, reference_birth=1940.5, seed=2)


@pytest.fixture(scope="module")
def grouped(rising):
    """As the Fyn table is: by decade of birth and year of onset."""
    decade = (rising.birth // 10 * 10).astype(int)
    keys = {"birth": [f"{d}-{d + 9}" for d in decade], "onset": rising.onset.astype(int)}
    return pd.DataFrame(keys).value_counts().reset_index()


@pytest.fixture(scope="module")
def fit(world, grouped):
    return ji.CasesModel(grouped, world.window, world.births, SPLINE).fit()


def test_recovers_a_cohort_trend_from_exact_times(world, rising, covers):
    fit = ji.CasesModel(rising, world.window, world.births, SPLINE).fit()
    covers(fit.cohort_trend(), np.exp(0.015), 0.003)
    covers(fit.lifetime_risk([1930, 1940]), world.risk() * np.exp([-0.15, 0]), 0.03)
    assert fit.stationarity_test().p_value[0] < 1e-4


def test_recovers_it_from_grouped_counts(world, fit, covers):
    covers(fit.cohort_trend(), np.exp(0.015), 0.003)
    covers(fit.cumulative_risk([60, 80], 1940), np.array([world.risk(60), world.risk(80)]), 0.06)
    covers(fit.onset_density(70), world.density(70) / world.risk(), 0.04)
    ages = np.arange(0.005, 120, 0.01)
    onsets = world.density(ages) * np.exp(0.015 * (2025.5 - ages - 1940.5))
    covers(fit.project(2025), 0.01 * onsets @ world.born(2025 - ages, 2026 - ages), 0.06)


def test_bootstrap_agrees_with_the_information(fit):
    replicates = fit.bootstrap(256, batch_size=32)
    assert replicates.cohort_trend().se[0] == pytest.approx(fit.cohort_trend().se[0], rel=0.15)


def test_a_trend_is_not_followed_past_a_risk_of_one(fit):
    with pytest.warns(ji.JaxincWarning, match="born in 2150"):
        assert fit.lifetime_risk(2150).lower[0] > 0


def test_stationary_rates_pass_the_test(world, register):
    counts = pd.DataFrame({"age": register.onset - register.birth, "onset": register.onset})
    counts = counts.astype(int).value_counts().reset_index()
    test = ji.CasesModel(counts, world.window, world.births).fit().stationarity_test()
    assert test.df[0] == 1 and test.p_value[0] > 0.01


def test_trend_from_two_years_is_their_ratio():
    """Exact ages with whole years of onset: the quadrature over births must lose no variance."""
    cases = {"age": [0.5, 0.5], "onset": [2000, 2001], "count": [100, 110]}
    fit = ji.CasesModel(cases, (2000, 2002), 1000, ji.Spline(knots=[0, 1], trend=True)).fit()
    table = fit.cohort_trend()
    assert table.estimate[0] == pytest.approx(1.1, rel=1e-4)
    assert table.se[0] == pytest.approx(1.1 * np.sqrt(1 / 100 + 1 / 110), rel=1e-3)


def test_piecewise_density_is_cases_over_births(x64, world):
    cases, edges = {"age": ["0-49", "50-79"], "count": [40, 300]}, [0, 50, 80]
    model = ji.CasesModel(cases, world.window, world.births, ji.Piecewise([50]))
    ages = np.arange(0.5, 80)
    exposed = np.add.reduceat(world.born(2000 - ages, 2010 - ages), [0, 50]) / np.diff(edges)
    table = model.fit().cumulative_risk([50, 80])
    np.testing.assert_allclose(table.estimate, np.cumsum(cases["count"] / exposed), rtol=1e-7)
    np.testing.assert_allclose(table.se**2, np.cumsum(cases["count"] / exposed**2), rtol=1e-6)
    hessian = jax.hessian(model.loglik)(model.initial_params())["onset"]["log_rate"]
    assert np.all(np.diagonal(hessian["onset"]["log_rate"]) < 0)


@pytest.mark.parametrize("name", ["Weibull", "Gompertz"])
def test_distributions_match_scipy(name):
    """With constant births, the fit is that of an ordinary sample cut to the age range."""

    def distribution(x):
        if name == "Weibull":
            return stats.weibull_min(np.exp(x[0]), scale=np.exp(x[1]))
        return stats.gompertz(np.exp(-x[0] * 2), scale=np.exp(x[1] - 1.5))

    age = distribution([1.5, 4.2]).rvs(400, random_state=1)
    age = age[(age > 20) & (age < 90)]

    def loss(x):
        within = np.diff(distribution(x).cdf([20, 90]))[0]
        return age.size * np.log(within) - distribution(x).logpdf(age).sum()

    best = distribution(optimize.minimize(loss, [1.5, 4.2], method="Nelder-Mead", tol=1e-9).x)
    cases, family = {"age": age}, getattr(ji, name)()
    fit = ji.CasesModel(cases, (2000, 2010), 500, family, age_range=(20, 90)).fit()
    expected = (best.cdf([47.3, 90]) - best.cdf(20)) / np.diff(best.cdf([20, 90])) * age.size / 5000
    np.testing.assert_allclose(fit.cumulative_risk([47.3, 90]).estimate, expected, rtol=1e-5)


def test_deaths_give_the_level_of_a_smooth_curve():
    cases = {"age": ["0-49", "50-79"], "count": [100, 300]}
    fit = ji.CasesModel(cases, (2000, 2010), onset=ji.Piecewise([50]), deaths=(200, 1000)).fit()
    table = fit.cumulative_risk([50, 80])
    np.testing.assert_allclose(table.estimate, [0.05, 0.2], rtol=1e-6)
    replicates = fit.bootstrap(1000, batch_size=250)
    np.testing.assert_allclose(replicates.cumulative_risk([50, 80]).se, table.se, rtol=0.1)


@pytest.mark.parametrize(
    ("cases", "options", "message"),
    [
        ({"age": [1.5, 2.5]}, {"onset": ji.Spline(trend=True)}, "ages alone"),
        ({"age": [1, 2], "onset": [2000, 2000]}, {"onset": ji.Spline(trend=True)}, "one period"),
        ({"age": [1.5, 2.5]}, {"onset": ji.Spline(covariates=["sex"])}, "no column 'sex'"),
        ({"age": [0, 2.5]}, {"onset": ji.Weibull()}, "row 0: the age at onset is 0"),
        ({"age": [1.5, 9.5]}, {"onset": ji.Spline(), "age_range": (0, 5)}, "row 1"),
        ({"age": [1.5, 9.5]}, {"age_range": (0, 15)}, "only with onset="),
        ({"age": [1.5, 2.5]}, {"onset": "spline"}, "rate family"),
    ],
)
def test_models_that_cannot_be_fitted(cases, options, message):
    with pytest.raises(ji.InputError, match=message):
        ji.CasesModel(cases, (2000, 2001), 1000, **options)
