"""Numbers written with either decimal mark, and with or without marks between thousands."""

import contextlib
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxinc.tables.cells import encode, flags, matches

_SPACERS = " '’\xa0\u2009\u202f"
_TWO_WAYS = r"[-+−]?[1-9]\d{0,2}[.,]\d{3}"


class AmbiguousMark(Exception):
    """A cell such as 1.234, with nothing to say which mark is the decimal one."""

    def __init__(self, position: int) -> None:
        self.position = position


class MixedMarks(Exception):
    """One cell has a decimal point, and another a decimal comma."""

    def __init__(self, point: int, comma: int) -> None:
        self.point, self.comma = point, comma


def parse_numbers(
    text: pa.Array,
    decimal: str | None = None,
    others: Iterable[Iterable[pa.Array]] = (),
    doubt_points: bool = True,
) -> np.ndarray:
    """A column's numbers; NaN wherever a cell is empty or is not one.

    Args:
        text: The trimmed cells.
        decimal: The decimal mark, if it is known.
        others: Sets of columns, the most telling first, to ask if this one does not show its mark.
        doubt_points: Whether 1.234 may be a whole number when nothing shows the mark.
    """
    if decimal != ",":
        with contextlib.suppress(pa.ArrowInvalid):
            _floats(text[:100])  # Arrow is slow to fail on a long column.
            numbers = _floats(text)
            pointed = text.filter(pc.match_substring(text, "."))
            if decimal or not len(pointed) or not matches(pointed[:1000], _TWO_WAYS).all():
                return numbers
    codes, labels = encode(text)
    truth = pc.utf8_lower(labels)
    if pc.all(pc.is_in(truth, pa.array(["true", "false"]))).as_py():
        return np.append(_floats(pc.equal(truth, "true")), np.nan)[codes]
    decimal = decimal or _decimal_mark(labels, codes, others, doubt_points)
    valid = pc.if_else(pa.array(_valid(labels, decimal)), labels, None)
    bare = pc.replace_substring_regex(valid, f"[{_SPACERS}{_other(decimal)}]|^\\+", "")
    bare = pc.replace_substring(pc.replace_substring(bare, ",", "."), "−", "-")
    return np.append(_floats(bare), np.nan)[codes]


def _floats(values: pa.Array) -> np.ndarray:
    return np.array(values.cast(pa.float64()).to_numpy(zero_copy_only=False))


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def _valid(text: pa.Array, mark: str) -> np.ndarray:
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{_other(mark)}]\d{{3}})+|(?:[{_SPACERS}]\d{{3}})+)"
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    return matches(text, rf"[-+−]?(?:{plain}|{grouped}(?:[{mark}]\d+)?|(?i:inf|infinity))")


def _decimal_mark(
    text: pa.Array, codes: np.ndarray, others: Iterable[Iterable[pa.Array]], doubt_points: bool
) -> str:
    """The mark of a column, whose cells are the places `codes` in the distinct `text`."""

    def first(chosen: np.ndarray) -> int:
        return int(np.argmax(codes == chosen.argmax()))

    point, comma = _valid(text, "."), _valid(text, ",")
    only_point, only_comma = point & ~comma, comma & ~point
    all_numbers = np.all(point | comma)
    if all_numbers and only_point.any() and only_comma.any():
        raise MixedMarks(first(only_point), first(only_comma))
    doubtful = matches(text, _TWO_WAYS)
    if only_point.any() or only_comma.any() or not doubtful.any() or not all_numbers:
        return "," if only_comma.sum() > only_point.sum() else "."
    for columns in others:
        shown = {mark for column in columns for mark in _marks_shown(column)}
        if len(shown) == 1:
            return shown.pop()
    if not doubt_points:
        doubtful = doubtful & flags(pc.match_substring(text, ","))
    if doubtful.any():
        raise AmbiguousMark(first(doubtful))
    return "."


def _marks_shown(text: pa.Array) -> set[str]:
    """The decimal marks that some cell proves. A column of codes or of prose proves nothing."""
    text = text.drop_null().unique()
    point, comma = _valid(text, "."), _valid(text, ",")
    if not np.all(point | comma):
        return set()
    return {mark for mark, only in ((".", ~comma), (",", ~point)) if only.any()}
