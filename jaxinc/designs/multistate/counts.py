"""Reading and checking a table of events and exposure."""

import numpy as np

from jaxinc.arguments import as_number
from jaxinc.designs.multistate.attrition import Attrition
from jaxinc.designs.multistate.spells import Spells, read_states
from jaxinc.tables.table import Table

COUNT_ROLES = ("age", "age_end", "year", "from", "to", "events", "exposure")


def read_counts(table: Table, open_age: float | None) -> tuple[Spells, list[str], Attrition]:
    """The rows, the names of their states, and their totals. Rows may repeat a cell."""
    events = table.numbers("events", negative=False)
    exposure = table.numbers("exposure", negative=False)
    table.reject(
        (events > 0) & (exposure == 0),
        "there are events but no exposure. Merge this row with a neighbour.",
    )
    origin, target, states = read_states(table, censoring=False)
    table.reject(origin == target, "from and to are the same state. Remove the row.")
    start, stop, age = _bands(table, open_age)
    edges = np.unique([start, stop])
    following = edges[np.searchsorted(edges, start) + 1]
    table.reject(
        following < stop,
        lambda k: (
            f"the ages {start[k]:g} to {stop[k]:g} overlap another row's band, which begins or "
            f"ends at {following[k]:g}. Use the same bands throughout, and remove any totals."
        ),
    )
    row = np.arange(len(table))
    spells = Spells(row, origin, target, start, stop, None, events, exposure, age)
    return spells, states, Attrition.begin("counts", spells.totals(), table.frame)


def _bands(table: Table, open_age: float | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's lower and upper age, and the age that stands for it."""
    if not table.has("age"):
        lower, upper = np.zeros(len(table)), np.full(len(table), np.inf)
    elif table.has("age_end"):
        lower, upper = table.numbers("age"), table.numbers("age_end", infinite=True)
        table.reject(upper <= lower, "age_end must be greater than age.")
    else:
        bands = table.bands("age")
        lower, upper = bands.lower, bands.upper
        if bands.exact:
            ages, place = np.unique(lower, return_inverse=True)
            half = np.diff(ages) / 2 if ages.size > 1 else np.array([0.5])
            edges = np.concatenate(
                [ages[:1] - half[0], ages + np.append(half, half[-1])[-ages.size :]]
            )
            return edges[place], edges[place + 1], lower
        table.reject(lower == upper, "an exact age stands among bands. Write it as a band.")
    closed = np.isfinite(upper)
    if closed.all():
        return lower, upper, (lower + upper) / 2
    if open_age is None:  # Only a piecewise rate accepts this, and any age in the band will do.
        open_age = lower.max() + (np.max((upper - lower)[closed]) if closed.any() else 1) / 2
    open_age = as_number("open_age", open_age, above=lower.max())
    return lower, upper, np.where(closed, (lower + upper) / 2, open_age)
