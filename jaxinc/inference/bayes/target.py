"""The posterior in coordinates in which it is nearly a standard normal.

The Laplace approximation takes the log-likelihood as quadratic. Given the σs, that and the prior
make a normal distribution, and x is written as its mean plus its root times a deviate. This is only
a change of variables, so the sampler still meets the exact posterior. But the correlations are
gone, and so is the funnel between a curve and its roughness.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from scipy import optimize

from jaxinc.arrays import Array, Params
from jaxinc.errors import FitError, on_command_line
from jaxinc.inference.bayes.priors import Prior
from jaxinc.inference.newton import Objective
from jaxinc.inference.smoothing import maximise_smoothed
from jaxinc.inference.space import Layout
from jaxinc.likelihoods.base import Likelihood

_MOST_ROUNDS = 30
_LOG_SIGMA_RANGE = (-10.0, 10.0)


class Laplace(eqx.Module):
    """The prior times the log-likelihood's second-order expansion around `centre`."""

    prior: Prior
    centre: Array
    gradient: Array
    curvature: Array

    def given(self, log_sigma: Array) -> tuple[Array, Array]:
        """L, where L L′ is the precision of x; and L′ (the mean of x − centre)."""
        precision = self.prior.precision_at(log_sigma)
        root = jnp.linalg.cholesky(self.curvature + precision, symmetrize_input=False)
        slope = self.gradient - precision @ (self.centre - self.prior.mean)
        return root, solve_triangular(root, slope, lower=True)

    def log_marginal(self, log_sigma: Array) -> Array:
        """The density of log σ with x integrated out, up to a constant."""
        root, shift = self.given(log_sigma)
        at_centre = self.prior.log_density(self.centre, log_sigma)
        return at_centre + shift @ shift / 2 - jnp.sum(jnp.log(jnp.diagonal(root)))


class Target(eqx.Module):
    """The posterior of w, which holds a deviate for each element of x and then for each log σ."""

    likelihood: Likelihood
    layout: Layout
    laplace: Laplace
    log_sigma: Array
    log_sigma_sd: Array

    @property
    def size(self) -> int:
        return self.laplace.centre.size + self.log_sigma.size

    def transform(self, w: Array) -> tuple[Array, Array, Array]:
        """x, log σ, and the log of the Jacobian up to a constant."""
        size = self.laplace.centre.size
        log_sigma = self.log_sigma + self.log_sigma_sd * w[size:]
        root, shift = self.laplace.given(log_sigma)
        x = self.laplace.centre + solve_triangular(root, shift + w[:size], lower=True, trans=1)
        return x, log_sigma, -jnp.sum(jnp.log(jnp.diagonal(root)))

    def log_density(self, w: Array) -> Array:
        x, log_sigma, log_jacobian = self.transform(w)
        loglik = self.likelihood.total(self.layout(x))
        total = loglik + self.laplace.prior.log_density(x, log_sigma) + log_jacobian
        return jnp.where(jnp.isnan(total), -jnp.inf, total)


class _WithInputs(eqx.Module):
    """A layout in which the uncertain inputs are parameters like the others."""

    layout: Layout

    def unravel(self, x: Array, inputs: Array) -> Params:
        return self.layout(x)


@eqx.filter_jit
def _marginal(laplace: Laplace, log_sigma: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda u: -laplace.log_marginal(u))(log_sigma)


def target_for(
    likelihood: Likelihood, layout: Layout, prior: Prior, starts: Sequence[np.ndarray]
) -> Target:
    """Centre on the mode, alternating between x and the σs.

    The mode is the maximum-likelihood fit but for the prior, which also gives one to data that
    have no maximum.
    """
    size = prior.mean.size
    whole: Any = _WithInputs(layout) if layout.inputs else layout
    flat = Objective(likelihood, whole, np.zeros(0), np.asarray(1.0), prior.precision, prior.mean)
    starts = [np.concatenate([start, np.zeros(layout.inputs)]) for start in starts]
    log_sigma = np.log(
        [float(np.nan_to_num(hyperprior.mean, posinf=1.0)) for hyperprior in prior.hyperpriors]
    )
    for _ in range(_MOST_ROUNDS):
        precision = np.asarray(
            prior.precision + np.tensordot(np.exp(-2 * log_sigma), prior.structures, 1)
        )
        objective = dataclasses.replace(flat, penalty=precision, pull=precision @ prior.mean)
        found = (maximise_smoothed(objective, np.zeros((0, size, size)), x).maximum for x in starts)
        mode = jax.device_get(next((each for each in found if each.converged), None))
        if mode is None:
            priors = "" if on_command_line.get() else " or narrower priors"
            raise FitError(
                "The posterior's mode was not found, so there is nowhere to start the sampler. "
                f"Try a simpler model{priors}."
            )
        values, vectors = np.linalg.eigh(mode.expansion.curvature - precision)
        curvature = (vectors * np.maximum(values, 0)) @ vectors.T
        laplace = Laplace(prior, mode.x, precision @ (mode.x - prior.mean), curvature)
        before, starts = log_sigma, [mode.x]
        if log_sigma.size:
            log_sigma = optimize.minimize(
                lambda u, laplace=laplace: jax.device_get(_marginal(laplace, u)),
                log_sigma,
                jac=True,
                bounds=[_LOG_SIGMA_RANGE] * log_sigma.size,
            ).x
        if np.allclose(log_sigma, before, atol=0.02):
            break
    return Target(likelihood, layout, laplace, log_sigma, _sd_of(laplace, log_sigma))


def _sd_of(laplace: Laplace, log_sigma: np.ndarray) -> np.ndarray:
    """Each log σ's standard deviation, from the marginal's slope half a unit to either side."""
    bend = [
        float(
            (_marginal(laplace, log_sigma + step)[1] - _marginal(laplace, log_sigma - step)[1])[k]
        )
        for k, step in enumerate(np.eye(log_sigma.size) / 2)
    ]
    return np.maximum(bend, 0.25) ** -0.5
