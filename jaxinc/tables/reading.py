"""What the user has stated about how a table is written, and how large one may be."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from jaxinc.arguments import as_count
from jaxinc.errors import InputError, check_choice, column_option, on_command_line, option

SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
_MARKS = {"point": ".", "comma": ","}
DATE_ORDERS = ("dmy", "mdy")
DATE_ORIGINS = ("excel", "sas", "stata", "spss", "none")
YEAR_LABELS = ("span", "exact")
LIMITS = {
    "rows": 50_000_000,
    "columns": 20_000,
    "bytes of text": 8_000_000_000,
    "cells in a sheet": 100_000_000,
    "bands": 50_000,
}


@dataclass(frozen=True, eq=False)
class Reading:
    """The options of `read_table`. None leaves the matter to the file.

    Attributes:
        prefix: What this table's options begin with on the command line, such as "mortality".
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    date_origin: str | None = None
    sheet: str | int | None = None
    header_row: int | None = None
    where: Mapping[str, Any] = field(default_factory=dict)
    prefix: str = ""
    year_labels: str | None = None

    def __post_init__(self) -> None:
        if self.encoding is not None:
            _check_encoding(self.encoding)
        if self.separator is not None:
            separator = {**SEPARATORS, r"\t": "\t"}.get(self.separator, str(self.separator))
            if len(separator) != 1 or not separator.isascii() or separator in '"\r\n\0':
                raise InputError(
                    f"separator must be one character, or one of {', '.join(SEPARATORS)}; "
                    f"got {self.separator!r}."
                )
            object.__setattr__(self, "separator", separator)
        if self.decimal is not None and self.decimal not in _MARKS.values():
            check_choice("decimal", self.decimal, list(_MARKS))
            object.__setattr__(self, "decimal", _MARKS[self.decimal])
        if self.date_order is not None:
            check_choice("date_order", self.date_order, DATE_ORDERS)
        if self.date_origin is not None:
            check_choice("date_origin", self.date_origin, DATE_ORIGINS)
        if self.year_labels is not None:
            check_choice("year_labels", self.year_labels, YEAR_LABELS)
        if self.header_row is not None:
            as_count("header_row", self.header_row)
        if not isinstance(self.where, Mapping):
            raise InputError(f'where must be a dict such as {{"geo": "DK"}}; got {self.where!r}.')

    def option(self, name: str, *values: object) -> str:
        """How to state one of these options for this table, with each value that it might take."""
        if on_command_line.get():
            flag = f"{self.prefix}_{name}" if self.prefix else name
            return " or ".join(option(flag, value) for value in values)
        return " or ".join(option(name, value) for value in values) + " to read_table"

    def column_option(self, *roles: str) -> str:
        """How to say which of this table's columns hold these roles."""
        if on_command_line.get():
            return " ".join(self.option("column", f"{role}=NAME") for role in roles)
        return f"{column_option(*roles)} to read_table"

    def where_option(self, column: str, value: str) -> str:
        if on_command_line.get():
            pair = f"{column}={value}"
            return self.option("where", f'"{pair}"' if " " in pair else pair)
        return f'where={{"{column}": "{value}"}} to read_table'


def _check_encoding(encoding: str) -> None:
    try:
        "a".encode(codecs.lookup(encoding).name)
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"{encoding!r} is not an encoding. Examples are utf-8, cp1252 and shift_jis."
        ) from None


def check_size(name: str, what: str, size: int) -> None:
    if size > LIMITS[what]:
        raise InputError(
            f"{name} has more than {LIMITS[what]:,} {what}, which is the limit. "
            "Keep only what the analysis needs, or split the table by group."
        )
