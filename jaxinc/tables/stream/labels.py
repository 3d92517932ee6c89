"""The distinct labels of a column in all rows, read once by the rules for a table in memory."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxinc.errors import InputError, collect_notes
from jaxinc.tables.cells import TEXT, folded
from jaxinc.tables.selection import select
from jaxinc.tables.stream.files import Rows, earliest

_MOST_LABELS = 100_000


def stored_name(column: str) -> str:
    """A column can be needed both as labels and as numbers."""
    return f"{column} "


def check_labels(name: str, column: str, count: int) -> None:
    if count > _MOST_LABELS:
        raise InputError(
            f"{name}: {column} has more than {_MOST_LABELS:,} different values. In a stream, rows "
            "are grouped and selected by categories only. Put its values into bands."
        )


def census(cells: pa.DictionaryArray, keys: np.ndarray) -> pd.DataFrame:
    """By label: its number of `rows`, and the `key` of the first."""
    codes, size = cells.indices.fill_null(-1).to_numpy() + 1, len(cells.dictionary) + 1
    found = {"rows": np.bincount(codes, minlength=size)[1:], "key": earliest(codes, keys, size)[1:]}
    labels = pd.DataFrame(found, index=pd.Index(cells.dictionary.to_pylist(), dtype=object))
    return labels[labels.rows > 0]


def merged(one: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    both = pd.concat([one, other]).groupby(level=0).agg({"rows": "sum", "key": "min"})
    return both.sort_values("key")


def places(cells: pa.DictionaryArray, labels: pa.Array) -> np.ndarray:
    """Each cell's place among the labels, or −1."""
    own = pc.index_in(cells.dictionary, labels).fill_null(-1).to_numpy()
    return np.append(own, -1)[cells.indices.fill_null(-1).to_numpy()]


def wanted_labels(heading: Rows, column: str, labels: Sequence[str], wanted: Any) -> pa.Array:
    """The labels that `where` keeps."""
    reading = dataclasses.replace(heading.reading, where={column: wanted})
    frame = pd.DataFrame({column: pd.Series(labels, dtype=object)})
    with collect_notes(quiet=True):
        kept = select(dataclasses.replace(heading, frame=frame, roles={}, reading=reading))
    return pa.array(kept.frame[column], TEXT)


@dataclass(frozen=True, eq=False)
class Labels:
    """One column's labels.

    Attributes:
        written: As the files spell them. `codes` has the place of each in `distinct`.
        distinct: A table of the labels with one spelling for each, in the row where it is first.
    """

    written: pa.Array
    codes: np.ndarray
    distinct: Rows

    @property
    def names(self) -> list[str]:
        return list(self.distinct.frame.iloc[:, 0])

    def of(self, cells: pa.DictionaryArray) -> np.ndarray:
        return np.append(self.codes, -1)[places(cells, self.written)]

    def values(self, among: Sequence[str] | None = None) -> pd.Series:
        """By label: numbers or ordered categories, as a column with these labels would be read."""
        table, column = self.distinct, self.distinct.frame.columns[0]
        own = table if among is None else table.take(table.frame[column].isin(among).to_numpy())
        return own.values(column).set_axis(list(own.frame[column]))


def read_labels(
    heading: Rows,
    found: Mapping[str, pd.DataFrame],
    typed: Sequence[str],
    categories: Mapping[str, Sequence[str]],
) -> dict[str, Labels]:
    """From each column's `census`. Those that are `typed` were stored as numbers."""
    plain = {name: _without_zeros(own.index.to_series()) for name, own in found.items()}
    sample = dataclasses.replace(heading, frame=_in_proportion(heading, found, plain))
    roles = {heading.find(role): role for role in ("from", "to")}
    labels = {}
    for name, own in found.items():
        spelled = sample.text(roles.get(name, name), missing=True)[: len(own)]
        codes, names = pd.factorize(spelled)
        cells = pd.Series(
            names, index=earliest(codes, own.key.to_numpy(), len(names)), dtype=object
        )
        if name in categories:
            order = list(dict.fromkeys([*categories[name], *names]))
            cells = cells.astype(pd.CategoricalDtype(order))
        reading = heading.reading
        reading = dataclasses.replace(reading, decimal="." if name in typed else reading.decimal)
        distinct = dataclasses.replace(
            heading, frame=cells.to_frame(name), roles={}, reading=reading
        )
        labels[name] = Labels(pa.array(list(own.index), TEXT), codes, distinct)
    return labels


def _without_zeros(labels: pd.Series) -> pd.Series:
    """pandas writes 1 as 1.0 in just those files where the column has an empty cell."""
    whole = labels.str.fullmatch(r"-?\d+(\.0)?").all()
    return labels.str.removesuffix(".0") if whole else labels


def _in_proportion(
    heading: Rows, found: Mapping[str, pd.DataFrame], plain: Mapping[str, pd.Series]
) -> pd.DataFrame:
    """Each column's labels, and then as many repeats as keep the commonest spelling commonest."""
    states = [name for name in found if name in map(heading.find, ("from", "to"))]
    columns = {}
    for name, labels in plain.items():
        peers = pd.concat(found[each].rows for each in (states if name in states else [name]))
        totals = peers.groupby(level=0).agg(["sum", "size"])
        alike = totals.groupby(totals.index.astype(str).map(folded))["sum"]
        repeats = (2 * alike.rank(method="dense") // totals["size"]).astype(int) - 1
        columns[name] = pd.Series([*labels, *labels.repeat(repeats[labels.index])], dtype=object)
    return pd.DataFrame(columns)
