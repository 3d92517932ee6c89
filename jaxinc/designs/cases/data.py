"""A register of cases and its window, checked. Each row becomes a region of the Lexis diagram."""

from typing import Any

import numpy as np

from jaxinc.designs.population import closed
from jaxinc.errors import InputError, column_option, on_command_line, option, warn
from jaxinc.inference.padding import capacity
from jaxinc.process.births import Births
from jaxinc.process.lexis import Regions
from jaxinc.tables.axes import OLDEST_AGE, instant
from jaxinc.tables.matching import without_margins
from jaxinc.tables.table import Table
from jaxinc.tables.times import Times, in_order, snap

Window = tuple[float, float]
REGISTER_ROLES = ("birth", "onset", "age", "count", "lower", "upper")
# In years: about 3 seconds.
_SLACK = 1e-7
_YEARS_INTO_OPEN_BAND = 5
# A table without `count` has one row for each case, unless one of these gives it away.
_COUNT_NAMES = ("cases", "onsets", "events", "n", "counts", "freq", "frequency")


def register_times(table: Table, role: str, *, missing: bool = False) -> Times:
    """A register's times are in years from any origin, so its whole numbers are always spans."""
    times = table.times(role, missing=missing)
    if not missing:
        table.reject(
            np.isinf(times.years), lambda k: f"{role} ({table.cell(role, k)}) is not a time."
        )
    if times.calendar or table.reading.year_labels == "exact":
        return times
    whole = times.exact and np.all(times.years[np.isfinite(times.years)] % 1 == 0)
    return Times.of_spans(times.years, times.years + 1) if whole else times


def widths(times: Times) -> np.ndarray:
    """The length of each span in years; 0 for a time that is exact, open or missing."""
    known = np.isfinite(times.years)
    return np.subtract(times.upper, times.lower, out=np.zeros(known.size), where=known)


def is_coarse(times: Times) -> bool:
    """Whether these are years or periods, and not months or exact times."""
    return bool(widths(times).max(initial=0) > 0.1)


def as_window(window: Any) -> Window:
    """Two decimal years or dates, as [start, end)."""
    try:
        start, end = (float(instant("window", time).years[0]) for time in window)
    except (TypeError, ValueError):
        start = end = np.nan
    if not np.isfinite(start + end) or isinstance(window, str):
        raise InputError(
            f"The window must be two years or dates, its start and its end; got {window!r}. For "
            f"1993 to 2003 inclusive, pass {window_option(1993, 2004)}."
        )
    if end <= start:
        raise InputError(f"The window must end after it starts; got {start:g} to {end:g}.")
    return start, end


def window_option(start: float, end: float) -> str:
    flag = option("window")
    return f"{flag}({start:g}, {end:g})" if flag.endswith("=") else f"{flag} {start:g},{end:g}"


