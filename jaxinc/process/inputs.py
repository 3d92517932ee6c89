"""Known rates at fixed points, with any uncertainty that they carry."""

from collections.abc import Callable, Mapping

import equinox as eqx
import jax.numpy as jnp

from jaxinc.arrays import Array, Params
from jaxinc.rates.known import KnownInput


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


class OpenInput(Input, KnownInput):
    """One whose `values` are a function, `derived`, of the numbers that the user stated."""

    name: str = eqx.field(static=True)
    source: Array
    derived: Callable[[Array], Array] = eqx.field(static=True)

    def stated(self) -> Mapping[str, Array]:
        return {self.name: self.source}

    def given(self, data: Mapping[str, Array]) -> Input:
        return Input(self.derived(data[self.name]), self.slots, self.loadings)
