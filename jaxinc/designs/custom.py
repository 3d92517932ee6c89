"""The engine for a likelihood that the user writes."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np

from jaxinc.arrays import Array, Params, float64
from jaxinc.designs.base import Model
from jaxinc.errors import InputError, check_choice, collect_notes
from jaxinc.inference.bayes.posterior import Posterior, Sampling
from jaxinc.inference.counts import PoissonCounts
from jaxinc.inference.estimate import estimate
from jaxinc.inference.replicates import Resampler
from jaxinc.inference.results import Bootstrap, Fit
from jaxinc.inference.space import Space
from jaxinc.likelihoods.base import Likelihood
from jaxinc.rates.parameter import Parameter


class _Terms(Likelihood):
    function: Callable[[Params, Any], Array] = eqx.field(static=True)
    data: dict[str, np.ndarray]
    weights: Array

    def terms(self, params: Params) -> Array:
        return self.weights * self.function(params, self.data)


class _Reweigh(Resampler):
    counts: PoissonCounts

    def __call__(self, key: jax.Array, likelihood: _Terms) -> _Terms:
        return dataclasses.replace(likelihood, weights=self.counts(key) / self.counts.mean)


class CustomFit(Fit[Bootstrap]):
    """A fitted `CustomModel`. Its bootstrap gives each term a Poisson(1) weight."""

    _bootstrap_type = Bootstrap

    def _resampler(self) -> Resampler:
        return self._study_resampler(1.0)

    def _study_resampler(self, scale: float) -> Resampler:
        return _Reweigh(PoissonCounts.of(scale, self.model._units))


class CustomModel(Model):
    """Your own log-likelihood, with the fit, intervals, bootstrap and posterior of any design.

    Args:
        terms: `terms(params, data)`, written with `jax.numpy`. It returns a vector with the
            log-likelihood of each independent unit, such as a person.
        initial: A number or an array for each name in `params`. Parameters are unconstrained, and
            a change of 1 in each should be a large one, as it is for a log rate.
        data: Numeric arrays by name.
    """

    @float64
    def __init__(
        self,
        terms: Callable[[Params, Any], Any],
        initial: Mapping[str, Any],
        data: Mapping[str, Any],
    ) -> None:
        starts, arrays = _numeric("initial", initial), _numeric("data", data)
        self._notes = ()
        self._space = Space.of({name: Parameter(start) for name, start in starts.items()})
        shape: tuple[int, ...] = getattr(jax.eval_shape(terms, starts, arrays), "shape", ())
        if len(shape) != 1:
            raise InputError(
                "terms must return a vector, with one log-likelihood for each independent unit, "
                f"and not their sum; got the shape {shape}."
            )
        self._units = shape[0]
        self._data = arrays
        self._likelihood = _Terms(terms, arrays, np.ones(shape))

    @property
    def sample_size(self) -> float:
        """The number of terms."""
        return float(self._units)

    @float64
    def fit(self, *, errors: Literal["model", "sandwich"] = "model") -> CustomFit:
        """Maximise the likelihood. Ask the result for quantities with `derive`."""
        check_choice("errors", errors, ("model", "sandwich"))
        with collect_notes() as notes:
            found = estimate(self._likelihood, self._space, errors=errors)
        return CustomFit(self, found, notes)

    def __repr__(self) -> str:
        return f"CustomModel({self._units:,} terms, {len(self._space.names)} parameters)"

    def _sample(self, how: Sampling) -> Posterior:
        return self._sampled(Posterior, how)

    def _observations(self) -> Sequence[np.ndarray]:
        return [self._data[name] for name in sorted(self._data)]


def _numeric(what: str, given: Any) -> dict[str, np.ndarray]:
    """Copies, as float64. Whole numbers in data stay whole, so that they can index."""
    if not hasattr(given, "items"):
        raise InputError(f"{what} must be a dict of numbers or arrays.")
    found = {}
    for name, values in given.items():
        array = np.array(values)
        if array.dtype.kind not in "biuf" or np.isnan(array).any():
            raise InputError(f"{what}[{name!r}] must hold numbers, and none may be missing.")
        found[str(name)] = (
            array if what == "data" and array.dtype.kind != "f" else array.astype(float)
        )
    return found
