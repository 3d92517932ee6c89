"""The quantities of a `DurationModel`, from its duration and the fitted curve of onset."""

import abc
import dataclasses
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy import special

from jaxinc.arguments import as_number, as_numbers
from jaxinc.arrays import Array, Params
from jaxinc.designs.cases.quantities import FARTHEST_YEAR, projection_years, warn_of_guessed_births
from jaxinc.errors import InputError
from jaxinc.inference.declared import quantity
from jaxinc.inference.delta import matrix_root
from jaxinc.inference.quantity import Asked, Combined, Quantity, evaluate
from jaxinc.inference.results import Result
from jaxinc.likelihoods.case_duration import weibull_hazard_until, yearly_onsets
from jaxinc.process.births import Births

# The ages of onset are divided into this many groups, each of which has one relative error.
_GROUPS = 32
# One more for the trend.
INPUTS = _GROUPS + 1
# The principal components of the errors in the yearly onsets that are carried along.
_COMPONENTS = 12
# A Weibull's cases are followed by age for this many years. Any who are left stay in the last.
WEIBULL_YEARS = 200


class OnsetAges(eqx.Module):
    """The risk of onset in each step of age, for those born at `reference`.

    Attributes:
        group: That of each step.
        loadings: [group and then the trend, input]: how they move with standard normal errors.
    """

    mass: Array
    group: Array
    trend: Array
    reference: Array
    loadings: Array

    @classmethod
    def of(cls, fit: Any, edges: np.ndarray) -> "OnsetAges":
        """From the fit of a `CasesModel`."""
        curve = fit._curve
        rate = getattr(getattr(curve, "density", None), "rate", None)
        reference = np.asarray(0.0 if rate is None else curve.reference)

        def between(ends: np.ndarray) -> Any:
            risk = curve.risk(np.append(ends[:-1], np.inf), np.full(ends.size, reference))
            return eqx.Partial(_masses_and_trend, risk, rate)

        youngest, oldest = curve.ages
        last = np.searchsorted(edges[1:-1], np.linspace(youngest, oldest, _GROUPS + 1)[1:])
        group = np.minimum(np.searchsorted(last, np.arange(edges.size - 1)), _GROUPS - 1)
        moments = getattr(fit._uncertainty, "normal", fit._uncertainty).moments
        total, covariance = moments(between(edges[last + 1]))
        divisor = np.append(np.where(total[:-1] > 1e-12 * total[:-1].max(), total[:-1], np.inf), 1)
        loadings = matrix_root(covariance / np.outer(divisor, divisor))
        mass = np.maximum(fit._at_estimate(between(edges[1:]))[:-1], 0)
        return cls(mass, group, np.asarray(total[-1]), reference, loadings)

    def masses(self, params: Params) -> Array:
        """The errors are additive, as those of counts are."""
        return self.mass * jnp.maximum(1 + self.loadings[:-1] @ params["inputs"], 0)[self.group]

    def summed(self, params: Params, born: Array, birth: Array, each: Array) -> Array:
        """Σ over the steps of a number `born` at about `birth`, times `each` for the reference."""
        trend = self.trend + self.loadings[-1] @ params["inputs"]
        return born * jnp.exp(trend * (birth - self.reference)) @ each


def _masses_and_trend(risk: Any, rate: Any, params: Params) -> Array:
    trend = 0.0 if rate is None else rate.trend(params["onset"])
    return jnp.append(jnp.diff(risk(params), prepend=0.0), trend)


def cohorts_at(
    births: Births, time: np.ndarray, edges: Array, limits: Any = (-np.inf, np.inf)
) -> tuple[np.ndarray, np.ndarray]:
    """[row, step]: the yearly births of those in each step of age at `time`, and when they were.

    Only those born within `limits` count. `time` and each limit are a number, or one for each row.
    """
    birth = np.reshape(time, (-1, 1)) - edges
    within = np.clip(birth, *(np.reshape(limit, (-1, 1)) for limit in limits))
    return -np.diff(births.cumulative(within)) / np.diff(edges), (birth[:, :-1] + birth[:, 1:]) / 2


@dataclass(frozen=True, eq=False)
class OnsetHistory:
    """Expected onsets in each year, from long before the window to long after it.

    Attributes:
        loadings: [year, component]: how the log onsets move with standard normal errors.
        guessed: The onsets among people born before the series of births begins.
    """

    edges: np.ndarray
    onsets: np.ndarray
    loadings: np.ndarray
    guessed: np.ndarray

    @classmethod
    def of(cls, fit: Any) -> "OnsetHistory":
        start, end = fit.model._register.window
        edges = start + np.arange(-FARTHEST_YEAR, np.ceil(end - start) + FARTHEST_YEAR + 2)
        moments = getattr(fit._uncertainty, "normal", fit._uncertainty).moments
        onsets, covariance = moments(fit._onsets(edges[:-1], edges[1:]))
        divisor = np.where(onsets > 0, onsets, 1.0)
        variances, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
        loadings = (vectors * np.sqrt(np.maximum(variances, 0)))[:, -_COMPONENTS:]
        births = fit.model._births.continued()
        earlier = dataclasses.replace(
            births, rates=births.rates * (np.arange(births.rates.size) == 0)
        )
        guessed = fit._at_estimate(fit._curve.onsets([earlier], edges[:-1], edges[1:]))
        return cls(edges, onsets, loadings, guessed * (not births.endless))


