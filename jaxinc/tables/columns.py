"""A table's column as labels, numbers or bands."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxinc.errors import InputError, some, warn
from jaxinc.tables.ages import (
    AmbiguousAges,
    Bands,
    Kind,
    bands_of_numbers,
    before_excel,
    parse_bands,
    read_label,
    undo_excel,
)
from jaxinc.tables.cells import (
    TEXT,
    as_text,
    distinct,
    folded,
    is_typed,
    matches,
    recode,
    strings,
    typed_numbers,
    written,
)
from jaxinc.tables.numbers import AmbiguousMark, MixedMarks, parse_numbers
from jaxinc.tables.raw import RawTable
from jaxinc.tables.reading import check_size
from jaxinc.tables.words import SEX_COLUMNS

# The roles that count people, events or person-years.
COUNTS = ("cases", "n", "events", "exposure", "count", "births", "population", "deaths", "onsets")
# A title's unit is surely theirs, since their tables hold no other count.
_ALONE = ("births", "population")
_THOUSAND = r"(?:1[ .,]?000s?|'?000s?|thousands?|tausend|tsd\.?|tusinder?)"
_IN_THOUSANDS = re.compile(rf"(?i)[(\[](?:x ?)?{_THOUSAND}[)\]]|\bin {_THOUSAND}(?![ .,]?\d|\w)")
_PROBABILITY = re.compile(
    r"(?i)(?<![^\W_])(?:[n15]?q[ _]?\(?x\)?|probability of (?:dying|death)|death probabilit\w+"
    r"|sterbewahrscheinlichkeit)(?![^\W_])"
)
# Columns that share their labels.
_STATES = ("from", "to")
_MOST_SPELLINGS = 1000


def in_thousands(text: str) -> bool:
    """Whether a title or a heading says so, as in "Population (1000)", and not "per 1000"."""
    return bool(_IN_THOUSANDS.search(text))


def count_unit(table: RawTable, role: str) -> float:
    """What a column of counts is still to be multiplied by."""
    name = table.column(role)
    if role not in COUNTS or name in table.units:
        return 1.0
    if in_thousands(name) or (role in _ALONE and in_thousands(table.title)):
        warn(f"{table.name} gives {role} in thousands, so it is multiplied by 1,000.")
        return 1000.0
    if in_thousands(table.title) and not any(map(in_thousands, table.frame.columns)):
        warn(
            f"The title of {table.name} speaks of thousands, but not of which columns. The counts "
            'are taken as written. To have one multiplied, end its heading with "(1000)".'
        )
    return 1.0


def is_probability(table: RawTable, role: str) -> bool:
    """Whether a column is a life table's q(x), the probability of dying within a band of age."""
    if "indic_de" in table.frame and table.column(role) == "value":
        return set(table.frame["indic_de"].map(as_text).unique()) == {"PROBDEATH"}
    return bool(_PROBABILITY.search(table.column(role)))


def labels_in(table: RawTable, role: str) -> tuple[np.ndarray, pa.Array]:
    """The distinct labels and each row's place among them, with one spelling for each."""
    codes, labels = _spelled(table, role)
    if role == "id" or len(labels) > _MOST_SPELLINGS:
        return codes, labels
    peers = [peer for peer in _STATES if role in _STATES and peer != role and table.find(peer)]
    spellings = {*labels.to_pylist(), *(each for peer in peers for each in _possible(table, peer))}
    if len(set(map(folded, spellings))) == len(spellings):
        return codes, labels
    columns = [(codes, labels), *(_spelled(table, peer) for peer in peers)]
    usual = _usual_spellings(columns, shortest=1 if role.casefold() in SEX_COLUMNS else 3)
    changed = [label for label in labels.to_pylist() if usual.get(label, label) != label]
    if not changed:
        return codes, labels
    pairs = [f"{label!r} as {usual[label]!r}" for label in changed]
    warn(f"{table.name}: {role} has several spellings of one label, and reads {some(pairs)}.")
    return recode(codes, pa.array([usual.get(each, each) for each in labels.to_pylist()], TEXT))


def _possible(table: RawTable, role: str) -> list[str]:
    """The labels that a column may hold. One of categories knows them without being read."""
    kind = table.frame[table.column(role)].dtype
    if isinstance(kind, pd.CategoricalDtype):
        return list(map(as_text, kind.categories))
    return _spelled(table, role)[1].to_pylist()


def _spelled(table: RawTable, role: str) -> tuple[np.ndarray, pa.Array]:
    name = table.column(role)
    codes, labels = distinct(table.frame[name])
    if named := table.value_labels.get(name):
        return recode(codes, pa.array([named.get(c, c) for c in labels.to_pylist()], TEXT))
    # pandas writes whole numbers so in a column that has an empty cell.
    if all(matches(part, r"-?\d+\.0").all() for part in (labels[:1], labels)):
        labels = pc.utf8_slice_codeunits(labels, 0, -2)
    return codes, labels


def _usual_spellings(columns: list[tuple[np.ndarray, pa.Array]], shortest: int) -> dict[str, str]:
    """Each label's commonest spelling. Short ones, such as the genotypes Aa and AA, stay apart."""
    counts: dict[str, int] = {}
    for codes, labels in columns:
        sizes = np.bincount(codes + 1, minlength=len(labels) + 1)[1:]
        for label, size in zip(labels.to_pylist(), sizes, strict=True):
            if len(label) >= shortest:
                counts[label] = counts.get(label, 0) + size
    ranked = sorted(counts, key=lambda label: (counts[label], label))
    commonest = {folded(label): label for label in ranked}
    return {label: commonest[folded(label)] for label in counts}


