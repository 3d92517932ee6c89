"""The one way in for every table: a path, a pandas frame or any Arrow-compatible frame."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, get_args

import pandas as pd

from jaxinc.errors import InputError, check_choice, some
from jaxinc.tables.ages import AgeLabels
from jaxinc.tables.table import Table

# A path, a pandas frame, an object with `__arrow_c_stream__`, a dict of columns, or a `Table`.
Source: TypeAlias = Any


def read_table(
    source: Source,
    *,
    columns: Mapping[str, str] | None = None,
    age_labels: AgeLabels | None = None,
) -> Table:
    """Read a table with options. Models call this for you when you pass a path or a frame.

    Args:
        source: A path, a pandas or polars frame, an Arrow table, or a dict of columns.
        columns: The column for each role, such as `{"cases": "diabetics"}`.
        age_labels: Whether plain numbers in an age column are the "start" of each band, its
            "midpoint", or "exact" ages. Whole numbers in steps wider than 1 need it.
    """
    table = as_table(source, "the table", age_labels=age_labels)
    return dataclasses.replace(table, roles={**table.roles, **(columns or {})})


def as_table(
    source: Source,
    name: str,
    columns: Mapping[str, str] | None = None,
    roles: Sequence[str] = (),
    age_labels: AgeLabels | None = None,
) -> Table:
    """`source` as a table, called `name` unless it is a file. `columns` may name any of `roles`."""
    for role in set(columns or ()) - set(roles):
        raise InputError(f"{role!r} is not a role of {name}. The roles are {some(roles, 20)}.")
    if age_labels is not None:
        check_choice("age_labels", age_labels, get_args(AgeLabels))
    table = source if isinstance(source, Table) else _load(source, name)
    if not len(table):
        raise InputError(f"{table.name} has no rows.")
    return dataclasses.replace(
        table, roles={**table.roles, **(columns or {})}, age_labels=age_labels or table.age_labels
    )


def is_table(source: object) -> bool:
    kinds = (Table, str, os.PathLike, pd.DataFrame)
    return isinstance(source, kinds) or hasattr(source, "__arrow_c_stream__")


def _load(source: Source, name: str) -> Table:
    if isinstance(source, str | os.PathLike):
        name, frame = os.fspath(source), _read_file(Path(source))
    elif isinstance(source, pd.DataFrame):
        frame = source.copy()
    elif hasattr(source, "__arrow_c_stream__"):
        import pyarrow

        frame = pyarrow.table(source).to_pandas()
    elif isinstance(source, Mapping):
        try:
            frame = pd.DataFrame(dict(source))
        except ValueError as error:
            raise InputError(f"{name} is not a dict of columns of one length: {error}.") from None
    else:
        raise InputError(f"{name} must be a path or a data frame; got a {type(source).__name__}.")
    frame.columns = [str(column).strip() for column in frame.columns]
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"{name} has two columns called {twice!r}. Rename one.")
    return Table(frame, name)


def _read_file(path: Path) -> pd.DataFrame:
    try:
        cells = pd.read_csv(path, header=None, dtype=str, na_filter=False, skip_blank_lines=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}") from None
    frame = cells.iloc[1:].set_axis(cells.iloc[0], axis=1).set_axis(cells.index[1:] + 1)
    return frame[(frame != "").any(axis=1)]
