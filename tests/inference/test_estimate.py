import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxinc as ji
from jaxinc.inference.hypotheses import wald_test
from jaxinc.rates.parameter import roughness

CELLS = np.eye(3)


@given(st.lists(st.floats(-3, 25), min_size=3, max_size=3))
def test_the_maximum_is_found_from_far_away(fit_poisson, log_counts):
    counts = np.exp(log_counts)
    table = fit_poisson(CELLS, counts).summary()
    assert_allclose(table.estimate, log_counts, atol=1e-7)
    assert_allclose(table.se, counts**-0.5, rtol=1e-6)


def test_sandwich_errors_are_those_of_the_sample(fit_poisson):
    counts = np.array([0, 1, 9, 2, 30, 0.0])
    fit = fit_poisson(np.ones((6, 1)), counts, "sandwich")
    mean = fit.derive(lambda params: jnp.exp(params["beta"]))
    assert_allclose(mean.se, counts.std() / np.sqrt(6))


def test_profile_limits_of_a_ratio(fit_poisson):
    fit = fit_poisson(CELLS, [3, 12, 5])
    table = fit.derive(
        lambda params: {"ratio": jnp.exp(params["beta"][0] - params["beta"][1])},
        scale="log",
        interval="profile",
    )

    def excess(ratio):  # Given the total, the first count is binomial.
        drop = stats.binom.logpmf(3, 15, 0.2) - stats.binom.logpmf(3, 15, ratio / (1 + ratio))
        return 2 * drop - stats.chi2.ppf(0.95, 1)

    truth = [optimize.brentq(excess, *bracket) for bracket in ((1e-4, 0.25), (0.25, 10))]
    assert table.term.tolist() == ["ratio"]
    assert_allclose(table.loc[0, ["lower", "upper"]].astype(float), truth, rtol=1e-5)


def test_a_simultaneous_band_of_independent_values_is_sidak_s(fit_poisson):
    table = fit_poisson(CELLS, [30, 12, 5]).summary(interval="simultaneous")
    assert_allclose(
        (table.upper - table.estimate) / table.se,
        stats.norm.ppf((1 + 0.95 ** (1 / 3)) / 2),
        rtol=0.01,
    )


def test_a_wald_test_counts_only_distinct_contrasts(fit_poisson):
    fit = fit_poisson(CELLS, [30, 12, 5])
    test = wald_test(fit, lambda params: (params["beta"][0] - params["beta"][1]) * np.array([1, 2]))
    assert_allclose(test.iloc[0, :2], [np.log(30 / 12) ** 2 / (1 / 30 + 1 / 12), 1])


def test_a_rate_of_zero_is_held_there_or_refused(fit_poisson):
    with pytest.raises(ji.FitError, match=r"cannot identify beta\[1\]:"):
        fit_poisson(CELLS, [4, 0, 9])
    with pytest.warns(ji.JaxincWarning, match=r"rate of zero for beta\[1\]"):
        fit = fit_poisson(CELLS, [4, 0, 9], may_be_zero=True)
    for result in (fit, fit.bootstrap(200)):
        table = result.derive(lambda params: jnp.exp(params["beta"]), scale="log")
        assert_allclose(table.estimate, [4, 0, 9])
        assert table.upper.isna().tolist() == [False, True, False]
    assert fit.summary().estimate[1] == -np.inf


def test_smoothing_finds_the_mode_of_the_marginal_likelihood(fit_poisson):
    counts = np.array([200, 340, 390, 610, 590, 430, 380, 160.0])
    second = np.diff(np.eye(8), 2, axis=0) * 7**1.5
    rough = second.T @ second

    def at(log_weight):
        penalty = np.exp(log_weight) * rough
        beta = optimize.root(
            lambda b: counts - np.exp(b) - penalty @ b, np.log(counts), tol=1e-12
        ).x
        height = counts @ beta - np.exp(beta).sum() - beta @ penalty @ beta / 2
        volume = 6 * log_weight - np.linalg.slogdet(np.diag(np.exp(beta)) + penalty)[1]
        sigma = np.exp(-log_weight / 2)
        return beta, height + volume / 2 + np.log(sigma) - sigma / 30

    best = optimize.minimize_scalar(lambda log_weight: -at(log_weight)[1], bounds=(-10, 3))
    fit = fit_poisson(np.eye(8), counts, penalties=[roughness(rough)])
    assert_allclose(fit.params["beta"], at(best.x)[0], atol=1e-3)

    beta, penalty = fit.params["beta"], np.exp(best.x) * rough
    covariance = np.linalg.inv(np.diag(np.exp(beta)) + penalty)
    table = fit.summary()
    assert_allclose(table.se, np.sqrt(np.diag(covariance)), rtol=0.01)
    bias = -covariance @ penalty @ beta
    assert np.abs(bias).max() > 0.015
    assert_allclose((table.lower + table.upper) / 2, beta - bias, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 95}, "level must lie between 0 and 1"),
        ({"interval": "percentile"}, "interval must be one of delta, simultaneous, profile"),
        ({"scale": "logit"}, "outside the range"),
    ],
)
def test_bad_options_are_refused(fit_poisson, options, message):
    with pytest.raises(ji.InputError, match=message):
        fit_poisson(CELLS, [30, 12, 5]).derive(lambda params: params["beta"], **options)
