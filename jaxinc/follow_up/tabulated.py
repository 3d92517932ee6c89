"""Counts that were made from episodes, with what a model needs to know of those episodes."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxinc.errors import InputError, option, some
from jaxinc.follow_up.data import FollowUp
from jaxinc.follow_up.graph import Graph, as_list, ends_of, named_transitions
from jaxinc.follow_up.lexis import locate, split
from jaxinc.follow_up.specification import Rates, Specification, as_keys
from jaxinc.follow_up.spells import Attrition, Spells, Totals, counted
from jaxinc.inference.results import Immutable
from jaxinc.likelihoods.multistate import Mesh
from jaxinc.rates.piecewise import band_labels
from jaxinc.tables.origins import Origin, announce
from jaxinc.tables.table import Table, as_text
from jaxinc.tables.whole import IN_HAND

# Besides the labels, which are numbered from 0, these tell cells apart. Exposure has no transition.
KEYS = ["origin", "period", "duration", "band", "transition"]

# A share of a band is two digits in this base. A float adds 2²⁷ of those without rounding.
_BASE = 2.0**26
_MOST_CELLS = 2_000_000
_AGAIN = "Tabulate the files again with it."


class Scales(NamedTuple):
    """The edges of the bands of age, calendar time and time in state."""

    edges: np.ndarray
    period_cuts: np.ndarray
    duration_cuts: np.ndarray


def count_cells(data: FollowUp, scales: Scales, columns: Sequence[str]) -> pd.DataFrame:
    """The cells that are not empty, with `events`, and exposure as `high` and `low` digits."""
    spells, mesh, bands = data.spells, Mesh.of(scales.edges, 1), scales.edges.size - 1
    pattern, keys = spells.origin, pd.DataFrame({"origin": range(len(data.graph.states))})
    for k, name in enumerate(columns):
        codes, labels = data.table.codes(name, missing=True)
        pattern, seen = pd.factorize(pattern * len(labels) + codes[spells.row])
        keys = keys.iloc[seen // len(labels)].assign(**{str(k): labels[seen % len(labels)]})
    check_cells(len(keys) * bands)

    def by_cell(place: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        return np.bincount(place, values, len(keys) * bands).astype(np.int64)

    def digits(own: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each time's cell; and by cell, how many times it has and the sums of their shares."""
        band, share = locate(mesh, times)
        place, high = own * bands + band, np.floor(share * _BASE)
        low = np.rint((share * _BASE - high) * _BASE)
        return place, np.stack([by_cell(place, each) for each in (None, high, low)])

    found = []
    for pieces in split(data, scales.period_cuts, scales.duration_cuts):
        own = pattern[pieces.rows]
        last, stops = digits(own, pieces.stop)
        leaving, high, low = stops - digits(own, pieces.start)[1]
        high -= int(_BASE) * leaving.reshape(-1, bands).cumsum(axis=1).ravel()
        ends = pieces.transition >= 0
        moves, events = np.unique(
            last[ends] * len(data.graph) + pieces.transition[ends], return_counts=True
        )
        followed = np.flatnonzero((high != 0) | (low != 0))
        for place, values in (
            (
                followed,
                {"transition": -1, "events": 0, "high": high[followed], "low": low[followed]},
            ),
            (
                moves // len(data.graph),
                {"transition": moves % len(data.graph), "events": events, "high": 0, "low": 0},
            ),
        ):
            within = {"period": pieces.period, "duration": pieces.duration, "band": place % bands}
            found.append(keys.iloc[place // bands].assign(**within, **values))
    return pd.concat(found).set_index([*map(str, range(len(columns))), *KEYS])


def add_cells(one: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    both = pd.concat([one, other]).groupby(level=one.index.names, sort=False).sum()
    check_cells(len(both))
    return both


def exposure_of(cells: pd.DataFrame, widths: np.ndarray) -> np.ndarray:
    return widths[cells.band] * ((cells.high + cells.low / _BASE) / _BASE).to_numpy()


def check_cells(count: int) -> None:
    if count > _MOST_CELLS:
        raise InputError(
            f"The table of counts would have over {_MOST_CELLS:,} rows. Use fewer strata, "
            "covariates or bands, or analyse each group apart."
        )


class Account(NamedTuple):
    """All that is kept of the episodes, besides their counts."""

    graph: Graph
    attrition: Attrition
    omitted: tuple[tuple[str, str], ...]
    calendar: dict[str, float]
    cuts: np.ndarray
    scales: Scales
    time_in_state: Sequence[np.ndarray]
    columns: Sequence[str]

    @classmethod
    def of(
        cls, data: FollowUp, asked: Specification, scales: Scales, columns: Sequence[str]
    ) -> "Account":
        attrition = dataclasses.replace(data.attrition, own=data.attrition.left, whole=IN_HAND)
        known = data.graph, attrition, data.omitted, data.calendar()
        return cls(*known, asked.cuts, scales, asked.time_in_state, columns)


@dataclass(frozen=True, eq=False)
class CountedFollowUp(FollowUp):
    """Its spells are rows of counts, but its totals, ages and years are those of the episodes."""

    means: dict[str, float] = field(default_factory=dict)
    durations: Any = None

    @property
    def banded(self) -> bool:
        return False

    def totals(self) -> Totals:
        people, rows, events, exposure = self.attrition.left
        return Totals(int(people), int(rows), int(events), exposure)

    def calendar(self) -> dict[str, float]:
        return self.means

    def duration_bands(self) -> np.ndarray:
        return super().duration_bands() if self.durations is None else self.durations

    def check_cuts(self, cuts: np.ndarray) -> None:
        _check_among("cut", cuts, np.unique([self.spells.start, self.spells.stop]))


class Tabulated(Immutable):
    """Events and exposure from `tabulate`. Give it to `MultistateModel` in place of the episodes.

    The model takes its bands, strata and covariates from here. Give it others to merge bands or to
    regroup, or an empty list, as in `strata=[]`, to pool.
    """

    def __init__(
        self,
        name: str,
        account: Account,
        cells: pd.DataFrame,
        values: Mapping[str, pd.Series],
        options: Mapping[str, Any],
        origins: Sequence[Origin],
        notes: Sequence[str],
    ) -> None:
        self._name, self._account, self._options = name, account, copy.deepcopy(dict(options))
        self._origins, self._notes = tuple(origins), tuple(notes)
        self._rows = rows = _filled(account, cells)
        self._values = pd.DataFrame(
            {name: own.loc[rows[str(k)]].array for k, (name, own) in enumerate(values.items())},
            index=rows.index,
        )

    @property
    def frame(self) -> pd.DataFrame:
        """The counts as a plain table, to save or share. It does not carry the attrition."""
        account, rows = self._account, self._rows
        scales, cuts = account.scales, account.cuts
        keys = account.graph.keys().iloc[rows.transition].reset_index(drop=True)
        if scales.period_cuts.size:
            keys["period"] = np.array(band_labels(scales.period_cuts))[rows.period]
        if scales.duration_cuts.size:
            labels = [*band_labels(scales.duration_cuts), "any or unknown"]
            keys["duration"] = np.array(labels)[rows.duration]
        edges = scales.edges.copy()
        if cuts.size:
            first = cuts[np.searchsorted(cuts, edges[:2].mean()) - 1]
            edges[0] = first if np.isfinite(first) else edges[0]
            edges[-1] = cuts[np.searchsorted(cuts, edges[-2:].mean())]
        keys = keys.assign(age=edges[rows.band], age_end=edges[rows.band + 1])
        table = pd.concat([as_keys(self._values), keys, rows[["events", "exposure"]]], axis=1)
        return table[(rows.exposure > 0) | (rows.events > 0)].reset_index(drop=True)

    @property
    def transitions(self) -> tuple[str, ...]:
        """Their names, as a model gives them."""
        return self._account.graph.names

    def attrition(self) -> pd.DataFrame:
        """What was read, what each step left out, and what was kept, as a model gives it."""
        return self._account.attrition.frame()

    def __repr__(self) -> str:
        people, _, events, exposure = self._account.attrition.left
        return (
            f"{self._name}: {counted(people, 'person')}, {counted(events, 'event')} and "
            f"{exposure:,.6g} of time at risk\n{self.frame.to_string(max_rows=10)}"
        )

    def _check_options(self, **given: Any) -> None:
        """A model may repeat what was done to the episodes, but it cannot do more."""
        done = {
            "transitions": set(map(ends_of, self._account.graph.names)),
            "absorbing": set(as_list(self._options["absorbing"])),
            "censored": set(map(as_text, as_list(self._options["censored"]))),
            "same_day": self._options["same_day"],
        }
        given["transitions"] = set(named_transitions(given["transitions"]))
        given["absorbing"] = set(as_list(given["absorbing"]))
        given["censored"] = set(map(as_text, as_list(given["censored"])))
        for name, value in given.items():
            if name in done and value and value != done[name] and value != "separate":
                raise InputError(f"The counts were made with other {option(name)}. {_AGAIN}")
            if name not in done and value is not None:
                raise InputError(f"{option(name)} does not apply to counts from tabulate.")

    def _specified(self, rates: Rates, trend: Any, **given: Any) -> tuple[FollowUp, Specification]:
        """The model's options, which are the tabulation's unless they are given."""
        for origin in self._origins:
            announce(origin)
        asked = {k: self._options[k] if value is None else value for k, value in given.items()}
        asked |= {k: None for k in ("cuts", "period_cuts", "time_in_state") if _empty(asked[k])}
        data, account = self._follow_up(), self._account
        for own, other in (("strata", "covariates"), ("covariates", "strata")):
            if given[own] is None and not _empty(given[other]):  # It may take the other's part.
                moved = set(map(data.table.find, as_list(given[other])))
                names = as_list(asked[own])
                if all(map(data.table.find, names)):
                    asked[own] = [name for name in names if data.table.find(name) not in moved]
        formula = isinstance(asked["covariates"], str) and not asked["covariates"].isidentifier()
        columns = [*as_list(asked["strata"]), *([] if formula else as_list(asked["covariates"]))]
        for name in (name for name in columns if not data.table.find(name)):
            raise InputError(f"The counts were not kept apart by {name!r}. {_AGAIN}")
        specification = Specification(data, rates, trend=trend, **asked)
        if specification.trend_kinds:
            raise InputError(
                f"Counts cannot carry a trend, which needs each person's birth. Tabulate by "
                f"{option('period_cuts')} instead."
            )
        if specification.cuts.size:
            data.check_cuts(specification.cuts)
            _check_ends("cuts", specification.cuts, account.scales.edges)
        if specification.period_cuts.size:
            data = self._with_periods(data, specification.period_cuts)
        if specification.duration_cuts.size:
            pairs = zip(specification.time_in_state, account.time_in_state, strict=True)
            if not all(np.array_equal(*pair) for pair in pairs):
                raise InputError(f"The counts have another {option('time_in_state')}. {_AGAIN}")
            data = dataclasses.replace(data, durations=self._rows.duration.to_numpy())
        return data, specification

    def _follow_up(self) -> CountedFollowUp:
        account, rows = self._account, self._rows
        graph, edges, transition = account.graph, account.scales.edges, rows.transition.to_numpy()
        start, stop = edges[rows.band], edges[rows.band + 1]
        spells = Spells(
            *(
                np.arange(len(rows)),
                graph.origin[transition],
                graph.target[transition],
                start,
                stop,
            ),
            events=rows.events.to_numpy(float, copy=True),
            exposure=rows.exposure.to_numpy(copy=True),
            age=(start + stop) / 2,
        )
        table = Table(self._values, f"the counts of {self._name}")
        return CountedFollowUp(table, graph, spells, account.attrition, account.omitted)

    def _with_periods(self, data: CountedFollowUp, cuts: np.ndarray) -> CountedFollowUp:
        own = self._account.scales.period_cuts
        if not own.size:
            raise InputError(f"The counts were made without {option('period_cuts')}. {_AGAIN}")
        _check_among("period cut", cuts, own)
        _check_ends("period_cuts", cuts, own)
        own = np.nan_to_num(own, neginf=-1e6, posinf=1e6)
        birth = ((own[:-1] + own[1:]) / 2)[self._rows.period] - data.spells.age
        spells = data.spells.but(birth=birth)
        return dataclasses.replace(data, spells=spells, means=self._account.calendar)


def _filled(account: Account, cells: pd.DataFrame) -> pd.DataFrame:
    """A row for every transition and band of age of those who were followed, in a fixed order."""
    cells, graph, widths = cells.reset_index(), account.graph, np.diff(account.scales.edges)
    labels = list(map(str, range(len(account.columns))))
    keys, within = [*labels, "origin", "period", "duration"], ["period", "duration", "band"]
    moves = pd.DataFrame({"origin": graph.origin, "transition": range(len(graph))})
    rows = cells[keys].drop_duplicates().merge(moves)
    check_cells(len(rows) * widths.size)
    rows = rows.merge(pd.DataFrame({"band": range(widths.size)}), how="cross")
    time = cells.assign(exposure=exposure_of(cells, widths))[cells.transition < 0]
    rows = rows.merge(time[[*keys, "band", "exposure"]], how="left")
    rows = rows.merge(cells[[*keys, "band", "transition", "events"]], how="left")
    rows = rows.fillna({"events": 0, "exposure": 0.0}).astype({"events": int})
    return rows.sort_values([*labels, "transition", *within], ignore_index=True)


def _empty(value: Any) -> bool:
    return value is None or not as_list(value)


def _check_among(what: str, cuts: np.ndarray, edges: np.ndarray) -> None:
    slack = _slack(edges)
    for cut in cuts[(cuts > edges[0] + slack) & (cuts < edges[-1] - slack)]:
        if np.abs(edges - cut).min() > slack:
            raise InputError(
                f"The {what} at {cut:g} falls inside a band of the counts, which meet at "
                f"{some([f'{edge:g}' for edge in edges[1:-1]], 8) or 'no point'}. {_AGAIN}"
            )


def _check_ends(name: str, cuts: np.ndarray, edges: np.ndarray) -> None:
    if cuts[0] > edges[0] + _slack(edges) or cuts[-1] < edges[-1] - _slack(edges):
        raise InputError(
            f"{option(name)} must cover the counts, from {edges[0]:g} to {edges[-1]:g}, since they "
            f"cannot tell whom a narrower span leaves out. {_AGAIN}"
        )


def _slack(edges: np.ndarray) -> float:
    return 1e-9 * np.abs(edges[np.isfinite(edges)]).max(initial=0)


def refuse_continuous(name: str, values: pd.Series) -> None:
    if not isinstance(values.dtype, pd.CategoricalDtype) and values.nunique() > 2:
        raise InputError(
            f"The covariate {name!r} has {values.nunique():,} different numbers, and counts "
            "cannot carry a continuous covariate. If the numbers are codes, give it under "
            f"{option('strata')}. Otherwise put it into named bands, or analyse a sample in memory."
        )
