"""Text and Parquet files a block at a time, as frames whose index has the true row numbers."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxinc.errors import InputError, warn
from jaxinc.tables.cells import TEXT, as_column, as_text
from jaxinc.tables.formats.decoding import TELLING, as_utf8
from jaxinc.tables.formats.delimited import Head, lines_in_head
from jaxinc.tables.formats.frames import of_arrow, parquet_file
from jaxinc.tables.formats.opening import unpacked
from jaxinc.tables.formats.sheet import MARGIN, sheet_of, without_blanks
from jaxinc.tables.reading import Reading

_LENGTH = "length"
# How far from the end of a block the start of a quoted cell is looked for.
_LINES_IN_A_CELL = 10_000
_LONGEST_ROW = 1 << 26


class TextBlocks:
    """A text file, read by the same rules as one that is held in memory.

    Args:
        size: The bytes in a block.
    """

    def __init__(
        self, path: Path, kind: str, name: str, reading: Reading, named: Collection[str], size: int
    ) -> None:
        self._texts = _whole_rows(as_utf8(_blocks(path, kind, name, size), name, reading), name)
        start, lines = b"", 0
        while lines <= lines_in_head(reading) + 1 and (text := next(self._texts, b"")):
            start += text
            lines += max(text.count(b"\n"), text.count(b"\r"))
        self._head, self._start = Head.read(start, name, reading, named)
        self._names = [name or f"column {k}" for k, name in enumerate(self._head.header, start=1)]
        self._short: list[tuple[int, int]] = []

    def sample(self) -> pd.DataFrame:
        """The first rows, whatever they hold."""
        self._texts.close()
        return self._named(self._body(self._start, self._head.first_row))

    def frames(self) -> Iterator[pd.DataFrame]:
        """The rows of data. The first and last come together at the end, as they may hold notes."""
        head, row, text = self._head, self._head.first_row, b""
        held = top = self._body(b"", row)
        texts, self._start = itertools.chain([self._start], self._texts), b""
        for text in texts:
            body = self._body(text, row)
            row, body = row + len(body), without_blanks(body.iloc[:, :-1]).join(body[_LENGTH])
            if (room := MARGIN - len(top)) > 0:
                top, body = _joined(top, body.iloc[:room]), body.iloc[room:]
            held = _joined(held, body)
            if len(held) > MARGIN:
                yield self._checked(held.iloc[:-MARGIN])
                held = held.iloc[-MARGIN:]
        ends = _joined(top, held)
        sheet = sheet_of(head.above, head.header, ends.iloc[:, :-1], head.name, head.separator)
        ends = ends.loc[sheet.frame.index]
        if len(ends) and ends.index[-1] == row - 1 and not text.endswith((b"\n", b"\r")):
            self._doubt_the_end(ends)
        yield self._checked(ends)
        if self._short:
            firsts, counts = zip(*self._short, strict=True)
            head.warn_of_short_rows(sum(counts), min(firsts))

    @property
    def separator(self) -> str:
        return self._head.separator

    def _body(self, text: bytes, row: int) -> pd.DataFrame:
        """The header's columns, one for any further cells, and each row's length."""
        body, lengths = self._head.body(text, row)
        if lengths is None:
            body[len(self._names)] = as_column(pa.repeat(pa.scalar("", TEXT), len(body)))
        return body.assign(**{_LENGTH: len(self._names) if lengths is None else lengths})

    def _checked(self, body: pd.DataFrame) -> pd.DataFrame:
        if len(short := self._head.short_rows(body[_LENGTH])):
            self._short.append((short[0], len(short)))
        return self._named(body)

    def _named(self, body: pd.DataFrame) -> pd.DataFrame:
        return body.iloc[:, : len(self._names)].set_axis(self._names, axis=1)

    def _doubt_the_end(self, ends: pd.DataFrame) -> None:
        """Programs end the last row with a line break. People, who write short files, may not."""
        name, row = self._head.name, ends.index[-1]
        if list(self._head.short_rows(ends[_LENGTH])) == [row]:
            raise InputError(
                f"{name} ends in the middle of row {row}, so it seems to have been cut short. "
                "Copy it again, or complete the row."
            )
        if len(ends) > MARGIN:
            warn(f"{name} has no line break after row {row}. Check that it was not cut short.")


def _joined(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    if len(first) and len(second):
        return pd.concat([first, second])
    return first if len(first) else second


def _blocks(path: Path, kind: str, name: str, size: int) -> Iterator[bytes]:
    with unpacked(path, kind, name) as file:
        yield file.read(max(size, TELLING))
        while block := file.read(size):
            yield block


def _whole_rows(blocks: Iterator[bytes], name: str) -> Any:
    """The same text, in blocks that end where a row does."""
    rest = b""
    for block in blocks:
        text = rest + block
        end = _last_row_end(text)
        if end:
            yield text[:end]
        rest = text[end:]
        if len(rest) > _LONGEST_ROW:
            raise InputError(f"{name} has a row of over {_LONGEST_ROW:,} bytes. Is it a table?")
    if rest:
        yield rest


def _last_row_end(text: bytes) -> int:
    """After the last line break outside quotes, or after the very last if one quote is astray."""
    mark = b"\n" if b"\n" in text else b"\r"
    last = end = text.rfind(mark, 0, len(text) - (mark == b"\r")) + 1
    quotes = text.count(b'"', 0, end) if b'"' in text else 0
    for _ in range(_LINES_IN_A_CELL):
        if not quotes % 2:
            return end
        before = text.rfind(mark, 0, end - 1) + 1
        quotes, end = quotes - text.count(b'"', before, end), before
    return last


def parquet_frames(
    path: Path, name: str, columns: Sequence[str], groups: range, size: int
) -> Iterator[pd.DataFrame]:
    """Some columns of some row groups, `size` rows at a time."""
    with parquet_file(path, name) as file:
        own = [each for each in file.schema_arrow.names if as_text(each) in columns]
        row = 1 + sum(file.metadata.row_group(k).num_rows for k in range(groups.start))
    with parquet_file(path, name, buffer_size=1 << 20, pre_buffer=False) as file:
        for batch in file.iter_batches(size, groups, own, use_threads=False):
            cells = {as_text(each): _plain(batch[each]) for each in own}
            yield of_arrow(pa.table(cells)).set_axis(pd.RangeIndex(row, row + len(batch)))
            row += len(batch)


def _plain(cells: pa.Array) -> pa.Array:
    """A column that pandas holds without a Python object for each cell, and without rounding."""
    if pa.types.is_decimal(cells.type):
        text = cells.cast(TEXT)
        with suppress(pa.ArrowInvalid):
            cells = text.cast(pa.float64() if cells.type.scale else pa.int64())
        cells = text if pa.types.is_decimal(cells.type) else cells
    if pa.types.is_integer(cells.type) and cells.null_count:
        try:
            return cells.cast(pa.float64())
        except pa.ArrowInvalid:
            return cells.cast(TEXT)
    return cells
