"""Figures from R 4.2.2: deSolve with optim, glm and lm."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxinc as ji

MINERS = ji.datasets.coal_miners()
AGES = np.arange(22.5, 65, 5)


def general(age):
    return np.exp(-9.3 + 0.092 * age)


R_FITS = {
    "equal mortality": (
        {},
        [-7.82337223, 0.0755805676],
        [0.120241558, 0.00282301257],
        -36.6428343,
        [0.00386437546, 0.0120072255, 0.037308348],
        [0.000152585905, 0.000265508667, 0.0020451852],
    ),
    "general and diseased": (
        {"mortality": {"general": general, "diseased": lambda age: np.exp(-6.3 + 0.052 * age)}},
        [-7.98314045, 0.0825477392],
        [0.115738477, 0.00264507128],
        -36.6050245,
        [0.004059448, 0.014002881, 0.0483023],
        [0.000163415724, 0.000298904965, 0.00238554866],
    ),
    "general and ratio": (
        {"mortality": {"general": general, "ratio": 2}},
        [-7.94096799, 0.0796613855],
        [0.117186639, 0.00270907799],
        -36.3119482,
        [0.00388308079, 0.0128269656, 0.0423712651],
        [0.000153958787, 0.000270755342, 0.00216951789],
    ),
    "remission": (
        {"remission": 0.02},
        [-7.85655469, 0.0809542343],
        [0.115783565, 0.00262333115],
        -36.5274416,
        [0.00439218847, 0.0147928082, 0.0498218999],
        [0.000179545498, 0.000313420596, 0.00240160553],
    ),
}


@pytest.mark.parametrize("name", R_FITS)
def test_agrees_with_r(name):
    inputs, estimates, errors, loglik, incidence, incidence_se = R_FITS[name]
    fit = ji.PrevalenceModel(MINERS, ji.Gompertz(), **inputs).fit()
    assert_allclose(ravel_pytree(fit.params)[0], estimates, rtol=1e-5)
    assert_allclose(np.sqrt(np.diag(fit.covariance)), errors, rtol=1e-3)
    assert_allclose(fit.information @ fit.covariance, np.eye(2), atol=1e-8)
    assert_allclose([fit.loglik, fit.aic], [loglik, 4 - 2 * loglik], rtol=1e-5)
    assert_allclose(fit.bic, 2 * np.log(MINERS.n.sum()) - 2 * loglik, rtol=1e-5)
    table = fit.incidence(age=[30, 45, 60])
    assert list(table) == ["age", "estimate", "se", "lower", "upper"]
    assert_allclose(table.estimate, incidence, rtol=1e-5)
    assert_allclose(table.se, incidence_se, rtol=1e-3)
    assert_allclose(table.lower * table.upper, table.estimate**2)


def test_plug_in_curves_agree_with_r(miners_fit):
    logistic = miners_fit.model.plug_in(1)
    assert_allclose(logistic.summary().estimate, [-6.61557938, 0.102492272], rtol=1e-5)
    squares = miners_fit.model.plug_in(1, method="least_squares").summary()
    assert_allclose(squares.estimate, [-7.02407974, 0.110337762], rtol=1e-5)
    line = stats.linregress(AGES, np.log(MINERS.cases / (MINERS.n - MINERS.cases)))
    assert_allclose(squares.se, [line.intercept_stderr, line.stderr], rtol=1e-6)
    assert_allclose(squares.upper[1], line.slope + stats.t.ppf(0.975, 7) * line.stderr, rtol=1e-6)


def test_loglik_is_pure_and_its_derivatives_match_differences(miners_fit, x64):
    model = miners_fit.model
    x, unravel = ravel_pytree(miners_fit.params)
    x, steps = x + np.array([0.1, -0.001]), np.diag([1e-5, 1e-7])

    def loglik(x):
        return model.loglik(unravel(x))

    def differences(function):
        return np.array([(function(x + h) - function(x - h)) / (2 * h.sum()) for h in steps])

    gradient = jax.jit(jax.grad(loglik))
    assert_allclose(gradient(x), differences(loglik), rtol=1e-6)
    assert_allclose(jax.jit(jax.hessian(loglik))(x), differences(gradient), rtol=1e-6)
    assert_allclose(jax.vmap(loglik)(x + steps), [loglik(x + h) for h in steps], rtol=1e-12)
    assert_allclose(model.loglik(miners_fit.params), miners_fit.loglik, rtol=1e-12)
    assert_allclose(model.loglik(miners_fit.params, np.full(9, 2.0)), 2 * miners_fit.loglik)
    assert np.isfinite(model.loglik(model.initial_params()))


def test_loglik_refuses_float32_and_a_fit_leaves_it_on(miners_fit):
    assert jax.numpy.ones(1).dtype == np.float32
    with pytest.raises(ji.JaxincError, match="enable_x64"):
        miners_fit.model.loglik(miners_fit.params)


def closed_form_loglik(log_rate_at_45, slope):
    cumhaz = np.exp(log_rate_at_45) * (np.exp(slope * (AGES - 45)) - np.exp(-25 * slope)) / slope
    return stats.binom.logpmf(MINERS.cases, MINERS.n, -np.expm1(-cumhaz)).sum()


def test_profile_limits_are_where_the_profile_falls_by_half_chi_square():
    fit = ji.PrevalenceModel(MINERS, ji.Gompertz()).fit()
    limits = fit.incidence(45, interval="profile", level=0.9).iloc[0]
    for limit in (limits.lower, limits.upper):
        best = optimize.minimize_scalar(
            lambda slope, limit=limit: -closed_form_loglik(np.log(limit), slope), (0.07, 0.08)
        )
        assert_allclose(2 * (fit.loglik + best.fun), stats.chi2.ppf(0.9, 1), rtol=1e-4)


def test_bootstrap_agrees_with_the_delta_method(miners_fit):
    ages = [30, 45, 60]
    bootstrap = miners_fit.bootstrap(8000, seed=1)
    drawn, delta = bootstrap.incidence(ages), miners_fit.incidence(ages)
    assert bootstrap.failed == 0
    assert_allclose(drawn.estimate, delta.estimate, rtol=1e-12)
    assert_allclose(drawn.se, delta.se, rtol=0.03)
    assert_allclose(drawn[["lower", "upper"]], delta[["lower", "upper"]], rtol=0.01)
    assert_allclose(bootstrap.prevalence(ages).se, miners_fit.prevalence(ages).se, rtol=0.03)


def test_likelihood_ratio_test_of_a_slope():
    gompertz = ji.PrevalenceModel(MINERS, ji.Gompertz()).fit()
    with pytest.warns(ji.JaxincWarning, match="scatter"):
        constant = ji.PrevalenceModel(MINERS, ji.Constant()).fit()
    flat = optimize.minimize_scalar(lambda level: -closed_form_loglik(level, 1e-9), (-6, -4))
    test = ji.likelihood_ratio_test(gompertz, constant).iloc[0]
    assert test.df == 1
    assert_allclose(test.statistic, 2 * (-36.6428343 + flat.fun), rtol=1e-5)
    assert_allclose(test.p_value, stats.chi2.sf(test.statistic, 1))
    other = ji.PrevalenceModel(MINERS.assign(n=MINERS.n + 1), ji.Gompertz()).fit()
    with pytest.raises(ji.InputError, match="different data"):
        ji.likelihood_ratio_test(other, constant)
    with pytest.raises(ji.InputError, match="neither is nested"):
        ji.likelihood_ratio_test(gompertz, gompertz)


def test_time_in_days_gives_the_same_fit(miners_fit):
    day = 365.25
    fit = ji.PrevalenceModel(
        MINERS.assign(age=AGES * day),
        ji.Gompertz(),
        {"general": lambda age: general(age / day) / day, "ratio": 2},
    ).fit()
    in_days, in_years = fit.incidence(45 * day), miners_fit.incidence(45)
    assert_allclose(in_days.iloc[:, 1:] * day, in_years.iloc[:, 1:], rtol=1e-6)


def test_results_are_immutable_and_print(miners_fit):
    miners_fit.params["incidence"]["slope"] = 0.0
    assert miners_fit.params["incidence"]["slope"] > 0.07
    with pytest.raises(AttributeError):
        miners_fit.loglik = 0
    assert "-36.312" in repr(miners_fit)
    assert "steady state" in miners_fit._repr_html_()
    assert {"incidence", "prevalence", "project"} <= set(dir(miners_fit))
