"""Finding the table among a sheet's rows: its header, its data, and the text around them."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from jaxinc.errors import InputError, some, warn
from jaxinc.tables.ages import read_label
from jaxinc.tables.cells import BLANKS, MISSING, as_text, flags, is_typed
from jaxinc.tables.reading import Reading
from jaxinc.tables.words import TOTAL

Row: TypeAlias = Sequence[str]

# The header is looked for in this many rows from the top, and notes in as many from the bottom.
MARGIN = 200

_USUAL_NAMES = frozenset(
    [
        *("age", "alter", "alder", "year", "sex", "id", "cases", "n", "general", "ratio", "rate"),
        *("start", "stop", "from", "to", "events", "exposure", "birth", "onset", "count"),
        *("births", "backward", "forward", "event"),
    ]
)
_VALUE = re.compile(
    r"[-+−]?[.,]?\d[-+\d\s.,:/'’eETZ]*(?: [a-z]{1,3})?|\d\d?[-. ]*[^\W\d]{3,9}[-. ]*\d{2,4}"
)
_PERIOD = re.compile(r"(?:\d\d\.\d\d\.)?(?:1[6-9]|2[01])\d\d(?:[-/]\d{2,4})?")
_NOTE = re.compile(
    r"[#©*†‡]|```|_{3}|-{3}|\(c\)|\(?\d\d?\) |(?:data source|sources?|(?:foot)?notes?|quelle|stand"
    r"|hinweise?|anmerkung(?:en)?|kilde|copyright|last updated?|exported|generated) ?:",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class Sheet:
    """What a file holds.

    Attributes:
        frame: The table. Names may be empty or repeated.
        above: The rows above its header.
        below: The notes under it.
        separator: What parts the cells of a text file.
        value_labels: For each labelled column, the label of each code.
    """

    frame: pd.DataFrame
    above: Sequence[Row] = ()
    below: Sequence[Row] = ()
    separator: str | None = None
    value_labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)

    @property
    def remarks(self) -> str:
        return "\n".join(" ".join(filter(None, row)) for row in (*self.above, *self.below))


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number, a date or an age, and so not like a column's name."""
    return bool(_VALUE.fullmatch(cell)) or (len(cell) < 40 and read_label(cell) is not None)


def is_period(cell: str) -> bool:
    return bool(_PERIOD.fullmatch(cell))


def data_rows(rows: Sequence[Row]) -> list[Row]:
    """The rows that look like data, and have the commonest length among those."""
    found = [row for row in rows if len(row) > 1 and any(map(is_value, row))]
    if not found:
        return []
    lengths = Counter(map(len, found))
    usual = max(lengths, key=lambda length: (lengths[length], length))
    return [row for row in found if len(row) == usual]


def find_header(rows: Sequence[Row], named: Collection[str]) -> int | None:
    """The place of the header among the first rows. `named` are columns that the user wants."""
    data = data_rows(rows)
    used = {k for k, cells in enumerate(zip(*data, strict=True)) if any(cells)}
    if not used:
        return None
    names = _USUAL_NAMES | {name.casefold() for name in named}
    best, best_score, ended = None, (0, 0, 0), False
    for place, row in enumerate(rows):
        filled = [cell for k, cell in enumerate(row) if cell and k in used]
        known = len({cell.casefold() for cell in row} & names)
        values = [cell for cell in filled if is_value(cell)]
        spare = len(row) - len(data[0])
        if not filled or len(row) < 2 or spare < -1 or (spare > 0 and not known):
            continue
        if known < 2 and not all(map(is_period, values)):
            ended |= best is not None and 2 * len(filled) > len(used)
            continue
        # Years may head the columns, but then they differ, and the rows below hold other numbers.
        if known < 2 and values and not _has_other_numbers(rows[place + 1 :], row):
            continue
        if ended and (known < 2 or best_score[0] >= 4):
            continue
        width = len(filled) if len(set(filled)) > 1 else 1
        fits = width == len(used) and (spare == 0 or not row[-1])
        score = (known * (1 + fits) if known > 1 or fits else 0, width, not values)
        if score > best_score or (score == best_score and not values and not ended and known < 2):
            best, best_score = place, score
    return best


def _has_other_numbers(below: Sequence[Row], header: Row) -> bool:
    columns = [k for k, cell in enumerate(header) if is_period(cell)]
    cells = [row[k] for row in below[:20] for k in columns if k < len(row) and is_value(row[k])]
    return 2 * sum(map(is_period, cells)) < len(cells)


def header_of(rows: Sequence[Row], name: str, reading: Reading, named: Collection[str]) -> int:
    """The place of the header, as stated or as found."""
    filled = [place for place, row in enumerate(rows) if any(row)]
    if not filled:
        raise InputError(f"{name} is empty.")
    if reading.header_row is not None:
        if reading.header_row - 1 not in filled:
            raise InputError(f"{name}: row {reading.header_row} is empty, so it is no header.")
        return reading.header_row - 1
    found = find_header(rows, named)
    if found is not None:
        return found
    first = next((place for place in filled if any(map(is_value, rows[place]))), None)
    if first == filled[0]:
        raise InputError(
            f"{name}, row {first + 1}: the table begins with data ({_shown(rows[first])}). "
            f"Add a row of column names above it. If these are names, pass "
            f"{reading.option('header_row', first + 1)}."
        )
    return filled[0] if first is None else max(place for place in filled if place < first)


