"""The binomial likelihood of a prevalence table (Voß, Hoyer and Brinks 2025)."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxinc.arrays import Array, Params, special_of
from jaxinc.likelihoods.base import CellLikelihood

# Where nobody can be ill yet, p is 0. This stands in for it, so that 0 cases there add 0.
_LEAST_CUMHAZ = 1e-100


def binomial_loglik(
    cumhaz: Float[Array, " band"], cases: Float[Array, " band"], n: Float[Array, " band"]
) -> Float[Array, " band"]:
    """cases log p + (n − cases) log(1 − p), where cumhaz = −log(1 − p).

    A negative prevalence, which some mortality inputs can imply, gives NaN.
    """
    cumhaz = jnp.where(n > 0, cumhaz, 1.0)
    return cases * jnp.log(-jnp.expm1(-cumhaz - _LEAST_CUMHAZ)) - (n - cases) * cumhaz


def log_binomial_coefficient(cases: Array, n: Array, xp: ModuleType = np) -> Array:
    """log C(n, cases), for counts that need not be whole. `xp` is `numpy` or `jax.numpy`."""
    return -xp.log1p(n) - special_of(xp).betaln(cases + 1, n - cases + 1)


class PrevalenceLikelihood(CellLikelihood):
    """Cases in each band are Binomial(n, p), with −log(1 − p) given by `cumhaz`."""

    cumhaz: Callable[[Params], Array]
    cases: Array
    n: Array
    constant: Array
    random = "cases"

    def predict(self, params: Params) -> Array:
        return self.cumhaz(params)

    def mean_at(self, prediction: Array) -> Array:
        return -prediction.__array_namespace__().expm1(-prediction)

    def refreshed(self) -> Self:
        return dataclasses.replace(self, constant=log_binomial_coefficient(self.cases, self.n, jnp))

    def terms_at(self, prediction: Array) -> Array:
        return self.constant + binomial_loglik(prediction, self.cases, self.n)

    def information_at(self, prediction: Array) -> Array:
        """n (1 − p) / p."""
        live = (self.n > 0) & (prediction > 0)
        cumhaz = jnp.where(live, prediction, 1.0) + _LEAST_CUMHAZ
        return jnp.where(live, self.n * jnp.exp(-cumhaz) / -jnp.expm1(-cumhaz), 0.0)


class LogitLeastSquares(CellLikelihood):
    """Empirical logits around a curve, with equal variance. `cumhaz` is as in the binomial."""

    cumhaz: Callable[[Params], Array]
    logits: Array

    def predict(self, params: Params) -> Array:
        return jnp.log(jnp.expm1(self.cumhaz(params)))

    def terms_at(self, prediction: Array) -> Array:
        return -((self.logits - prediction) ** 2) / 2

    def information_at(self, prediction: Array) -> Array:
        return jnp.ones_like(prediction)
