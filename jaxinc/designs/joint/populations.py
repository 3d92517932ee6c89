"""The populations that the tables of a joint model describe, such as each sex of one area."""

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxinc.designs.cases.data import REGISTER_ROLES
from jaxinc.designs.known import TABLE_ROLES, Known, KnownTable, implausible_mortality, known_rate
from jaxinc.designs.population import POPULATION_ROLES, series_of
from jaxinc.designs.prevalence.cells import labels_of
from jaxinc.designs.prevalence.data import SURVEY_ROLES
from jaxinc.designs.prevalent_cohort.data import COHORT_ROLES
from jaxinc.errors import InputError, collect_notes, option, warn
from jaxinc.follow_up.data import FOLLOW_UP_ROLES
from jaxinc.rates.family import Family
from jaxinc.tables.covariates import Covariates, covariate_columns, distinct_rows
from jaxinc.tables.layouts.reshaping import ignoring
from jaxinc.tables.matching import constant_labels, describe, matching_rows, without_margins
from jaxinc.tables.read import as_table, is_table
from jaxinc.tables.selection import leave_out, same_labels
from jaxinc.tables.table import Table, as_text
from jaxinc.tables.words import SEX_COLUMNS, TOTAL, sex_of

# The columns that name no group: those that some table reads, and those that say where it is from.
ROLES = (
    *(*SURVEY_ROLES, *REGISTER_ROLES, *FOLLOW_UP_ROLES, *COHORT_ROLES),
    *(*TABLE_ROLES, *POPULATION_ROLES),
    *("onsets", "first_onsets", "deaths", "quantity", "estimate", "se"),
    *("source", "study", "survey", "wave", "reference", "author", "note", "notes", "comment"),
)

_MOST_POPULATIONS = 200


class Populations:
    """The groups of people that the rates' covariates make. Without any, there is one.

    Attributes:
        covariates: Those of all the rates together, with a row for each group.
        by_role: Those of each rate that has any.
        labels: Each group's, as text.
    """

    def __init__(self, tables: Mapping[str, Table], families: Mapping[str, Family]) -> None:
        first = next(iter(tables.values()))
        wanted = {role: family.covariates for role, family in families.items() if family.covariates}
        try:
            own = [
                [covariate_columns(table, each) for each in wanted.values()]
                for table in tables.values()
            ]
        except InputError as error:
            raise InputError(
                f"{error} With covariates, every source must give its rows by them."
            ) from None
        columns = list(dict.fromkeys(name for names in own[0] for name in names))
        for name in set(columns) - set(first.other_columns(ROLES, every=True)):
            raise InputError(
                f"{name!r} cannot be a covariate, since the sources use that column otherwise."
            )
        with collect_notes(quiet=True):  # `split` says what it leaves out.
            parts = [_without_totals(table, columns) for table in tables.values()]
        self.columns, spelt = columns, {name: _values(name, parts) for name in columns}
        frame = distinct_rows(pd.DataFrame(spelt, index=None if spelt else [0]))[1]
        if len(frame) > _MOST_POPULATIONS:
            raise InputError(
                f"The covariates make {len(frame):,} groups, and the limit is {_MOST_POPULATIONS}. "
                "Each is followed as a population, so put a continuous one into bands."
            )
        table = Table(frame, "the sources")
        self.covariates, self.labels = Covariates(table, columns), labels_of(frame, {})
        self.by_role = {role: Covariates(table, each) for role, each in wanted.items()}

    def member(self, table: Table) -> np.ndarray:
        """Each row's group."""
        group = np.full(len(table), -1)
        codes = {name: table.codes(name) for name in self.columns}
        for k, labels in enumerate(self.labels):
            same = [
                same_labels(name, own, labels[name])[code] for name, (code, own) in codes.items()
            ]
            group[np.all([group < 0, *same], axis=0)] = k
        table.reject(group < 0, f"no source has this row's {' and '.join(self.columns)}.")
        return group

    def split(self, table: Table, common: Mapping[str, str]) -> dict[int, Table]:
        """Each group's rows, if it has any, among those that have the `common` labels."""
        table = _without_totals(rows_of(table, common, self.columns), self.columns)
        group = self.member(table)
        return {
            k: table.take(group == k) if self.columns else table for k in np.unique(group).tolist()
        }


def _without_totals(table: Table, columns: Sequence[str]) -> Table:
    return without_margins(table, table.other_columns(columns)) if columns else table