class Register:
    """The cases of one population.

    Attributes:
        table, regions, count: The rows that hold cases.
        whole, held: The table with its rows that hold none, but no totals; and which hold some.
        open_from: The age at which an open band begins; infinite if there is none.
        grain: To what exact ages are rounded: a month if they are differences of months, or else 0.
        slots: The padded number of rows, those without cases included.
        dated: Whether the table says when in the window each onset was.
        limits: [2, row], the ages between which each case could have been seen, if it says so.
        ages: The youngest and oldest age that the table speaks of, in rows without cases too.
    """

    def __init__(self, table: Table, window: Window | None, open_age: float | None = None) -> None:
        self.whole = table = without_total_rows(table)
        _refuse_later_onsets(table)
        count, self.slots = read_counts(table), capacity("rows of a register", len(table))
        self.limits: np.ndarray | None = None
        self.dated, self.grain, self.open_from = False, 0.0, np.inf
        self.window = window or (0.0, 1.0)
        if table.has("lower") or table.has("upper"):
            regions = self._with_limits(table)
            self.limits = None if self.limits is None else self.limits[:, count > 0]
        elif window is None:
            raise InputError(
                f"Say in which years {table.name} holds every onset, as in "
                f"{window_option(1993, 2004)}, or give each case limits in columns lower and upper."
            )
        else:
            regions = self._in_window(table, count, open_age)
        possible = (count > 0) | (regions.age[1] > regions.age[0])
        self.ages = float(regions.age[0, possible].min()), float(regions.age[1, possible].max())
        self.held = count > 0
        if not count.all():
            table, regions, count = table.take(count > 0), regions.take(count > 0), count[count > 0]
        self.table, self.regions, self.count = table, regions, count
        self.has_empty_years = self.dated and self._warn_of_empty_years()

    @property
    def total(self) -> float:
        return float(self.count.sum())

    def require_births(self, births: Births) -> None:
        """Refuse births that leave out anyone who could have been seen at an observed age."""
        require_births(self.table, self.regions.age, self.window, births)
        if not births.rates.all():
            first, last = self._births()
            self.table.reject(
                births.between(first - _SLACK, last + _SLACK) == 0,
                "the births say that nobody was born when this case was.",
            )

    def mean_birth(self) -> float:
        return float(np.average(np.mean(self._births(), axis=0), weights=self.count))

    def _births(self) -> tuple[np.ndarray, np.ndarray]:
        """The earliest and the latest time at which each row's cases can have been born."""
        rows, (youngest, oldest) = np.arange(len(self.regions)), self.regions.age
        return self.regions.born(rows, oldest)[0], self.regions.born(rows, youngest)[1]

    def _with_limits(self, table: Table) -> Regions:
        age = table.numbers("age")
        lower, upper = (
            table.numbers(role, infinite=True) if table.has(role) else np.full(age.size, free)
            for role, free in (("lower", -np.inf), ("upper", np.inf))
        )
        age, lower, upper = snap(age, lower, upper)
        table.reject(
            (age < lower) | (age > upper),
            lambda k: (
                f"age ({age[k]:g}) lies outside its limits, {lower[k]:g} to {upper[k]:g}, so the "
                "case could not have been seen. The limits are ages, in the same unit."
            ),
        )
        self.limits = np.stack([lower, upper])
        return Regions(np.stack([age, age]), _free(age.size), _free(age.size))

    def _in_window(self, table: Table, count: np.ndarray, open_age: float | None) -> Regions:
        cases = count > 0
        role = "onset" if table.has("onset") or not table.has("year") else "year"
        if not table.has("age") and not (table.has("birth") and table.has(role)):
            raise InputError(
                f"{table.name} needs a column age, or columns birth and onset. Its columns are "
                f"{', '.join(table.frame.columns[:12])}. To use others, pass "
                f"{column_option('birth', 'onset')} or {column_option('age')}."
            )
        birth, onset = (
            register_times(table, name) if table.has(name) else _unknown(len(table))
            for name in ("birth", role)
        )
        if not _is_wide(onset):
            onset = onset.between(*self.window)
            if not _is_wide(birth):
                self.grain = 0.0 if birth.exact or onset.exact else 1 / 12
                birth, onset = in_order(birth, onset)
        birth, onset = (x if _is_wide(x) else Times(x.years, x.dates) for x in (birth, onset))
        self.dated = table.has("birth") or table.has(role)
        if table.has(role):
            self._check_window(table, role, _limits(onset), cases)
        if birth.exact and onset.exact:
            age = np.tile(onset.since(birth), (2, 1))
        elif table.has("age"):
            age, self.open_from = _read_ages(table, count.sum(), open_age)
        else:
            age = np.outer([0, np.inf], np.ones(len(table)))
        if table.has("birth") and table.has(role):
            table.reject(
                cases & (onset.upper - birth.lower < _SLACK * (-1 if onset.exact else 1)),
                lambda k: (
                    f"{role} ({table.cell(role, k)}) is before birth ({table.cell('birth', k)}). "
                    f"If the columns are swapped, pass {column_option('birth', 'onset')}."
                ),
            )
        exact = bool(np.all(age[0] == age[1]))
        regions = (_points if exact else _cells)(np.maximum(age, 0), birth, onset, self.window)
        limits = regions.onset if exact else regions.age
        table.reject(
            cases & (limits[1] - limits[0] < (-_SLACK if exact else _SLACK))
            | cases & (regions.onset[0] >= self.window[1]),
            f"no onset in the window, {self.window[0]:g} to {self.window[1]:g}, fits this row's "
            "birth and age.",
        )
        table.reject(
            cases & (regions.age[0] > OLDEST_AGE) & (table.has("birth") or table.has(role)),
            lambda k: f"the age at onset would be {regions.age[0, k]:.0f}. Times must be in years.",
        )
        return regions

    def _check_window(self, table: Table, role: str, onset: np.ndarray, cases: np.ndarray) -> None:
        """A calendar year may straddle an end of the window; a longer period may not."""
        start, end = self.window
        early = np.where(onset[0] == onset[1], onset[0] < start - _SLACK, onset[0] <= start - 1)
        late = (onset[0] >= end) | (onset[1] >= end + 1)
        table.reject(
            cases & (early | late),
            lambda k: (
                f"{role} ({table.cell(role, k)}) is outside the window, which runs from {start:g} "
                f"up to but not including {end:g}. Remove such rows, or widen {option('window')}."
            ),
        )

    def _warn_of_empty_years(self) -> bool:
        start, end = self.window
        first, last = self.regions.onset.min(), self.regions.onset.max()
        share = max(first - start, end - last) / (end - start)
        if empty := bool(share > 0.01 and share * self.total > 12):
            warn(
                f"The window runs from {start:g} to {end:g}, but the onsets only from {first:.6g} "
                f"to {last:.6g}. If the register does not cover the rest, risks are too low."
            )
        return empty


