"""The risk curve from follow-up of the disease-free, which the papers compare with theirs."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params, padded
from jaxinc.designs.cases.births import BirthGroups
from jaxinc.designs.cases.data import is_coarse, register_times
from jaxinc.designs.cases.masses import Masses, pool, room_for_cells
from jaxinc.designs.cases.quantities import OnsetResult
from jaxinc.errors import InputError, collect_notes, warn
from jaxinc.inference.estimators import Estimator, log_of_mass
from jaxinc.inference.influence import Influence
from jaxinc.inference.padding import capacity, room
from jaxinc.inference.programs import Program
from jaxinc.inference.units import Units
from jaxinc.likelihoods.aalen_johansen import RiskSets
from jaxinc.likelihoods.cases import product_limit_masses
from jaxinc.process.lexis import slice_edges
from jaxinc.rates.terms import exprel
from jaxinc.tables.columns import numbers_in
from jaxinc.tables.table import Table
from jaxinc.tables.times import are_years, in_order, snap

FOLLOW_UP_ROLES = ("start", "stop", "event", "birth", "age", "onsets", "deaths", "exposure")
_EVENTS = {None: 0, "0": 0, "censored": 0, "1": 1, "onset": 1, "2": 2, "dead": 2, "death": 2}
# How far an open band of age is followed, in years.
_OPEN_BAND = 50


class Persons(Estimator):
    """Nelson-Aalen increments of onset and of death, multiplied up.

    Attributes:
        steps, cell: Which of the times have an onset, and the cell of each. Padding is in no cell.
    """

    sets: RiskSets
    onset: Array
    leaves: Array
    steps: Array
    cell: Array
    cells: int = eqx.field(static=True)

    def masses(self, weights: Array) -> Array:
        hazards = (self.sets.hazard(weights, event) for event in (self.onset, self.leaves))
        return product_limit_masses(*hazards)[self.steps]

    def __call__(self, weights: Array) -> tuple[Params, Array]:
        return _params(jax.ops.segment_sum(self.masses(weights), self.cell, self.cells))


class BandRates(Estimator):
    """Constant rates in each band. The weights are the onsets and the deaths of each in turn."""

    exposure: Array
    band: Array
    width: Array

    def masses(self, weights: Array) -> Array:
        onset, death = (weights.reshape(-1, 2).T / self.exposure)[:, self.band] * self.width
        healthy = exprel(-(onset + death))
        return product_limit_masses(onset * healthy, (onset + death) * healthy)

    def __call__(self, weights: Array) -> tuple[Params, Array]:
        return _params(self.masses(weights))


def _params(mass: Array) -> tuple[Params, Array]:
    return {"log_mass": log_of_mass(mass)}, jnp.asarray(True)


@Program
def _masses(estimator: Persons | BandRates, weights: Array) -> Array:
    return estimator.masses(weights)


class _Read(NamedTuple):
    """A table as an estimator, and the pieces of age of its curve, as in `Masses`."""

    estimator: Persons | BandRates
    sampling: Units
    lower: np.ndarray
    upper: np.ndarray
    cell: np.ndarray
    room: int


class FollowUpResult(OnsetResult):
    """The follow-up estimate. It answers the same questions as the register's, for everyone."""

    _has_risk = True
    _own_curve: Masses

    @property
    def _curve(self) -> Masses:
        return self._own_curve

    @property
    def _groups(self) -> BirthGroups:
        return BirthGroups.of(self.model._register, (), None, self.model._births)

    @property
    def _can_project(self) -> bool:
        return self.model._basis == "known"

    def _limit_without_cases(self, age: float, level: float) -> float:
        return np.nan


def fit_follow_up(model: Any, table: Table, earlier: list[str]) -> FollowUpResult:
    with collect_notes() as notes:
        read = (_bands if table.has("exposure") else _persons)(table)
    mass = np.asarray(_masses(read.estimator, read.sampling.weights))[: read.cell.size]
    curve = Masses.of(read.lower, read.upper, read.cell, mass, read.room)
    influence = Influence(read.estimator, read.sampling, curve.point(np.bincount(read.cell, mass)))
    return FollowUpResult(model, influence, [*earlier, *notes], curve.lengths)._but(
        _own_curve=curve
    )


def _ages(table: Table) -> list[np.ndarray]:
    """At `start` and `stop`, which hold ages or calendar times."""
    roles = "start", "stop"
    numbers = np.concatenate([numbers_in(table, role) for role in roles])
    if not (are_years(numbers[numbers != 9999]) or np.isnan(numbers).mean() > 0.5):
        return [table.numbers(role, negative=False) for role in roles]
    start, stop = (register_times(table, role) for role in roles)
    if not table.has("birth"):
        raise InputError(
            f"{table.name}: start and stop are calendar times, not ages. Give ages, or add a "
            f"column birth; to name one, pass {table.reading.column_option('birth')}."
        )
    if is_coarse(start) or is_coarse(stop):
        raise InputError(
            f"{table.name}: whole years are too coarse for start and stop. Give months, dates or "
            f"ages, or pass {table.reading.option('year_labels', 'exact')} if they mean 1 January."
        )
    birth, start, stop = in_order(register_times(table, "birth"), start, stop)
    table.reject(start.years < birth.years, "start is before birth.")
    return [start.since(birth), stop.since(birth)]


