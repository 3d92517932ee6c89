"""Tables of births: reading them, scaling them to a region, and extending them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxinc.arguments import as_count, as_number
from jaxinc.designs.cases.data import (
    REGISTER_ROLES,
    Register,
    is_coarse,
    read_counts,
    register_times,
)
from jaxinc.errors import InputError, check_choice, collect_notes, on_command_line, some
from jaxinc.process.births import Births
from jaxinc.tables.axes import calendar_years
from jaxinc.tables.covariates import Covariates, distinct_rows
from jaxinc.tables.matching import constant_labels, describe, matching_rows, without_margins
from jaxinc.tables.read import Source, as_table
from jaxinc.tables.table import Table
from jaxinc.tables.words import sex_of

BIRTHS_ROLES = ("year", "month", "births")
SHARE_ROLES = ("year", "share", "local", "national")
# A group in which this many cases are expected has none less than once in a thousand times.
_SURELY_SOME = 7


@dataclass(frozen=True, eq=False)
class BirthGroups:
    """The groups that the covariates of a register make, each with its own births.

    Attributes:
        profiles: The covariates of each group.
        member: The group of each row with cases; None without covariates.
    """

    covariates: Covariates
    profiles: pd.DataFrame
    births: Sequence[Births]
    member: np.ndarray | None = None

    @classmethod
    def of(
        cls, register: Register, names: str | Sequence[str], source: Any, everyone: Births
    ) -> "BirthGroups":
        covariates, cases = Covariates(register.whole, names), register.whole
        if not covariates.columns:
            return cls(covariates, pd.DataFrame(index=[0]), [everyone])
        table = None if everyone.endless else _read(source)
        for name in covariates.columns:
            if name not in cases.other_columns(REGISTER_ROLES, every=True):
                raise InputError(
                    f"{name!r} cannot be a covariate. Age is the curve's own argument, and birth "
                    "its trend."
                )
            if table is None or table.find(name) not in table.other_columns(BIRTHS_ROLES):
                raise InputError(
                    f"The risk in each group of {name} needs its own births. Give them as a "
                    f"table with the columns {name}, year and births."
                )
        group, profiles = distinct_rows(covariates.frame)
        births = [
            births_for(table, cases.take(group == k), every=False) for k in range(len(profiles))
        ]
        return cls(covariates, profiles, births, group[register.held])

    def exposed(
        self, window: tuple[float, float], age: np.ndarray, group: np.ndarray | None
    ) -> np.ndarray:
        """W at ages whose first axis runs along `group`."""
        found = np.empty(age.shape)
        for k, births in enumerate(self.births):
            rows = slice(None) if group is None else group == k
            found[rows] = births.exposed(window, age[rows])
        return found


def scale_births(births: Source, share: Any) -> pd.DataFrame:
    """A region's births, as the nation's times the region's share of the population.

    This assumes that the region has the nation's fertility.

    Args:
        births: A table with `year`, `births` and optional `month`. Other columns name groups.
        share: A number, or a table with `year` and either `share` or the populations `local` and
            `national`. The share is interpolated linearly between its years, and held before the
            first and after the last.

    Returns:
        The groups, year, any month, and births.
    """
    frames = []
    for group, series in _each_group(births):
        middles = (series.edges[:-1] + series.edges[1:]) / 2
        scaled = Births(series.edges, series.rates * _share_at(share, group, middles))
        frames.append(_as_frame(group, scaled))
    return pd.concat(frames, ignore_index=True)


def extend_births(
    births: Source,
    start: int | None = None,
    stop: int | None = None,
    *,
    backward: Literal["linear", "constant"] = "linear",
    forward: Literal["linear", "constant"] = "constant",
    years: int = 10,
) -> pd.DataFrame:
    """Births from the year `start` until the year `stop` begins. Known years are all kept.

    The added years are guesses, which an analysis then takes as known.

    Args:
        births: A table with `year`, `births` and optional `month`. Other columns name groups.
        start, stop: By default, the series is not extended in that direction.
        backward, forward: Continue the straight line through the nearest `years` ("linear"), or
            repeat the nearest year ("constant"). The defaults are Støvring and Wang's.
        years: How many years a line is fitted to.

    Returns:
        The groups, year, any month, and births.
    """
    check_choice("backward", backward, ("linear", "constant"))
    check_choice("forward", forward, ("linear", "constant"))
    years = as_count("years", years, least=2)
    first = np.inf if start is None else as_count("start", start, least=-9999, most=9999)
    last = -np.inf if stop is None else as_count("stop", stop, least=-9999, most=9999)
    frames = []
    for group, series in _each_group(births):
        each = _periods_a_year(series)
        before = round(max(series.start - first, 0) * each)
        after = round(max(last - series.stop, 0) * each)
        rates = np.concatenate(
            [
                _continued(series.rates[::-1], before, backward, years, each)[::-1],
                series.rates,
                _continued(series.rates, after, forward, years, each),
            ]
        )
        edges = series.start + np.arange(-before, series.rates.size + after + 1) / each
        for time in edges[:-1][rates < 0]:
            remedy = 'Extend them less far, or with backward="constant" and forward="constant".'
            raise InputError(
                f"A straight line takes the births below zero in {np.floor(time):.0f}. "
                + ("Add the earlier years to their file." if on_command_line.get() else remedy)
            )
        frames.append(_as_frame(group, Births(edges, rates)))
    return pd.concat(frames, ignore_index=True)


def births_for(source: Source, cases: Table | None, *, every: bool = True) -> Births:
    """The births of the groups that a table of cases holds, added together.

    `every` says that these are all the cases of the register.
    """
    table = _read(source)
    own = [] if cases is None else cases.other_columns(REGISTER_ROLES)
    shared = [
        name for name in table.other_columns(BIRTHS_ROLES) if cases and cases.find(name) in own
    ]
    if cases is not None and _sexes(table) == {"total"} and _sexes(cases) >= {"female", "male"}:
        shared = [name for name in shared if name != table.find("sex")]
    groups = [group for group, _ in cases.groups(shared)] if cases is not None else [{}]
    matched = {tuple(matching_rows(table, group).tolist()) for group in groups}
    if cases is not None and every and len(matched) > 1:
        _refuse_doubtful_groups(table, cases, shared, np.concatenate(list(matched)))
    parts = [_series(table.take(np.array(rows))) for rows in sorted(matched)]
    if len(parts) == 1:
        return parts[0]
    each = max(map(_periods_a_year, parts))
    start, stop = max(part.start for part in parts), min(part.stop for part in parts)
    if stop <= start:
        raise InputError(f"{table.name}: the groups of {', '.join(shared)} have no year in common.")
    edges = start + np.arange(round((stop - start) * each) + 1) / each
    return Births(edges, np.sum([part.rate(edges[:-1] + 0.5 / each) for part in parts], axis=0))


def _sexes(table: Table) -> set[str | None]:
    return set(map(sex_of, table.codes("sex", missing=True)[1])) if table.find("sex") else set()


def _read(source: Source) -> Table:
    """Without totals over years or months. Those over groups are groups like any other."""
    table = as_table(source, "the births")
    return without_margins(table, table.other_columns(("year", "month")))


def _refuse_doubtful_groups(
    births: Table, cases: Table, shared: list[str], matched: np.ndarray
) -> None:
    """A group without cases lies outside the register, unless it may well have had none in it."""
    born = births.numbers("births", missing=True)
    each = read_counts(cases).sum() / max(np.nansum(born[matched]), 1e-300)
    with collect_notes(quiet=True):
        alike = matching_rows(births, constant_labels(cases, REGISTER_ROLES))
        others = without_margins(births.take(alike), BIRTHS_ROLES)
    left = ~others.frame.index.isin(births.frame.index[matched])
    if not left.any():
        return
    absent = [
        (describe(group), each * np.nansum(rows.numbers("births", missing=True)))
        for group, rows in others.take(left).groups(shared)
    ]
    if 0 < max(expected for _, expected in absent) < _SURELY_SOME:
        raise InputError(
            f"{cases.name} has no case with {some([name for name, _ in absent], 3)}, and so few "
            "were born there that this may be chance. If the register covers them, their births "
            f"count: give {births.name} added up, without that column. If not, leave their rows "
            "out of it."
        )


def _each_group(source: Source) -> Iterator[tuple[dict[str, str], Births]]:
    """Columns such as a population size, which differ from row to row, do not name groups."""
    table = _read(source)
    periods = np.unique(_periods(table)[0]).size
    others = table.other_columns(BIRTHS_ROLES)
    keys = [name for name in others if table.frame[name].nunique() <= 2 * len(table) / periods]
    for group, rows in table.groups([name for name in keys if not table.missing(name).any()]):
        yield group, _series(rows)


def _periods(table: Table) -> tuple[np.ndarray, np.ndarray, int]:
    """Each row's first period and its number of periods, and how many periods make a year."""
    once = np.ones(len(table), dtype=int)
    if table.has("month"):
        year, month = table.numbers("year"), table.numbers("month")
        table.reject(
            (year % 1 != 0) | ~np.isin(month, np.arange(1, 13)),
            "year must be a whole number, and month one from 1 to 12.",
        )
        return (12 * year + month - 1).astype(int), once, 12
    times = register_times(table, "year")
    lower, upper = times.lower, times.upper
    if is_coarse(times):
        table.reject((lower % 1 != 0) | (upper % 1 != 0), "A period must be of whole years.")
        return lower.astype(int), (upper - lower).astype(int), 1
    # A date or a decimal year stands for the month, or the year, in which it falls.
    if times.exact and np.diff(np.unique(lower)).min(initial=1) >= 0.2:
        return np.floor(lower).astype(int), once, 1
    if times.dates is not None:
        return times.dates.astype("datetime64[M]").astype(int) + 12 * 1970, once, 12
    return np.floor(times.years * 12 + 0.1).astype(int), once, 12


