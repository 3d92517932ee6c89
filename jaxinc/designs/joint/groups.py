"""The one population that all tables of a joint model describe, such as the women of one area."""

import dataclasses
import re
from collections.abc import Mapping

import numpy as np

from jaxinc.designs.cases.register import REGISTER_ROLES
from jaxinc.designs.known import TABLE_ROLES, Known, KnownTable, implausible_mortality, known_rate
from jaxinc.designs.multistate.follow_up import FOLLOW_UP_ROLES
from jaxinc.designs.population import POPULATION_ROLES, series_of
from jaxinc.designs.prevalence.survey import SURVEY_ROLES
from jaxinc.designs.prevalent_cohort.cohort import COHORT_ROLES
from jaxinc.errors import InputError, option, warn
from jaxinc.rates.family import Family
from jaxinc.tables.layouts.reshaping import ignoring
from jaxinc.tables.matching import constant_labels, describe, matching_rows, without_margins
from jaxinc.tables.read import as_table, is_table
from jaxinc.tables.selection import leave_out, same_labels
from jaxinc.tables.table import Table
from jaxinc.tables.words import SEX_COLUMNS, TOTAL, sex_of

# The columns that name no group: those that some table reads, and those that say where it is from.
ROLES = (
    *(*SURVEY_ROLES, *REGISTER_ROLES, *FOLLOW_UP_ROLES, *COHORT_ROLES),
    *(*TABLE_ROLES, *POPULATION_ROLES),
    *("onsets", "first_onsets", "deaths", "quantity", "estimate", "se"),
    *("source", "study", "survey", "wave", "reference", "author", "note", "notes", "comment"),
)


def population_of(tables: Mapping[str, Table]) -> dict[str, str]:
    """The labels that some table has in all its rows. Every table must have rows for them."""
    labels: dict[str, str] = {}
    stated_by: dict[str, str] = {}
    for name, table in tables.items():
        taken = {table.find(column) for column in labels}
        own = {k: v for k, v in constant_labels(table, ROLES).items() if k not in taken}
        labels, stated_by = labels | own, stated_by | dict.fromkeys(own, name)
    for name, table in tables.items():
        for column, label in _wanted(table, labels).items():
            if not same_labels(column, table.codes(column, missing=True)[1], label).any():
                raise InputError(
                    f"The sources differ in {column}: {stated_by[column]!r} has {label}, and "
                    f"{name!r} has no such rows. They must describe one population, so fit each "
                    f"{column} apart. If they do describe one, remove that column."
                )
    return labels


def rows_of(table: Table, labels: Mapping[str, str]) -> Table:
    """The table without the rows of other groups."""
    wanted = _wanted(table, labels)
    others = np.ones(len(table), dtype=bool)
    others[matching_rows(table, wanted)] = False
    if not wanted:  # `matching_rows` has said so, if it took the rows for both sexes together.
        return table.take(~others) if others.any() else table
    return leave_out(table, others, f"since the model is of {describe(wanted)}")


def parts_of(population: Table) -> tuple[Table, np.ndarray]:
    """The table without totals, and the number of each row's part of the whole population.

    The sexes are parts, and so are groups that have a total. Others may be alternatives, such as
    the variants of a forecast, and are never added.
    """
    table = without_margins(population, POPULATION_ROLES)
    alternatives = [
        name
        for name in table.other_columns((*POPULATION_ROLES, "sex"))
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
        is_total = re.fullmatch(TOTAL, label) or (
            column.casefold() in SEX_COLUMNS and sex_of(label) == "total"
        )
        pooled = is_total and own.size > 1 and not same_labels(column, own, label).any()
        if own.size and not pooled:
            wanted[column] = label
    return wanted
