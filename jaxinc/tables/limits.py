"""How large a table may be. Each limit is checked before the memory is taken."""

from jaxinc.errors import InputError

LIMITS = {
    "rows": 50_000_000,
    "columns": 20_000,
    "bytes of text": 8_000_000_000,
    "cells in a sheet": 100_000_000,
    "bands": 50_000,
}


def check_size(name: str, what: str, size: int) -> None:
    if size > LIMITS[what]:
        raise InputError(
            f"{name} has more than {LIMITS[what]:,} {what}, which is the limit. "
            "Keep only what the analysis needs, or split the table by group."
        )
