"""Cumulative rates and probabilities of states without a form for the rates."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinc.arguments import as_count, as_seed
from jaxinc.arrays import Array, Params, float64
from jaxinc.designs.multistate.assembly import Assembly
from jaxinc.designs.multistate.follow_up import gaps
from jaxinc.designs.multistate.questions import Kind, Question, first_age, question, report_ages
from jaxinc.designs.multistate.reweighting import Analytic, Resampled, Rows, WithVariance
from jaxinc.designs.multistate.states import Arguments, StateQuantities, Values
from jaxinc.designs.multistate.terms import Profiles
from jaxinc.errors import InputError, some, warn
from jaxinc.inference.bayes.posterior import Reweighable
from jaxinc.inference.execution import Execution
from jaxinc.inference.quantity import Quantity, Scale
from jaxinc.inference.replicates import MOST_REPLICATES
from jaxinc.inference.results import Resamplable
from jaxinc.inference.trials import Trial
from jaxinc.inference.weighted.padding import Padded
from jaxinc.likelihoods import aalen_johansen as estimators
from jaxinc.likelihoods.aalen_johansen import Histories
from jaxinc.likelihoods.risk_sets import RiskSets
from jaxinc.padding import capacity, padded, room, shared_capacity
from jaxinc.tables.matching import describe
from jaxinc.tables.ties import snap


class Sample(eqx.Module):
    """The episodes, and the strata and times that are asked about.

    Attributes:
        picks: The place among the times of each age asked for.
    """

    histories: Histories
    unit: Array
    weight: Array
    stratum: Array
    strata: Array
    picks: Array

    def each_stratum(self, estimator: Callable[..., Array], params: Params, *more: Array) -> Array:
        """The estimator's columns at the ages, as [stratum, column, age]."""
        weights = self.weight * params["weights"][self.unit]

        def within(stratum: Array) -> Array:
            own = weights * (self.stratum == stratum)
            return estimator(self.histories, own, *more)[self.picks].T

        return jax.lax.map(within, self.strata)


class NelsonAalen(WithVariance):
    sample: Sample
    followed: Array

    def __call__(self, params: Params) -> Array:
        value = self.sample.each_stratum(estimators.nelson_aalen, params)
        return jnp.where(self.followed, value, jnp.nan)

    def variance(self, params: Params) -> Array:
        return self.sample.each_stratum(estimators.nelson_aalen_variance, params)


class AalenJohansen(WithVariance):
    """[stratum, initial state, value, age]. `columns` picks probabilities or their integrals."""

    sample: Sample
    initial: Array
    columns: Array
    followed: Array
    years: bool = eqx.field(static=True)

    def __call__(self, params: Params) -> Array:
        value = self._of(estimators.aalen_johansen, params)
        value = value if self.years else jnp.where(value > 1 - 1e-12, 1.0, value)
        return jnp.where(self.followed, value, jnp.nan)

    def variance(self, params: Params) -> Array:
        return self._of(estimators.aalen_johansen_variance, params)

    def _of(self, estimator: Callable[..., Array], params: Params) -> Array:
        values = jax.lax.map(lambda p: self.sample.each_stratum(estimator, params, p), self.initial)
        return jnp.swapaxes(values, 0, 1)[:, :, self.columns]


