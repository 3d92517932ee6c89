"""Columns that answer yes or no."""

from collections.abc import Mapping

import numpy as np

from jaxinc.tables.table import Table

_ANSWERS = {"1": 1, "true": 1, "yes": 1, "0": 0, "false": 0, "no": 0}


def yes_or_no(
    table: Table, role: str, meaning: str, words: Mapping[str, int] | None = None
) -> np.ndarray:
    """A column of 1 and 0, true and false, yes and no, or the other `words` for 1 and 0."""
    known = {**_ANSWERS, **(words or {})}
    codes, labels = table.codes(role)
    answers = np.array([known.get(label.casefold().removesuffix(".0"), -1) for label in labels])
    table.reject(
        answers[codes] < 0,
        lambda k: f"{role} ({table.cell(role, k)!r}) must be 1 {meaning}, and 0 otherwise.",
    )
    return answers[codes] == 1
