"""The Nelson-Aalen and Aalen-Johansen estimators, at the ages at which people are followed."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinc.arguments import as_count, as_seed
from jaxinc.arrays import Array, Params, padded
from jaxinc.designs.multistate.covariates import Profiles
from jaxinc.designs.multistate.data import ModelFrame
from jaxinc.designs.multistate.reweighting import Analytic, Resampled, Selected
from jaxinc.designs.multistate.states import (
    MANY_LEFT,
    Arguments,
    Kind,
    Question,
    StateResult,
    first_age,
    question,
    report_ages,
)
from jaxinc.errors import InputError, option, some, warn
from jaxinc.follow_up.data import gaps
from jaxinc.inference.declared import Answer, quantity
from jaxinc.inference.influence import WithVariance
from jaxinc.inference.padding import capacity, room, shared_capacity
from jaxinc.inference.quantity import Quantity, Scale
from jaxinc.inference.replicates import MOST_REPLICATES, Execution
from jaxinc.likelihoods import aalen_johansen as estimators
from jaxinc.likelihoods.aalen_johansen import Histories, RiskSets
from jaxinc.tables.covariates import Values
from jaxinc.tables.matching import describe
from jaxinc.tables.times import snap

# Someone has to enter first, so a wait for that is usual. Beyond this share of the ages from the
# start, the estimate is no longer one from the start.
_LONGEST_WAIT = 0.25
# From the default start, a wait of up to this share of all the ages followed goes unmentioned.
_USUAL_WAIT = 0.05


def followed_rates(
    frame: ModelFrame, profiles: Profiles, start: float, ages: np.ndarray
) -> np.ndarray:
    """Where a cumulative rate exists, as [profile, transition, age]. `ages` are by profile.

    A later state fills only as people move into it, so the wait is that of the whole stratum.
    """
    origin, (first, last) = frame.data.graph.origin, _first_and_last(frame, profiles)
    _warn_of_gaps(frame, profiles, np.unique(origin), start, ages.max())
    entered = (ages[:, None] > first[:, origin, None]) | (ages[:, None] <= start)
    begun = _begun(frame, profiles, first.min(axis=1, keepdims=True), [""], start, ages)
    return (
        begun & entered & (ages[:, None] <= last[:, origin, None] + frame.data.spells.tolerance())
    )


def followed_states(
    frame: ModelFrame, profiles: Profiles, asked: Question, ages: np.ndarray
) -> np.ndarray:
    """Where the answer exists, as [profile, initial state, age]. `ages` are by profile."""
    start, initial, slack = asked.start, asked.initial, frame.data.spells.tolerance()
    first, last = (each[:, initial] for each in _first_and_last(frame, profiles, start))
    _warn_of_gaps(frame, profiles, initial, start, ages.max())
    names = [f" in {frame.data.graph.states[state]}" for state in initial]
    within = ages <= end_of_life(frame, profiles, asked)[:, None] + slack
    begun = _begun(frame, profiles, first, names, start, ages)
    return begun & (last + slack > start)[..., None] & within[:, None]


def end_of_life(frame: ModelFrame, profiles: Profiles, asked: Question) -> np.ndarray:
    """For each profile, the last age at which anyone is at risk of a move that matters."""
    last = _first_and_last(frame, profiles)[1][:, frame.data.graph.origin[asked.moves]]
    return np.maximum(last.max(axis=1), asked.start)


def _first_and_last(
    frame: ModelFrame, profiles: Profiles, start: float = -np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """The first entry of those who stay beyond `start`, and the last exit, as [profile, state]."""
    spells = frame.data.spells
    shape = (len(frame.matrix.strata), len(frame.data.graph.states))
    first, last = np.full(np.prod(shape), np.inf), np.full(np.prod(shape), -np.inf)
    place = frame.matrix.stratum * shape[1] + spells.origin
    np.minimum.at(first, place, np.where(spells.stop > start, spells.start, np.inf))
    np.maximum.at(last, place, spells.stop)
    return first.reshape(shape)[profiles.stratum], last.reshape(shape)[profiles.stratum]


def _begun(
    frame: ModelFrame,
    profiles: Profiles,
    first: np.ndarray,
    names: list[str],
    start: float,
    ages: np.ndarray,
) -> np.ndarray:
    """Whether the `first` entry, as [profile, name], comes soon enough for each age."""
    spells, (lower, upper) = frame.data.spells, frame.span
    by_default = start == lower  # That is the first entry of all, rounded down.
    since = max(start, spells.start.min()) if by_default else start
    wait = first - since - spells.tolerance()
    begun = (wait[..., None] <= _LONGEST_WAIT * (ages[:, None] - since).clip(0)) | (
        ages[:, None] <= start
    )
    late = (wait > by_default * _USUAL_WAIT * (upper - lower)) | ~begun.all(axis=-1)
    groups, found = _in_words(profiles), []
    for k, j in np.argwhere(late):
        until = f"to {first[k, j]:g}" if first[k, j] < np.inf else "on"
        found.append(f"from {start:g} {until}{names[j]}{groups[k]}")
    if found:
        warn(
            f"Nobody is at risk {some(found, 3)}. Values for which that is over a quarter of the "
            "ages are empty, and the others take the rates there as 0. Start where people are at "
            f"risk, with {option('start_age')}."
        )
    return begun


def _warn_of_gaps(
    frame: ModelFrame, profiles: Profiles, states: np.ndarray, start: float, end: float
) -> None:
    """Name the stretches, between the ages asked about, in which one of `states` has emptied."""
    spells, found = frame.data.spells, []
    within = (spells.stop > start) & (spells.start < end)
    for group, stratum in zip(_in_words(profiles), profiles.stratum, strict=True):
        for state in states:
            rows = within & (spells.origin == state) & (frame.matrix.stratum == stratum)
            holes = gaps(spells.start[rows], spells.stop[rows], spells.tolerance())
            found += [f"{hole} in {frame.data.graph.states[state]}{group}" for hole in holes]
    if found:
        warn(
            f"Nobody is at risk {some(found, 3)}. The estimate takes the rates there as 0, so it "
            "is better started after the gap."
        )


def _in_words(profiles: Profiles) -> list[str]:
    return [f" ({describe(group)})" for group in profiles.values.to_dict("records")] or [""]


class Sample(eqx.Module):
    """The episodes, and the strata and times that are asked about.

    Attributes:
        picks: The place among the times of each age asked for, as [stratum, age].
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

        def within(asked: tuple[Array, Array]) -> Array:
            own = weights * (self.stratum == asked[0])
            return estimator(self.histories, own, *more)[asked[1]].T

        return jax.lax.map(within, (self.strata, self.picks))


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


