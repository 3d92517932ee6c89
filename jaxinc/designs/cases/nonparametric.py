"""The nonparametric estimates: weights 1/W where births are known, and Efron-Petrosian."""

import dataclasses
from dataclasses import dataclass
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params, padded
from jaxinc.designs.cases.data import Register
from jaxinc.designs.cases.masses import Masses, pool, room_for_cells
from jaxinc.errors import on_command_line, option, some, warn
from jaxinc.inference.estimators import Estimator, log_of_mass
from jaxinc.inference.influence import Influence
from jaxinc.inference.padding import room
from jaxinc.inference.programs import Program
from jaxinc.inference.units import Units
from jaxinc.likelihoods.aalen_johansen import RiskSets
from jaxinc.likelihoods.base import Likelihood
from jaxinc.likelihoods.cases import WeightedLikelihood
from jaxinc.likelihoods.efron_petrosian import Truncated, TruncatedLikelihood
from jaxinc.process.births import Births
from jaxinc.process.lexis import Regions
from jaxinc.tables.times import snap

# In years of age. The density is taken as flat within a narrow band.
_NARROW_BAND, _WIDE_ROW = 5, 15


@dataclass(frozen=True, eq=False)
class Nonparametric:
    """An estimate: the `mass` in each cell of `curve`, or the reason why there is none."""

    curve: Masses
    mass: np.ndarray
    likelihood: Likelihood
    influence: Influence
    failure: str = ""


class InverseBirths(Estimator):
    """Each cell's mass is proportional to its count.

    Where the cases of a cell differ in weight, the count is (Σ weight)² / Σ weight², which gives
    the mass its exact variance.
    """

    each: Array

    def __call__(self, weights: Array) -> tuple[Params, Array]:
        return {"log_mass": log_of_mass(weights * self.each)}, jnp.asarray(True)

    def working_size(self) -> int:
        return 16 * self.each.size


class WithDeathShare(Estimator):
    """The first two weights are the deaths with the disease and those without."""

    cases: Estimator

    def __call__(self, weights: Array) -> tuple[Params, Array]:
        params, succeeded = self.cases(weights[2:])
        return {**params, "logit_risk": jnp.log(weights[0] / weights[1])}, succeeded

    def working_size(self) -> int:
        return self.cases.working_size()


class Pooled(eqx.Module):
    """Takes the log mass at each age to the parameters."""

    cell: Array
    cells: int = eqx.field(static=True)

    def __call__(self, log_mass: Array) -> Params:
        mass = jax.ops.segment_sum(jnp.exp(log_mass), self.cell, self.cells)
        return {"log_mass": log_of_mass(mass)}


class EfronPetrosian(Estimator):
    """`each` is the mass of one case of each age at the observed weights, where a search starts."""

    cases: Truncated
    pooled: Pooled
    each: Array

    def __call__(self, weights: Array) -> tuple[Params, Array]:
        log_mass, converged = self._maximise(weights)
        return self.pooled(log_mass), converged

    def near(self, weights: Array) -> tuple[Estimator, Array]:
        # A search without a maximum would be long, so such a sample is given one case alone.
        exists = self.cases.connected(weights)
        weights = jnp.where(exists, weights, jax.nn.one_hot(jnp.argmax(weights), weights.size))
        log_mass, converged = self._maximise(weights)
        return _Tangent(self.cases, self.pooled, weights, log_mass), exists & converged

    def working_size(self) -> int:
        return 16 * self.cases.place.size

    def _maximise(self, weights: Array) -> tuple[Array, Array]:
        return self.cases.maximise(weights, log_of_mass(self.each * self.cases.by_age(weights)))


class _Tangent(Estimator):
    cases: Truncated
    pooled: Pooled
    weights: Array
    maximum: Array

    def __call__(self, weights: Array) -> tuple[Params, Array]:
        log_mass = self.cases.linearised(weights, self.weights, self.maximum)
        return self.pooled(log_mass), jnp.asarray(True)


def distinct_regions(
    register: Register, group: np.ndarray | None = None
) -> tuple[Regions, np.ndarray, np.ndarray]:
    """The regions without repeats in a `group`, the cases in each, and each row's region."""
    regions = register.regions
    limits = np.vstack(
        [*([] if group is None else [group]), regions.age, regions.birth, regions.onset]
    )
    order = np.lexsort(limits[::-1])
    begins = np.concatenate([[True], np.any(limits[:, order[1:]] != limits[:, order[:-1]], axis=0)])
    place = np.empty_like(order)
    place[order] = np.cumsum(begins) - 1
    return regions.take(order[begins]), np.bincount(place, register.count), place


