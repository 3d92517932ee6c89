"""Known rates at fixed points, with any uncertainty that they carry."""

import equinox as eqx
import jax.numpy as jnp

from jaxinc.arrays import Array, Params


class Input(eqx.Module):
    """values × exp(Σ loadings × z[slots]), where z is the model's vector of uncertain inputs.

    `slots` and `loadings` have one more axis than `values`. It is empty for a certain rate.
    """

    values: Array
    slots: Array
    loadings: Array

    def __call__(self, params: Params) -> Array:
        if not self.slots.shape[-1]:
            return self.values
        deviates = jnp.asarray(params["inputs"])[self.slots]
        return self.values * jnp.exp(jnp.sum(self.loadings * deviates, axis=-1))
