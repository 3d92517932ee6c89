"""Rates that are given and not estimated: a number, a function, or a column of a table."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arguments import as_number
from jaxinc.arrays import Array, Params
from jaxinc.errors import InputError, warn
from jaxinc.process.mortality import MORTALITY_ROLES
from jaxinc.rates.custom import CustomShape, required_arguments
from jaxinc.rates.family import Family
from jaxinc.rates.known import KnownInput, Lookup
from jaxinc.rates.terms import At, Domain, Shape
from jaxinc.tables.ages import Bands
from jaxinc.tables.axes import OLDEST_AGE, calendar_years
from jaxinc.tables.columns import is_probability
from jaxinc.tables.matching import matching_rows, refuse_overlaps
from jaxinc.tables.read import Source, as_table, is_table
from jaxinc.tables.table import Table
from jaxinc.tables.words import SEX_COLUMNS, sex_of

_RATE_ROLES = (*MORTALITY_ROLES, "remission", "incidence", "prevalence", "rate")
_DEATH_RATES = ("general", "healthy", "diseased")
# The columns of a table of rates that cannot name a group.
TABLE_ROLES = ("age", "year", *_RATE_ROLES, *(f"{role}_se" for role in _RATE_ROLES))


@dataclass(frozen=True, eq=False)
class Sampled:
    """A known rate at some points, and how it depends on errors in the rows of its table.

    `rows` and `loadings` have one more axis than `values`: the log of a value moves by
    Σ loadings × (the standard normal error of that row).
    """

    values: np.ndarray
    rows: np.ndarray
    loadings: np.ndarray


class KnownFunction:
    """A number, or a function of (age) or (age, year). `stated` is the number, or a factor of 1."""

    uncertain_rows = 0

    def __init__(self, role: str, source: Any) -> None:
        if isinstance(source, Real):
            number = as_number(role, source, least=-np.inf if role == "excess" else 0.0)
            source = _Constant(number)
        if not callable(source) or required_arguments(source) > 2:
            raise InputError(
                f"{role} must be a number, a table, or a function of (age) or (age, year)."
            )
        self.role, self.function = role, source
        self.stated = np.asarray(source.value if isinstance(source, _Constant) else 1.0)
        self.uses_year = required_arguments(source) == 2

    def key_columns(self) -> list[str]:
        """The columns that may name groups."""
        return []

    def jumps(self, group: Mapping[str, str]) -> tuple[np.ndarray, np.ndarray]:
        return np.empty(0), np.empty(0)

    def require(self, group: Mapping[str, str], youngest: float, oldest: float) -> None:
        """A function covers all ages."""

    def sample(self, group: Mapping[str, str], age: np.ndarray, year: np.ndarray) -> Sampled:
        arguments = np.broadcast_arrays(age, year)[: 1 + self.uses_year]
        try:
            values = self.function(*arguments)
        except (TypeError, ValueError):  # It may be written for one age at a time.
            values = np.vectorize(self.function, otypes=[float])(*arguments)
        values = np.array(np.broadcast_to(np.asarray(values, dtype=float), age.shape))
        bad = ~np.isfinite(values) | _impossible(self.role, values)
        if bad.any():
            raise InputError(
                f"{self.role} is {values[bad][0]:g} at age {age[bad][0]:.4g}, "
                "which is not possible."
            )
        return Sampled(values, np.zeros((*age.shape, 0), dtype=int), np.zeros((*age.shape, 0)))

    def given(
        self, stated: Array, group: Mapping[str, str], age: np.ndarray, year: np.ndarray
    ) -> Array:
        """The values of `sample`, as a JAX function of what is `stated`."""
        if isinstance(self.function, _Constant):
            return stated * np.ones(age.shape)
        with jax.core.eval_context():  # The user's function may be written with jax.numpy.
            values = self.sample(group, age, year).values
        return stated * values


@dataclass(frozen=True)
class _Constant:
    value: float

    def __call__(self, age: np.ndarray) -> float:
        return self.value


def _impossible(role: str, values: np.ndarray) -> np.ndarray:
    if role == "excess":
        return np.zeros(values.shape, dtype=bool)
    if role == "prevalence":
        return (values < 0) | (values >= 1)
    return values <= 0 if role == "ratio" else values < 0


class KnownTable:
    """One column of a table by `age` and perhaps `year`, with an optional column ROLE_se.

    Other columns may name groups. A caller says which group it wants, and gets the rows that
    agree with it in the columns that they share.
    """

    def __init__(self, role: str, table: Table, per: float | None = None) -> None:
        self.role, self.table = role, table
        per = table.per(role, "mortality_per", per)
        self.bands = table.bands("age")
        self.years = calendar_years(table) if table.has("year") else np.zeros(len(table))
        self.uses_year = np.unique(self.years).size > 1
        self.values = table.numbers(role, missing=True) / per
        allowed = {"ratio": "above 0", "prevalence": "a share from 0 to below 1"}.get(
            role, "0 or more"
        )
        table.reject(
            _impossible(role, self.values),
            lambda k: f"{role} ({table.cell(role, k)}) must be {allowed}.",
        )
        self._log_se = np.empty(0)
        if table.has(f"{role}_se"):
            se = table.numbers(f"{role}_se", negative=False) / per
            table.reject(
                (se > 0) & (self.values == 0),
                f"{role} is 0 but {role}_se is not. Errors are taken on the log scale; "
                "merge this row with a neighbour.",
            )
            self._log_se = np.divide(se, np.abs(self.values), out=np.zeros_like(se), where=se > 0)
        if role in (*_DEATH_RATES, "rate") and is_probability(table, role):
            self._from_probabilities()
        if role == "incidence":
            self._doubt_incidence()
        self.stated = np.nan_to_num(self.values, nan=float(role == "ratio"))
        self.uncertain_rows = self._log_se.size
        self._sexes: set[str | None] = set()
        self._groups: dict[tuple[tuple[str, str], ...], Lookup] = {}

    def _from_probabilities(self) -> None:
        """q(x) becomes the constant rate that gives it. The last q of 1 gives none."""
        q, width = self.values, self.bands.upper - self.bands.lower
        self.table.reject(
            q > 1,
            lambda k: (
                f"{self.table.column(self.role)} ({self.table.cell(self.role, k)}) is a "
                "probability, so it cannot be above 1. Divide it by its unit."
            ),
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            hazard = np.where((q < 1) & np.isfinite(width), -np.log1p(-q), np.nan)
            if self._log_se.size:
                self._log_se = np.nan_to_num(self._log_se * q / (1 - q) / hazard)
        self.values = hazard / np.where(width > 0, width, 1.0)

    def _doubt_incidence(self) -> None:
        name, known = self.table.name, self.values[~np.isnan(self.values)]
        if self.table.column(self.role) in self.table.units:
            warn(
                f"{name} counts onsets among everyone, and they are taken as a rate among the "
                "disease-free. That is too low by the share who have the disease."
            )
        if known.size and (high := np.quantile(known, 0.75)) > 1:
            text = f"{name} has an incidence of {high:.3g} or more in a quarter of its rows."
            remedy = "If it is per 1,000 or per 100,000, divide it by that."
            if high > 10:
                raise InputError(f"{text} {remedy} If it is right, give it as a function of age.")
            warn(f"{text} It is taken as per person-year. {remedy}")

    def key_columns(self) -> list[str]:
        return self.table.other_columns(TABLE_ROLES)

    def jumps(self, group: Mapping[str, str]) -> tuple[np.ndarray, np.ndarray]:
        """The ages and the calendar times at which the rate jumps or bends."""
        lookup = self.lookup(group)
        return np.asarray(lookup.ages), np.asarray(lookup.new_years)

    def require(self, group: Mapping[str, str], youngest: float, oldest: float) -> None:
        """Refuse a table with a hole between these ages."""
        rows = np.asarray(self.lookup(group).rows)
        lower, upper = self.bands.lower[rows[0]], self.bands.upper[rows[0]]
        if self.bands.exact:  # Each age reaches to its neighbours, and half a step past the ends.
            ends = np.diff(lower)[[0, -1]] / 2 if lower.size > 1 else np.zeros(2)
            padded = np.concatenate([lower[:1] - ends[0], lower, lower[-1:] + ends[1]])
            lower, upper = padded[:-2], padded[2:]
        slack = 1e-9 * max(abs(oldest), 1.0)
        oldest = max(oldest, youngest + 2 * slack)
        for start, end in zip([-np.inf, *upper], [*lower, np.inf], strict=True):
            start, end = max(start, youngest), min(end, oldest)
            if end - start > slack:
                raise InputError(
                    f"{self.table.name} has no {self.role} for ages {start:g} to {end:g}. It must "
                    f"cover {youngest:g} to {oldest:g}: add those rows, or leave out those ages."
                )
        needed = np.zeros(len(self.table), dtype=bool)
        needed[rows[:, (upper > youngest) & (lower < oldest)]] = True
        self.table.reject(
            needed & np.isnan(self.values), f"{self.role} is empty at an age that is needed."
        )

    def sample(self, group: Mapping[str, str], age: np.ndarray, year: np.ndarray) -> Sampled:
        lookup = self.lookup(group)
        places, weights = lookup.cells(np, age, year)
        values = np.asarray(lookup.blend(np, places, weights))
        used = np.ravel(lookup.rows)[places][..., : 4 if self.uncertain_rows else 0]
        return Sampled(
            values, used, np.asarray(weights)[..., : used.shape[-1]] * self._log_se[used]
        )

    def given(
        self, stated: Array, group: Mapping[str, str], age: np.ndarray, year: np.ndarray
    ) -> Array:
        """The values of `sample`, as a JAX function of what is `stated`."""
        lookup = self.lookup(group).given({self.role: stated})
        return lookup.blend(jnp, *lookup.cells(np, age, year))

    def lookup(self, group: Mapping[str, str]) -> Lookup:
        """The group's rates."""
        key = tuple((name, value) for name, value in group.items() if self.table.find(name))
        if self.role in _DEATH_RATES and self.table.find("sex") is None:
            self._sexes |= {
                sex_of(v) for name, v in group.items() if name.casefold() in SEX_COLUMNS
            }
            if {"female", "male"} <= self._sexes:
                warn(f"{self.table.name} has no column sex, so both sexes get its one mortality.")
        if key not in self._groups:
            self._groups[key] = self._arrange(matching_rows(self.table, dict(key)))
        return self._groups[key]

    def _arrange(self, rows: np.ndarray) -> Lookup:
        table, bands = self.table.take(rows), Bands(self.bands.lower[rows], self.bands.upper[rows])
        years, year = np.unique(self.years[rows], return_inverse=True)
        remedy = "keep one {}, or give the data that column, to analyse by or as a covariate."
        refuse_overlaps(table, bands, year, TABLE_ROLES, remedy)
        ages, first, age = np.unique(bands.lower, return_index=True, return_inverse=True)
        table.reject(
            (np.bincount(age)[age] < years.size) | (bands.upper != bands.upper[first][age]),
            lambda k: (
                f"age {table.cell('age', k)} is not given for every year. "
                "Each year must have the same bands."
            ),
        )
        arranged = np.zeros((years.size, ages.size), dtype=int)
        arranged[year, age] = rows
        new_years = np.arange(np.floor(years[0]) + 1, np.floor(years[-1]) + 1)
        return Lookup(
            self.role, ages, years, self.stated, arranged, new_years, not self.bands.exact
        )


