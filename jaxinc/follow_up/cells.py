"""Events and exposure of some episodes, in whole numbers that can be added in any order."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxinc.errors import InputError
from jaxinc.follow_up.data import FollowUp
from jaxinc.follow_up.lexis import locate, split
from jaxinc.likelihoods.multistate import Mesh

# Besides the labels, which are numbered from 0, these tell cells apart. Exposure has no transition.
KEYS = ["origin", "period", "duration", "band", "transition"]

# A share of a band is two digits in this base. A float adds 2²⁷ of those without rounding.
_BASE = 2.0**26
_MOST_CELLS = 2_000_000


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