class NonparametricResult(StateResult):
    """The Nelson-Aalen and Aalen-Johansen estimates in each stratum.

    A bootstrap runs the same replicates of people or clusters anew for each question. `covariates`
    picks strata. Values beyond the last age followed are empty, and so are those for which nobody
    was followed in the first quarter of the ages. The only parameters are the `weights` of the
    people, which are all 1.
    """

    @quantity("Cumulative rate (Nelson-Aalen)", default=True)
    def cumulative_rate(
        self, age: Any = None, *, start_age: float | None = None, covariates: Values = None
    ) -> Answer:
        """The Nelson-Aalen estimate for each transition, from `start_age` to each age.

        Args:
            age: By default, the end of each of the model's bands. Before the start it is 0.
            start_age: By default, the youngest age followed.
            covariates: The strata to report on, such as `{"sex": "male"}`.
        """
        frame, profiles = self._frame, self._frame.matrix.profiles(covariates)
        graph, start = frame.data.graph, first_age(frame, start_age)

        def at(age: Any) -> Quantity:
            ages = _ages(frame, age, start)
            keys = profiles.keys(graph.keys(), pd.DataFrame({"start_age": start, "age": ages}))
            count, ages = ages.size, np.tile(_padded_ages(ages, age), (len(profiles), 1))
            sample = _sample(frame, profiles, start, ages, np.arange(len(graph)), graph.target)
            followed = followed_rates(frame, profiles, start, ages)
            return _quantity(NelsonAalen(sample, followed), count, keys, "log")

        return self._in_blocks(at, self._many_or_given(age, start_age), covariates)

    def summary(self, *, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """The cumulative rates at the end of each of the model's bands."""
        return self.cumulative_rate(level=level, interval=interval)

    def _resampled(self, count: int, seed: int, how: Execution, bayesian: bool = False) -> Self:
        """With exponential weights too, `estimate` stays as observed."""
        count = as_count("The number of replicates", count, least=2, most=MOST_REPLICATES)
        return self._with(Resampled(self._uncertainty, count, as_seed(seed), how, bayesian))

    def _default_ages(self, start: float) -> np.ndarray:
        return _ages(self._frame, None, start)

    def _state_quantity(
        self, kind: Kind, asked: Arguments, covariates: Values, *, plotted: bool = False
    ) -> Quantity:
        frame, profiles = self._frame, self._frame.matrix.profiles(covariates)
        graph, start = frame.data.graph, first_age(frame, asked[1])
        ages = _ages(frame, asked[0], start)
        wanted = question(frame, kind, np.maximum(ages, start), start, *asked[2:])
        count, ages = ages.size, np.tile(_padded_ages(ages, asked[0]), (len(profiles), 1))
        lifetime = np.isinf(report_ages(frame, asked[0], -np.inf)) & (asked[0] is not None)
        if lifetime.any():  # Each stratum's ends where its own follow-up does.
            ages[:, lifetime] = end_of_life(frame, profiles, wanted)[:, None]
        keys = profiles.keys(wanted.keys)
        keys["age"] = np.tile(ages[:, :count], len(wanted.keys) // count).ravel()
        # Several targets become one, so that the variance of their sum is on the diagonal.
        target = np.where(np.isin(graph.target, wanted.final), wanted.final[:1].sum(), graph.target)
        columns = wanted.final[:1] if kind == "risk" else wanted.readout.argmax(axis=0)
        function = AalenJohansen(
            _sample(frame, profiles, start, ages, wanted.moves, target),
            np.eye(len(graph.states))[wanted.initial],
            columns + len(graph.states) * (kind == "years"),
            followed_states(frame, profiles, wanted, ages)[:, :, None],
            kind == "years",
        )
        if lifetime.any():
            self._warn_of_survivors(function, np.unique(graph.origin[wanted.moves]), lifetime)
        return _quantity(function, count, keys, wanted.scale)

    def _warn_of_survivors(self, function: AalenJohansen, states: Array, lifetime: Array) -> None:
        chances = AalenJohansen(function.sample, function.initial, states, function.followed, False)
        left = self._at_estimate(chances)[..., lifetime].sum(axis=2)
        if (most := np.nan_to_num(left).max()) > MANY_LEFT:
            warn(
                f"Up to {most:.0%} are still at risk where follow-up ends. The Aalen-Johansen "
                "estimate stops there, at its `age`, and is not that of a whole lifetime."
            )


def fit_nonparametric(model: Any, robust: bool) -> NonparametricResult:
    frame: ModelFrame = model._frame
    if frame.data.aggregated:
        raise InputError("Nelson-Aalen and Aalen-Johansen need episodes, not counts.")
    if frame.matrix.size:
        raise InputError(
            "Nelson-Aalen and Aalen-Johansen take strata only. Build the model without "
            "covariates, a trend, periods and time in state."
        )
    units = frame.data.units
    return NonparametricResult(model, Analytic.of(units, robust), model._notes, {"weights": units})


def _ages(frame: ModelFrame, age: Any, start: float) -> np.ndarray:
    """A lifetime, and the last band, end at the last age followed."""
    ages = report_ages(frame, age, start if age is None else -np.inf)
    last = max(frame.data.spells.stop.max(), start)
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
    width = function.sample.picks.shape[1]
    size = len(keys) // ages * width
    rows = padded(np.flatnonzero(np.arange(size) % width < ages), size, None)
    return Quantity(Selected(function, rows), keys, scale, _working_size(function.sample))


def _sample(
    frame: ModelFrame,
    profiles: Profiles,
    start: float,
    ages: np.ndarray,
    moves: np.ndarray,
    target: np.ndarray,
) -> Sample:
    """Only the transitions in `moves` count, and only after `start`. `ages` are by profile."""
    data, graph = frame.data, frame.data.graph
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
    unit, weight, stratum = (padded(x, size) for x in (data.unit, weight, frame.matrix.stratum))
    picks = np.searchsorted(times, asked[1:]).reshape(ages.shape)
    return Sample(histories, unit, weight, stratum, profiles.stratum, picks)


def _working_size(sample: Sample) -> int:
    histories = sample.histories
    return (
        4
        * (sample.unit.size + histories.sets.times.size)
        * (histories.states + len(histories.origin))
    )
