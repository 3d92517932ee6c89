"""Summaries over a population: projected prevalence and cases, and mean incidence."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinc.arguments import as_number
from jaxinc.arrays import Array, Params, float64
from jaxinc.designs.known import known_rate
from jaxinc.designs.population import POPULATION_ROLES, AgeDistribution
from jaxinc.designs.prevalence.cells import AgeStructure, Cells, Groups, Points, labels_of
from jaxinc.designs.prevalence.checks import warn_of_other_years
from jaxinc.designs.prevalence.curves import GivenPrevalence
from jaxinc.designs.prevalence.data import Survey, has_people
from jaxinc.designs.prevalence.dynamics import Change, CumulativeHazard, Dynamics, prevalence_of
from jaxinc.designs.prevalence.inputs import KnownInputs, mortality_and_remission
from jaxinc.errors import InputError, option, some, warn
from jaxinc.inference.declared import Stacked
from jaxinc.inference.delta import Normal
from jaxinc.inference.profile import with_saturated_limits
from jaxinc.inference.quantity import Combined, Quantity
from jaxinc.inference.results import Result
from jaxinc.inference.space import Space
from jaxinc.tables.axes import instant
from jaxinc.tables.matching import constant_labels, matching_rows, without_margins
from jaxinc.tables.read import Source, as_table
from jaxinc.tables.selection import same_labels
from jaxinc.tables.table import Table

# Prevalence is averaged over a wider band of a population.
WIDEST_AT_MIDPOINT = 10.0
# From this age on, people are far from evenly spread over a wide band.
_VERY_OLD = 80
# A survey with this many people is a census or a register, and no sample.
_WHOLE_POPULATION = 1_000_000
_NODES = 3


@dataclass(frozen=True, eq=False)
class Population:
    """People by age, year and group."""

    cells: Cells
    groups: Groups
    size: np.ndarray

    @classmethod
    def for_survey(cls, source: Source, survey: Survey, open_age: float | None) -> "Population":
        """The people that a survey describes, in the groups of its covariates."""
        names = survey.covariates.columns
        table = _own_rows(as_table(source, "the population"), names, survey.common_labels)
        columns = {name: _as_surveyed(table, name, survey.covariates.frame[name]) for name in names}
        keys = survey.covariates.typed(pd.DataFrame(columns, index=range(len(table))))
        cells, size = _cells(table, keys, open_age)
        return cls(cells, survey.groups_of(cells.profiles), size)

    @classmethod
    def for_rates(cls, source: Source, inputs: KnownInputs, open_age: float | None) -> "Population":
        """A population whose groups are the columns that it shares with tables of rates."""
        table = as_table(source, "the population")
        keyed = {table.find(name) for rate in inputs.rates.values() for name in rate.key_columns()}
        names = [name for name in table.other_columns(POPULATION_ROLES) if name in keyed]
        table = _own_rows(table, names, {})
        keys = pd.DataFrame({name: table.text(name) for name in names}, index=range(len(table)))
        cells, size = _cells(table, keys, open_age)
        labels = labels_of(cells.profiles, constant_labels(table, POPULATION_ROLES))
        return cls(cells, Groups(labels, np.zeros((len(labels), 0))), size)

    @property
    def years(self) -> np.ndarray:
        assert self.cells.year is not None
        return self.cells.year


def _own_rows(table: Table, keys: Sequence[str], labels: Mapping[str, str]) -> Table:
    """The rows with these labels, without the totals over the `keys`."""
    table = without_margins(table, table.other_columns(keys))
    return table.take(matching_rows(table, labels))


def _as_surveyed(table: Table, name: str, surveyed: pd.Series) -> np.ndarray:
    """A covariate's column, with each category spelt as the survey spells it."""
    codes, labels = table.codes(name)
    spelt = labels.astype(object)
    for level in getattr(surveyed.dtype, "categories", ()):
        spelt[same_labels(name, labels, level) & ~np.isin(labels, surveyed.dtype.categories)] = (
            level
        )
    return spelt[codes]


def _cells(table: Table, keys: pd.DataFrame, open_age: float | None) -> tuple[Cells, np.ndarray]:
    table.column("year")
    size = table.numbers("population", negative=False)
    remedy = "no rate depends on {}, so sum over it."
    return Cells(table, keys, POPULATION_ROLES, open_age, remedy, size), size


