import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, interpolate

import jaxinc as ji
from jaxinc.inference.space import Space
from jaxinc.rates.family import bind
from jaxinc.rates.spline import SplineShape
from jaxinc.rates.terms import At, Domain, Rate, exprel

DOMAIN = Domain(0.0, 90.0, np.arange(5.0, 90), 0.01, 2000.0, 20.0, covariates={"x": 1.0})
TABLE = pd.DataFrame(
    {"year": [1990, 1990, 1993, 1993], "age": ["0-49", "50+"] * 2, "rate": [0.01, 0.02, 0.03, 0.05]}
)
FAMILIES = [
    ji.Constant(trend=True),
    ji.Gompertz(trend=True),
    ji.Weibull(trend=0.02),
    ji.Piecewise([30, 55], trend=True),
    ji.Spline(trend=True),
    ji.Spline(df=4),
    ji.Known(TABLE, trend=0.01),
    ji.Custom(lambda p, age, year: jnp.exp(p["a"] + jnp.sin(age / 20 + year / 9)), {"a": -4}),
]


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: type(family).__name__)
def test_a_log_rate_is_the_sum_of_its_terms(family, x64):
    rate, parameters = bind(family, DOMAIN)
    space = Space.of(parameters)
    params = space.layout.unravel(
        space.start + np.random.default_rng(1).normal(0, 0.4, space.start.size)
    )
    age = np.array([0.5, 30.0, 41.0, 80.0])
    at = At(age, 1940.25 + age, np.array([0.7]))
    slope = params["trend"] if family.trend is True else family.trend
    truth = rate.shape(params, at) + slope * (at.year - 2000) + 0.7 * params["effects"][0]
    assert_allclose(rate(params, at), truth)
    assert_allclose(rate.factor(params, at), np.exp(truth))
    assert ("year" in rate.depends_on()) == (family is not FAMILIES[5])


@pytest.mark.parametrize("family", FAMILIES[:6], ids=lambda family: type(family).__name__)
def test_the_cumulative_hazard_is_the_integral_of_the_rate(family, x64):
    rate = Rate((bind(family, DOMAIN)[0].shape,))
    space = Space.of(rate.parameters(DOMAIN))
    params = space.layout.unravel(
        space.start + np.random.default_rng(1).normal(0, 0.4, space.start.size)
    )
    start, stop = np.array([0.0, 41.0, 30.0]), np.array([80.0, 57.0, 30.0])
    at = eqx.filter_jit(lambda age: rate.factor(params, At(age, age)))
    truth = [
        integrate.quad(lambda a: float(at(np.asarray(a))), a, b, points=[30, 55], limit=200)[0]
        for a, b in zip(start, stop, strict=True)
    ]
    assert_allclose(eqx.filter_jit(rate.cumulative)(params, start, stop), truth, rtol=1e-6)


def test_two_bands_give_a_risk_of_0_2592(x64):
    rate, _ = bind(ji.Piecewise([5]), Domain(0, 10, np.arange(10), 0.01))
    params = {"log_rate": np.log([0.01, 0.05])}
    assert_allclose(-np.expm1(-rate.cumulative(params, 0.0, 10.0)), 0.2592, atol=5e-5)


@given(st.lists(st.floats(0.5, 20), min_size=1, max_size=8), st.integers(0, 99))
def test_the_spline_is_the_natural_one(gaps, seed):
    knots = np.cumsum([3.0, *gaps])
    values = np.random.default_rng(seed).standard_normal(knots.size)
    shape, truth = (
        SplineShape(knots, True),
        interpolate.CubicSpline(knots, values, bc_type="natural"),
    )
    ages = np.linspace(knots[0], knots[-1], 23)
    assert_allclose(shape.basis(ages) @ values, truth(ages), atol=1e-9)
    assert_allclose(shape.basis(ages, derivative=True) @ values, truth(ages, 1), atol=1e-9)
    ends, beyond = knots[[0, -1]], np.array([-2.0, 5.0])
    assert_allclose(
        shape.basis(ends + beyond) @ values, truth(ends) + beyond * truth(ends, 1), atol=1e-9
    )
    roughness = integrate.quad(lambda a: truth(a, 2) ** 2, *ends, points=knots)[0]
    assert_allclose(
        values @ shape.penalties()[0].matrix() @ values / np.ptp(knots) ** 3, roughness, atol=1e-9
    )


def test_exprel_is_smooth_through_zero(x64):
    x = np.array([-0.5, -0.0101, -0.0099, 1e-9, 0.0099, 0.0101, 3.0])
    assert_allclose(exprel(x), np.expm1(x) / x, rtol=1e-14)
    assert_allclose(jax.grad(jax.grad(exprel))(0.0), 1 / 3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ji.Piecewise([50, 40]), "cuts must increase, but 40 follows 50"),
        (lambda: ji.Spline(df=1), "df must be a whole number from 2"),
        (lambda: ji.Spline(3, [1, 2]), "not both"),
        (lambda: ji.Gompertz(trend="yes"), "trend must be a finite number"),
        (lambda: ji.Custom(lambda age: age, {}), r"function\(params, age\)"),
        (lambda: ji.Custom(lambda p, age: age, {"trend": 1}), "'trend' is taken"),
        (lambda: bind(ji.Custom(lambda p, age: p["a"] + 0 * age, {"a": -8}), DOMAIN), "logarithm"),
        (lambda: bind(ji.Custom(lambda p, age: np.exp(age), {"a": -8}), DOMAIN), "jax.numpy"),
    ],
)
def test_a_bad_family_is_explained(make, message):
    with pytest.raises(ji.InputError, match=message):
        make()
