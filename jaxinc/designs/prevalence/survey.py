"""A prevalence table, checked."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxinc.arguments import as_number
from jaxinc.designs.covariates import Covariates
from jaxinc.designs.prevalence.cells import Cells, Groups, labels_of
from jaxinc.designs.prevalence.counts import COUNT_ROLES, has_people, read_counts, refuse_persons
from jaxinc.errors import InputError, option, warn
from jaxinc.tables.matching import constant_labels
from jaxinc.tables.table import Table

SURVEY_ROLES = ("age", "year", *COUNT_ROLES)


class Survey:
    """One or more cross-sections.

    Attributes:
        year: Each row's point in time; 0 if the table has no year.
        years: The distinct ones.
        start_age: Where prevalence is 0.
        first_age: The stated start age, or else where the bands begin.
    """

    def __init__(
        self,
        table: Table,
        covariates: str | Sequence[str],
        start_age: float | None,
        open_age: float | None,
        prevalence_per: float | None = None,
    ) -> None:
        self.table = table
        self.covariates = Covariates(table, covariates)
        refuse_persons(table, self.covariates.columns)
        self.cases, self.n = read_counts(table, prevalence_per)
        for name in set(self.covariates.columns) - set(
            table.other_columns(SURVEY_ROLES, every=True)
        ):
            raise InputError(
                f"{name!r} cannot be a covariate. Age is the rate's own argument, and calendar "
                "time enters through its trend."
            )
        remedy = "analyse each {} apart (--by {} on the command line), or make it a covariate."
        people = self.n if has_people(table) else None
        self.cells = Cells(table, self.covariates.frame, SURVEY_ROLES, open_age, remedy, people)
        self.age = self.cells.age
        self.year = np.zeros(len(table)) if self.cells.year is None else self.cells.year
        self.years = np.unique(self.year)
        self.common_labels = constant_labels(table, SURVEY_ROLES)
        self.groups = self.groups_of(self.cells.profiles)
        self.start_is_stated = start_age is not None
        self.start_age = self.first_age = self._start_age(start_age)
        _warn_of_unused_weights(table, self.covariates.columns)

    def groups_of(self, profiles: pd.DataFrame) -> Groups:
        return Groups(labels_of(profiles, self.common_labels), self.covariates.encode(profiles))

    @property
    def oldest(self) -> float:
        return float(self.cells.bands.upper.max())

    def observed_load(self) -> tuple[np.ndarray, np.ndarray]:
        """−log(1 − p) in each row and its variance, kept finite by half a case either way."""
        p = (self.cases + 0.5) / (self.n + 1)
        with np.errstate(divide="ignore"):
            return -np.log1p(-p), p / (1 - p) / self.n

    def _start_age(self, stated: float | None) -> float:
        bands, table = self.cells.bands, self.table
        if stated is not None:
            start = as_number("start_age", stated, least=0.0)
        elif bands.exact:
            ages = np.unique(self.age)
            start = 1.5 * ages[0] - 0.5 * ages[1] if ages.size > 1 else 0.0
            start = start if start > 1e-9 * ages[0] else 0.0
        else:
            start = float(bands.lower.min())
        remedy = f"Lower {option('start_age')}, or remove" if start > 0 else "Remove"
        table.reject(
            (bands.lower < start) | ((self.age == start) & (self.cases > 0)),
            lambda k: (
                f"age {table.cell('age', k)} does not lie above the start age ({start:g}), "
                f"where prevalence is 0. {remedy} the row."
            ),
        )
        if self.oldest <= start:
            raise InputError(f"{table.name} has no age above the start age ({start:g}).")
        return start


def _warn_of_unused_weights(table: Table, covariates: Sequence[str]) -> None:
    """Rows of single people are fitted as they are, if no two have the same age."""
    if has_people(table) and table.numbers("n").max() == 1:
        for name in table.other_columns([*SURVEY_ROLES, *covariates]):
            if re.fullmatch(r"(sampl\w*|survey|p)?[ _.]?(weights?|wt)", name.casefold()):
                warn(
                    f"{table.name}: {name} is not used, so each person counts alike. For sampling "
                    "weights, give each age band's weighted prevalence, lower and upper."
                )
