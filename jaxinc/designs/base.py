"""What every model offers, given a likelihood and its parameters."""

import abc
import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinc.arrays import Array, Params, float64, require_float64
from jaxinc.errors import InputError, collect_notes
from jaxinc.extras import optional
from jaxinc.inference.bayes.posterior import Posterior, Predictive, Sampling
from jaxinc.inference.results import Immutable
from jaxinc.inference.space import Space
from jaxinc.likelihoods.base import Likelihood
from jaxinc.tables.origins import Origin, recording

_P = TypeVar("_P", bound=Posterior)


@eqx.filter_jit
def _loglik(
    likelihood: Likelihood, own: Array | None, params: Params, weights: Array | None
) -> Array:
    if weights is None:
        return likelihood.total(params)
    terms = _terms(likelihood, own, params)
    if weights.shape != terms.shape:
        raise InputError(f"weights must have the shape {terms.shape}; got {weights.shape}.")
    return weights @ terms


def _terms(likelihood: Likelihood, own: Array | None, params: Params) -> Array:
    terms = likelihood.terms(params)
    return terms if own is None else terms[own]


def _listed(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


class Model(Immutable, abc.ABC):
    """A design's data, checked and ready to fit.

    A subclass sets `_likelihood`, `_space` and `_notes`, the warnings raised while it was built.
    """

    _likelihood: Likelihood
    # Where the likelihood is padded, which of its terms are the data's own.
    _own_terms: np.ndarray | None = None
    _space: Space
    _notes: Sequence[str]
    _origins: Sequence[Origin]
    _arguments: Mapping[str, Any]

    def __init_subclass__(cls) -> None:
        """Every model remembers its tables and arguments, for the record of a run."""
        if "__init__" in vars(cls):
            cls.__init__ = recording(cls.__init__)  # type: ignore[method-assign]

    def initial_params(self) -> Params:
        """Starting values, as a nested dict of float64 arrays. All parameters are unconstrained."""
        return self._space.layout.unravel(self._space.start)

    def loglik(self, params: Params, weights: Any = None) -> Array:
        """The log-likelihood, without any roughness penalty, as a pure JAX function.

        `jax.jit`, `grad`, `hessian` and `vmap` all work on it. It needs float64: call it inside
        `with jax.enable_x64(True):`. `weights` multiply its independent terms.
        """
        require_float64()
        if weights is None:
            return _loglik(self._likelihood, None, params, None)
        return _loglik(self._likelihood, self._own_terms, params, jnp.asarray(weights))

    @float64
    def priors(
        self, priors: Mapping[str, Any] | None = None, *, pool: str | Sequence[str] = ()
    ) -> pd.DataFrame:
        """The priors that `sample` would use with these arguments.

        Returns:
            term, meaning, the central 95% from `lower` to `upper`, and the distribution.
        """
        if self._is_nonparametric():
            raise InputError("A nonparametric estimate gets the Bayesian bootstrap, and no priors.")
        optional("numpyro", "bayes", "A Bayesian model")
        from jaxinc.inference.bayes.priors import priors_for

        return priors_for(self._space, priors, _listed(pool)).table

    @float64
    def sample(
        self,
        draws: int = 1000,
        *,
        seed: int = 0,
        chains: int = 4,
        warmup: int = 150,
        method: Literal["nuts", "laplace"] = "nuts",
        priors: Mapping[str, Any] | None = None,
        pool: str | Sequence[str] = (),
        progress: bool | None = None,
    ) -> Any:
        """Draw from the posterior. The result answers the same questions as a fit.

        A nonparametric estimator gets the Bayesian bootstrap. Others need the `bayes` extra.

        Args:
            draws: How many to keep from each chain.
            seed: The same seed gives the same draws.
            chains: How many chains to run, in parallel where there are cores.
            warmup: The iterations before those, in which NUTS tunes its step.
            method: "nuts", or the much faster "laplace" approximation.
            priors: Replacements, by the `term` in `model.priors()`: a 95% range on the printed
                scale, such as `(0.5, 2)`, or a NumPyro distribution of the parameter itself.
            pool: Categorical covariates, such as a region, whose groups borrow from each other.
            progress: Whether to show a progress bar; by default, in a terminal or a notebook.
        """
        how = Sampling(draws, seed, chains, warmup, method, priors, _listed(pool), progress)
        return self._sample(how)

    def _is_nonparametric(self) -> bool:
        return False

    def _sample(self, how: Sampling) -> Posterior:
        """The design's own `Posterior`, usually from `_sampled`."""
        raise InputError(f"A {type(self).__name__} cannot be sampled.")

    def _sampled(
        self,
        kind: type[_P],
        how: Sampling,
        starts: Sequence[np.ndarray] = (),
        first: np.ndarray | None = None,
    ) -> _P:
        optional("numpyro", "bayes", "A Bayesian model")
        from jaxinc.inference.bayes.sample import sample_posterior

        with collect_notes() as notes:
            self._check_data()
            sample = sample_posterior(self._likelihood, self._space, starts, how, first)
            self._check_estimate(jax.tree.map(lambda leaf: leaf.mean(axis=0), sample.draws))
        return kind(self, sample, [*self._notes, *notes])

    def _check_data(self) -> None:
        """Warn of what speaks against the model before it is fitted or sampled."""
        return

    def _check_estimate(self, params: Params) -> None:
        """Warn of what speaks against the model at an estimate."""
        return

    def _predictive(self) -> Sequence[Predictive]:
        """Counts for prior and posterior predictive checks."""
        return ()

    def _pointwise(self) -> Callable[[Params], Array]:
        """The terms that LOO leaves out one at a time. They add up to the log-likelihood."""
        return eqx.Partial(_terms, self._likelihood, self._own_terms)

    def _pointwise_name(self) -> str:
        """What ArviZ calls the likelihood's terms: a predictive count's name, if they match."""
        return "observations"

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
