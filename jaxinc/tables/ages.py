"""What an age label says by itself, and a column of them as bands."""

import itertools
import math
import re
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from jaxinc.tables.dates import dates_of_counts, month_number

_N = r"(\d+(?:[.,]\d+)?)"
_END = r"(\d+(?:\.\d+)?(?:e\+?\d+)?|[-+]?inf)"
_TO = r"(?:-+|to|bis|til|_)"
_UNDER = r"(?:<|under|unter|below|less than|younger than)"
_AND_OVER = (
    r"(?:\+|-|plus|ov|(?:and|or|&) (?:over|older|above|more|up)|(?:und|oder|u\.) (?:mehr|älter)"
    r"|og (?:derover|over|ældre)|eller derover)"
)
_YEARS = re.compile(r"(?<![^\W\d])(?:ages?d?|years?(?: old)?|yrs?|y|jahren?|jahre?|år)(?![^\W\d])")
_SHORT_UNITS = {"month": 12, "week": 365 / 7, "day": 365}
_SHORT_UNIT = re.compile(rf"({'|'.join(_SHORT_UNITS)})s?$")
_INTERVAL = re.compile(rf"([\[(\]]) ?{_END} ?[,;-] ?{_END} ?([\])\[])")
AgeLabels: TypeAlias = Literal["start", "midpoint", "exact"]
_MOST_DAMAGED = 8


class Kind(Enum):
    BAND = auto()  # Both ends are certain.
    RANGE = auto()  # 20-24 or 20-25: the column decides whether the end is a completed year.
    CLOSED = auto()  # [20,24] or [20,25]: a range, unless the column has half-open intervals.
    ABOVE = auto()  # >84 or >85: the column decides where it starts.
    NUMBER = auto()


class Label(NamedTuple):
    kind: Kind
    lower: float
    upper: float


_FORMS: list[tuple[re.Pattern[str], Any]] = [
    (re.compile(pattern), meaning)
    for pattern, meaning in {
        _N: lambda a: Label(Kind.NUMBER, a, a),
        rf"{_N} ?{_TO} ?{_N}": lambda a, b: Label(Kind.RANGE, a, b),
        rf"{_N} ?{_TO} ?{_UNDER} ?{_N}": lambda a, b: Label(Kind.BAND, a, b),
        rf"{_N} ?{_AND_OVER}": lambda a: Label(Kind.BAND, a, math.inf),
        rf"(?:≥|>=|ab|_ge) ?{_N}": lambda a: Label(Kind.BAND, a, math.inf),
        rf"(?:>|over|above|über) ?{_N}": lambda a: Label(Kind.ABOVE, a, math.inf),
        rf"(?:{_UNDER}|bis unter|_lt) ?{_N}": lambda b: Label(Kind.BAND, 0, b),
        rf"(?:≤|<=|_le) ?{_N}": lambda b: Label(Kind.RANGE, 0, b),
        rf"{_N} (?:and|or) (?:under|younger)": lambda b: Label(Kind.RANGE, 0, b),
    }.items()
]


def read_label(text: str) -> Label | None:
    text = " ".join(re.sub("[‐‑‒–—−]", "-", text.lower()).split())
    if match := _INTERVAL.fullmatch(text):
        kind = Kind.CLOSED if match[1] + match[4] == "[]" else Kind.BAND
        return Label(kind, max(float(match[2]), 0.0), float(match[3]))
    # Eurostat's codes, 7-Jährige and units below a year always count completed units.
    text, german = re.subn(r"-? ?jährige[rn]?", "", text)
    completed, per_year = bool(german or re.match(r"y[_\d]", text)), 1.0
    if match := _SHORT_UNIT.search(text):
        text, completed, per_year = text[: match.start()], True, _SHORT_UNITS[match[1]]
    text = " ".join(_YEARS.sub(" ", text.removeprefix("y") if completed else text).split())
    for pattern, meaning in _FORMS:
        if match := pattern.fullmatch(text):
            kind, lower, upper = meaning(*(float(n.replace(",", ".")) for n in match.groups()))
            if completed and kind in (Kind.NUMBER, Kind.RANGE):
                kind, upper = Kind.BAND, upper + 1
            return Label(kind, lower / per_year, upper / per_year)
    return None