def require_births(table: Table, age: np.ndarray, window: Window, births: Births) -> None:
    """Refuse rows whose ages, as [2, row], were reached in the window by cohorts not given."""
    first, last = window[0] - age[1], window[1] - age[0]
    remedy = "pass --extend-births" if on_command_line.get() else "estimate them with extend_births"
    table.reject(
        (first < births.start - _SLACK) | (last > births.stop + _SLACK),
        lambda k: (
            f"age {' to '.join(f'{end:.4g}' for end in np.unique(age[:, k]))} was reached inside "
            f"the window by people born from {first[k]:.6g} to {last[k]:.6g}, but the births run "
            f"from {births.start:.6g} to {births.stop:.6g}. They must cover "
            f"{np.floor(first.min() + _SLACK):g} to {np.ceil(last.max() - _SLACK):g}: add those "
            f"years, or {remedy}."
        ),
    )


def _read_ages(table: Table, cases: float, open_age: float | None) -> tuple[np.ndarray, float]:
    """The limits as [2, row], and where an open band begins.

    Whole numbers with gaps are completed years if so few cases explain the gaps.
    """
    if table.age_labels is None and table.values("age").dtype == float:
        age = table.numbers("age", negative=False)
        if np.any(age % 1 != 0):
            return np.stack([age, age]), np.inf
        distinct = np.unique(age).astype(int)
        regular = np.gcd.reduce(np.diff(distinct)) > 1 or np.mean(distinct % 5 == 0) > 0.5
        if cases <= 3 * distinct.size and not (regular and (table.has("count") or cases > 3)):
            return np.stack([age, age + 1]), np.inf
    bands = table.bands("age")
    lower, upper = bands.lower, bands.upper
    if not bands.exact:
        table.reject(lower == upper, "an exact age stands among bands. Write all ages one way.")
    if table.has("count"):
        _refuse_subtotals(table, lower, upper)
    is_open = np.isinf(upper)
    if not is_open.any():
        return np.stack([lower, upper]), np.inf
    if open_age is None:
        open_age = lower[is_open].max() + _YEARS_INTO_OPEN_BAND
        warn(
            f"{table.name}: the mean age at onset in the open band "
            f"{table.cell('age', int(np.argmax(is_open)))} is taken to be {open_age:g}. Pass "
            f"{option('open_age')} to set it."
        )
    return np.stack([lower, closed(table, bands, open_age).upper]), lower[is_open].min()


