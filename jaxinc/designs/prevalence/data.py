"""A prevalence table, checked: its cases and denominators, or a proportion with its precision."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from jaxinc.arguments import as_number
from jaxinc.designs.prevalence.cells import Cells, Groups, labels_of
from jaxinc.errors import InputError, option, warn
from jaxinc.tables.covariates import Covariates
from jaxinc.tables.matching import constant_labels
from jaxinc.tables.table import Table

COUNT_ROLES = ("cases", "n", "prevalence", "lower", "upper")
_TAIL = 0.025
SURVEY_ROLES = ("age", "year", *COUNT_ROLES)


def has_counts(table: Table) -> bool:
    """Whether `cases` is read. It comes before `prevalence`, unless only that role was named."""
    named = "prevalence" in table.roles and "cases" not in table.roles
    return not table.has("prevalence") or (table.has("cases") and not named)


def has_people(table: Table) -> bool:
    """Whether n is a number of people, and not the effective size of an interval."""
    limits = table.has("lower") and table.has("upper")
    return has_counts(table) or (table.has("n") and not limits)


def read_counts(table: Table, per: float | None) -> tuple[np.ndarray, np.ndarray]:
    """cases and n. A table without `cases` may have `prevalence`, in units of 1/`per`."""
    if has_counts(table):
        if per is not None:
            raise InputError(
                f"{option('prevalence_per')} is for a table with prevalence in place of cases."
            )
        cases, n = _counted(table)
        _warn_of_other_prevalence(table, cases, n)
    else:
        unit = table.per("prevalence", "prevalence_per", per)
        p = _shares(table, "prevalence", unit)
        has_size = has_people(table)
        n = table.numbers("n", negative=False) if has_size else _effective_size(table, p, unit)
        cases = n * p
    if not n.any():
        raise InputError(f"{table.name}: n is 0 in every row.")
    return cases, n


def _counted(table: Table) -> tuple[np.ndarray, np.ndarray]:
    cases, n = table.numbers("cases", negative=False), table.numbers("n", negative=False)
    table.reject(
        cases > n,
        lambda k: (
            f"cases ({cases[k]:.10g}) is greater than n ({n[k]:.10g}) at age "
            f"{table.cell('age', k)}. If the two columns are swapped, pass "
            f"{table.reading.column_option('cases', 'n')}."
        ),
    )
    if cases.any() and cases.max() < 1 and n.max() > 1:
        warn(
            f"{table.name}: every value of cases is below 1. They are read as counts; if they "
            "are proportions, call the column prevalence."
        )
    return cases, n


def _warn_of_other_prevalence(table: Table, cases: np.ndarray, n: np.ndarray) -> None:
    """Surveys print a weighted prevalence beside unweighted counts. Any power of 10 is its unit."""
    if not table.has("prevalence"):
        return
    stated = pd.to_numeric(table.text("prevalence", missing=True), errors="coerce")
    both = (stated > 0) & (cases > 0)
    if not both.any():
        return
    ratio = np.log10(stated[both] * n[both] / cases[both])
    differences = np.abs(ratio - np.round(np.median(ratio)))
    if np.average(differences, weights=cases[both]) > np.log10(1.02):
        name = table.column("prevalence")
        warn(
            f"{table.name}: {name} is not cases / n, and the counts are used. If it is a weighted "
            "or adjusted estimate, pass "
            f"{table.reading.column_option('prevalence').replace('NAME', repr(name))}."
        )


def refuse_persons(table: Table, keys: Sequence[str]) -> None:
    """Refuse a row for each person, where several have the same age, year and `keys`."""
    if not has_counts(table):
        return
    named = [name for name in map(table.find, ("age", "year", *keys)) if name is not None]
    repeated = table.frame.duplicated(named).to_numpy() if table.has("age") else np.zeros(1)
    if table.has("n"):
        persons = repeated.any() and np.all(table.numbers("n") <= 1)
    else:
        persons = repeated.mean() > 0.5 and not any(map(table.has, ("lower", "upper")))
        if table.has("cases"):
            persons = persons and table.codes("cases", missing=True)[1].size <= 2
        else:
            persons = persons and any(table.frame[name].nunique() == 2 for name in table.frame)
    if persons:
        naming = (
            ""
            if table.has("n")
            else f" If it has counts, pass {table.reading.column_option('cases', 'n')}."
        )
        raise InputError(
            f"{table.name} seems to have a row for each person, but a row must be an age band. Add "
            "up the cases and the people (n) for each age, year and group. If the people have "
            "sampling weights, give instead each band's weighted prevalence with its 95% limits "
            f"from survey software, as the columns prevalence, lower and upper.{naming}"
        )


def _shares(table: Table, role: str, unit: float) -> np.ndarray:
    shares = table.numbers(role, negative=role == "lower") / unit
    table.reject(
        shares > 1,
        lambda k: (
            f"{role} ({table.cell(role, k)}) is more than everybody. For percentages pass "
            f"{option('prevalence_per', 100)}, and likewise for other units."
        ),
    )
    return shares


def _effective_size(table: Table, p: np.ndarray, unit: float) -> np.ndarray:
    """The size of a simple random sample whose 95% interval would be as wide.

    The width is read on the logit scale, or on the plain one where a limit is 0 or 1. For a
    prevalence of 0 or 1 it is read as an exact binomial interval.
    """
    lower, upper = _shares(table, "lower", unit), _shares(table, "upper", unit)
    table.reject(
        (lower > p) | (upper < p),
        lambda k: f"prevalence ({table.cell('prevalence', k)}) is not between lower and upper.",
    )
    extreme = (p == 0) | (p == 1)
    table.reject((lower == upper) & ~extreme, "lower equals upper, so the interval has no width.")
    z, variance = -special.ndtri(_TAIL), p * (1 - p)
    with np.errstate(all="ignore"):
        by_logit = (2 * z / (special.logit(upper) - special.logit(lower))) ** 2 / variance
        by_width = variance * (z / np.maximum(upper - p, p - lower)) ** 2
        exact = np.log(_TAIL) / np.log1p(lower - upper)
    if np.any(lower == upper):
        warn(
            f"{table.name}: {np.count_nonzero(lower == upper)} row(s) have an interval without "
            "width. They are stated and not measured, so they carry no weight."
        )
    touches = (lower <= 0) | (upper == 1)
    return np.select([lower == upper, extreme, touches], [0.0, exact, by_width], by_logit)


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

    def observed_cumhaz(self) -> tuple[np.ndarray, np.ndarray]:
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