def _series(table: Table) -> Births:
    born = table.numbers("births", negative=False)
    first, length, each = _periods(table)
    order = np.argsort(first, kind="stable")
    previous, gap = np.zeros((2, len(table)), dtype=int)
    previous[order[1:]] = order[:-1]
    gap[order[1:]] = first[order[1:]] - (first + length)[order[:-1]]

    def twice(k: int) -> str:
        text = f"year {table.cell('year', k)} is also in row {table.row(previous[k])}."
        for name in table.other_columns(BIRTHS_ROLES):
            if table.cell(name, k) != table.cell(name, previous[k]):
                return (
                    f"{text} They differ in {name!r}: keep the births of one {name}, add them up, "
                    "or give the cases that column too."
                )
        return f"{text} Each period must appear once; for births by month, add a column month."

    table.reject(gap < 0, twice)
    table.reject(
        gap > 0,
        lambda k: (
            f"births are missing between this row ({table.cell('year', k)}) and row "
            f"{table.row(previous[k])} ({table.cell('year', previous[k])}). "
            "Add the periods between."
        ),
    )
    if not born.any():
        raise InputError(f"{table.name}: births is 0 in every row.")
    rates = np.repeat((born / length * each)[order], length[order])
    return Births((first.min() + np.arange(rates.size + 1)) / each, rates)