KnownRate = KnownFunction | KnownTable


def known_rate(role: str, source: Source, per: float | None = None) -> KnownRate:
    """A rate from a number, a function, or a table with a column `role` or `rate`."""
    if not (is_table(source) or isinstance(source, Mapping)):
        return KnownFunction(role, source)
    table = as_table(source, f"the {role} table")
    if role == "rate" and not table.has(role):  # A download says which of its columns that is.
        stated = [each for each in _RATE_ROLES if table.has(each)]
        if len(stated) == 1 and stated[0] in table.roles:
            table = table.with_roles({role: table.column(stated[0])})
    if not table.has(role) and table.has("rate"):
        roles = {role: table.column("rate")}
        if table.has("rate_se"):
            roles[f"{role}_se"] = table.column("rate_se")
        table = as_table(table, table.name, roles, list(roles))
    return KnownTable(role, table, per)


def implausible_mortality(rate: KnownTable, role: str) -> str | None:
    """What shows that death rates are in another unit. A few noisy rows do not."""
    known, age = ~np.isnan(rate.values), rate.bands.lower
    values, young, old = (rate.values[known & rows] for rows in (True, age < 80, age >= 50))
    usual_limit = 0.25 if role in ("general", "healthy") else 0.75
    if not values.any():
        return None
    if np.quantile(values, 0.75) > 2 or (young.size and np.median(young) > usual_limit):
        row, how = int(np.nanargmax(rate.values)), "high"
    elif (
        role != "excess"
        and age.max() <= OLDEST_AGE
        and (values.max() < 1e-5 or (old.size > 0 and 0 < np.median(old) < 2e-4))
    ):
        row, how = int(np.nanargmax(rate.values)), "low"
    else:
        return None
    return (
        f"{rate.table.name}, row {rate.table.row(row)}: {role} mortality of {rate.values[row]:g} a "
        f"year is implausible, as is much of the column: it is too {how}."
    )