def projection(
    dynamics: Dynamics,
    params: Params,
    people: Population,
    widest: float,
    by: str | Sequence[str],
    change: float | None,
    change_from: Any,
) -> dict[str, Quantity]:
    """Prevalence, cases and any change in cases, summed to the keys in `by`.

    Bands up to the `widest` are taken at their midpoints.
    """
    keys, by = people.cells.keys(), [by] if isinstance(by, str) else list(by)
    if "year" not in by or not set(by) <= set(keys.columns):
        raise InputError(f'by must hold "year", and may hold {some(list(keys.columns[:-1]), 20)}.')
    grouped = keys.groupby(by, observed=True)
    row, keys = grouped.ngroup().to_numpy(), grouped.size().index.to_frame(index=False)
    totals = np.bincount(row, people.size)
    cells, years = people.cells, people.years
    if dynamics.baseline is None:
        began = np.minimum(years, years - cells.age + dynamics.start_age)
        years = np.append(years, np.maximum(began, dynamics.steady_until))
    warn_of_other_years(years, dynamics.inputs)

    width = cells.bands.upper - cells.bands.lower
    averaged = (width > widest) & ~(cells.is_open & (cells.bands.lower >= _VERY_OLD))
    if (wide := (width > WIDEST_AT_MIDPOINT) & ~cells.is_open).any():
        warn(
            f"{cells.table.name}: people are taken to be evenly spread within bands as wide as "
            f"{cells.table.cell('age', int(np.argmax(width * wide)))}. Finer bands are safer."
        )
    # Below the start age nobody is ill, but they count in the population.
    points = cells.points(people.groups, averaged)
    points = dataclasses.replace(points, age=np.maximum(points.age, dynamics.start_age))
    what_if = None
    if change is not None:
        begins = people.years.min()
        if change_from is not None:
            begins = instant("change_from", change_from).years[0]
        if dynamics.baseline is not None and begins < dynamics.baseline.year - 1e-9:
            raise InputError(
                f"change_from ({begins:g}) lies before {dynamics.baseline.year:.14g}, the time "
                "from which prevalence is followed. A whole year in a table means its middle."
            )
        what_if = Change(as_number("change", change, least=0.0), begins)
    cumhaz = dynamics.accurate_cumhaz(points, params, what_if)

    with np.errstate(invalid="ignore"):
        shares = people.size / totals[row]
    cases = _Total(cumhaz, people.size, row, len(keys))
    quantities = {
        "prevalence": Quantity(
            _Total(cumhaz, shares, row, len(keys)), keys, "logit", finish=with_saturated_limits
        ),
        "cases": Quantity(cases, keys, "log"),
    }
    if what_if is not None:
        # The same steps, so that the difference is 0 until the change begins.
        unchanged = dynamics.accurate_cumhaz(points, params, Change(1.0, what_if.year))
        without = _Total(unchanged, people.size, row, len(keys))
        quantities["cases_change"] = Quantity(Combined(jnp.subtract, cases, without), keys)
    return quantities


class _Total(eqx.Module):
    """Σ weight × prevalence within each row of the result."""

    cumhaz: CumulativeHazard
    weights: Array
    row: Array
    rows: int = eqx.field(static=True)

    def __call__(self, params: Params) -> Array:
        return jax.ops.segment_sum(
            self.weights * prevalence_of(self.cumhaz, params), self.row, self.rows
        )


