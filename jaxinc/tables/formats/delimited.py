"""Text with commas, semicolons, tabs, bars or spaces between its cells."""

import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from jaxinc.errors import InputError, warn
from jaxinc.tables.cells import TEXT, as_column, as_text
from jaxinc.tables.formats.decoding import as_utf8
from jaxinc.tables.formats.sheet import (
    MARGIN,
    Row,
    Sheet,
    data_rows,
    find_header,
    header_of,
    sheet_of,
)
from jaxinc.tables.reading import SEPARATORS, Reading, check_size

# The separator of a file with one column.
_NONE = "\x1f"
# A last line of our own, which only an unclosed quotation mark can swallow.
_END = "\ue000"
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|([\[(][-\d.]+, [\w.]+[\])]|\S+)')
_REMEDIES = {
    " ": "With spaces between cells, write NA in an empty one and quote one with a space.",
    ",": "Put quotes around a cell with a comma in it, such as a decimal comma.",
}


@dataclass(frozen=True, eq=False)
class Head:
    """The top of a text file, down to its header, and how the rows below are to be read."""

    name: str
    reading: Reading
    above: Sequence[Row]
    header: Row
    separator: str

    @classmethod
    def read(
        cls, data: bytes, name: str, reading: Reading, named: Collection[str]
    ) -> tuple["Head", bytes]:
        """With the text below it. `data` is UTF-8, and has all the `lines_in_head`."""
        declared = re.match(rb'"?sep=([\t-~])"?[^\w\r\n]*(?=[\r\n])', data, re.IGNORECASE)
        if declared:  # Excel does not show this line as a row.
            data = re.sub(rb"\A.*?(\r\n|\r|\n)", b"", data, count=1)
        lines = list(itertools.islice(_lines(data), lines_in_head(reading)))
        separator = reading.separator or (
            declared[1].decode() if declared else _sniff(lines, named)
        )
        rows, ends = _first_rows(lines, separator)
        check_size(name, "columns", max(map(len, rows), default=0))
        place = header_of(rows, name, reading, named)
        header, rest = list(rows[place]), data[len("".join(lines[: ends[place]]).encode()) :]
        # R's write.table has no name above its row names.
        below = data_rows(rows[place + 1 :])
        quoted = rest[:1] == b'"' == lines[0][:1].encode()
        if below and len(below[0]) == len(header) + 1 and quoted:
            header.insert(0, "")
        return cls(name, reading, rows[:place], header, separator), rest

    @property
    def first_row(self) -> int:
        return len(self.above) + 2

    def body(self, data: bytes, first_row: int) -> tuple[pd.DataFrame, pd.Series | None]:
        """Whole rows, by their numbers, and their lengths unless all are as long as the header."""
        width, lengths = len(self.header), None
        body = _regular_body(data, self.separator, width)
        if body is None:
            body, lengths = _ragged_body(data, self.separator, width, self.name, first_row)
        body.index = pd.RangeIndex(first_row, first_row + len(body))
        return body, None if lengths is None else pd.Series(lengths, index=body.index)

    def short_rows(self, lengths: pd.Series) -> pd.Index:
        """The rows that end before the last column. One that is too long is refused."""
        width, separator, reading = len(self.header), self.separator, self.reading
        wrong = lengths[(lengths != width) if separator == " " else (lengths > width)]
        if len(wrong):
            remedy = _REMEDIES.get(separator, "Put quotes around a cell with the separator in it.")
            raise InputError(
                f"{self.name}, row {wrong.index[0]}: there are {wrong.iloc[0]} cells, but the "
                f"header has {width}. {remedy} If the table is written otherwise, state it, as "
                f"with {reading.option('separator', 'semicolon')} or "
                f"{reading.option('header_row', 3)}."
            )
        return lengths.index[lengths <= max(k for k, cell in enumerate(self.header) if cell)]

    def warn_of_short_rows(self, count: int, first: int) -> None:
        warn(
            f"{self.name}: {count:,} of the rows (the first is row {first}) end before "
            "the last column. Their remaining cells are read as empty."
        )


