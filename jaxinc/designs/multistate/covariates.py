"""The model matrix: strata, covariates, calendar time and time in state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxinc.arguments import as_numbers
from jaxinc.designs.multistate.contrasts import ReferenceGroups
from jaxinc.errors import InputError, on_command_line, option, some
from jaxinc.follow_up.data import FollowUp
from jaxinc.follow_up.specification import Specification, as_keys
from jaxinc.follow_up.spells import Spells
from jaxinc.tables.axes import mid_year
from jaxinc.tables.covariates import Covariates
from jaxinc.tables.table import as_text

# Most covariates are no function of time, and this many rows show it.
_FIRST_ROWS = 2000
_MOST_CHANGES = 500
_TIMES = ("year", "birth", "duration")
_MOST_PROFILES = 2000


class StepFunction(NamedTuple):
    """A covariate as a step function of "age", "year" or "birth"."""

    scale: str
    cuts: np.ndarray
    values: pd.Series

    def at(self, age: np.ndarray, year: np.ndarray) -> pd.Series:
        time = {"age": age + 0 * year, "year": year, "birth": year - age}[self.scale]
        side = "left" if self.scale == "age" else "right"
        place = np.searchsorted(self.cuts, np.ravel(time), side)  # type: ignore[call-overload]
        return self.values.iloc[place].reset_index(drop=True)


def functions_of_time(
    frame: pd.DataFrame, spells: Spells, years: np.ndarray
) -> dict[str, StepFunction]:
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
                found[str(name)] = StepFunction(scale, cuts, column.iloc[rows])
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


@dataclass(frozen=True, eq=False)
class Profiles:
    """The kinds of person to report on: a row of `values` for each.

    Attributes:
        given: The columns whose values were asked for, and are not defaults.
    """

    values: pd.DataFrame
    stratum: np.ndarray
    given: frozenset[str] = frozenset()

    def __len__(self) -> int:
        return len(self.values)

    def keys(self, *others: pd.DataFrame) -> pd.DataFrame:
        """Each profile with every combination of the rows of `others`."""
        keys = as_keys(self.values)
        for other in others:
            keys = keys.merge(other, how="cross")
        return keys


class ModelMatrix:
    """The columns of z: covariates, a trend, bands of calendar time, and bands of time in state.

    Attributes:
        strata: The labels of each stratum. `stratum` is that of each spell.
        x: Each spell's covariates and trends, which are the columns that do not change within it.
        names: The name of each column of `x`.
        own: For each transition, the columns of `x` that hold its covariates.
        references: The columns of `x` that follow those, for reference groups without events.
        advancing: The covariates that grow with time in episodes, and whether each is the age.
        trends: The column of `x` for a "period" or a "cohort" trend.
        times: Which of year, birth and duration the rates depend on.
        periods, durations: Their bands' columns of z. The last duration is "unknown".
    """

    def __init__(self, data: FollowUp, specification: Specification) -> None:
        spells = data.spells
        self.period_cuts = specification.period_cuts
        self.duration_cuts = specification.duration_cuts
        self.stratum, self.strata = _strata(data, specification.strata)
        self.names: list[str] = []
        self.own = [np.zeros(0, dtype=int)] * len(data.graph)
        self._covariates: list[Covariates] = []
        self._lookups: list[dict[str, StepFunction]] = []
        self.advancing: dict[str, bool] = {}
        self._rows: list[np.ndarray] = []
        self._source: dict[int, int] = {}
        blocks = [np.zeros((len(spells), 0))]
        for wanted, users in specification.users_of_covariates().items():
            rows = np.isin(spells.origin, data.graph.origin[users])
            covariates = Covariates(data.table.take(spells.row[rows]), wanted)
            blocks.append(np.zeros((len(spells), len(covariates.terms))))
            blocks[-1][rows] = covariates.matrix
            for user in users:
                self.own[user] = len(self.names) + np.arange(len(covariates.terms))
                self._source[user] = len(self._covariates)
            self.names += covariates.terms
            self._covariates.append(covariates)
            self._rows.append(rows)
            own = spells if rows.all() else spells.take(rows)
            self._lookups.append(functions_of_time(covariates.frame, own, self.period_cuts))
            self.advancing |= advancing(covariates.frame, own)
        self.factors = {k: own for each in self._covariates for k, own in each.factors.items()}
        x = np.hstack(blocks)
        self.references = ReferenceGroups(data, x, self.names, self.own)
        self.names += self.references.names
        blocks = [x, self.references.encode(x)]

        # The calendar times at which the trends' factors are 1, and the defaults for reports.
        self.reference = data.calendar()
        self.trends: dict[str, int] = {}
        for kind, name in (("period", "year"), ("cohort", "birth")):
            if kind in specification.trend_kinds:
                self.trends[kind] = len(self.names)
                self.names.append(name)
                blocks.append((spells.birth - self.reference[name])[:, None])
        self.x = np.hstack(blocks)
        self.periods = len(self.names) + np.arange(max(self.period_cuts.size - 1, 0))
        self.durations = len(self.names) + self.periods.size + np.arange(self.duration_cuts.size)
        self.size = len(self.names) + self.periods.size + self.durations.size

        self.columns = list(dict.fromkeys(c for each in self._covariates for c in each.columns))
        self.times = [*_TIMES[:2] * bool(self.reference), *_TIMES[2:] * bool(self.durations.size)]
        for name in set(self.strata) & set(self.columns):
            raise InputError(f"{name!r} is both a stratum and a covariate. Make it one of them.")
        for name in set(self.times) & {*self.strata, *self.columns}:
            raise InputError(
                f"The model's time scales include {name!r}, so a covariate or stratum cannot have "
                "that name. Rename the column."
            )

    def z(self, x: np.ndarray, period: Any, duration: Any) -> np.ndarray:
        """All columns, from those of `x` and the places of the two bands, on a last axis."""
        shape = np.broadcast_shapes(x.shape[:-1], np.shape(period), np.shape(duration))
        blocks = (
            x,
            np.asarray(period)[..., None] == np.arange(self.periods.size),
            np.asarray(duration)[..., None] == np.arange(self.durations.size),
        )
        return np.concatenate([np.broadcast_to(b, (*shape, b.shape[-1])) for b in blocks], axis=-1)

    def profiles(self, wanted: Mapping[str, Any] | None) -> Profiles:
        """Every combination of the values asked for, and of the defaults for the rest."""
        if wanted is not None and not isinstance(wanted, Mapping):
            raise InputError('covariates must be a dict of values, such as {"sex": "male"}.')
        wanted = dict(wanted or {})
        known = [*self.strata, *self.columns, *self.times]
        for name in set(wanted) - set(known):
            raise InputError(
                f"The rates do not depend on {name!r}. Besides age they depend on: "
                f"{some(known, 12) or 'nothing'}."
            )
        values = self._chosen_strata(wanted)
        for covariates, lookups in zip(self._covariates, self._lookups, strict=True):
            fixed = [name for name in covariates.columns if name in wanted or name not in lookups]
            chosen = {name: lookup.values.iloc[0] for name, lookup in lookups.items()}
            own = covariates.profiles(chosen | {k: wanted[k] for k in fixed if k in wanted})
            for name in (name for name in fixed if name not in values):
                values = values.merge(own[[name]].drop_duplicates(), how="cross")
        for name, times in self._chosen_times(wanted).items():
            values = values.merge(pd.DataFrame({name: times}), how="cross")
        if len(values) > _MOST_PROFILES:
            raise InputError(
                f"The strata and covariates have {len(values):,} combinations. Choose some, as in "
                f"{values_option('sex', 'male')}."
            )
        stratum = values.pop("\0stratum").to_numpy()
        return Profiles(values, stratum, frozenset(wanted))

    def reference_values(self, wanted: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """`wanted`, and each other covariate that has categories at the first of them."""
        first: dict[str, Any] = {}
        for covariates, lookups in reversed(
            list(zip(self._covariates, self._lookups, strict=True))
        ):
            levels = covariates.levels
            first |= {name: levels[name][0] for name in levels if name not in lookups}
        return {**first, **(wanted or {})}

    def members(self, profiles: Profiles, names: Sequence[str], at_risk: np.ndarray) -> Any:
        """The spells in the first profile's categories of these covariates, or None for all.

        A covariate counts only if it was read for all the spells `at_risk`.
        """
        chosen = None
        for covariates, rows in zip(self._covariates, self._rows, strict=True):
            for name in (name for name in names if name in covariates.levels):
                value = profiles.values[name].iloc[0]
                if value in covariates.levels[name] and rows[at_risk].all():
                    chosen = np.ones(rows.size, dtype=bool) if chosen is None else chosen
                    chosen[rows] &= (covariates.frame[name] == value).to_numpy()
        return chosen

    def follows_age(self, transition: int) -> bool:
        """Whether one of the transition's covariates is a function of age."""
        lookups = self._lookups[self._source[transition]] if transition in self._source else {}
        return any(lookup.scale == "age" for lookup in lookups.values())

    def along(self, profiles: Profiles, age: np.ndarray) -> np.ndarray:
        """z as [profile, age, column]: in one calendar year, or along the cohort of a `birth`.

        A covariate that is a function of time follows it, unless the profiles were given its value.
        """
        shape, year = (len(profiles), age.size), self.years(profiles, age)
        blocks = [np.zeros((*shape, 0))]
        for covariates, lookups in zip(self._covariates, self._lookups, strict=True):
            moving = {k: v.at(age, year) for k, v in lookups.items() if k not in profiles.given}
            values = profiles.values
            if moving:
                values = values.iloc[np.repeat(range(shape[0]), shape[1])].reset_index(drop=True)
            x = covariates.encode(values.assign(**moving))
            x = x.reshape(shape[0], shape[1] if moving else 1, -1)
            blocks.append(np.broadcast_to(x, (*shape, x.shape[-1])))
        x = np.concatenate(blocks, axis=-1)
        trends = [
            (year - age - self.reference[self.names[k]])[..., None] for k in self.trends.values()
        ]
        x = np.concatenate([x, self.references.encode(x), *trends], axis=-1)
        period = np.searchsorted(self.period_cuts[1:-1], year, side="right")
        since = np.asarray(profiles.values.get("duration", 0.0)).reshape(-1, 1)
        return self.z(x, period, np.searchsorted(self.duration_cuts[1:-1], since))

    def jumps(self, profiles: Profiles) -> np.ndarray:
        """The ages at which `along` changes by a step."""
        cuts = {"age": [np.empty(0)], "year": [self.period_cuts[1:-1]], "birth": [np.empty(0)]}
        for name, lookup in (item for lookups in self._lookups for item in lookups.items()):
            if name not in profiles.given:
                cuts[lookup.scale].append(lookup.cuts)
        age, year, birth = map(np.concatenate, cuts.values())
        at_zero = self.years(profiles, np.zeros(1))
        cohorts = "birth" in self.times and "birth" in profiles.values
        return np.union1d(age, year - at_zero if cohorts else at_zero - birth)

    def years(self, profiles: Profiles, age: np.ndarray) -> np.ndarray:
        """The calendar time of each profile at each age. A whole calendar year means its middle."""
        if not self.reference:
            return np.zeros((len(profiles), age.size))
        name = "birth" if "birth" in profiles.values else "year"
        times = profiles.values[name].to_numpy()[:, None]
        if 1700 <= self.reference["year"] <= 2200:
            times = mid_year(times)
        return times + age * (name == "birth")

    def refuse_advancing(self, profiles: Profiles, *, over_time: bool) -> None:
        """For a covariate such as the age in split episodes, no default value holds at all ages."""
        for name, is_age in self.advancing.items():
            followed = any(name in lookups for lookups in self._lookups)
            if (is_age or over_time) and not followed and name not in profiles.given:
                raise InputError(
                    f"The covariate {name!r} grows from each of a person's episodes to the next, "
                    "so no one value of it holds at all ages. For effects that change with age, "
                    f"use {option('strata')} in place of it. To hold it fixed, give its value: "
                    f"{values_option(name, 'VALUE')}."
                )

    def _chosen_strata(self, wanted: Mapping[str, Any]) -> pd.DataFrame:
        chosen = self.strata.assign(**{"\0stratum": np.arange(len(self.strata))})
        for name in (name for name in self.strata if name in wanted):
            labels = [as_text(each) for each in np.ravel(np.array(wanted[name], dtype=object))]
            for label in set(labels) - set(chosen[name]):
                levels = list(dict.fromkeys(chosen[name]))
                raise InputError(f"{name} must be one of {some(levels, 10)}; got {label!r}.")
            chosen = pd.concat([chosen[chosen[name] == label] for label in labels])
        return chosen.reset_index(drop=True)

    def _chosen_times(self, wanted: Mapping[str, Any]) -> dict[str, np.ndarray]:
        times = {name: as_numbers(name, wanted[name]) for name in self.times if name in wanted}
        if {"year", "birth"} <= set(times):
            raise InputError("Give a year or a birth, not both: age decides one from the other.")
        if self.reference and not {"year", "birth"} & set(times):
            name = "birth" if "cohort" in self.trends else "year"
            times = {name: np.array([self.reference[name]]), **times}
        if self.durations.size and np.any(times.setdefault("duration", np.zeros(1)) < 0):
            raise InputError("duration is the time in a state, so it cannot be negative.")
        return times


def values_option(name: str, value: str) -> str:
    """How to say whom to report on."""
    return (
        f"--at {name}={value}" if on_command_line.get() else f'covariates={{"{name}": "{value}"}}'
    )


def _strata(data: FollowUp, names: Sequence[str]) -> tuple[np.ndarray, pd.DataFrame]:
    """Each spell's stratum, and the labels of the strata that occur."""
    stratum, labels = np.zeros(len(data.spells), dtype=np.intp), pd.DataFrame(index=[0])
    for name in names:
        codes, levels = pd.factorize(data.table.take(data.spells.row).values(name), sort=True)
        stratum, kept = pd.factorize(stratum * len(levels) + codes, sort=True)
        text = np.array([as_text(level) for level in levels], dtype=object)
        labels = labels.iloc[kept // len(levels)].reset_index(drop=True)
        labels[data.table.column(name)] = text[kept % len(levels)]
    return stratum, labels
