"""Constant, Gompertz and Weibull rates."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params, unit_rule
from jaxinc.errors import InputError
from jaxinc.rates.family import Family
from jaxinc.rates.parameter import Parameter, Parameters
from jaxinc.rates.terms import Domain, Shape, exprel


class ConstantShape(Shape):
    def log_rate(self, params: Params, age: Array, year: Array) -> Array:
        return params["log_rate"] + jnp.zeros_like(age)

    def cumulative(self, params: Params, start: Array, stop: Array) -> Array:
        return jnp.exp(params["log_rate"]) * (stop - start)

    def parameters(self, domain: Domain) -> Parameters:
        return {"log_rate": Parameter(np.log(domain.crude), may_be_zero=True, meaning="the rate")}


class GompertzShape(Shape):
    def log_rate(self, params: Params, age: Array, year: Array) -> Array:
        return params["intercept"] + params["slope"] * age

    def cumulative(self, params: Params, start: Array, stop: Array) -> Array:
        width = stop - start
        return (
            jnp.exp(self.log_rate(params, start, start)) * width * exprel(params["slope"] * width)
        )

    def parameters(self, domain: Domain) -> Parameters:
        span = domain.upper - domain.lower
        reach = max(abs(domain.lower), abs(domain.upper)) / span
        return {
            "intercept": Parameter(
                np.log(domain.crude),
                max(1.0, reach),
                meaning="the rate at age 0",
                link="log",
                pivot=float(f"{(domain.lower + domain.upper) / 2:.3g}"),
            ),
            "slope": Parameter(
                0.0, 1 / span, meaning="the rate ratio per unit of age", link="log", width=7.5
            ),
        }


def weibull_cumulative(log_scale: Array, log_shape: Array, time: Array) -> Array:
    """The cumulative hazard (time / scale)^shape, and 0 for a time that is not positive."""
    power = jnp.exp(log_shape) * (jnp.log(jnp.where(time > 0, time, 1.0)) - log_scale)
    # The cap keeps derivatives finite far in the tail, where survival is 0 either way.
    return jnp.where(time > 0, jnp.exp(jnp.minimum(power, 200.0)), 0.0)


class WeibullShape(Shape):
    oldest: Array

    def has_pole(self) -> bool:
        return True

    def grading(self) -> Array:
        return self.oldest * 4.0 ** np.arange(-20, 0)

    def log_rate(self, params: Params, age: Array, year: Array) -> Array:
        shape = jnp.exp(params["log_shape"])
        log_age = jnp.log(jnp.maximum(age, 1e-300)) - params["log_scale"]
        return params["log_shape"] - params["log_scale"] + (shape - 1) * log_age

    def cumulative(self, params: Params, start: Array, stop: Array) -> Array:
        log_scale, log_shape = params["log_scale"], params["log_shape"]
        return weibull_cumulative(log_scale, log_shape, stop) - weibull_cumulative(
            log_scale, log_shape, start
        )

    def quadrature_factor(self, params: Params, ages: Array, widths: Array) -> Array:
        shape, stop = jnp.exp(params["log_shape"]), ages[:, 1:2] + widths[:, None] / 2
        # In units of the step's end. Against a short step the rate is smooth, and the rule holds.
        long = widths[:, None] > 0.01 * stop
        stop = jnp.where(long, stop, 1.0)
        width, nodes = (jnp.where(long, each / stop, 1.0) for each in (widths[:, None], ages))
        exact = 1 - jnp.where(width < 1, jnp.where(width < 1, 1 - width, 1.0) ** shape, 0.0)
        weighted = unit_rule(3)[1][:, None] * nodes ** (shape - 1)
        return jnp.where(long, exact / (width * shape * weighted.sum(axis=1, keepdims=True)), 1.0)

    def parameters(self, domain: Domain) -> Parameters:
        return {
            "log_scale": Parameter(-np.log(domain.crude), meaning="the Weibull scale"),
            "log_shape": Parameter(0.0, meaning="the Weibull shape", width=1.25),
        }


@dataclass(frozen=True, eq=False)
class Constant(Family):
    """The same rate at every age: exp(`log_rate`). Takes `trend` and `covariates`."""

    def _shape(self, domain: Domain) -> Shape:
        return ConstantShape()


@dataclass(frozen=True, eq=False)
class Gompertz(Family):
    """exp(`intercept` + `slope` × age). Takes `trend` and `covariates`."""

    def _shape(self, domain: Domain) -> Shape:
        return GompertzShape()


@dataclass(frozen=True, eq=False)
class Weibull(Family):
    """(k/b)(age/b)^(k − 1), with k = exp(`log_shape`) and b = exp(`log_scale`).

    Takes `trend` and `covariates`.
    """

    def _shape(self, domain: Domain) -> Shape:
        if domain.lower < 0:
            raise InputError(f"A Weibull rate starts at 0, but the data start at {domain.lower:g}.")
        return WeibullShape(np.asarray(float(domain.upper)))
