"""What every model offers, given a likelihood and its parameters."""

import abc
import hashlib
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params, require_float64
from jaxinc.errors import InputError
from jaxinc.inference.results import Immutable
from jaxinc.inference.space import Space
from jaxinc.likelihoods.base import Likelihood


@eqx.filter_jit
def _loglik(likelihood: Likelihood, params: Params, weights: Array | None) -> Array:
    if weights is None:
        return likelihood.total(params)
    terms = likelihood.terms(params)
    if weights.shape != terms.shape:
        raise InputError(f"weights must have the shape {terms.shape}; got {weights.shape}.")
    return weights @ terms


class Model(Immutable, abc.ABC):
    """A design's data, checked and ready to fit.

    A subclass sets `_likelihood`, `_space` and `_notes`, the warnings raised while it was built.
    """

    _likelihood: Likelihood
    _space: Space
    _notes: Sequence[str]

    def initial_params(self) -> Params:
        """Starting values, as a nested dict of float64 arrays. All parameters are unconstrained."""
        return self._space.layout.unravel(self._space.start)

    def loglik(self, params: Params, weights: Any = None) -> Array:
        """The log-likelihood, without any roughness penalty, as a pure JAX function.

        `jax.jit`, `grad`, `hessian` and `vmap` all work on it. It needs float64: call it inside
        `with jax.enable_x64(True):`. `weights` multiply its independent terms.
        """
        require_float64()
        return _loglik(self._likelihood, params, None if weights is None else jnp.asarray(weights))

    @property
    @abc.abstractmethod
    def sample_size(self) -> float:
        """The n in the BIC."""

    @abc.abstractmethod
    def _observations(self) -> Sequence[np.ndarray]:
        """Arrays that are equal for two models exactly when their likelihoods can be compared."""

    def _fingerprint(self) -> tuple[str, str]:
        digest = hashlib.sha256()
        for array in self._observations():
            digest.update(np.ascontiguousarray(array, dtype=float).tobytes())
        return type(self).__name__, digest.hexdigest()