def _periods_a_year(series: Births) -> int:
    return round(1 / (series.edges[1] - series.edges[0]))


def _as_frame(group: Mapping[str, str], series: Births) -> pd.DataFrame:
    each = _periods_a_year(series)
    year, month = np.divmod(np.round(series.edges[:-1] * each).astype(int), each)
    months = {"month": month + 1} if each > 1 else {}
    return pd.DataFrame({**group, "year": year, **months, "births": series.rates / each})


def _continued(rates: np.ndarray, more: int, how: str, years: int, each: int) -> np.ndarray:
    """The `more` rates that follow these."""
    if how == "constant" or not more or rates.size < 2:
        return np.full(more, rates[-each:].mean())
    last = rates[-years * each :]
    line = np.polynomial.Polynomial.fit(np.arange(last.size), last, 1)
    return line(last.size + np.arange(more))


def _share_at(share: Any, group: Mapping[str, str], times: np.ndarray) -> np.ndarray:
    if isinstance(share, Real):
        if as_number("share", share, above=0.0) > 1:
            raise InputError(f"share must be at most 1, such as 0.095; got {float(share):g}.")
        return np.full(times.size, float(share))
    table = as_table(share, "the shares")
    table = table.take(matching_rows(table, group))
    if table.has("share") or not table.has("local"):
        shares = table.numbers("share")
    else:
        national = table.numbers("national")
        table.reject(national <= 0, "national must be above 0.")
        shares = table.numbers("local") / national
    table.reject(
        (shares <= 0) | (shares > 1),
        lambda k: f"the share ({shares[k]:g}) must be above 0 and at most 1, such as 0.095.",
    )
    years = calendar_years(table)
    within = f" for {describe(group)}" if group else ""
    table.reject(pd.Series(years).duplicated().to_numpy(), f"this year appears twice{within}.")
    order = np.argsort(years)
    return np.interp(times, years[order], shares[order])