@dataclass(frozen=True, eq=False)
class Known(Family):
    """A rate that is given: a number, a JAX function of (age) or (age, year), or a table.

    A table has `age`, optional `year`, and `rate`. A `trend` or `covariates` multiply it.
    """

    rate: Any

    def _shape(self, domain: Domain) -> Shape:
        known = known_rate("rate", self.rate)
        if isinstance(known, KnownTable):
            known.require(domain.group, domain.lower, domain.upper)
            return dataclasses.replace(known.lookup(domain.group), name=domain.name)
        ages = np.linspace(domain.lower, domain.upper, 65)[1:]
        known.sample({}, ages, np.full_like(ages, domain.year))
        function = _Constant(1.0) if isinstance(known.function, _Constant) else known.function
        wrapper = _OfAgeAndYear if known.uses_year else _OfAge
        return _KnownShape(wrapper(function), known.stated, domain)


class _KnownShape(CustomShape, KnownInput):
    """A function times a `level`."""

    name: str = eqx.field(static=True)
    level: Array

    def __init__(self, function: Callable[..., Array], level: Array, domain: Domain) -> None:
        super().__init__(function, {}, (), domain)
        self.name, self.level = domain.name, level

    def stated(self) -> Mapping[str, Array]:
        return {self.name: self.level}

    def given(self, data: Mapping[str, Array]) -> "_KnownShape":
        return eqx.tree_at(lambda shape: shape.level, self, data[self.name])

    def factor(self, params: Params, at: At) -> Array:
        return self.level * super().factor(params, at)


@dataclass(frozen=True)
class _OfAge:
    function: Callable[..., Any]

    def __call__(self, params: Any, age: Any) -> Any:
        return self.function(age)


@dataclass(frozen=True)
class _OfAgeAndYear:
    function: Callable[..., Any]

    def __call__(self, params: Any, age: Any, year: Any) -> Any:
        return self.function(age, year)
