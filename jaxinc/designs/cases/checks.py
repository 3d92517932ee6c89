"""Whether the onsets are spread over the window as they would be if all cohorts had one risk."""

import numpy as np

from jaxinc.arrays import unit_rule
from jaxinc.designs.cases.births import BirthGroups
from jaxinc.designs.cases.data import Register
from jaxinc.errors import on_command_line, option, warn

# In standard errors. Chance alone goes so far once in 2,000 times.
CLEARLY = 3.5
# However large the register, a smaller ratio between the window's parts is not remarked on.
_LEAST_RATIO = 1.05
NOT_STATIONARY = "Risk differs between birth cohorts"


def trend_remedy() -> str:
    return "--trend estimate" if on_command_line.get() else "onset=Spline(trend=True)"


def warn_of_trend(register: Register, groups: BirthGroups, known: bool, deaths: bool) -> None:
    """Given its age, a case is in the window's later part with a chance that the births fix."""
    if not register.dated or register.has_empty_years or (split := _middle(register)) is None:
        return
    (start, end), regions, count = register.window, register.regions, register.count
    nodes, weights = unit_rule(1 if regions.exact else 5)
    age = regions.age[0, :, None] + np.outer(regions.age[1] - regions.age[0], nodes)
    later, whole = (
        groups.exposed((first, end), age, groups.member) @ weights for first in (split, start)
    )
    chance = later / np.maximum(whole, 1e-300)
    seen, expected, total = count @ (regions.onset[0] >= split), count @ chance, register.total
    if abs(seen - expected) - 0.5 <= CLEARLY * np.sqrt(count @ (chance * (1 - chance))):
        return
    odds = seen * (total - expected), expected * (total - seen)
    if max(odds) > _LEAST_RATIO * min(odds):
        also = (
            "" if known else f"a table of {option('births')}{' in place of deaths' * deaths}, and "
        )
        warn(
            f"{NOT_STATIONARY}, or the births are not as {'given' if known else 'assumed'}: "
            f"{seen:,.0f} of the {total:,.0f} onsets are from {split:.6g} on, where one risk for "
            f"all expects {expected:,.0f}. These estimates blend the cohorts, and hold for none. "
            f"To estimate the change, pass {also}{trend_remedy()}."
        )


def _middle(register: Register) -> float | None:
    """The new year nearest the middle of the window that divides no row."""
    (start, end), (first, last) = register.window, register.regions.onset
    years = np.arange(np.floor(start) + 1, end)
    for time in years[np.argsort(np.abs(years - (start + end) / 2), kind="stable")]:
        if not np.any((first < time) & (last > time)):
            return float(time)
    return None
