"""An estimator of weights, and its replicates."""

import abc
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxinc.arrays import Array, Params
from jaxinc.inference.batches import pytree_size
from jaxinc.inference.replicates import Replicator

# Takes a key to a weight for each unit. It is a pytree.
Draw: TypeAlias = Callable[[jax.Array], Array]


class Estimator(eqx.Module):
    """Takes a weight for each unit to the parameters. A unit of weight 0 counts for nothing."""

    @abc.abstractmethod
    def __call__(self, weights: Array) -> tuple[Params, Array]:
        """The parameters, and whether they were found."""

    def near(self, weights: Array) -> tuple["Estimator", Array]:
        """An estimator with the same value and derivative at `weights`, and whether there is one.

        One that searches gives the tangent at its solution, so that no search is differentiated.
        """
        return self, jnp.asarray(True)

    def working_size(self) -> int:
        """Roughly how many numbers one evaluation holds at once."""
        return 4 * pytree_size(self)


class Reweigh(Replicator):
    """The estimate at drawn weights, with a new standard normal error for each uncertain input."""

    estimator: Estimator
    draw: Draw
    inputs: int = eqx.field(static=True, default=0)

    def __call__(self, key: jax.Array) -> tuple[Params, Array]:
        weights, noise = self.drawn(key)
        params, found = self.estimator(weights)
        return with_noise(params, noise), found & jnp.isfinite(jnp.sum(weights))

    def drawn(self, key: jax.Array) -> tuple[Array, Array]:
        """The weights and the errors of the inputs that belong to a key."""
        if not self.inputs:
            return self.draw(key), jnp.empty(0)
        key, noise_key = jax.random.split(key)
        return self.draw(key), jax.random.normal(noise_key, (self.inputs,))

    def working_size(self) -> int:
        return self.estimator.working_size()


def with_noise(params: Params, noise: Array) -> Params:
    """The errors of outside inputs come before any inputs that the estimator gave."""
    if not noise.size:
        return params
    return params | {"inputs": jnp.concatenate([noise, params.get("inputs", jnp.empty(0))])}


def log_of_mass(mass: Array) -> jax.Array:
    """The logarithm, with a derivative of 0 where there is no mass."""
    return jnp.where(mass > 0, jnp.log(jnp.where(mass > 0, mass, 1.0)), -jnp.inf)
