"""Mortality, remission and other rates that a prevalence analysis takes as known."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxinc.arguments import as_number
from jaxinc.arrays import Array
from jaxinc.designs.known import KnownRate, KnownTable, implausible_mortality, known_rate
from jaxinc.designs.prevalence.cells import Groups
from jaxinc.errors import InputError, option, some
from jaxinc.process.mortality import MORTALITY_ROLES
from jaxinc.rates.known import Input, OpenInput
from jaxinc.tables.read import as_table, is_table
from jaxinc.tables.reading import Reading

_NEEDED = "two of general, healthy, diseased and ratio, or excess alone"


def mortality_rates(mortality: Any, per: float | None) -> dict[str, KnownRate]:
    """The mortality argument as known rates by role; none for equal mortality."""
    if mortality is None:
        return {}
    if is_table(mortality) or (isinstance(mortality, Mapping) and "age" in mortality):
        table = as_table(mortality, "the mortality table")
        name, reading = table.name, table.reading
        sources = {role: table for role in MORTALITY_ROLES if table.has(role)}
    elif isinstance(mortality, Mapping):
        name, reading, sources = "mortality", Reading(), dict(mortality)
    else:
        raise InputError(
            'mortality must be a table, or a dict such as {"general": function, "ratio": 2}.'
        )
    for role in set(sources) - set(MORTALITY_ROLES):
        raise InputError(f"{role!r} is not a kind of mortality. Give {_NEEDED}.")
    if len(sources) != (1 if "excess" in sources else 2):
        remedy = f" To name other columns, pass {reading.column_option('general')}." * (not sources)
        raise InputError(
            f"{name} gives {some(list(sources)) or 'no mortality'}, but exactly {_NEEDED} must be "
            f"given. If the disease does not raise mortality, give none.{remedy}"
        )
    per = None if per is None else as_number("mortality_per", per, above=0.0)
    rates = {
        role: known_rate(role, source, None if role == "ratio" else per)
        for role, source in sources.items()
    }
    tables = [rate for rate in rates.values() if isinstance(rate, KnownTable)]
    if per not in (None, 1) and all(rate.role == "ratio" for rate in tables):
        raise InputError(
            f"{option('mortality_per')} is the unit of a table. Give a number or a function per "
            "person-year, and leave it out."
        )
    for role, rate in rates.items():
        if per != 1 and role != "ratio" and isinstance(rate, KnownTable):
            _refuse_other_unit(rate, per)
    return rates


def _refuse_other_unit(rate: KnownTable, per: float | None) -> None:
    if (problem := implausible_mortality(rate, rate.role)) is None:
        return
    if per is not None:
        remedy = (
            f"That is after dividing by {per:,g}. Check {option('mortality_per')}, or leave it out"
        )
    else:
        remedy = (
            f"If the rates are per 1,000 or per 100,000, pass {option('mortality_per', 1000)} or "
            f"{option('mortality_per', 100000)}; if they were divided twice, undo that"
        )
    raise InputError(f"{problem} {remedy}. If they are right, pass {option('mortality_per', 1)}.")


class KnownInputs:
    """Known rates by role, and each one's place in the model's vector of uncertain inputs.

    A role in `uncertainty` has one error, on the log scale, that moves its whole curve. A table
    with a column ROLE_se adds an independent error for each row.
    """

    # Whether the samples can be given other values, as `model.loglik(params, data=)` does.
    is_open = False

    def __init__(
        self, rates: Mapping[str, KnownRate], uncertainty: Mapping[str, float] | None
    ) -> None:
        self.rates = dict(rates)
        self._whole: dict[str, tuple[int, float]] = {}
        self._first_row: dict[str, int] = {}
        self.size = 0
        for role, se in (uncertainty or {}).items():
            if role not in rates:
                raise InputError(
                    f"uncertainty names {role!r}, but the known inputs are: "
                    f"{some(list(rates)) or 'none'}."
                )
            self._whole[role] = (self.size, as_number(f"The uncertainty of {role}", se, least=0.0))
            self.size += 1
        for role, rate in rates.items():
            self._first_row[role] = self.size
            self.size += rate.uncertain_rows

    @property
    def uses_year(self) -> bool:
        return any(rate.uses_year for rate in self.rates.values())

    def sample(
        self, role: str, groups: Groups, group: np.ndarray, age: np.ndarray, year: np.ndarray
    ) -> Input:
        """A rate at points whose last axis runs along `group`."""
        rate, age, year = self.rates[role], *np.broadcast_arrays(age, year)
        corners = 4 if rate.uncertain_rows else 0
        values = np.zeros(age.shape)
        slots = np.zeros((*age.shape, corners + (role in self._whole)), dtype=np.int32)
        loadings = np.zeros(slots.shape)
        for code in np.unique(group):
            own = group == code
            sample = rate.sample(groups.labels[code], age[..., own], year[..., own])
            values[..., own] = sample.values
            slots[..., own, :corners] = self._first_row[role] + sample.rows
            loadings[..., own, :corners] = sample.loadings
        if role in self._whole:
            slots[..., -1], loadings[..., -1] = self._whole[role]
        if not self.is_open:
            return Input(values, slots, loadings)

        def derived(stated: Array) -> Array:
            found = jnp.zeros(age.shape)
            for code in np.unique(group):
                own = np.flatnonzero(group == code)
                given = rate.given(stated, groups.labels[code], age[..., own], year[..., own])
                found = found.at[..., own].set(given)
            return found

        return OpenInput(values, slots, loadings, role, rate.stated, derived)

    def at(
        self, groups: Groups, group: np.ndarray, age: np.ndarray, year: np.ndarray
    ) -> dict[str, Input]:
        """Every rate but a starting prevalence, at these points."""
        roles = [role for role in self.rates if role != "prevalence"]
        return {role: self.sample(role, groups, group, age, year) for role in roles}

    def require(
        self, groups: Groups, group: np.ndarray, youngest: np.ndarray, oldest: np.ndarray
    ) -> None:
        """Refuse rates that do not cover the ages through which each group is followed."""
        for code in np.unique(group):
            ages = youngest[group == code].min(), oldest[group == code].max()
            for role, rate in self.rates.items():
                if role != "prevalence":
                    rate.require(groups.labels[code], *ages)

    def jumps(self, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
        """All ages, and all calendar times, at which some rate jumps."""
        found = [rate.jumps(labels) for rate in self.rates.values() for labels in groups.labels]
        ages, years = zip((np.empty(0), np.empty(0)), *found, strict=True)
        return np.unique(np.concatenate(ages)), np.unique(np.concatenate(years))


def mortality_and_remission(
    mortality: Any, remission: Any, per: float | None
) -> dict[str, KnownRate]:
    """Mortality and any remission, by role."""
    rates = mortality_rates(mortality, per)
    return (
        rates if remission is None else {**rates, "remission": known_rate("remission", remission)}
    )