def before_excel(text: str) -> list[str]:
    """The bands that a spreadsheet may have turned into this date: 5-9 becomes 5 September."""
    if re.fullmatch(r"[345]\d{4}", text):
        text = str(dates_of_counts(np.array(float(text)), "excel"))
    pairs: list[list[int]] = []
    if match := re.fullmatch(r"\d\d(\d\d)-(\d\d)-(\d\d)(?: 00:00:00)?", text):
        year, month, day = map(int, match.groups())
        pairs = [[month, day], [month, year]] if day == 1 else [[month, day]]
    elif match := re.fullmatch(r"(\d\d?)[/.](\d\d?)[/.](?:\d\d)?(\d\d)", text):
        first, second, year = map(int, match.groups())
        pairs = [[first, second], [first * second, year]][: 1 + (1 in (first, second))]
    elif match := re.fullmatch(r"(\d\d?)[-. ]+([^\W\d]+)\.?|([^\W\d]+)[-. ]+(\d\d?)", text):
        named = month_number(match[2] or match[3])
        pairs = [[named, int(match[1] or match[4])]] if named else []
    return sorted({f"{min(pair)}-{max(pair)}" for pair in pairs})


@dataclass(frozen=True, eq=False)
class Bands:
    """Each row's ages [lower, upper). An exact age has lower = upper; an open band ends at ∞."""

    lower: np.ndarray
    upper: np.ndarray

    @property
    def exact(self) -> bool:
        return bool(np.all(self.lower == self.upper))

    def label(self, row: int) -> str:
        lower, upper = self.lower[row], self.upper[row]
        return f"{lower:g}" if lower == upper else f"[{lower:g}, {upper:g})"


class AmbiguousAges(Exception):
    """Whole numbers in wide steps, which may be the starts or the midpoints of bands."""


def parse_bands(labels: list[str], meaning: AgeLabels | None) -> Bands:
    """Read distinct labels together, since one alone may be ambiguous. NaN marks a bad label."""
    read = [read_label(label) or (None, np.nan, np.nan) for label in labels]
    lower, upper = (np.array([each[end] for each in read], dtype=float) for end in (1, 2))
    plain, ranges, closed, above = (
        np.array([each[0] is kind for each in read], dtype=bool)
        for kind in (Kind.NUMBER, Kind.RANGE, Kind.CLOSED, Kind.ABOVE)
    )
    if np.isin(upper[closed] + 1, lower).any():
        ranges |= closed

    # 0-10, 10-20 share their ends. 0-9, 10-19 count completed years.
    ends = upper[ranges]
    shared = np.isin(ends, lower[~above]) & (ends > lower[ranges])
    if np.all(np.floor(ends) == ends) and shared.sum() <= np.isin(ends + 1, lower).sum():
        upper[ranges] += 1
    lower[above] += np.isin(lower[above] + 1, np.where(plain, lower + 1, upper))
    lower[(upper <= lower) & ~plain] = np.nan
    if plain.any():
        upper[plain] = _ends_of_numbers(lower[plain], lower[~plain], meaning)
    return Bands(lower, upper)


def bands_of_numbers(ages: np.ndarray, meaning: AgeLabels | None) -> Bands:
    """Like `parse_bands`, for distinct plain numbers."""
    good = np.isfinite(ages) & (ages >= 0)
    lower, upper = np.where(good, ages, np.nan), np.full(ages.shape, np.nan)
    if good.all():
        upper = _ends_of_numbers(ages, np.empty(0), meaning)
    return Bands(lower, upper)


def _ends_of_numbers(ages: np.ndarray, others: np.ndarray, meaning: AgeLabels | None) -> np.ndarray:
    starts = np.unique(np.concatenate([ages, others[~np.isnan(others)]]))
    steps = np.diff(starts)
    following = np.append(starts[1:], starts[-1] + (steps[-1] if steps.size else 1))
    following = following[np.searchsorted(starts, ages)]
    if meaning == "start":
        return following
    if meaning is not None or np.any(ages % 1 != 0):
        return ages
    # A bad label is the fault to report first, and may be what leaves a gap.
    if np.mean(following - ages == 1) > 0.5 or np.isnan(others).any():
        return ages + 1
    raise AmbiguousAges


def undo_excel(labels: list[str]) -> dict[str, str]:
    """The band for each label that became a date, if just one choice leaves no gap or overlap."""
    choices = {label: found for label in labels if (found := before_excel(label))}
    if not 0 < len(choices) <= _MOST_DAMAGED or len(choices) == len(labels):
        return {}
    fitting = []
    for chosen in itertools.product(*choices.values()):
        mended = dict(zip(choices, chosen, strict=True))
        try:
            bands = parse_bands(list({mended.get(label, label) for label in labels}), None)
        except AmbiguousAges:
            continue
        order = np.argsort(bands.lower)
        if np.array_equal(bands.upper[order[:-1]], bands.lower[order[1:]]):
            fitting.append(mended)
    return fitting[0] if len(fitting) == 1 else {}
