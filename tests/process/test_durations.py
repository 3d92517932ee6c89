import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from jaxinc.process import durations
from jaxinc.rates.parametric import ConstantShape, WeibullShape
from jaxinc.rates.piecewise import PiecewiseShape
from jaxinc.rates.terms import Rate

TIMES = np.array([1e-3, 0.5, 2.0, 7.0, 40.0])
SHIFT = 0.3
LAWS = {
    "exponential": (
        durations.StepDuration(Rate((ConstantShape(),))),
        {"log_rate": -1.0},
        stats.expon(scale=np.exp(1 - SHIFT)),
    ),
    "weibull": (
        durations.WeibullDuration(Rate((WeibullShape(np.array(9.0)),))),
        {"log_scale": 1.5, "log_shape": np.log(0.7)},
        stats.weibull_min(0.7, scale=np.exp(1.5 - SHIFT / 0.7)),
    ),
    "gamma": (
        durations.GammaDuration(Rate(())),
        {"log_mean": 1.5, "log_shape": np.log(2.5)},
        stats.gamma(2.5, scale=np.exp(1.5 + SHIFT) / 2.5),
    ),
    "lognormal": (
        durations.LogNormalDuration(Rate(())),
        {"log_median": 1.0, "log_sigma": np.log(0.8)},
        stats.lognorm(0.8, scale=np.exp(1 + SHIFT)),
    ),
}


@jax.jit
def evaluate(law, params, shift):
    return (
        law.log_survival(params, TIMES, shift),
        law.log_density(params, TIMES, shift),
        law.mean(params, shift),
    )


@pytest.mark.parametrize("name", LAWS)
def test_each_distribution_matches_scipy(x64, name):
    law, params, truth = LAWS[name]
    log_survival, log_density, mean = evaluate(law, params, SHIFT)
    np.testing.assert_allclose(log_survival, truth.logsf(TIMES), rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(log_density, truth.logpdf(TIMES), rtol=1e-10)
    assert mean == pytest.approx(truth.mean(), rel=1e-12)


@pytest.mark.parametrize("first", [0.01, 1e-87])
def test_a_piecewise_mean_uses_every_band(x64, first):
    law = durations.StepDuration(Rate((PiecewiseShape(np.array([5.0])),)))
    mean = evaluate(law, {"log_rate": np.log([first, 0.05])}, 0.0)[2]
    early = integrate.quad(lambda t: np.exp(-first * t), 0, 5)[0]
    assert mean == pytest.approx(early + np.exp(-5 * first) / 0.05)


def test_the_gamma_tail_is_accurate_over_all_shapes(x64):
    tail = jax.jit(durations.log_gamma_tail)
    for shape in (0.1, 0.5, 1.0, 3.0, 40.0, 2000.0):
        x = special.gammainccinv(shape, [1 - 1e-6, 0.99, 0.6, 0.5, 0.1, 1e-5, 1e-200])
        expected = np.log(special.gammaincc(shape, x))
        np.testing.assert_allclose(tail(shape, np.log(x)), expected, rtol=1e-7, atol=1e-7)


def test_the_gamma_tail_has_a_second_derivative_in_its_shape(x64):
    x = np.array([0.2, 2.5, 9.0])
    second = jax.jit(jax.hessian(durations.log_gamma_tail))(2.5, np.log(x))
    near = np.log(special.gammaincc(2.5 + np.array([[-1e-3], [0], [1e-3]]), x))
    np.testing.assert_allclose(second, np.diff(near, 2, axis=0)[0] / 1e-6, rtol=1e-4)
