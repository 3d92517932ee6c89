"""The files of Stata, SAS and SPSS."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from jaxinc.errors import InputError
from jaxinc.extras import optional
from jaxinc.tables.cells import as_text
from jaxinc.tables.dates import dates_of_counts
from jaxinc.tables.formats.sheet import Sheet
from jaxinc.tables.limits import check_size
from jaxinc.tables.reading import Reading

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