class DurationResult(Result, abc.ABC):
    """A result of a `DurationModel`."""

    @quantity("Mean years from onset to death", default=True)
    def mean_duration(self) -> Quantity:
        """The mean number of years from onset to death."""
        return Quantity(self._mean(), pd.DataFrame(index=[0]), "log")

    @quantity("Share alive, by years since onset", default=True)
    def survival(self, time: Any = (1, 2, 5, 10, 20, 30)) -> Quantity:
        """The share of cases alive at each `time`, in years since onset."""
        times = as_numbers("time", time)
        if times.min() < 0:
            raise InputError(f"A time since onset cannot be negative; got {times.min():g}.")
        keys = pd.DataFrame({"time": times})
        return Quantity(
            self._survival(times), keys, "logit", self._working_size(times.size), _certain_at_onset
        )

    @quantity("Expected prevalent cases at mid-year")
    def prevalent_cases(self, year: Any = None) -> Quantity:
        """The expected number alive with the disease in the middle of each calendar `year`.

        By default the years are those of the window and the next 20. The estimated onset and
        duration are taken to hold in the past and the future alike.
        """
        years = projection_years(year, self.model._window)
        keys = pd.DataFrame({"year": years})
        function, size = self._prevalent(years + 0.5), self._working_size(years.size)
        return Quantity(function, keys, "log", size)

    @quantity("Prevalent cases in a steady state: yearly onsets times mean duration", default=True)
    def steady_prevalence(self, onsets: float | None = None) -> Quantity:
        """The number with the disease in a steady state: `onsets` a year × the mean duration.

        By default the onsets are the register's own, and their uncertainty counts.
        """
        if onsets is None:
            function = Combined(jnp.multiply, self._mean(), self._onsets_a_year())
        else:
            stated = np.asarray(as_number("onsets", onsets, above=0.0))
            function = Combined(jnp.multiply, self._mean(), stated)
        return Quantity(function, pd.DataFrame(index=[0]), "log")

    def _working_size(self, rows: int) -> int:
        """That of a `Quantity` with so many rows."""
        return 0

    @abc.abstractmethod
    def _survival(self, times: np.ndarray) -> Any: ...

    @abc.abstractmethod
    def _mean(self) -> Any: ...

    @abc.abstractmethod
    def _prevalent(self, times: np.ndarray) -> Any: ...

    @abc.abstractmethod
    def _onsets_a_year(self) -> Any: ...


def _certain_at_onset(table: pd.DataFrame, asked: Asked) -> pd.DataFrame:
    table.loc[table.time == 0, "estimate":] = [1.0, 0.0, 1.0, 1.0]
    return table


class WeibullResult(DurationResult):
    """A Weibull duration."""

    def _survival(self, times: np.ndarray) -> Any:
        return eqx.Partial(_survival, times)

    def _mean(self) -> Any:
        return _mean

    def _prevalent(self, times: np.ndarray) -> Any:
        history = self.model._history
        since = np.maximum(times[:, None] - history.edges[1:], 0)
        distinct, place = np.unique(np.round(since, 9), return_inverse=True)
        function, guessed = (
            eqx.Partial(_prevalent, onsets, history.loadings, distinct, place.reshape(since.shape))
            for onsets in (history.onsets, history.guessed)
        )
        if history.guessed.any():
            share = evaluate(guessed, self.params) / evaluate(function, self.params)
            births = self.model.onsets.model._births
            warn_of_guessed_births(share.max(), np.floor(times[share.argmax()]), births)
        return function

    def _onsets_a_year(self) -> Any:
        history, (start, end) = self.model._history, self.model._window
        share = np.diff(np.clip(history.edges, start, end)) / (end - start)
        return eqx.Partial(_averaged, history.onsets, history.loadings, share)


def _survival(times: Array, params: Params) -> Array:
    return jnp.exp(-weibull_hazard_until(params, times))


def _mean(params: Params) -> Array:
    return jnp.exp(special.gammaln(1 + jnp.exp(-params["gamma"])) - params["alpha"])


def _lived_after(params: Params, since: Array) -> Array:
    """∫ (1 − K) from each time since onset onwards."""
    hazard = jnp.where(since > 0, weibull_hazard_until(params, since), 1.0)
    share = special.gammaincc(jnp.exp(-params["gamma"]), hazard)
    return _mean(params) * jnp.where(since > 0, share, 1.0)


def _prevalent(onsets: Array, loadings: Array, since: Array, place: Array, params: Params) -> Array:
    """P(t) = ∫ I(w)(1 − K(t − w)) dw. `since[place]` is the time from the end of each year to t."""
    each_year = jnp.diff(_lived_after(params, since)[place], axis=1, prepend=0.0)
    return each_year @ yearly_onsets(onsets, loadings, params)


def weibull_ill_by_age(onsets: OnsetAges, within: Array, params: Params) -> Array:
    """The share of those born who are alive and ill in each year of age.

    If `within` is above 0, only those count who will die within so many years.
    """
    since = np.maximum(np.arange(WEIBULL_YEARS) - 0.5, 0) + jnp.array([[0.0], [1.0]]) * within
    ill, staying = -jnp.diff(_lived_after(params, since), append=0.0)
    return jnp.convolve(onsets.masses(params), ill - (within > 0) * staying)


def _averaged(onsets: Array, loadings: Array, share: Array, params: Params) -> Array:
    return share @ yearly_onsets(onsets, loadings, params)
