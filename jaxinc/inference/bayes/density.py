"""The prior as a JAX density.

It is a normal distribution over the engine's scaled vector, given a few standard deviations σ that
have priors of their own: one for each smooth curve and each pooled set of groups. A user's
distribution that is not normal is kept as a correction to a normal of the same width.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxinc.arrays import Array


class Exact(eqx.Module):
    """A prior that is not normal, in place of the normal one that has this `mean` and `sd`."""

    place: Array
    scale: Array
    mean: Array
    sd: Array
    distribution: Any


class Prior(eqx.Module):
    """x ~ N with precision `precision` + Σ structures[k] / σ[k]² around `mean`.

    The inputs follow the parameters in x. `precision` covers the directions that no structure does.
    The places of `exact` priors are in x + `shear` x, which has a line's level for its intercept.
    """

    mean: Array
    precision: Array
    structures: Array
    ranks: Array
    spreads: tuple[Any, ...]
    exact: tuple[Exact, ...]
    shear: Array

    def precision_at(self, log_sigma: Array) -> Array:
        return self.precision + jnp.tensordot(jnp.exp(-2 * log_sigma), self.structures, axes=1)

    def log_hyperprior(self, log_sigma: Array) -> Array:
        """The density of log σ, and the part of x's normalising constant that depends on it."""
        own = [spread.log_prob(jnp.exp(log_sigma[k])) for k, spread in enumerate(self.spreads)]
        return sum(own) + jnp.sum((1 - self.ranks) * log_sigma)

    def log_density(self, x: Array, log_sigma: Array) -> Array:
        """Up to a constant."""
        offset = jnp.asarray(x - self.mean)
        total = self.log_hyperprior(log_sigma) - offset @ self.precision_at(log_sigma) @ offset / 2
        for each in self.exact:
            value = (x + self.shear @ x)[each.place]
            total += each.distribution.log_prob(value * each.scale)
            total += ((value - each.mean) / each.sd) ** 2 / 2
        return total

    def draw(self, key: jax.Array) -> tuple[Array, Array]:
        """x and log σ."""
        keys = iter(jax.random.split(key, 1 + len(self.spreads) + len(self.exact)))
        log_sigma = jnp.log(jnp.array([spread.sample(next(keys)) for spread in self.spreads]))
        root = jnp.linalg.cholesky(self.precision_at(log_sigma))
        noise = jax.random.normal(next(keys), self.mean.shape)
        x = self.mean + jax.scipy.linalg.solve_triangular(root.T, noise)
        y = jnp.asarray(x + self.shear @ x)
        for each in self.exact:
            y = y.at[each.place].set(each.distribution.sample(next(keys)) / each.scale)
        return y - self.shear @ y, log_sigma