def _refuse_subtotals(table: Table, lower: np.ndarray, upper: np.ndarray) -> None:
    """A band such as 0-14 whose cases are just those of the bands within it counts them again."""
    (start, end), band = np.unique([lower, upper], axis=1, return_inverse=True)
    cases = np.bincount(band.ravel(), table.numbers("count"))
    for k in np.flatnonzero(end > start + 1):
        parts = (start >= start[k]) & (end <= end[k]) & (np.arange(start.size) != k)
        if parts.sum() > 1 and cases[k] > 0 and np.isclose(cases[k], cases @ parts):
            table.reject(
                band.ravel() == k,
                lambda row: (
                    f"age {table.cell('age', row)} is the sum of narrower bands, so its cases "
                    "would count twice. Remove such rows."
                ),
            )


def without_total_rows(table: Table) -> Table:
    """In a table of counts, a total over a group or a time would count its cases again."""
    return without_margins(table, ["count"]) if table.has("count") else table


def _refuse_later_onsets(table: Table) -> None:
    """`id` is a person's if it always comes with the same birth."""
    if not all(map(table.find, ("id", "birth", "onset"))) or table.has("count"):
        return
    rows = table.frame[[table.column(role) for role in ("id", "birth", "onset")]]
    first = rows.duplicated(rows.columns[:1]).to_numpy()
    if first.any() and np.array_equal(first, rows.duplicated(rows.columns[:2])):
        table.reject(
            first & ~rows.duplicated().to_numpy() & ~table.missing("id"),
            lambda k: (
                f"id {table.cell('id', k)} has another onset in an earlier row, and a risk counts "
                "each person once. Keep only the first onset of each."
            ),
        )


def read_counts(table: Table) -> np.ndarray:
    if not table.has("count"):
        for name in _COUNT_NAMES:
            if table.find(name) and np.any(table.text(name, missing=True) != "1"):
                flag = column_option("count").replace("NAME", table.column(name))
                flag = flag if on_command_line.get() else flag.replace(": ", ': "')[:-1] + '"}'
                raise InputError(
                    f"{table.name} has no column count, so each row would be one case, but it has "
                    f"a column {name!r}. If that holds the counts, pass {flag}; if not, drop it."
                )
        return np.ones(len(table))
    count = table.numbers("count", negative=False)
    if not count.any():
        raise InputError(f"{table.name} has no cases: count is 0 in every row.")
    return count


def _free(size: int) -> np.ndarray:
    return np.outer([-np.inf, np.inf], np.ones(size))


def _unknown(size: int) -> Times:
    return Times(np.full(size, np.nan), None, _free(size))


def _is_wide(times: Times) -> bool:
    """A month counts as a point. A year, a period or an unknown time does not."""
    return is_coarse(times) or bool(np.isnan(times.years).all())


def _limits(times: Times) -> np.ndarray:
    return np.stack([times.lower, times.upper])


def _its_year(time: np.ndarray) -> np.ndarray:
    return np.add.outer([0, 1], np.floor(time + _SLACK))


def _overlap(first: np.ndarray, second: np.ndarray | Window) -> np.ndarray:
    return np.stack([np.maximum(first[0], second[0]), np.minimum(first[1], second[1])])


def _points(age: np.ndarray, birth: Times, onset: Times, window: Window) -> Regions:
    """With an exact age, whatever is known of the birth is known of the onset."""
    age = np.tile(snap(np.arange(OLDEST_AGE + 1.0), age[0])[1], (2, 1))
    if onset.exact:
        times = np.maximum(_limits(onset), window[0])
    else:
        times = _overlap(_overlap(_limits(onset), _limits(birth) + age), window)
    return Regions(age, _free(age.shape[1]), times)


def _cells(age: np.ndarray, birth: Times, onset: Times, window: Window) -> Regions:
    """Where the age is not exact, an exact birth or onset counts as its calendar year."""
    born, ill = (_its_year(x.years) if x.exact else _limits(x) for x in (birth, onset))
    ill = _overlap(_overlap(ill, born + age), window)
    return Regions(_overlap(age, ill - born[::-1]), born, ill)
