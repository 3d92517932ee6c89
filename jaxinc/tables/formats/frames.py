"""Tables whose columns have types: data frames, Parquet, and the files of Stata, SPSS and SAS."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxinc.errors import InputError
from jaxinc.extras import optional
from jaxinc.tables.cells import as_text
from jaxinc.tables.dates import dates_of_counts
from jaxinc.tables.formats.sheet import Sheet
from jaxinc.tables.reading import Reading, check_size

_TEXT_TYPES = {kind: pd.StringDtype("pyarrow") for kind in (pa.string(), pa.large_string())}
PROGRAMS = {"dta": "stata", "sas7bdat": "sas", "xport": "sas", "sav": "spss", "por": "spss"}
# The programs' own formats that make a number a date, and its units in a day. pyreadstat converts
# only some spellings of them. A user's format, such as YEARF, may begin alike.
_DATE_FORMATS = {
    "stata": {r"%-?t[cC].*": 86_400_000, r"%-?t?d.*": 1},
    "sas": {
        r"DATETIME|DATEAMPM|MDYAMPM|DT(?:DATE|MONYY|WKDATX|YEAR|YYQC)|(?:E|B|IS)8601D[TNZX]"
        r"|NLDATM(?:AP|DT|[LMSWZ]|MDL?|WZ|Y[MQRW])?|EURDFDT": 86_400,
        r"DATE|(?:DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(?:YYMM|MMYY|YYQR?)[CDNPS]?|MONYY|YYMON|YEAR"
        r"|(?:E|B|IS)8601DA|(?:WORD|WEEK)DAT[EX]|JULIAN|NLDATE(?:[LMW]|MD[LMS]?|Y[MQ][LMS]?|Y[RW])?"
        r"|EURDF(?:D[DE]|MY|W[DK]X)": 1,
    },
    "spss": {r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR": 86_400},
}
# Stata also counts weeks, months, quarters and half-years since 1960.
_PERIODS_IN_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}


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


def read_statistical(path: Path, kind: str, name: str, reading: Reading) -> Sheet:
    pyreadstat = optional("pyreadstat", "files", f"Reading {name}")
    read = getattr(pyreadstat, f"read_{kind}")
    options = {"encoding": reading.encoding} if reading.encoding and kind != "por" else {}
    try:
        _, about = read(path, metadataonly=True, **options)
        check_size(name, "rows", about.number_rows or 0)
        check_size(name, "columns", about.number_columns)
        frame, about = read(path, disable_datetime_conversion=True, **options)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise InputError(
            f"{name} cannot be read: {error}. If its text is the cause, pass its encoding, such "
            f"as {reading.option('encoding', 'cp1252')}."
        ) from None
    for column, shown_as in about.original_variable_types.items():
        if shown_as and pd.api.types.is_numeric_dtype(frame[column].infer_objects()):
            frame[column] = _as_shown(frame[column].infer_objects(), shown_as, PROGRAMS[kind])
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    labels = {
        as_text(column): {
            as_text(code): as_text(label)
            for code, label in sorted(named.items(), key=lambda pair: _order(pair[0]))
        }
        for column, named in about.variable_value_labels.items()
        if column in frame and frame[column].isin(list(named)).any()
    }
    return Sheet(frame, value_labels=labels)


def _order(code: float | str) -> tuple[bool, float | str]:
    return isinstance(code, str), code


def _as_shown(cells: pd.Series, shown_as: str, program: str) -> np.ndarray | pd.Series:
    if period := re.match(r"%-?t([wmqh])", shown_as):
        return 1960 + (cells + 0.5) / _PERIODS_IN_A_YEAR[period[1]]
    for pattern, per_day in _DATE_FORMATS[program].items():
        if re.fullmatch(rf"(?:{pattern})\d*(?:\.\d*)?", shown_as):
            dates = dates_of_counts(cells.to_numpy(dtype=float), program, per_day)
            if np.array_equal(np.isnat(dates), cells.isna()):
                return dates.astype("datetime64[s]")
    return cells
