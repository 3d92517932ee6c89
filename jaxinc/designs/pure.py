"""A model's data, log-likelihood and quantities as pure JAX functions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinc.arrays import Array, Params, require_float64
from jaxinc.errors import InputError, some
from jaxinc.inference.quantity import Quantity
from jaxinc.inference.schemes import Scheme
from jaxinc.inference.studies.replicates import Joined
from jaxinc.likelihoods.base import Likelihood
from jaxinc.rates.known import known_inputs, with_known_inputs


class Observed(NamedTuple):
    """An array of `model.data`: the leaf of the likelihood that holds it, and its rows there."""

    leaf: Callable[[Any], Array]
    rows: Any = Ellipsis


class Opened(NamedTuple):
    """A likelihood whose data can be replaced, and how they are drawn."""

    likelihood: Likelihood
    scheme: Scheme
    observed: Mapping[str, Observed]

    def data(self, likelihood: Likelihood) -> dict[str, Array]:
        """Those of this likelihood, or of one that was resampled from it."""
        own = {name: each.leaf(likelihood)[each.rows] for name, each in self.observed.items()}
        return own | known_inputs(likelihood)

    def checked(self, data: Any) -> dict[str, Array]:
        if not isinstance(data, Mapping):
            raise InputError(f"data must be a dict like model.data; got a {type(data).__name__}.")
        own, given = self.data(self.likelihood), dict[str, Array]()
        for name, values in data.items():
            if name not in own:
                raise InputError(f"model.data has no {name!r}. It has: {some(list(own), 12)}.")
            given[name] = jnp.asarray(values)
            if given[name].shape != own[name].shape:
                raise InputError(
                    f"data[{name!r}] must have the shape {own[name].shape}; got "
                    f"{given[name].shape}. For several data sets at once, use jax.vmap."
                )
        return given

    def given(self, data: Any) -> Likelihood:
        """The likelihood with these data in place of its own. It keeps any that they lack."""
        data, likelihood = self.checked(data), self.likelihood
        for name in data.keys() & self.observed.keys():
            leaf, rows = self.observed[name]
            whole = jnp.asarray(leaf(likelihood), jnp.result_type(leaf(likelihood), data[name]))
            likelihood = eqx.tree_at(leaf, likelihood, whole.at[rows].set(data[name]))
        return with_known_inputs(likelihood, data).refreshed()


class PureQuantity:
    """`quantity(params, data=None)`: a vector with a value for each row of `keys`.

    Of `data`, only the known inputs matter. The other arrays bear on the estimate alone.
    """

    def __init__(
        self, parts: Sequence[Quantity], opened: Opened, lengths: Mapping[str, int], padded: Params
    ) -> None:
        self.keys = pd.concat([each.keys for each in parts], ignore_index=True)
        self._function, self._opened = Joined.of(parts), opened
        self._lengths = {name: (size, len(padded[name])) for name, size in lengths.items()}

    def __call__(self, params: Params, data: Mapping[str, Any] | None = None) -> Array:
        require_float64()
        function = with_known_inputs(self._function, self._opened.checked(data or {}))
        return _call(function, padded_params(params, self._lengths))


def padded_params(params: Params, lengths: Mapping[str, tuple[int, int]]) -> Params:
    """Log masses and shares, from their true to their padded lengths. The padding has no mass."""
    params = dict(params)
    for name, (own, length) in lengths.items():
        if (shape := np.shape(params[name])) != (own,):
            raise InputError(
                f"{name} must have the shape {(own,)}, as in initial_params(); got {shape}."
            )
        params[name] = jnp.pad(params[name], (0, length - own), constant_values=-jnp.inf)
    return params


@eqx.filter_jit
def _call(function: Joined, params: Params) -> Array:
    return function(params)


@eqx.filter_jit
def weighted_loglik(
    likelihood: Likelihood, own: Array | None, params: Params, weights: Array | None
) -> Array:
    if weights is None:
        return likelihood.total(params)
    terms = own_terms(likelihood, own, params)
    if weights.shape != terms.shape:
        raise InputError(f"weights must have the shape {terms.shape}; got {weights.shape}.")
    return weights @ terms


def own_terms(likelihood: Likelihood, own: Array | None, params: Params) -> Array:
    terms = likelihood.terms(params)
    return terms if own is None else terms[own]