def numbers_in(table: RawTable, role: str) -> np.ndarray:
    """A new array, with NaN wherever a cell is empty or is not a number."""
    name = table.column(role)
    cells = table.frame[name]
    if name in table.value_labels:
        return _labelled_numbers(table, role)
    if pd.api.types.is_numeric_dtype(cells):
        return cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if isinstance(cells.dtype, pd.CategoricalDtype):
        cells = cells.astype(object)
    typed = typed_numbers(cells)
    numbers = _parsed(table, role, strings(cells if typed is None else cells.mask(typed)))
    if typed is not None:
        numbers[typed] = cells[typed].to_numpy(dtype=float)
    return numbers


def _parsed(table: RawTable, role: str, text: pa.Array) -> np.ndarray:
    reading = table.reading
    doubt = role in COUNTS or reading.separator == ";"  # There 1.234 may well be a thousand.
    try:
        return parse_numbers(text, reading.decimal, evidence(table, role), doubt)
    except AmbiguousMark as error:
        cell = table.cell(role, error.position)
        raise InputError(
            f"{table.name}, row {table.row(error.position)}: {role} ({cell!r}) may be "
            f"{re.sub('[.,]', '', cell)} or a number with three decimals, and nothing in the table "
            f"decides. Pass its decimal mark: {reading.option('decimal', 'point', 'comma')}."
        ) from None
    except MixedMarks as error:
        raise InputError(
            f"{table.name}, row {table.row(error.comma)}: {role} "
            f"({table.cell(role, error.comma)!r}) needs a decimal comma, but row "
            f"{table.row(error.point)} ({table.cell(role, error.point)!r}) a decimal point. "
            "Write both alike."
        ) from None


def _labelled_numbers(table: RawTable, role: str) -> np.ndarray:
    """The codes of a labelled column, unless its labels are themselves numbers or bands."""
    name = table.column(role)
    codes, labels = _spelled(table, role)
    texts = labels.to_pylist()
    read = [read_label(text) for text in texts]
    if all(read):
        numbers = [each.lower if each and each.kind is Kind.NUMBER else np.nan for each in read]
        return np.append(numbers, np.nan)[codes]
    named = {code: text for code, text in table.value_labels[name].items() if text in texts}
    if 0 < len(named) < len(texts):
        warn(
            f"{table.name}: {role} has the labelled values "
            f"{some([f'{code} ({text})' for code, text in named.items()])}, which are taken as "
            "numbers. If they stand for missing values, declare them so in the file."
        )
    return table.frame[name].to_numpy(dtype=float, na_value=np.nan, copy=True)


def evidence(table: RawTable, role: str) -> Iterator[Iterator[pa.Array]]:
    """Where else to look for a convention: this column in all rows, and then every column."""
    whole = table.frame if table.whole is None else table.whole
    for names in ([table.column(role)], whole.columns):
        yield (written(whole[n]) for n in names if n in whole and not is_typed(whole[n]))


def bands_in(table: RawTable, role: str) -> Bands:
    """The bands of a column without empty cells."""
    labelled = table.column(role) in table.value_labels
    numbers = np.full(len(table), np.nan) if labelled else numbers_in(table, role)
    codes, ages = pd.factorize(numbers, use_na_sentinel=False)
    labels = [] if np.isnan(ages).any() else [as_text(age) for age in ages[:4]]
    try:
        if labels:
            bands = bands_of_numbers(ages, table.age_labels)
        else:
            codes, labels = _band_labels(table, role, numbers)
            bands = parse_bands(labels, table.age_labels)
    except AmbiguousAges:
        raise InputError(
            f"{table.name}: the {role} values {', '.join(labels[:3])} may be the starts of bands "
            f"or their midpoints. Pass {table.reading.option('age_labels', 'start', 'midpoint')}, "
            "or write bands such as 20-24."
        ) from None

    def problem(k: int) -> str:
        cell = table.cell(role, k)
        cause = " A spreadsheet may have made a date of it: format the column as text, and retype."
        return f"{role} ({cell!r}) is not an age or a band such as 20-24 or 85+." + (
            cause if before_excel(cell) else ""
        )

    table.reject(np.isnan(bands.lower)[codes], problem)
    check_size(table.name, "bands", int(np.sum(bands.lower != bands.upper)))
    return Bands(bands.lower[codes], bands.upper[codes])


def _band_labels(table: RawTable, role: str, numbers: np.ndarray) -> tuple[np.ndarray, list[str]]:
    codes, found = _spelled(table, role)
    check_size(table.name, "bands", np.unique(codes[np.isnan(numbers)]).size)
    labels = found.to_pylist()
    if mended := undo_excel(labels):
        pairs = [f"{date} as {band}" for date, band in mended.items()]
        warn(
            f"{table.name}: a spreadsheet has made dates of some {role} bands. They are read so "
            f"as to fit the others: {some(pairs)}."
        )
    # A date's serial number, such as 45421, is no age among bands in years.
    in_years = not any(re.search(r"\d{4}", each) for each in labels if not before_excel(each))
    return codes, [
        mended.get(each, "" if in_years and before_excel(each) else each) for each in labels
    ]
