"""Rates, their limits, and the likelihood in each of its forms."""

import jax
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxinc as ji


def test_no_events_have_an_exact_limit_and_no_exposure_has_no_estimate(counts):
    table = counts(
        ("50-54", "a", "b", 0, 100), ("55-59", "a", "b", 0, 0), ("60-64", "a", "b", 5, 1000)
    )
    fit = ji.MultistateModel(table).fit()
    rates, exact = fit.rate(), fit.rate(interval="exact")
    assert rates.loc[0, ["estimate", "lower"]].tolist() == [0, 0]
    assert rates.upper[0] == pytest.approx(0.0368888) == exact.upper[0]
    assert rates.loc[1, "estimate":].isna().all() and exact.loc[1, "estimate":].isna().all()
    # poisson.test(5, 1000) in R.
    assert_allclose(
        exact.loc[2, ["lower", "upper"]].tolist(), [0.001623486, 0.011668332], rtol=1e-6
    )
    assert fit.bootstrap(50).rate().upper[0] == pytest.approx(0.0368888)


def test_a_ratio_with_an_empty_cell_has_the_binomial_limit(counts):
    fit = ji.MultistateModel(counts(("50-54", "a", "c", 0, 10), ("50-54", "b", "c", 4, 50))).fit()
    share = stats.binomtest(0, 4).proportion_ci().high
    ratio, difference = fit.compare("a->c", "b->c").to_dict("records")
    assert [ratio["estimate"], ratio["upper"]] == pytest.approx([0, 5 * share / (1 - share)])
    assert difference["upper"] > 0.3688 - 0.08
    assert fit.compare("b->c", "a->c").lower[0] == pytest.approx(1 / ratio["upper"])


def test_an_empty_cells_limit_allows_for_the_covariates(counts):
    rows = [("50-54", "a", "b", n, 100) for n in (10, 30)] + [("55-59", "a", "b", 0, 100)] * 2
    with pytest.warns(ji.JaxincWarning, match="rate of zero"):
        fit = ji.MultistateModel(counts(*rows).assign(x=[0, 1] * 2), covariates="x").fit()
    assert_allclose(fit.rate().upper[[1, 3]], -np.log(0.025) / 400 * np.array([1, 3]))


def test_an_exact_age_lies_in_the_band_that_its_label_names(mgus_fit):
    aok = ji.MultistateModel(ji.datasets.aok_dementia()).fit()
    assert aok.rate(80).estimate[0] == pytest.approx(7082 / 150258)
    assert mgus_fit.rate(70).estimate[0] == pytest.approx(27 / 2355.08333)


def test_standardised_rates_are_weighted_means():
    table = ji.datasets.aok_dementia_multimorbidity().query("multimorbid == 'no'")
    fit, own = ji.MultistateModel(table).fit(), table[table["from"] == "healthy"]
    europe = np.array([70, 65, 60, 55, 50, 40, 25, 15, 8, 2]) / 390
    population = pd.DataFrame({"age": own.age, "population": europe})
    for standard in ("europe", europe, population):
        found = fit.standardised_rate(standard).iloc[0]
        assert found.estimate == pytest.approx(europe @ (own.events / own.exposure))
        assert found.se == pytest.approx(np.sqrt(europe**2 @ (own.events / own.exposure**2)))
    pooled = table.groupby("age").exposure.sum().to_numpy()
    expected = pooled @ (own.events / own.exposure) / pooled.sum()
    assert fit.standardised_rate().estimate[0] == pytest.approx(expected)


def test_a_smooth_rate_for_counts_is_poisson_regression_at_the_midpoints():
    table = ji.datasets.aok_dementia().query("`from` == 'healthy'")
    model, age = ji.MultistateModel(table, ji.Gompertz()), np.arange(52.5, 110, 5)
    fit = model.fit()
    expected = fit.rate().estimate.to_numpy() * table.exposure
    assert_allclose(np.vander(age, 2).T @ (table.events - expected), 0, atol=1e-4)
    dispersion = np.sum((table.events - expected) ** 2 / expected) / 10
    wide = model.fit(errors="overdispersed")
    assert_allclose(wide.rate().se, np.sqrt(dispersion) * fit.rate().se)


@pytest.fixture(scope="module")
def cohort():
    """A Weibull rate with a pole at 0, a continuous covariate and a trend."""
    return ji.simulate_multistate(
        3000,
        {"well->dead": lambda age: 0.07 * age**-0.4},
        entry=(0, 5),
        covariates={"x": np.random.default_rng(0).normal(size=3000)},
        ratios={"well->dead": {"x": 1.5, "year": 1.05}},
    ).assign(start=lambda rows: np.where(rows.id % 2, 0, rows.start))


def test_a_weibull_fit_maximises_the_exact_likelihood(cohort):
    start, stop, died, x = cohort.start, cohort.stop, cohort.to.notna(), cohort.x - cohort.x.mean()

    def loglik(effect, log_scale, log_shape):
        k, b = np.exp(log_shape), np.exp(log_scale)
        log_rate = np.log(k / b) + (k - 1) * np.log(stop / b) + effect * x
        return died @ log_rate - np.exp(effect * x) @ ((stop / b) ** k - (start / b) ** k)

    fit = ji.MultistateModel(cohort, ji.Weibull(), covariates="x").fit()
    best = optimize.minimize(lambda p: -loglik(*p), [0, 2, 0], method="Nelder-Mead", tol=1e-9)
    assert_allclose(fit.summary().estimate, best.x, atol=1e-5)
    assert fit.loglik == pytest.approx(-best.fun, rel=1e-7)