def inverse_births(register: Register, births: Births) -> Nonparametric:
    """Each case weighs 1/W at its age.

    The cases of a row whose age is not exact are shared among its years of age, in proportion to
    the births that pass through each, and take W at the middle of the year.
    """
    variance: np.ndarray
    if register.regions.exact:
        lower, place = np.unique(register.regions.age[0], return_inverse=True)
        upper, cell, cases = lower, pool(lower), np.bincount(place, register.count)
        each = 1 / births.exposed(register.window, lower)
        mass = cases * each
        count, variance = np.bincount(cell, cases), np.bincount(cell, mass * each)
    else:
        regions, count, place = distinct_regions(register)
        cell, lower, upper = regions.slices(np.empty(0))
        middle = (lower + upper) / 2
        passing = births.between(*regions.born(cell, middle)) * (upper - lower)
        born = np.bincount(cell, passing)
        register.table.reject(born[place] == 0, "the births say that nobody could be in this row.")
        cases = count[cell] * passing / born[cell]
        mass = cases / np.where(passing > 0, births.exposed(register.window, middle), 1)
        each = np.bincount(cell, mass) / count
        variance = count * each**2
    total = np.bincount(cell, mass)
    warn_of_heavy_cases(register, each[place], "few were born who could be seen at their ages")
    cells = (
        room_for_cells("cells of age", cell, register.slots)
        if register.regions.exact
        else room("cells of age", total.size, register.slots)
    )
    if not register.regions.exact and not np.isfinite(regions.birth).any():
        mass = _within_wide_bands(regions.age[:, cell], lower, upper, mass, register.open_from)
    curve = Masses.of(lower, upper, cell, mass, cells, register.grain)
    counts = Units(padded(np.round(total**2 / variance, 9), cells), grouped=True)
    influence = Influence(
        InverseBirths(padded(variance / total, cells)), counts, curve.point(total)
    )
    return Nonparametric(curve, total, WeightedLikelihood(count, count / total), influence)


def _within_wide_bands(
    band: np.ndarray, lower: np.ndarray, upper: np.ndarray, mass: np.ndarray, open_from: float
) -> np.ndarray:
    """Weights for the slices of each `band`, from a monotone cubic through the risks at its ends.

    A narrow band, an open one and bands that overlap keep their `mass` as it is.
    """
    ends = np.unique(band)
    first, last = np.searchsorted(ends, band)
    wide = (band[1] - band[0] > _NARROW_BAND) & (band[0] < open_from)
    if not wide.any() or np.any(last - first > 1):
        return mass
    from scipy.interpolate import PchipInterpolator

    risk = PchipInterpolator(ends, np.bincount(last, mass, ends.size).cumsum())
    return np.where(wide, np.maximum(risk(upper) - risk(lower), 0), mass)


def warn_of_wide_rows(register: Register) -> None:
    """Rows by year of onset and decade of birth are not wide."""
    youngest, oldest = register.regions.age
    wide = (oldest - youngest > _WIDE_ROW) & (youngest < register.open_from)
    if register.count @ wide > register.total / 10:
        smooth = "--onset spline" if on_command_line.get() else "onset=Spline()"
        warn(
            f"{register.count @ wide / register.total:.0%} of the cases are in rows that span more "
            f"than {_WIDE_ROW} years of age. The curve within such a row is interpolated, and no "
            "interval shows the error that this gives the mean age, projections and ages inside "
            f"it. For intervals that do, pass {smooth}."
        )


def death_counts(deaths: tuple[float, float]) -> Units:
    """The deaths with the disease, and those without."""
    return Units(np.array([deaths[0], deaths[1] - deaths[0]]), grouped=True)


def with_death_share(cases: Influence, deaths: tuple[float, float]) -> Influence:
    both = death_counts(deaths)
    return Influence(
        WithDeathShare(cases.estimator),
        dataclasses.replace(both, weights=np.append(both.weights, cases.sampling.weights)),
        cases.point | {"logit_risk": np.log(np.asarray(both.weights[0] / both.weights[1]))},
    )


def has_limits(register: Register) -> bool:
    """Whether each case's limits are known to within a year."""
    if register.limits is not None:
        return True
    regions = register.regions
    age, birth, onset = (np.diff(x, axis=0).max() <= 1 for x in vars(regions).values())
    return register.dated and (onset and (age or birth))


_maximise = Program(Truncated.maximise)


