"""Ids in one form, and the bucket of each, which is the same in every file and process."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxinc.tables.cells import TEXT, strings

BUCKETS = 1 << 12

_ODD = np.uint64(0x9E3779B97F4A7C15)
_FIRST_BYTES = np.array([(1 << 8 * count) - 1 for count in range(9)], dtype=np.uint64)


def as_ids(cells: pd.Series) -> pa.Array:
    """Integers where that loses nothing, as it would of 007, and otherwise text."""
    if cells.dtype.kind == "i":
        return pa.array(cells, pa.int64())
    text = strings(cells)
    if pc.any(pc.ends_with(text, ".0")).as_py():  # As pandas writes a column with an empty cell.
        text = pc.replace_substring_regex(text, r"^(-?\d+)\.0$", r"\1")
    with suppress(pa.ArrowInvalid):
        text[:100].cast(pa.int64())  # Arrow is slow to fail on a long column.
        numbers = text.cast(pa.int64())
        if not text.null_count and numbers.cast(TEXT).equals(text):
            return numbers
    return text


def buckets(ids: pa.Array, keys: np.ndarray) -> np.ndarray:
    """A hash of each id's text, eight bytes at a time. Rows without one are spread by their key."""
    text = ids.cast(TEXT)
    if text.null_count:
        text = pc.coalesce(text, pa.array(keys).cast(TEXT))
    _, offsets, data = text.buffers()
    edges = np.frombuffer(offsets, np.int64)[text.offset : text.offset + len(text) + 1]
    padded = np.append(np.frombuffer(data, np.uint8), np.zeros(8, np.uint8))
    words: np.ndarray = np.ndarray(padded.size - 7, "<u8", padded, strides=(1,))
    start, left = edges[:-1], np.diff(edges)
    mixed, rows = np.zeros(len(text), np.uint64), np.arange(len(text))
    while rows.size:
        word = (mixed[rows] ^ (words[start] & _FIRST_BYTES[np.minimum(left, 8)])) * _ODD
        mixed[rows] = word ^ (word >> np.uint64(32))
        more = np.flatnonzero(left > 8)
        rows, start, left = rows[more], start[more] + 8, left[more] - 8
    return ((mixed * _ODD >> np.uint64(48)) % np.uint64(BUCKETS)).astype(np.uint16)