def test_the_quick_derivatives_are_those_of_the_exact_likelihood(cohort, x64):
    rows = cohort.assign(half=cohort.id % 2)
    model = ji.MultistateModel(rows, ji.Gompertz(), covariates="x", trend="period", strata="half")
    fit = model.fit()
    point, unravel = ravel_pytree(fit.params)
    year = np.round(np.mean(rows.birth + (rows.start + rows.stop) / 2))

    def terms(x):
        own = jax.device_get(unravel(x))["well->dead"]
        log_start = own["intercept"][rows.half] + own["effects"] * (rows.x - rows.x.mean())
        log_start += own["trend"] * (rows.birth - year)
        slope = own["slope"][rows.half] + own["trend"]
        spent = (np.exp(slope * rows.stop) - np.exp(slope * rows.start)) / slope
        return rows.to.notna() * (log_start + slope * rows.stop) - np.exp(log_start) * spent

    random = np.random.default_rng(0)
    for step in 1e-4 * random.normal(size=(5, point.size)):
        up, here, down = (terms(point + k * step).sum() for k in (1, 0, -1))
        assert 2 * here - up - down == pytest.approx(step @ fit.information @ step, rel=1e-5)
        assert abs(up - down) < 1e-3 * (here - up)
    weights = random.random(len(rows))
    assert model.loglik(fit.params, weights) == pytest.approx(weights @ terms(point), rel=1e-10)


def test_the_closed_form_is_the_maximum_of_the_likelihood(mgus_fit, x64):
    value, gradient = jax.value_and_grad(mgus_fit.model.loglik)(mgus_fit.params)
    assert value == pytest.approx(mgus_fit.loglik)
    assert_allclose(ravel_pytree(gradient)[0], 0, atol=1e-9)
    constant = ji.MultistateModel(mgus_fit.model._frame.data.table).fit()
    assert ji.likelihood_ratio_test(constant, mgus_fit).df[0] == 12


def test_a_fit_in_days_is_the_fit_in_years(mgus):
    rows = mgus[mgus["from"] == "cancer"]
    days = rows.assign(start=365.25 * rows.start, stop=365.25 * rows.stop)
    with pytest.warns(ji.JaxincWarning, match="Nobody is at risk"):
        first, second = (ji.MultistateModel(x, ji.Spline(df=3)).fit() for x in (rows, days))
    assert_allclose(first.rate(70).se, 365.25 * second.rate(70 * 365.25).se, rtol=1e-6)


def test_known_effects_are_recovered_with_recovery_and_repeated_visits():
    rates = {
        "well->ill": lambda age: 0.05 * np.exp(0.03 * (age - 70)),
        "ill->well": 0.3,
        "well->dead": 0.02,
        "ill->dead": 0.06,
    }
    episodes = ji.simulate_multistate(
        30_000,
        rates,
        entry=(50, 80),
        loss=0.02,
        covariates={"smokes": [0, 1]},
        ratios={"well->ill": {"smokes": 2.0, "year": 0.97}},
        time_in_state={"ill->dead": {1: 3.0}},
    )
    families = {"well->ill": ji.Spline(covariates=["smokes"], trend=True)}
    fit = ji.MultistateModel(episodes, families, time_in_state={"ill": [1]}).fit()
    ratios = fit.rate_ratio().query("se > 0")
    assert ratios.term.tolist() == ["smokes", "year", "duration[1 to inf]", "duration[1 to inf]"]
    assert np.all(np.abs(ratios.estimate - [2, 0.97, 1, 1 / 3]) < 3 * ratios.se)
    found = fit.rate(70, covariates={"smokes": 0, "year": 2004, "duration": 2})
    assert np.all(np.abs(found.estimate - [0.05, 0.02, 0.3, 0.06]) < 3 * found.se)


def test_a_cohort_trend_multiplies_the_rate_by_year_of_birth(cohort, x64):
    model = ji.MultistateModel(cohort, trend="cohort")
    log_rate = -3 + 0.1 * (cohort.birth - np.round(cohort.birth.mean()))
    expected = cohort.to.notna() @ log_rate - np.exp(log_rate) @ (cohort.stop - cohort.start)
    params = {"well->dead": {"log_rate": np.array([-3.0]), "trend": np.array(0.1)}}
    assert model.loglik(params) == pytest.approx(expected)


def test_an_unknown_time_in_state_is_a_band_of_its_own(histories):
    rows = histories(
        (1, 60, 62, "well", "ill"), (1, 62, 66, "ill", "dead"), (2, 60, 67, "ill", "dead")
    )
    with pytest.warns(ji.JaxincWarning, match="unknown for 1 person"):
        counts = ji.MultistateModel(rows, time_in_state=[1]).counts()
    assert counts.exposure.tolist() == [2, 1, 3, 7]


def test_a_covariate_that_the_data_cannot_identify_is_named(counts):
    rows = [("50-54", "a", "b", 10, 100)] * 2 + [("55-59", "a", "b", 20, 100)] * 2
    model = ji.MultistateModel(counts(*rows).assign(x=[0, 0, 1, 1]), covariates="x")
    with pytest.raises(ji.FitError, match=r"cannot identify.*effects\[x\]"):
        model.fit()


def test_results_print_and_cannot_be_changed(mgus_fit):
    assert "1,384 people, 1,078 events" in repr(mgus_fit.model)
    assert "0.0032383" in repr(mgus_fit)
    with pytest.raises(AttributeError):
        mgus_fit.model.states = ()
