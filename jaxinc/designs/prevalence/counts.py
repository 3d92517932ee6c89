"""A survey's cases and denominators, as given or from a proportion with its precision."""

import numpy as np
from scipy import special

from jaxinc.errors import InputError, column_option, option, warn
from jaxinc.tables.table import Table

COUNT_ROLES = ("cases", "n", "prevalence", "lower", "upper")
_TAIL = 0.025


def read_counts(table: Table, per: float | None) -> tuple[np.ndarray, np.ndarray]:
    """cases and n. A table without `cases` may have `prevalence`, in units of 1/`per`."""
    if table.has("cases") or not table.has("prevalence"):
        if per is not None:
            raise InputError(
                f"{option('prevalence_per')} is for a table with prevalence in place of cases."
            )
        cases, n = _counted(table)
    else:
        unit = table.per("prevalence", "prevalence_per", per)
        p = _shares(table, "prevalence", unit)
        has_size = table.has("n") and not (table.has("lower") and table.has("upper"))
        n = table.numbers("n", negative=False) if has_size else _effective_size(table, p, unit)
        cases = n * p
    if not n.any():
        raise InputError(f"{table.name}: n is 0 in every row.")
    return cases, n


def _counted(table: Table) -> tuple[np.ndarray, np.ndarray]:
    cases, n = table.numbers("cases", negative=False), table.numbers("n", negative=False)
    table.reject(
        cases > n,
        lambda k: (
            f"cases ({cases[k]:.10g}) is greater than n ({n[k]:.10g}) at age "
            f"{table.cell('age', k)}. If the two columns are swapped, pass "
            f"{column_option('cases', 'n')}."
        ),
    )
    if cases.any() and cases.max() < 1 and n.max() > 1:
        warn(
            f"{table.name}: every value of cases is below 1. They are read as counts; if they "
            "are proportions, call the column prevalence."
        )
    return cases, n


def _shares(table: Table, role: str, unit: float) -> np.ndarray:
    shares = table.numbers(role, negative=role == "lower") / unit
    table.reject(
        shares > 1,
        lambda k: (
            f"{role} ({table.cell(role, k)}) is more than everybody. For percentages pass "
            f"{option('prevalence_per', 100)}, and likewise for other units."
        ),
    )
    return shares


def _effective_size(table: Table, p: np.ndarray, unit: float) -> np.ndarray:
    """The size of a simple random sample whose 95% interval would be as wide.

    The width is read on the logit scale, or on the plain one where a limit is 0 or 1. For a
    prevalence of 0 or 1 it is read as an exact binomial interval.
    """
    lower, upper = _shares(table, "lower", unit), _shares(table, "upper", unit)
    table.reject(
        (lower > p) | (upper < p),
        lambda k: f"prevalence ({table.cell('prevalence', k)}) is not between lower and upper.",
    )
    extreme = (p == 0) | (p == 1)
    table.reject((lower == upper) & ~extreme, "lower equals upper, so the interval has no width.")
    z, variance = -special.ndtri(_TAIL), p * (1 - p)
    with np.errstate(all="ignore"):
        by_logit = (2 * z / (special.logit(upper) - special.logit(lower))) ** 2 / variance
        by_width = variance * (z / np.maximum(upper - p, p - lower)) ** 2
        exact = np.log(_TAIL) / np.log1p(lower - upper)
    if np.any(lower == upper):
        warn(
            f"{table.name}: {np.count_nonzero(lower == upper)} row(s) have an interval without "
            "width. They are stated and not measured, so they carry no weight."
        )
    touches = (lower <= 0) | (upper == 1)
    return np.select([lower == upper, extreme, touches], [0.0, exact, by_width], by_logit)