@float64
def project_prevalence(
    population: Source,
    incidence: Any,
    mortality: Any = None,
    *,
    prevalence: Any = None,
    remission: Any = None,
    start_age: float = 0.0,
    uncertainty: Mapping[str, float] | None = None,
    mortality_per: float | None = None,
    by: str | Sequence[str] = "year",
    change: float | None = None,
    change_from: Any = None,
    open_age: float | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Project prevalence and case numbers from rates that are given. For a fit, use `fit.project`.

    Args:
        population: A table with `age`, `year` and `population`. Columns that it shares with a
            table of rates, such as `sex`, match their rows.
        incidence, prevalence, remission: Each a number, a function of (age) or (age, year), or a
            table with a column of that name. `prevalence` is that of the population's first year.
            Without it, every cohort is followed from `start_age`.
        mortality, mortality_per: As in `PrevalenceModel`.
        uncertainty: The standard error of the log of any input, such as `{"incidence": 0.05}`.
            With the tables' columns ROLE_se it gives delta-method intervals. Without either they
            are left empty.
        by, change, change_from, open_age: As in `fit.project`. A change begins by default in the
            first year.
    """
    rates = mortality_and_remission(mortality, remission, mortality_per)
    rates["incidence"] = known_rate("incidence", incidence)
    if prevalence is not None:
        rates["prevalence"] = known_rate("prevalence", prevalence)
    inputs = KnownInputs(rates, uncertainty)
    people = Population.for_rates(population, inputs, open_age)
    start_age, first_year = as_number("start_age", start_age, least=0.0), float(people.years.min())
    baseline = None if prevalence is None else GivenPrevalence(first_year, start_age, inputs)
    if baseline is None and not inputs.uses_year:
        warn(
            "Without a starting prevalence, the projection begins in the steady state that these "
            "rates would reach if they had always held."
        )
    layout = Space.of({}, inputs.size).layout
    result = Result(None, Normal(layout, np.zeros(inputs.size), np.eye(inputs.size)), ())
    dynamics = Dynamics(None, inputs, start_age, baseline)
    quantities = projection(
        dynamics, result.params, people, WIDEST_AT_MIDPOINT, by, change, change_from
    )
    table = result._table(Stacked(quantities), level, None)
    return table if inputs.size else table.assign(se=np.nan, lower=np.nan, upper=np.nan)


class Mean(eqx.Module):
    """The mean `rate` in each `row` among `people`, less the diseased if `cumhaz` is given."""

    rate: Callable[[Params], Array]
    cumhaz: CumulativeHazard | None
    people: Array
    row: Array
    rows: int = eqx.field(static=True)

    def __call__(self, params: Params) -> Array:
        well = jnp.asarray(self.people)
        if self.cumhaz is not None:
            cumhaz = self.cumhaz(params)
            least = jax.lax.stop_gradient(jax.ops.segment_min(cumhaz, self.row, self.rows))
            well = well * jnp.exp(least[self.row] - cumhaz)
        onsets = jax.ops.segment_sum(well * self.rate(params), self.row, self.rows)
        return onsets / jax.ops.segment_sum(well, self.row, self.rows)


@dataclass(frozen=True, eq=False)
class Weights:
    """Points, the people that each stands for, and its row of the result."""

    points: Points
    people: np.ndarray
    row: np.ndarray

    @classmethod
    def of_survey(
        cls, survey: Survey, rows: Points, edges: np.ndarray, jumps: np.ndarray
    ) -> "Weights":
        """The survey's disease-free people, of all groups and years together."""
        bands, well = survey.cells.bands, survey.n - survey.cases
        if np.isfinite(edges[-1]) and edges[-1] > survey.oldest and not survey.cells.is_open.any():
            raise InputError(f"cuts must be ages from {survey.start_age:g} to {survey.oldest:g}.")
        if bands.exact:
            # An age on a cut begins a band here, while a rate that jumps there has it end one.
            ages, people = np.nextafter(survey.age, np.inf), well
            shared = bool(np.any(np.histogram(np.unique(survey.age), edges)[0] > 1))
        else:
            held = bands.upper > bands.lower
            everyone = AgeDistribution(bands.lower[held], bands.upper[held], well[held])
            ages, people = _quadrature(everyone, edges, jumps)
            inner = bands.lower[(bands.lower > edges[0]) & (bands.lower < edges[-1])]
            shared = not np.isin(inner[inner > bands.lower.min()], edges).all()
        if shared:
            _say_what_weighs(survey)
        sections = [(ages, people)] * (rows.age.size // (edges.size - 1))
        return cls._joined(rows, edges, sections, "The survey has nobody disease-free")

    @classmethod
    def of_census(
        cls, census: AgeStructure, dated: bool, rows: Points, edges: np.ndarray, jumps: np.ndarray
    ) -> "Weights":
        """Each group's own people in each year, with or without the disease."""
        sections = []
        for first in range(0, rows.age.size, edges.size - 1):
            group, year = rows.groups.labels[rows.group[first]], rows.year[first]
            people = census.covering(group, year if dated else None, edges[0], edges[-1])
            sections.append(_quadrature(people, edges, jumps))
        return cls._joined(rows, edges, sections, f"{census.table.name} has nobody")

    @classmethod
    def _joined(
        cls,
        rows: Points,
        edges: np.ndarray,
        sections: list[tuple[np.ndarray, np.ndarray]],
        nobody: str,
    ) -> "Weights":
        """`sections` hold the ages and people of each group and year, in the order of `rows`."""
        count = edges.size - 1
        ages, people = map(np.concatenate, zip(*sections, strict=True))
        section = np.repeat(np.arange(len(sections)), [each[0].size for each in sections])
        band = np.searchsorted(edges, ages, "right") - 1
        used = (people > 0) & (band >= 0) & (band < count)
        row = (section * count + band)[used]
        for empty in np.flatnonzero(np.bincount(row, minlength=rows.age.size) == 0) % count:
            raise InputError(f"{nobody} from {edges[empty]:g} to {edges[empty + 1]:g}.")
        points = Points(rows.groups, rows.group[row], ages[used], rows.year[row])
        return cls(points, people[used], row)


def _quadrature(
    people: AgeDistribution, edges: np.ndarray, jumps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    ends = np.minimum(edges, people.upper.max())
    return people.quadrature(np.append(ends, jumps.clip(ends[0], ends[-1])), _NODES)


def _say_what_weighs(survey: Survey) -> None:
    """For a mean over several rows: refuse weights that are no people, and name a sample's."""
    remedy = f"pass {option('population')}, a table with age and population."
    if not has_people(survey.table):
        raise InputError(
            f"{survey.table.name} gives prevalence with limits, which do not say how many people "
            f"there are at each age. For a mean over ages, {remedy}"
        )
    if survey.n.sum() / survey.years.size < _WHOLE_POPULATION or np.ptp(survey.n) == 0:
        warn(
            f"Ages are weighted by the disease-free people in {survey.table.name}, n − cases. If n "
            f"is not in proportion to the population, as where some ages were oversampled, {remedy}"
        )