def efron_petrosian(register: Register) -> Nonparametric:
    """Ages and onsets known to the year are taken at their middles."""
    middle = register.regions.age.mean(axis=0)
    # A case's own limits are closed, and a window is open at its end.
    side: Literal["left", "right"] = "left" if register.limits is None else "right"
    if register.limits is not None:
        age, (lower, upper) = middle, register.limits
    else:
        since = register.regions.onset.mean(axis=0) - np.array(register.window)[:, None]
        if not register.regions.exact and np.isfinite(register.regions.birth).all():
            # So that all the cases of a cohort share their limits.
            middle = register.regions.onset.mean(axis=0) - register.regions.birth.mean(axis=0)
        age, lower, upper = snap(middle, *(middle - since))
    # In this order, the search reads and writes at each case's limits from first to last.
    order = np.argsort(np.nan_to_num([lower, upper], posinf=0, neginf=0).sum(axis=0), kind="stable")
    ages, place = np.unique(age[order], return_inverse=True)
    enters = np.searchsorted(ages, lower[order], side="left")
    leaves = np.maximum(np.searchsorted(ages, upper[order], side), place + 1)
    cases, count = Truncated(place, RiskSets(ages, enters, leaves)), register.count[order]

    places = room("ages of truncated cases", ages.size, register.slots)
    roomy, weights = cases.padded(register.slots, places), padded(count, register.slots)

    seen = np.bincount(place, count)
    log_mass, failure = np.log(seen / seen.sum()), ""
    if (closed := cases.closed_range()) is not None:
        rows = np.sort(order[(place >= closed[0]) & (place <= closed[1])])
        failure = _no_estimate(register, rows, ages[list(closed)])
    else:
        start = padded(log_mass, places, -np.inf)
        found, converged = jax.device_get(_maximise(roomy, weights, start))
        if converged:
            log_mass, each = found[: ages.size], np.empty(order.size)
            each[order] = (np.exp(log_mass) / seen)[place]
            warn_of_heavy_cases(register, each, "few cases could have been seen at their ages")
        else:
            failure = "The Efron-Petrosian estimate did not converge: the limits barely overlap."
    half = 0.0 if register.regions.exact else 0.5
    mass, cell = np.exp(log_mass), pool(ages)
    cells = room_for_cells("cells of age", cell, register.slots)
    youngest = np.maximum(ages - half, 0) if half else ages
    curve = Masses.of(youngest, ages + half, cell, mass, cells, register.grain)
    total = np.bincount(cell, mass)
    pooled = Pooled(padded(cell, places), cells)
    estimator = EfronPetrosian(roomy, pooled, padded(mass / seen, places))
    tangent = _Tangent(roomy, pooled, weights, padded(log_mass, places, -np.inf))
    # Leaving cases out can leave no estimate, so the bootstrap's weights are never 0.
    return Nonparametric(
        curve,
        total,
        TruncatedLikelihood(cases, count, cell, np.log(curve.share)),
        Influence(estimator, Units(weights, gamma=True), curve.point(total), tangent),
        failure,
    )


def _no_estimate(register: Register, rows: np.ndarray, ages: np.ndarray) -> str:
    span = f"age {ages[0]:g}" if ages[0] == ages[1] else f"ages {ages[0]:g} to {ages[1]:g}"
    remedy = "" if register.limits is not None else f"Give {option('births')}, or "
    return (
        f"{register.table.name}: the Efron-Petrosian estimate does not exist, or is not unique. "
        f"The cases at {span} ({_rows(register, rows)}) could not have been seen at the age of any "
        "other case, so nothing fixes their share of the distribution. "
        f"{remedy}{'a' if remedy else 'A'}nalyse those ages apart from the rest."
    )


def warn_of_heavy_cases(register: Register, each: np.ndarray, cause: str) -> None:
    """Say so if a few cases, of weight `each`, carry most of the estimate or of its variance."""
    count = register.count
    total = np.sum(count * each)
    effective = total**2 / np.sum(count * each**2)
    if effective > 0.7 * register.total:
        return
    order = np.argsort(-each, kind="stable")
    carried = np.cumsum((count * each)[order])
    last = int(np.searchsorted(carried, total / 2))
    spare = (carried[last] - total / 2) / each[order[last]]
    few = np.ceil(count[order[: last + 1]].sum() - spare)
    if (
        few <= min(register.total / 4, max(20, register.total / 20))
        or effective < register.total / 5
    ):
        warn(
            f"Half of the weight rests on {few:,.0f} of {register.total:,.0f} cases, because "
            f"{cause} (heaviest first: {_rows(register, order[: last + 1])}). The estimate is as "
            f"uncertain as one from {effective:,.0f} cases of equal weight, and its interval may "
            "be too narrow."
        )


def _rows(register: Register, rows: np.ndarray) -> str:
    return f"row{'s' * (rows.size > 1)} {some(register.table.frame.index[rows])}"
