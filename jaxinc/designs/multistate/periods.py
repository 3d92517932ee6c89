"""The age at which each person passes a point of the calendar.

A period is [start, end), so an event on 1 January belongs to the year that begins then. Time at
risk is (start, stop], so for that person the boundary moves back by a sliver, within which the
event falls. Windows and cuts of the calendar share this rule, and so they add up.
"""

import numpy as np

from jaxinc.designs.axes import OLDEST_AGE, instant
from jaxinc.designs.multistate.spells import Spells
from jaxinc.tables.table import Table
from jaxinc.tables.times import Times, are_years
from jaxinc.tables.whole import Whole

# Half a minute in years: ten times what `ties` takes for the same time at an age of 100.
SLIVER = 1e-6
# Under a second. Decimal years that differ by less are the same time.
SLACK = 1e-9
_UNDER_A_DAY = 0.002


def as_exact(years: np.ndarray) -> np.ndarray:
    """Decimal years for a new column, where 1950 must be read back as 1 January and not as a span.

    Such a number gains a third of a millisecond, which survives a text file of 15 digits.
    """
    with np.errstate(invalid="ignore"):
        return np.where(years % 1 == 0, years + 1e-11, years) if are_years(years) else years


def birthdays(birth: Times, whole: Whole) -> np.ndarray | None:
    """The days of birth, if all births are dates, or decimal years that were made from dates."""
    if birth.dates is not None or not birth.exact:
        return birth.dates
    days = _as_days(birth.years[:100])
    days = days if days is None else _as_days(birth.years)
    # 1950.0 and 1952.5 are days too, but only by chance.
    telling = whole.largest("births are not round", bool(np.any(birth.years % 0.5)))
    return days if not whole.largest("births are no days", days is None) and telling else None


def _as_days(years: np.ndarray) -> np.ndarray | None:
    if not are_years(years):
        return None
    year = np.floor(years).astype(int)
    starts = (np.arange(year.min(), year.max() + 2) - 1970).astype("M8[Y]").astype("M8[D]")
    day = (years - year) * np.diff(starts).astype(int)[year - year.min()]
    if np.abs(day - np.rint(day)).max() > 366 * SLACK:
        return None
    return starts[year - year.min()] + np.rint(day).astype(int)


def refuse_other_units(table: Table, spells: Spells) -> None:
    """Refuse ages that cannot be years, before they are added to the year of birth."""
    if spells.stop.max() <= OLDEST_AGE or not are_years(spells.birth):
        return
    stop = np.zeros(len(table))
    stop[spells.row] = spells.stop
    table.reject(
        stop > OLDEST_AGE,
        lambda k: (
            f"stop is {stop[k]:g} years after birth ({table.cell('birth', k)}). With calendar "
            "time, start and stop must be years since birth."
        ),
    )


def age_at_cut(spells: Spells, cut: float, tolerance: float) -> np.ndarray:
    """For each episode, the age that divides the period before `cut` from that after it."""
    if np.isinf(cut):
        return np.full(len(spells), cut)
    moment = instant("period_cuts", cut)
    age = in_days = cut - spells.birth
    if moment.dates is None and spells.birthday is None:
        return age
    if moment.dates is not None and spells.birthday is not None:
        first = spells.birthday.min()
        days = np.arange(first, spells.birthday.max() + np.timedelta64(1, "D"))
        place = (spells.birthday - first).view(np.int64)
        age = moment.since(Times.of_dates(days))[place]
        in_days = ((moment.dates - days).view(np.int64) / 365.25)[place]
    stop = spells.stop if spells.recorded is None else spells.recorded
    tied = (np.abs(stop - age) <= tolerance) | (np.abs(stop - in_days) <= tolerance)
    rows = np.flatnonzero(tied & (spells.target >= 0))
    start, stop = spells.start[rows], spells.stop[rows]
    age[rows] = np.where(stop - start < _UNDER_A_DAY, start, stop - SLIVER)
    return age