class NonparametricQuantities(StateQuantities, Padded):
    """The Nelson-Aalen and Aalen-Johansen estimates in each stratum.

    Each method returns a table of its keys, then estimate, se, lower and upper. `covariates` picks
    strata. Values beyond the last age followed are empty. The only parameters are the `weights` of
    the people, which are all 1.
    """

    @float64
    def cumulative_rate(
        self,
        age: Any = None,
        *,
        start_age: float | None = None,
        covariates: Values = None,
        level: float = 0.95,
        interval: str | None = None,
    ) -> pd.DataFrame:
        """The Nelson-Aalen estimate for each transition, from `start_age` to each age.

        Args:
            age: By default, the end of each of the model's bands. Before the start it is 0.
            start_age: By default, the youngest age followed.
            covariates: The strata to report on, such as `{"sex": "male"}`.
        """
        assembly, profiles = self._assembly, self._assembly.terms.profiles(covariates)
        graph, start = assembly.data.graph, first_age(assembly, start_age)
        ages = _ages(assembly, age, start)
        keys = profiles.keys(graph.keys(), pd.DataFrame({"start_age": start, "age": ages}))
        count, ages = ages.size, _padded_ages(ages, age)
        sample = _sample(assembly, profiles, start, ages, np.arange(len(graph)), graph.target)
        last = _last_ages(assembly, profiles)[:, graph.origin]
        _warn_of_gaps(assembly, profiles, np.unique(graph.origin), start, ages, from_start=False)
        function = NelsonAalen(sample, ages <= last[..., None])
        return self._table(_quantity(function, count, keys, "log"), level, interval)

    def summary(self, *, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """The cumulative rates at the end of each of the model's bands."""
        return self.cumulative_rate(level=level, interval=interval)

    @property
    def _lengths(self) -> Mapping[str, int]:
        return {"weights": self._assembly.data.units}

    def _state_quantity(self, kind: Kind, asked: Arguments, covariates: Values) -> Quantity:
        assembly, profiles = self._assembly, self._assembly.terms.profiles(covariates)
        graph, start = assembly.data.graph, first_age(assembly, asked[1])
        ages = _ages(assembly, asked[0], start)
        wanted = question(assembly, kind, np.maximum(ages, start), start, *asked[2:])
        keys = wanted.keys.assign(age=np.resize(ages, len(wanted.keys)))
        count, ages = ages.size, _padded_ages(ages, asked[0])
        # Several targets become one, so that the variance of their sum is on the diagonal.
        target = np.where(np.isin(graph.target, wanted.final), wanted.final[:1].sum(), graph.target)
        columns = wanted.final[:1] if kind == "risk" else wanted.readout.argmax(axis=0)
        sample = _sample(assembly, profiles, start, ages, wanted.moves, target)
        _warn_of_gaps(assembly, profiles, wanted.initial, start, ages, from_start=True)
        function = AalenJohansen(
            sample,
            np.eye(len(graph.states))[wanted.initial],
            columns + len(graph.states) * (kind == "years"),
            self._followed(profiles, wanted, ages, lifetime=np.array_equal(asked[0], np.inf)),
            kind == "years",
        )
        return _quantity(function, count, profiles.keys(keys), wanted.scale)

    def _followed(
        self, profiles: Profiles, wanted: Question, ages: np.ndarray, *, lifetime: bool
    ) -> np.ndarray:
        """Which values lie within a stratum's follow-up."""
        last = _last_ages(self._assembly, profiles)
        moving = np.unique(self._assembly.data.graph.origin[wanted.moves])
        within = (ages <= last[:, moving].max(axis=1)[:, None]) | (
            lifetime and wanted.kind == "risk"
        )
        begun = last[:, wanted.initial] > wanted.start
        return begun[:, :, None, None] & within[:, None, None]


class NonparametricBootstrap(NonparametricQuantities):
    """A bootstrap of people or clusters. Each question runs the same replicates anew."""

    def _headline(self) -> list[str]:
        drawn: Any = self._uncertainty
        kind = "Bayesian draws" if drawn.bayesian else "replicates"
        return [f"{type(self).__name__}: {drawn.replicates:,} {kind}, seed {drawn.seed}"]


class NonparametricFit(NonparametricQuantities, Resamplable[Any], Reweighable):
    """The Nelson-Aalen and Aalen-Johansen estimates of a `MultistateModel`."""

    _uncertainty: Analytic

    def _bootstrap(self, count: int, seed: int, how: Execution) -> NonparametricBootstrap:
        return self._resampled(count, seed, how, bayesian=False)

    def _reweighed(self, draws: int, seed: int, how: Execution) -> NonparametricBootstrap:
        """Each person or cluster has an exponential weight, and `estimate` stays as observed."""
        return self._resampled(draws, seed, how, bayesian=True)

    def _resampled(
        self, count: int, seed: int, how: Execution, *, bayesian: bool
    ) -> NonparametricBootstrap:
        count = as_count("The number of replicates", count, least=2, most=MOST_REPLICATES)
        drawn = Resampled(self._uncertainty, count, as_seed(seed), how, bayesian)
        return NonparametricBootstrap(self.model, drawn, self.notes)

    def _trial(self, scale: float) -> Trial:
        return self._uncertainty.trial(scale)

    def _headline(self) -> list[str]:
        errors = "sandwich" if self._uncertainty.robust else "model"
        return [f"{type(self).__name__}: {errors} errors"]


def fit_nonparametric(model: Any, robust: bool) -> NonparametricFit:
    assembly: Assembly = model._assembly
    if assembly.data.aggregated:
        raise InputError("Nelson-Aalen and Aalen-Johansen need episodes, not counts.")
    if assembly.terms.size:
        raise InputError(
            "Nelson-Aalen and Aalen-Johansen take strata only. Build the model without "
            "covariates, a trend, periods and time in state."
        )
    return NonparametricFit(model, Analytic.of(assembly.data.units, robust), model._notes)


def _ages(assembly: Assembly, age: Any, start: float) -> np.ndarray:
    """A lifetime, and the last band, end at the last age followed."""
    ages = report_ages(assembly, age, start if age is None else -np.inf)
    last = max(assembly.data.spells.stop.max(), start)
    return np.minimum(ages, last) if age is None else np.where(np.isinf(ages), last, ages)


def _padded_ages(ages: np.ndarray, given: Any) -> np.ndarray:
    """The default ages follow a table's bands, so one that comes later may have more."""
    if given is not None:
        return ages
    return padded(ages, shared_capacity("ages of a nonparametric estimate", ages.size, 4), None)


def _quantity(
    function: NelsonAalen | AalenJohansen, ages: int, keys: pd.DataFrame, scale: Scale
) -> Quantity:
    """The function's values at the first of its padded ages."""
    width = function.sample.picks.size
    size = len(keys) // ages * width
    rows = padded(np.flatnonzero(np.arange(size) % width < ages), size, None)
    return Quantity(Rows(function, rows), keys, scale, _working_size(function.sample))


def _sample(
    assembly: Assembly,
    profiles: Profiles,
    start: float,
    ages: np.ndarray,
    moves: np.ndarray,
    target: np.ndarray,
) -> Sample:
    """Only the transitions in `moves` count, and only after `start`."""
    data, graph = assembly.data, assembly.data.graph
    asked, stop, begin = snap(np.append(start, ages), data.spells.stop, data.spells.start)
    asked = np.maximum(asked, asked[0])
    counts = np.isin(data.transition, moves) & (stop > asked[0]) & (stop <= asked.max())
    times = np.union1d(asked, stop[counts])
    size = capacity("episodes followed", stop.size)
    moments = room(f"times of {moves} to {ages.size} ages", times.size, size + asked.size)
    histories = Histories(
        RiskSets.of(begin, stop, times).padded(size, moments),
        padded(data.spells.origin, size),
        padded(np.where(counts, data.transition, -1), size, -1),
        graph.origin,
        target,
        len(graph.states),
    )
    weight = np.ones(stop.size) if data.weight is None else data.weight
    unit, weight, stratum = (padded(x, size) for x in (data.unit, weight, assembly.terms.stratum))
    picks = np.searchsorted(times, asked[1:])
    return Sample(histories, unit, weight, stratum, profiles.stratum, picks)


def _working_size(sample: Sample) -> int:
    histories = sample.histories
    return (
        4
        * (sample.unit.size + histories.sets.times.size)
        * (histories.states + len(histories.origin))
    )


def _last_ages(assembly: Assembly, profiles: Profiles) -> np.ndarray:
    """The last age at which anyone is followed, as [profile, state]."""
    spells = assembly.data.spells
    last = np.full((len(assembly.terms.strata), len(assembly.data.graph.states)), -np.inf)
    np.maximum.at(last, (assembly.terms.stratum, spells.origin), spells.stop)
    return last[profiles.stratum] + spells.tolerance()


def _warn_of_gaps(
    assembly: Assembly,
    profiles: Profiles,
    states: np.ndarray,
    start: float,
    ages: np.ndarray,
    *,
    from_start: bool,
) -> None:
    """Name the stretches, between the ages asked about, in which one of `states` is empty."""
    spells, found = assembly.data.spells, []
    within = (spells.stop > start) & (spells.start < ages.max())
    groups = profiles.values.to_dict("records") or [{}]
    for group, stratum in zip(groups, profiles.stratum, strict=True):
        for state in states:
            rows = within & (spells.origin == state) & (assembly.terms.stratum == stratum)
            begin, stop = spells.start[rows], spells.stop[rows]
            if from_start and start != assembly.span[0]:
                begin, stop = np.append(begin, start), np.append(stop, start)
            where = f"in {assembly.data.graph.states[state]}" + f" ({describe(group)})" * bool(
                group
            )
            found += [f"{hole} {where}" for hole in gaps(begin, stop, spells.tolerance())]
    if found:
        warn(
            f"Nobody is at risk {some(found, 3)}. The estimate takes the rates there as 0, so it "
            "is better started after the gap."
        )
