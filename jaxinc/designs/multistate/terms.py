"""What the rates depend on besides age: strata, covariates, calendar time and time in state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from jaxinc.arguments import as_numbers
from jaxinc.designs.covariates import Covariates
from jaxinc.designs.multistate.follow_up import FollowUp
from jaxinc.designs.multistate.specification import Specification
from jaxinc.errors import InputError, some
from jaxinc.tables.table import as_text

_TIMES = ("year", "birth", "duration")
_KEYS = ("quantity", "from", "to", "term", "start_age", "age", "age_end", "events", "exposure")
_MOST_PROFILES = 2000


@dataclass(frozen=True, eq=False)
class Profiles:
    """The kinds of person to report on: a row of `values` for each."""

    values: pd.DataFrame
    stratum: np.ndarray
    x: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def keys(self, *others: pd.DataFrame) -> pd.DataFrame:
        """Each profile with every combination of the rows of `others`."""
        keys = as_keys(self.values)
        for other in others:
            keys = keys.merge(other, how="cross")
        return keys


def as_keys(values: pd.DataFrame) -> pd.DataFrame:
    """A covariate that is named like a key of the results, such as `age`, gets a suffix."""
    return values.rename(columns=lambda name: f"{name}_value" if name in _KEYS else name)


def band_labels(edges: np.ndarray) -> list[str]:
    return [f"{low:g} to {high:g}" for low, high in pairwise(edges)]


class Terms:
    """The columns of z: covariates, a trend, bands of calendar time, and bands of time in state.

    Attributes:
        strata: The labels of each stratum. `stratum` is that of each spell.
        x: Each spell's covariates and trends, which are the columns that do not change within it.
        names: The name of each column of `x`.
        own: For each transition, the columns of `x` that hold its covariates.
        trends: The column of `x` for a "period" or a "cohort" trend.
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
        blocks = [np.zeros((len(spells), 0))]
        for wanted, users in specification.users_of_covariates().items():
            rows = np.isin(spells.origin, data.graph.origin[users])
            covariates = Covariates(data.table.take(spells.row[rows]), wanted)
            blocks.append(np.zeros((len(spells), len(covariates.terms))))
            blocks[-1][rows] = covariates.matrix
            for user in users:
                self.own[user] = len(self.names) + np.arange(len(covariates.terms))
            self.names += covariates.terms
            self._covariates.append(covariates)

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
        self._times = [*_TIMES[:2] * bool(self.reference), *_TIMES[2:] * bool(self.durations.size)]
        for name in set(self.strata) & set(self.columns):
            raise InputError(f"{name!r} is both a stratum and a covariate. Make it one of them.")
        for name in set(self._times) & {*self.strata, *self.columns}:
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
        known = [*self.strata, *self.columns, *self._times]
        for name in set(wanted) - set(known):
            raise InputError(
                f"The rates do not depend on {name!r}. Besides age they depend on: "
                f"{some(known, 12) or 'nothing'}."
            )
        values = self._chosen_strata(wanted)
        for covariates in self._covariates:
            own = covariates.profiles({k: v for k, v in wanted.items() if k in covariates.columns})
            for name in (name for name in own if name not in values):
                values = values.merge(own[[name]].drop_duplicates(), how="cross")
        for name, times in self._chosen_times(wanted).items():
            values = values.merge(pd.DataFrame({name: times}), how="cross")
        if len(values) > _MOST_PROFILES:
            raise InputError(
                f"The strata and covariates have {len(values):,} combinations. Choose some, as in "
                'covariates={"sex": "male"}.'
            )
        stratum = values.pop("\0stratum").to_numpy()
        x = [covariates.encode(values) for covariates in self._covariates]
        return Profiles(values, stratum, np.hstack([np.zeros((len(values), 0)), *x]))

    def reference_values(self, wanted: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """`wanted`, and each other covariate at its first category or its mean."""
        first: dict[str, Any] = {}
        for covariates in reversed(self._covariates):
            frame = covariates.frame
            first |= {name: _first_value(frame[name]) for name in frame}
        return {**first, **(wanted or {})}

    def along(self, profiles: Profiles, age: np.ndarray) -> np.ndarray:
        """z as [profile, age, column]: in one calendar year, or along the cohort of a `birth`."""
        x = np.zeros((len(profiles), age.size, len(self.names)))
        x[..., : profiles.x.shape[1]] = profiles.x[:, None]
        year = self.years(profiles, age)
        for column in self.trends.values():
            x[..., column] = year - age - self.reference[self.names[column]]
        period = np.searchsorted(self.period_cuts[1:-1], year, side="right")
        since = np.asarray(profiles.values.get("duration", 0.0)).reshape(-1, 1)
        return self.z(x, period, np.searchsorted(self.duration_cuts[1:-1], since))

    def years(self, profiles: Profiles, age: np.ndarray) -> np.ndarray:
        """The calendar time of each profile at each age."""
        if "birth" in self._times and "birth" in profiles.values:
            return profiles.values["birth"].to_numpy()[:, None] + age
        year = profiles.values["year"].to_numpy()[:, None] if self.reference else 0.0
        return year + np.zeros((len(profiles), age.size))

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
        times = {name: as_numbers(name, wanted[name]) for name in self._times if name in wanted}
        if {"year", "birth"} <= set(times):
            raise InputError("Give a year or a birth, not both: age decides one from the other.")
        if self.reference and not {"year", "birth"} & set(times):
            name = "birth" if "cohort" in self.trends else "year"
            times = {name: np.array([self.reference[name]]), **times}
        if self.durations.size and np.any(times.setdefault("duration", np.zeros(1)) < 0):
            raise InputError("duration is the time in a state, so it cannot be negative.")
        return times


def _first_value(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.categories[0]
    return column.min() if column.nunique() == 2 else column.mean()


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
