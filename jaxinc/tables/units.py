"""The unit of a column, as its file states it. Each is applied exactly once."""

import re

from jaxinc.errors import warn
from jaxinc.tables.cells import as_text
from jaxinc.tables.raw import RawTable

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
