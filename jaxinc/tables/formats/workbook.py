"""Excel and OpenDocument workbooks."""

import datetime
import io
import re
import zipfile
from collections.abc import Collection
from typing import Any

import pandas as pd

from jaxinc.errors import InputError, some
from jaxinc.extras import optional
from jaxinc.tables.cells import as_text
from jaxinc.tables.formats.sheet import MARGIN, Row, Sheet, data_rows, header_of, sheet_of
from jaxinc.tables.reading import Reading, check_size


def read_workbook(data: bytes, name: str, reading: Reading, named: Collection[str]) -> Sheet:
    calamine = optional("python_calamine", "files", f"Reading {name}")
    _check_extent(data, name)
    try:
        with calamine.CalamineWorkbook.from_filelike(io.BytesIO(data)) as book:
            titles = [
                s.name for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet
            ]
            cells = _cells(book.get_sheet_by_name(_choose(book, titles, name, reading)))
    except calamine.CalamineError as error:
        raise InputError(f"{name} cannot be read as a workbook: {error}") from None
    rows = _texts(cells[: MARGIN + (reading.header_row or 0)])
    place = header_of(rows, name, reading, named)
    body = pd.DataFrame(
        cells[place + 1 :],
        index=pd.RangeIndex(place + 2, len(cells) + 1),
        columns=range(len(rows[place])),
        dtype=object,
    )
    sheet = sheet_of(rows[:place], rows[place], body, name)
    frame = pd.DataFrame({k: _typed(sheet.frame.iloc[:, k]) for k in range(sheet.frame.shape[1])})
    return Sheet(frame.set_axis(sheet.frame.columns, axis=1), sheet.above, sheet.below)


def _check_extent(data: bytes, name: str) -> None:
    """A sheet is read whole, from its first cell to its last, however few of them are filled."""
    if not zipfile.is_zipfile(io.BytesIO(data)):
        return
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(name, "bytes of text", sum(part.file_size for part in archive.infolist()))
        for part in filter(re.compile(r"xl/worksheets/\w+\.xml$").match, archive.namelist()):
            with archive.open(part) as file:
                extent = re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)"', file.read(4096))
            if extent:
                width = sum(26**k * (letter - 64) for k, letter in enumerate(extent[1][::-1]))
                check_size(name, "cells in a sheet", width * int(extent[2]))


def _choose(book: Any, titles: list[str], name: str, reading: Reading) -> str:
    """The sheet that the user asked for, or else the only one with a table."""
    if reading.sheet is not None:
        wanted = as_text(reading.sheet).casefold()
        by_name = {as_text(title).casefold(): title for title in titles}
        by_place = {str(place): title for place, title in enumerate(titles, start=1)}
        known = by_place | by_name if isinstance(reading.sheet, str) else by_name | by_place
        if wanted not in known:
            raise InputError(f"{name} has no sheet {reading.sheet!r}. It has: {some(titles, 20)}.")
        return known[wanted]
    if len(titles) == 1:
        return titles[0]
    sizes = {}
    for title in titles:
        rows = _texts(book.get_sheet_by_name(title).to_python(nrows=MARGIN))
        sizes[title] = (len(data_rows(rows)) > 1, any(map(any, rows)))
    if not sizes:
        raise InputError(f"{name} is empty.")
    best = [title for title, size in sizes.items() if size == max(sizes.values())]
    if len(best) > 1 and any(sizes[best[0]]):
        raise InputError(
            f"{name} has tables on several sheets: {some(best, 20)}. "
            f"Name one, as with {reading.option('sheet', best[0])}."
        )
    return best[0]


def _cells(sheet: Any) -> list[list[Any]]:
    """The rows from the sheet's top. Cells that are merged downwards all get their label."""
    cells = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or []:
        if left == right and top < len(cells) and left < len(cells[top]):
            for row in cells[top + 1 : bottom + 1]:
                row[left] = cells[top][left]
    return cells


def _texts(cells: list[list[Any]]) -> list[Row]:
    return [[as_text(cell) for cell in row] for row in cells]


def _typed(cells: pd.Series) -> pd.Series:
    """A column of numbers or of dates as such. Any other keeps the type of each cell."""
    cells = cells.mask(cells == "", None)
    kinds = set(map(type, cells.dropna()))
    if kinds <= {int, float, bool}:
        return cells.astype(float)
    if kinds <= {datetime.date, datetime.datetime}:
        return pd.Series(cells.to_numpy().astype("datetime64[s]"), index=cells.index)
    return cells
