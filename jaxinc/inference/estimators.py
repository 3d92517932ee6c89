"""Estimators as pure functions of the data that a sampling scheme draws, and their replicates."""

import abc
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.errors import InputError
from jaxinc.inference.delta import matrix_root
from jaxinc.inference.estimate import Estimate
from jaxinc.inference.newton import Objective, maximise
from jaxinc.inference.programs import pytree_size
from jaxinc.inference.replicates import Replicator
from jaxinc.inference.schemes import Draw, working_size_of
from jaxinc.likelihoods.base import FEW_PARAMETERS

# A replicate stops within 0.003 standard errors of its maximum, and then takes one more step.
_TOLERANCE = 1e-5
_MOST_STEPS = 200


class Estimator(eqx.Module):
    """Takes counts, or a weight for each unit, to the parameters. A weight of 0 counts for nothing.

    The bootstrap calls one with random data. The infinitesimal jackknife differentiates it in the
    weights, which is the first-order form of the same bootstrap. A simulated study does both.
    """

    @abc.abstractmethod
    def __call__(self, weights: Array, /) -> tuple[Params, Array]:
        """The parameters, and whether they were found."""

    @property
    def noise(self) -> int:
        """How many standard normal errors a replicate takes, besides those of outside inputs."""
        return 0

    def replicate(self, drawn: Any, noise: Array) -> tuple[Params, Array]:
        params, found = self(drawn)
        return with_noise(params, noise), found & jnp.isfinite(
            sum(map(jnp.sum, jax.tree.leaves(drawn)))
        )

    def near(self, weights: Array) -> tuple["Estimator", Array]:
        """An estimator with the same value and derivative at `weights`, and whether there is one.

        One that searches gives the tangent at its solution, so that no search is differentiated.
        """
        return self, jnp.asarray(True)

    def working_size(self) -> int:
        """Roughly how many numbers one evaluation holds at once."""
        return 4 * pytree_size(self)


class Refit(Estimator):
    """Maximises the likelihood of new data, from the original estimate.

    Uncertain inputs are drawn anew. The penalty keeps its weight, but its centre is drawn from the
    prior that it stands for. The replicates then spread as the fit's covariance does. A pull
    towards the estimate centres them where the fit's intervals are (see `bias_correction`).
    Data drawn from the fitted curve are smooth already, and take that pull twice.
    """

    objective: Objective
    start: Array
    inverse_curvature: Array
    penalty_root: Array

    @classmethod
    def of(cls, found: Estimate, parametric: bool) -> "Refit":
        if not found.x.size:
            raise InputError("The model has no parameters to bootstrap.")
        penalty = np.asarray(found.objective.penalty)
        objective = dataclasses.replace(found.objective, pull=(1 + parametric) * penalty @ found.x)
        root = matrix_root(penalty) if penalty.any() else np.zeros((len(penalty), 0))
        return cls(objective, found.x, found.inverse_curvature, root)

    @property
    def noise(self) -> int:
        return self.objective.layout.inputs + self.penalty_root.shape[1]

    def __call__(self, drawn: Any) -> tuple[Params, Array]:
        return self.replicate(drawn, np.zeros(self.noise))

    def replicate(self, drawn: Any, noise: Array) -> tuple[Params, Array]:
        inputs = self.objective.layout.inputs
        objective = dataclasses.replace(
            self.objective,
            likelihood=self.objective.likelihood.resampled(drawn),
            inputs=noise[:inputs],
            pull=self.objective.pull + self.penalty_root @ noise[inputs:],
        )
        if self.start.size <= FEW_PARAMETERS:
            maximum = maximise(objective, self.start, _TOLERANCE, _MOST_STEPS)
        else:
            steps = _MOST_STEPS + 2 * self.start.size
            maximum = maximise(
                objective.first_order, self.start, _TOLERANCE, steps, self.inverse_curvature
            )
        return objective.layout.unravel(maximum.x, objective.inputs), maximum.converged

    def working_size(self) -> int:
        return self.objective.likelihood.working_size() + 4 * self.inverse_curvature.size


class Replicate(Replicator):
    """The estimate from drawn data, with a new standard normal error for each outside input."""

    estimator: Estimator
    draw: Draw
    inputs: int = eqx.field(static=True, default=0)

    def __call__(self, key: jax.Array) -> tuple[Params, Array]:
        return self.estimator.replicate(*self.drawn(key))

    def drawn(self, key: jax.Array) -> tuple[Any, Array]:
        """The data and the errors that belong to a key."""
        if not (count := self.inputs + self.estimator.noise):
            return self.draw(key), jnp.empty(0)
        key, noise_key = jax.random.split(key)
        return self.draw(key), jax.random.normal(noise_key, (count,))

    def working_size(self) -> int:
        return self.estimator.working_size() + working_size_of(self.draw)


def with_noise(params: Params, noise: Array) -> Params:
    """The errors of outside inputs come before any inputs that the estimator gave."""
    if not noise.size:
        return params
    return params | {"inputs": jnp.concatenate([noise, params.get("inputs", jnp.empty(0))])}


def log_of_mass(mass: Array) -> jax.Array:
    """The logarithm, with a derivative of 0 where there is no mass."""
    return jnp.where(mass > 0, jnp.log(jnp.where(mass > 0, mass, 1.0)), -jnp.inf)
