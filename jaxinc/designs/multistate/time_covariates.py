"""Covariates that are no property of a person, since they change as time passes."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxinc.designs.multistate.spells import Spells

# Most covariates are no function of time, and this many rows show it.
_FIRST_ROWS = 2000
_MOST_CHANGES = 500


class Lookup(NamedTuple):
    """A covariate as a step function of "age", "year" or "birth"."""

    scale: str
    cuts: np.ndarray
    values: pd.Series

    def at(self, age: np.ndarray, year: np.ndarray) -> pd.Series:
        time = {"age": age + 0 * year, "year": year, "birth": year - age}[self.scale]
        side = "left" if self.scale == "age" else "right"
        place = np.searchsorted(self.cuts, np.ravel(time), side)  # type: ignore[call-overload]
        return self.values.iloc[place].reset_index(drop=True)


def functions_of_time(frame: pd.DataFrame, spells: Spells, years: np.ndarray) -> dict[str, Lookup]:
    """The columns whose value the age, the calendar year or the year of birth decides.

    Such are `age` itself in a table of counts, or a band of age at which episodes were split.
    `years` are the cuts of any periods, at which a function of the year is taken to change.
    """
    if spells.person is None:
        frame, spells = frame[spells.exposure > 0], spells.take(spells.exposure > 0)
    first, found = spells.take(np.arange(min(len(spells), _FIRST_ROWS))), {}
    for name, column in frame.items():
        for scale in ("age", "year", "birth")[: 1 if spells.birth is None else 3]:
            if _steps(column.iloc[: len(first)], first, scale) is None:
                continue
            steps = _steps(column, spells, scale)
            if (
                steps is not None
                and steps[0].size > 1
                and _is_no_accident(column, spells, scale, steps[0])
            ):
                rows, before, after = steps
                cuts = (before + after) / 2
                if scale == "year":
                    following = np.append(years, np.inf)[np.searchsorted(years, before)]
                    cuts = np.where(following < after, following, cuts)
                found[str(name)] = Lookup(scale, cuts, column.iloc[rows])
                break
    return found


def advancing(frame: pd.DataFrame, spells: Spells) -> dict[str, bool]:
    """The columns that grow as time does from one episode to the next, and whether each is age.

    The calendar year is not among them, since a period life table holds it fixed.
    """
    numbers = frame.select_dtypes("number")
    if spells.person is None or numbers.empty:
        return {}
    same = np.flatnonzero((np.diff(spells.person) == 0) & (np.diff(spells.origin) == 0))
    passed, found = spells.start[same + 1] - spells.start[same], {}
    for name, column in numbers.items() if same.size else ():
        values = column.to_numpy()
        astray = np.abs(values[same + 1] - values[same] - passed).sum()
        if astray < 0.5 * passed.sum() and not column.between(1700, 2200).all():
            found[str(name)] = bool(np.std(values - spells.start) < 0.25 * np.std(spells.start))
    return found


def _steps(
    column: pd.Series, spells: Spells, scale: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """A row from each step, and the times between which each change lies. None if they overlap."""
    lower, upper, slack = spells.start, spells.stop, 1e-9 * np.abs(spells.start).max()
    if scale == "birth" or (scale == "year" and spells.person is None):
        lower = upper = spells.birth + (spells.age if scale == "year" else 0)
        slack = -1e-6
    elif scale == "year":
        lower, upper, slack = lower + spells.birth, upper + spells.birth, 0.01
    order = np.argsort(lower)
    changes = np.flatnonzero(np.diff(pd.factorize(column)[0][order]))
    before, after = np.maximum.accumulate(upper[order])[changes], lower[order][changes + 1]
    if changes.size > _MOST_CHANGES or np.any(after < before - slack):
        return None
    return order[np.append(0, changes + 1)], before, after


def _is_no_accident(column: pd.Series, spells: Spells, scale: str, rows: np.ndarray) -> bool:
    """Any column is a function of a time that differs in every row, or that sets people apart."""
    if scale == "birth":
        cells = len(set(zip(spells.birth, spells.start, strict=True)))
        least = 2 if spells.person is None else 20
        return rows.size == column.nunique() and cells >= least * rows.size
    if spells.person is None:
        return True
    return bool(np.any((np.diff(spells.person) == 0) & (np.diff(pd.factorize(column)[0]) != 0)))