def _persons(table: Table) -> _Read:
    start, stop = snap(*_ages(table))
    table.reject(
        stop < start,
        lambda k: f"stop ({stop[k]:g}) is before start ({start[k]:g}). Both are ages, not lengths.",
    )
    labels = table.text("event", missing=True)
    event = np.array([_EVENTS.get(label and label.casefold(), -1) for label in labels])
    table.reject(
        event < 0, lambda k: f"event ({labels[k]!r}) must be onset, dead or empty; or 1, 2 or 0."
    )
    if {label and label.casefold() for label in labels} == {"1", "2"}:
        warn(
            f"{table.name}: event is read as 1 for an onset and 2 for a death, so nobody is "
            "censored. If 1 means censored, as it may in R, write onset, dead or nothing."
        )
    followed = stop > start
    if not followed.all():
        warn(
            f"{table.name}: {np.sum(~followed):,} row(s) that stop at the age at which they start, "
            f"{np.sum(event[~followed] == 1):,} with an onset, are never at risk and are left out."
        )
    start, stop, event = start[followed], stop[followed], event[followed]
    _check_events(table, event == 1, event == 2)
    _warn_of_gaps(table, start, stop)
    times = np.unique(stop[event > 0])
    ages = np.unique(stop[event == 1])
    sets, steps, cell = RiskSets.of(start, stop, times), np.searchsorted(times, ages), pool(ages)
    size = capacity("people followed", len(table))
    cells = room_for_cells("cells followed", cell, size)
    moments = room("times of onset or death", times.size, size)
    onsets = room("times of onset", ages.size, size)
    persons = Persons(
        sets.padded(size, moments),
        padded(event == 1, size),
        padded(event > 0, size),
        padded(steps, onsets),
        padded(cell, onsets, cells),
        cells,
    )
    people = Units(padded(np.ones(stop.size), size))
    return _Read(persons, people, ages, ages, cell, cells)


def _bands(table: Table) -> _Read:
    """Rows of the same age, such as those of several years, are added."""
    bands = table.bands("age")
    table.reject(bands.lower == bands.upper, "age must be a band or a completed year.")
    onsets, deaths, exposure = (
        table.numbers(role, negative=False) for role in ("onsets", "deaths", "exposure")
    )
    table.reject((exposure == 0) & (onsets + deaths > 0), "there are events but no exposure.")
    _check_events(table, onsets > 0, deaths > 0)
    kept = exposure > 0
    (lower, upper), band = np.unique(
        np.stack([bands.lower, bands.upper])[:, kept], axis=1, return_inverse=True
    )
    band = band.ravel()
    overlapping = np.zeros(len(table), dtype=bool)
    overlapping[kept] = np.append(False, lower[1:] < upper[:-1])[band]
    table.reject(overlapping, lambda k: f"age {table.cell('age', k)} overlaps another band.")
    upper = np.where(np.isinf(upper), lower + _OPEN_BAND, upper)
    _warn_of_gaps(table, lower, upper)
    edges = slice_edges(lower[0], upper[-1], np.append(lower, upper))
    own = np.searchsorted(lower, edges[:-1], side="right") - 1
    width = np.where(edges[1:] <= upper[own], np.diff(edges), 0.0)
    onsets, deaths, exposure = (np.bincount(band, x[kept]) for x in (onsets, deaths, exposure))
    size, cells = capacity("bands followed", exposure.size), room("slices followed", own.size)
    estimator = BandRates(padded(exposure, size, 1), padded(own, cells), padded(width, cells))
    events = Units(padded(np.column_stack([onsets, deaths]), size).ravel(), grouped=True)
    return _Read(estimator, events, edges[:-1], edges[1:], np.arange(own.size), cells)


def _check_events(table: Table, onset: np.ndarray, death: np.ndarray) -> None:
    if not onset.any():
        raise InputError(f"{table.name} has no onsets, so it gives no curve.")
    if not death.any():
        warn(
            f"{table.name} has no deaths, so its risks are for people who cannot die first. They "
            "are higher than the register's, which allow for death."
        )


def _warn_of_gaps(table: Table, start: np.ndarray, stop: np.ndarray) -> None:
    order = np.argsort(start)
    start, reached = start[order], np.maximum.accumulate(stop[order])
    if start[0] >= 1:
        warn(
            f"{table.name} follows nobody before age {start[0]:g}, "
            "so its risks are for those alive "
            "and disease-free at that age, and not from birth."
        )
    for gap in np.flatnonzero(start[1:] > reached[:-1])[:1]:
        warn(
            f"{table.name}: nobody is at risk from age {reached[gap]:g} to {start[gap + 1]:g}. "
            "The curve takes it that nobody falls ill or dies there."
        )