def _values(name: str, tables: Collection[Table]) -> Any:
    """A covariate in the rows of all tables, with each category spelt as the first to have it."""
    for table in tables:
        for label in (
            label for label in table.codes(name)[1] if _is_total(name, label) and label != "ALL"
        ):
            raise InputError(
                f"{table.name} has {name} = {label}, but a covariate needs each group's own rows."
            )
    columns, levels = [table.values(name) for table in tables], list[str]()
    if all(column.dtype == float for column in columns):
        return np.concatenate(columns)
    spelt: dict[Any, str] = {}
    for column in columns:
        for level in column.astype("category").cat.categories:
            same = np.flatnonzero(same_labels(name, np.array(levels, dtype=object), as_text(level)))
            levels += [as_text(level)] * (not same.size)
            spelt[level] = levels[same[0] if same.size else -1]
    return pd.Categorical([spelt[level] for column in columns for level in column], levels)


def _is_total(column: str, label: str) -> bool:
    return bool(re.fullmatch(TOTAL, label)) or (
        column.casefold() in SEX_COLUMNS and sex_of(label) == "total"
    )


def population_of(tables: Mapping[str, Table], covariates: Sequence[str]) -> dict[str, str]:
    """The labels that some table has in all its rows. Every table must have rows for them."""
    labels: dict[str, str] = {}
    stated_by: dict[str, str] = {}
    for name, table in tables.items():
        taken = {table.find(column) for column in labels}
        own = {
            k: v for k, v in constant_labels(table, [*ROLES, *covariates]).items() if k not in taken
        }
        labels, stated_by = labels | own, stated_by | dict.fromkeys(own, name)
    for name, table in tables.items():
        for column, label in _wanted(table, labels).items():
            if not same_labels(column, table.codes(column, missing=True)[1], label).any():
                raise InputError(
                    f"The sources differ in {column}: {stated_by[column]!r} has {label}, and "
                    f"{name!r} has no such rows. They must describe one population, so fit each "
                    f"{column} apart, or make it a covariate. If they do describe one, remove that "
                    "column."
                )
    return labels


def rows_of(table: Table, labels: Mapping[str, str], covariates: Sequence[str] = ()) -> Table:
    """The table without the rows of other groups than these, which the `covariates` divide."""
    wanted = _wanted(table, labels)
    others = np.ones(len(table), dtype=bool)
    hidden = table.frame.drop(columns=[table.column(name) for name in covariates])
    others[
        matching_rows(dataclasses.replace(table, frame=hidden) if covariates else table, wanted)
    ] = False
    if not wanted:  # `matching_rows` has said so, if it took the rows for both sexes together.
        return table.take(~others) if others.any() else table
    return leave_out(table, others, f"since the model is of {describe(wanted)}")


def parts_of(population: Table, covariates: Sequence[str]) -> tuple[Table, np.ndarray]:
    """The table without totals, and the number of each row's part of the whole population.

    The sexes and the covariates are parts, and so are groups that have a total. Others may be
    alternatives, such as the variants of a forecast, and are never added.
    """
    table = without_margins(population, POPULATION_ROLES)
    alternatives = [
        name
        for name in table.other_columns((*POPULATION_ROLES, "sex", *covariates))
        if table.frame[name].nunique() == population.frame[name].nunique()
    ]
    return table, series_of(ignoring(table, alternatives))


def known_of(family: Family, role: str, labels: Mapping[str, str]) -> Family:
    """The family, with only this population's rows of any table of known rates."""
    if not isinstance(family, Known) or not (
        is_table(family.rate) or isinstance(family.rate, Mapping)
    ):
        return family
    table = as_table(family.rate, f"the table of known rates {role!r}")
    if wanted := _wanted(table, labels):
        table = table.take(matching_rows(table, wanted))
        matched = list(map(table.column, wanted))
        table = dataclasses.replace(table, frame=table.frame.drop(columns=matched))
    if role in ("healthy", "diseased"):
        _check_mortality(table, role)
    return dataclasses.replace(family, rate=table)


def _check_mortality(table: Table, role: str) -> None:
    rate = known_rate("rate", table)
    if isinstance(rate, KnownTable) and (problem := implausible_mortality(rate, role)):
        raise InputError(
            f"{problem} Give it per person-year: divide rates per 1,000 or per 100,000 by that, "
            "once. If it is right, give it to Known as a function of age."
        )
    if role == "healthy" and "general" in table.roles and not table.has("rate"):
        warn(
            f"{table.name} has the mortality of everyone, and it is taken as that of the healthy. "
            "That is too high unless the disease is rare or mild. Otherwise give the population's "
            f"counts as {option('deaths')}, and the mortality of the healthy a rate family."
        )


def _wanted(table: Table, labels: Mapping[str, str]) -> dict[str, str]:
    """The labels that bear on a table. Several groups together stand for their total."""
    wanted = {}
    for column, label in labels.items():
        if table.find(column) is None:
            continue
        own = table.codes(column, missing=True)[1]
        pooled = (
            _is_total(column, label) and own.size > 1 and not same_labels(column, own, label).any()
        )
        if own.size and not pooled:
            wanted[column] = label
    return wanted
