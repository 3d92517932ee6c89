"""Cells of any type as trimmed text, in Arrow arrays that are null where a cell is empty."""

import datetime
import string
import unicodedata
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

MISSING = frozenset(
    ["", "NA", "<NA>", "N/A", "n/a", "#N/A", "NaN", "nan", "NaT", "NULL", ".", "..", "...", ":"]
    + [f".{tag}" for tag in string.ascii_lowercase + string.ascii_uppercase]
)
BLANKS = string.whitespace + "\0\x1a\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"
TEXT = pa.large_string()
# The full-width letters and digits of East Asian keyboards, other spaces, and what cannot be seen.
_PLAIN = {
    **{0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)},
    **dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], " "),
    **dict.fromkeys([0xAD, 0x200B, 0x200E, 0x200F, *range(0x202A, 0x202F), 0x2060, 0xFEFF], ""),
}
_ALIKE = str.maketrans("‐‑‒–—−‘’ʼ´`“”", "------'''''\"\"")


def as_text(cell: object) -> str:
    if isinstance(cell, float | np.floating) and np.isfinite(cell):
        return np.format_float_positional(cell, trim="-")
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    text = str(cell).strip(BLANKS)
    return text if text.isascii() else unicodedata.normalize("NFC", text).translate(_PLAIN).strip()


def folded(label: str) -> str:
    """What labels share that differ only in case, spacing, a last point, dashes or quotes."""
    return " ".join(label.casefold().translate(_ALIKE).split()).rstrip(".")


def is_typed(cells: Any) -> bool:
    """Whether a column, or its dtype, holds numbers or dates as such, and not as text."""
    return pd.api.types.is_numeric_dtype(cells) or pd.api.types.is_datetime64_any_dtype(cells)


def strings(cells: pd.Series) -> pa.Array:
    if is_typed(cells) or isinstance(cells.dtype, pd.CategoricalDtype):
        codes, labels = distinct(cells)
        return labels.take(pa.array(codes, mask=codes < 0))
    try:
        text = pa.array(cells, type=TEXT, from_pandas=True)
    except (pa.ArrowException, TypeError):
        text = pa.array(list(map(as_text, cells)), type=TEXT, mask=cells.isna().to_numpy())
    if isinstance(text, pa.ChunkedArray):
        text = text.combine_chunks()
    text = pc.utf8_trim(text.cast(TEXT), BLANKS)
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        encoded = text.dictionary_encode()
        text = pa.array(map(as_text, encoded.dictionary.to_pylist()), TEXT).take(encoded.indices)
    absent = pc.is_in(text, pa.array(MISSING, type=TEXT))
    return pc.if_else(absent, None, text) if pc.any(absent).as_py() else text


def distinct(cells: pd.Series) -> tuple[np.ndarray, pa.Array]:
    """The distinct texts in order of appearance, and each cell's place there; -1 if empty."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        codes = cells.array.codes
        used = pd.unique(codes)
        used = used[used >= 0]
        places = np.full(len(cells.dtype.categories) + 1, -1, dtype=np.intp)
        places[used], labels = distinct(pd.Series(cells.dtype.categories[used]))
        return places.take(codes), labels
    if not is_typed(cells):
        return encode(strings(cells))
    codes, values = pd.factorize(cells)
    if values.dtype.kind == "f":
        numbers = values.to_numpy(dtype=float)
        if np.all(np.abs(numbers) < 2**53) and np.all(numbers % 1 == 0):
            values = numbers.astype(np.int64)
    if values.dtype.kind in "iu":
        return codes, pa.array(np.asarray(values)).cast(TEXT)
    return recode(codes, strings(pd.Series(list(map(as_text, values)), dtype=object)))


def encode(text: pa.Array) -> tuple[np.ndarray, pa.Array]:
    encoded = text.dictionary_encode()
    return encoded.indices.fill_null(-1).to_numpy().astype(np.intp), encoded.dictionary


def recode(codes: np.ndarray, labels: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """The same cells, after some of their labels have become equal or null."""
    places, merged = encode(labels)
    return np.append(places, -1)[codes], merged


def typed_numbers(cells: pd.Series) -> np.ndarray | None:
    """Which cells of a mixed column, such as one from a spreadsheet, are numbers and not text."""
    if cells.dtype != object or pd.api.types.infer_dtype(cells) == "string":
        return None
    return np.array([isinstance(cell, Real | Decimal) for cell in cells], dtype=bool)


def written(cells: pd.Series) -> pa.Array:
    """Like `strings`, for only those cells that are not stored as numbers."""
    typed = typed_numbers(cells)
    return strings(cells if typed is None else cells.mask(typed))


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    return flags(pc.match_substring_regex(text, f"^(?:{pattern})$"))


def flags(booleans: pa.Array) -> np.ndarray:
    return booleans.fill_null(False).to_numpy(zero_copy_only=False)


def as_column(text: pa.Array | pa.ChunkedArray) -> pd.api.extensions.ExtensionArray:
    """Text for a pandas frame, without a Python object for each cell."""
    return pd.arrays.ArrowStringArray(text.cast(TEXT))
