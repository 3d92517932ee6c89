"""Tables that are already columns: pandas, Arrow and Parquet."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxinc.errors import InputError
from jaxinc.tables.formats.sheet import Sheet
from jaxinc.tables.limits import check_size

_TEXT_TYPES = {kind: pd.StringDtype("pyarrow") for kind in (pa.string(), pa.large_string())}


def read_frame(source: Any, name: str) -> Sheet:
    if isinstance(source, pd.DataFrame):
        check_size(name, "rows", len(source))
        return Sheet(_with_index_as_columns(source.copy()))
    if hasattr(source, "__arrow_c_stream__"):
        if hasattr(source, "__len__"):
            check_size(name, "rows", len(source))
        try:
            return Sheet(of_arrow(pa.table(source)))
        except (pa.ArrowException, TypeError, ValueError) as error:
            raise InputError(f"{name} is not a table of columns: {error}.") from None
    if not isinstance(source, Mapping):
        raise InputError(f"{name} must be a path or a data frame; got a {type(source).__name__}.")
    try:
        frame = pd.DataFrame(dict(source))
    except ValueError as error:
        raise InputError(f"{name} is not a dict of columns of one length: {error}.") from None
    check_size(name, "rows", len(frame))
    return Sheet(frame)


@contextmanager
def parquet_file(path: Path, name: str, **options: Any) -> Iterator[Any]:
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(path, **options) as file:
            check_size(name, "columns", file.metadata.num_columns)
            yield file
    except pa.ArrowException as error:
        raise InputError(f"{name} cannot be read as Parquet: {error}") from None


def read_parquet(path: Path, name: str) -> Sheet:
    with parquet_file(path, name) as file:
        check_size(name, "rows", file.metadata.num_rows)
        frame = of_arrow(file.read())
    return Sheet(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)))


def of_arrow(table: pa.Table) -> pd.DataFrame:
    frame = table.to_pandas(date_as_object=False, types_mapper=_TEXT_TYPES.get)
    return _with_index_as_columns(frame)


def _with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """A named index, such as `groupby` leaves, holds data."""
    for level in frame.index.names:
        if level is not None and level not in frame.columns:
            frame[level] = frame.index.get_level_values(level)
    frame.index = frame.index.set_names([None] * frame.index.nlevels)
    return frame