def lines_in_head(reading: Reading) -> int:
    return MARGIN + (reading.header_row or 0)


def read_delimited(data: bytes, name: str, reading: Reading, named: Collection[str]) -> Sheet:
    head, rest = Head.read(b"".join(as_utf8([data], name, reading)), name, reading, named)
    body, lengths = head.body(rest, head.first_row)
    sheet = sheet_of(head.above, head.header, body, name, head.separator)
    if lengths is not None and len(short := head.short_rows(lengths[sheet.frame.index])):
        head.warn_of_short_rows(len(short), short[0])
    return sheet


def _lines(data: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")


def _records(lines: Iterator[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        return (
            [quoted.replace('""', '"') or bare for quoted, bare in _WORD.findall(line)]
            for line in lines
        )
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _first_rows(lines: list[str], separator: str) -> tuple[list[Row], list[int]]:
    """The rows in these lines, and how many lines have been used up to the end of each."""
    used = itertools.count(1)
    rows: list[Row] = []
    ends = [0]

    def counted() -> Iterator[str]:
        for line in lines:
            ends[-1] = next(used)
            yield line

    try:
        for record in _records(counted(), separator):
            rows.append([as_text(cell) for cell in record])
            ends.append(0)
    except csv.Error:  # A quote that never closes. Reading the body will name its row.
        pass
    return rows, ends


def _sniff(lines: list[str], named: Collection[str]) -> str:
    """The first separator that gives a header, and about as many rows of data as any other."""
    tried = {each: _first_rows(lines[:MARGIN], each)[0] for each in SEPARATORS.values()}
    sizes = {
        separator: len(data_rows(rows))
        for separator, rows in tried.items()
        if find_header(rows, named) is not None
    }
    filled = sum(bool(line.strip()) for line in lines[:MARGIN])
    for separator, size in sizes.items():
        if size >= 0.5 * max(sizes.values()) and (separator != " " or 10 * size > filled):
            return separator
    first = next((line for line in lines if line.strip()), "")
    return next((each for each in tried if each != " " and each in first), _NONE)


def _regular_body(data: bytes, separator: str, width: int) -> pd.DataFrame | None:
    """Arrow's reading of text in which every row has `width` cells; None for any other."""
    quoted = b'"' in data
    if separator == " " or (quoted and (data.count(b'"') % 2 or f'{separator} "'.encode() in data)):
        return None
    names = list(map(str, range(width)))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=separator, newlines_in_values=quoted, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, TEXT), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return pd.DataFrame({k: as_column(table[k].combine_chunks()) for k in range(width)})


def _ragged_body(
    data: bytes, separator: str, width: int, name: str, first_row: int
) -> tuple[pd.DataFrame, np.ndarray]:
    """Rows of any length, and those lengths. Cells past `width` are joined in one more column."""
    records = _records(itertools.chain(_lines(data), [_END]), separator)
    columns: list[list[pa.Array]] = [[] for _ in range(width + 1)]
    lengths: list[int] = []

    def padded() -> Iterator[list[str]]:
        for record in records:
            if record == [_END]:
                return
            if record and record[-1].endswith(_END):
                raise csv.Error
            extra = " ".join(record[width:]).strip()
            lengths.append(len(record) if extra else min(len(record), width))
            yield [*record[:width], *[""] * (width - len(record)), extra]

    rows = padded()
    try:
        while batch := list(itertools.islice(rows, 10_000)):
            for chunks, cells in zip(columns, zip(*batch, strict=True), strict=True):
                chunks.append(pa.array(cells, TEXT))
    except csv.Error:
        raise InputError(
            f"{name}, row {first_row + len(lengths)}: a quotation mark opens and never closes."
        ) from None
    frame = {k: as_column(pa.chunked_array(chunks, TEXT)) for k, chunks in enumerate(columns)}
    return pd.DataFrame(frame), np.array(lengths, dtype=int)
