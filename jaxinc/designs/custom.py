"""The engine for a likelihood, or a whole design, that the user writes."""

import dataclasses
from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxinc.arrays import Array, Params, float64
from jaxinc.designs.base import Model, Observed
from jaxinc.errors import InputError, collect_notes
from jaxinc.inference.estimate import Errors, estimate
from jaxinc.inference.profile import AroundMaximum
from jaxinc.inference.schemes import Scheme
from jaxinc.inference.space import Space
from jaxinc.inference.units import Units
from jaxinc.likelihoods.base import Likelihood
from jaxinc.rates.parameter import Parameter, Parameters
from jaxinc.report.base import Methods, Report, Reported


class _Terms(Likelihood):
    function: Callable[[Params, Any], Array] = eqx.field(static=True)
    data: dict[str, np.ndarray]
    weights: Array

    def terms(self, params: Params) -> Array:
        return self.weights * self.function(params, self.data)


class Design(Model[Any]):
    """A study design of your own. Subclass it, and call this `__init__` from yours.

    Name its quantities and any report as `class Mine(Design, result=MyResult, report=MyReport)`.

    Args:
        likelihood: Its array fields are `model.data`.
        parameters: A nested dict with a `Parameter` at each leaf, such as `bind` gives.
        scheme: How the data were sampled: `Binomial(n)`, `Poisson()` or `Units(weights)`.
        sample_size: The n in the BIC.
    """

    def __init__(
        self, likelihood: Likelihood, parameters: Parameters, scheme: Scheme, sample_size: float
    ) -> None:
        self._likelihood, self._space, self._scheme = likelihood, Space.of(parameters), scheme
        self._sample_size = float(sample_size)

    @property
    def likelihood(self) -> Any:
        """The one that it was given, for its quantities to use."""
        return self._likelihood

    @property
    def sample_size(self) -> float:
        """The n in the BIC. For a `CustomModel`, the number of terms."""
        return self._sample_size

    @float64
    def fit(self, *, errors: Errors = "model") -> Any:
        """Maximise the likelihood. `errors` may be "sandwich", or for cells "overdispersed"."""
        with collect_notes() as notes:
            found = estimate(self._likelihood, self._space, errors=errors, scheme=self._scheme)
        return self._result(AroundMaximum(found), notes)

    def _observed(self) -> Mapping[str, Observed]:
        own = vars(self._likelihood).items()
        return {name: Observed(attrgetter(name)) for name, each in own if eqx.is_array(each)}


class CustomReport(Report):
    def methods(self, asked: Reported) -> Methods:
        return dataclasses.replace(
            super().methods(asked), resampling="each unit had a Poisson(1) weight"
        )


class CustomModel(Design, report=CustomReport):
    """Your own log-likelihood, with the fit, intervals, bootstrap and posterior of any design.

    Args:
        terms: `terms(params, data)`, written with `jax.numpy`. It returns a vector with the
            log-likelihood of each independent unit, such as a person.
        initial: A number or an array for each name in `params`. Parameters are unconstrained, and
            a change of 1 in each should be a large one, as it is for a log rate.
        data: Numeric arrays by name.
    """

    def __init__(
        self,
        terms: Callable[[Params, Any], Any],
        initial: Mapping[str, Any],
        data: Mapping[str, Any],
    ) -> None:
        starts, arrays = _numeric("initial", initial), _numeric("data", data)
        shape: tuple[int, ...] = getattr(jax.eval_shape(terms, starts, arrays), "shape", ())
        if len(shape) != 1:
            raise InputError(
                "terms must return a vector, with one log-likelihood for each independent unit, "
                f"and not their sum; got the shape {shape}."
            )
        parameters, weights = {k: Parameter(start) for k, start in starts.items()}, np.ones(shape)
        super().__init__(_Terms(terms, arrays, weights), parameters, Units(weights), shape[0])

    def __repr__(self) -> str:
        return f"CustomModel({self.sample_size:,.0f} terms, {len(self._space.names)} parameters)"

    def _observed(self) -> Mapping[str, Observed]:
        own = {name: Observed(lambda terms, k=name: terms.data[k]) for name in self.likelihood.data}  # type: ignore[misc]
        return own | {"unit_" * ("weights" in own) + "weights": Observed(attrgetter("weights"))}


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