def sheet_of(
    above: Sequence[Row], header: Row, body: pd.DataFrame, name: str, separator: str | None = None
) -> Sheet:
    """The table in `body`, which has all rows under the header, without blanks, units and notes."""
    body = without_blanks(body)
    first, last = _texts(body.iloc[:MARGIN]), _texts(body.iloc[-MARGIN:])
    numeric = [
        k
        for k, cells in enumerate(zip(*data_rows(first), strict=True))
        if 2 * sum(map(is_value, cells)) > sum(cell not in MISSING for cell in cells)
    ]
    start = int(len(first) > 1 and _is_units(first[0], numeric))
    notes, doubtful = _count_notes(last[-(len(body) - start) :], body.index, numeric)
    doubtful = {
        **{k + 1: row for k, row in enumerate(above) if _could_be_data(row, numeric)},
        **dict(zip(body.index[:start], first, strict=False)),
        **doubtful,
    }
    if doubtful:
        shown = some([f"row {number} ({_shown(row)})" for number, row in doubtful.items()], 3)
        warn(
            f"{name}: {len(doubtful)} of the rows around the table left out as titles, units or "
            f"notes might be data: {shown}."
        )
    frame = body.iloc[start : len(body) - notes]
    names = [*header, *[""] * frame.shape[1]][: frame.shape[1]]
    kept = [k for k, text in enumerate(names) if text or not _blank(frame.iloc[:, k]).all()]
    frame = frame.iloc[:, kept] if len(kept) < len(names) else frame
    frame = frame.set_axis([names[k] for k in kept], axis=1)
    return Sheet(frame, above, last[len(last) - notes :], separator)


def _texts(frame: pd.DataFrame) -> list[Row]:
    return [list(map(as_text, row)) for row in frame.to_numpy(dtype=object).tolist()]


def _shown(row: Row) -> str:
    text = " ".join(filter(None, row))
    return repr(text if len(text) <= 50 else text[:49] + "…")


def _blank(cells: pd.Series) -> np.ndarray:
    if is_typed(cells) or cells.dtype == object:
        return np.array([not as_text(cell) for cell in cells], dtype=bool)
    return flags(pc.equal(pc.utf8_trim(cells.array.__arrow_array__(), BLANKS), "").combine_chunks())


def without_blanks(body: pd.DataFrame) -> pd.DataFrame:
    blank = np.flatnonzero(_blank(body.iloc[:, 0]))
    for k in range(1, body.shape[1]):
        blank = blank[_blank(body.iloc[blank, k])] if blank.size else blank
    return body.drop(index=body.index[blank]) if blank.size else body


def _is_units(row: Row, numeric: Sequence[int]) -> bool:
    words = [row[k] for k in numeric if row[k] not in MISSING]
    return bool(words) and not any(is_value(cell) or re.fullmatch(TOTAL, cell) for cell in row)


def _could_be_data(row: Row, numeric: Sequence[int]) -> bool:
    cells = [row[k] if k < len(row) else "" for k in numeric]
    return bool(cells) and all(map(is_value, cells)) and not all(map(is_period, cells))


def _count_notes(
    rows: Sequence[Row], numbers: pd.Index, numeric: Sequence[int]
) -> tuple[int, dict[int, Row]]:
    """How many of the last rows are notes, and those of them that might be broken rows of data."""
    numbers = numbers[len(numbers) - len(rows) :]
    ruled = next((k for k, row in enumerate(rows) if row[0].startswith("_____")), len(rows))
    gaps = np.flatnonzero(np.diff(numbers) > 1)
    set_apart = gaps[-1] + 1 if gaps.size else len(rows)
    end, doubtful = ruled, {}
    while end > 1:
        row, apart = rows[end - 1], end > set_apart
        place, first = next((k, cell) for k, cell in enumerate(row) if cell)
        filled, has_values = list(filter(None, row)), any(map(is_value, row))
        if is_value(first) and not _NOTE.match(first):
            break
        values = [row[k] for k in numeric if row[k] not in MISSING]
        if values and len(filled) > 1 and all(map(is_value, values)) and first[-1] != ":":
            break
        if not _NOTE.match(" ".join(filled)):
            is_label = any(other[place] == first for other in rows[: end - 1])
            prose = not has_values and " " in first
            if is_label or not numeric or not (prose or apart):
                break
            if has_values or (len(filled) > 1 and not apart):
                doubtful[numbers[end - 1]] = row
        end -= 1
    return len(rows) - end, dict(reversed(doubtful.items()))
