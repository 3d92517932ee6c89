"""How often a fit of a register warns that its table contradicts it.

Usage: python -m benchmarks.cases_checks [SMALL_STUDIES LARGE_STUDIES]

Where the model is true that is the rate of false alarms, and where it is not, the power.
"""

import sys
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import jaxinc as ji
from benchmarks import cases_population as people
from benchmarks.cases_common import OLDEST, WINDOW, baby_boom, incidence, mortality
from jaxinc.errors import collect_notes
from jaxinc.inference.padding import shared_capacities

# The words by which the checks' warnings are known.
CHECKS = ("The table lists", "die at", "not stationary", "for each onset", "Risk differs")


def fits(yearly: float, seed: int) -> Iterator[tuple[str, Callable[[], Any]]]:
    """Every second register is in whole years, and every third lacks the prevalent who lived."""
    births = baby_boom(yearly)

    def model(rows: Any, **options: Any) -> ji.DurationModel:
        rows = rows if seed % 3 else rows[rows.onset.notna() | (rows.dead == 1)]
        rows = people.in_years(rows) if seed % 2 else rows
        return ji.DurationModel(rows, WINDOW, births, **options)

    rows = people.patients(yearly, seed)
    by_age = model(rows, mortality=ji.Gompertz())
    yield "Gompertz mortality, true", by_age.fit
    yield "Nonparametric, true", by_age.nonparametric
    yield "Weibull, false", model(rows).fit
    rates = {"incidence": incidence, "mortality": mortality, "oldest": OLDEST}
    rows = ji.simulate_cases(WINDOW, births, **rates, duration=lambda d: d**0.2 / 16, seed=seed)
    yield "Weibull, true", model(rows).fit


small, large = map(int, sys.argv[1:] or (300, 100))
for label, yearly, studies in ("130 cases", 50, small), ("6,500 cases", 2500, large):
    warned: dict[str, Counter[str]] = {}
    with shared_capacities(), collect_notes(quiet=True):
        for seed in range(studies):
            try:
                for name, fit in fits(yearly, seed):
                    notes = " ".join(fit().notes)
                    found = [check for check in CHECKS if check in notes]
                    warned.setdefault(name, Counter()).update(
                        ["fits", *found, *["any"] * bool(found)]
                    )
            except ji.JaxincError as error:
                print(f"{label}, seed {seed}: {error}")
    for name, counts in warned.items():
        total, each = counts.pop("fits"), counts.pop("any", 0)
        print(f"{label}, {name}: {each} of {total} warned {dict(counts)}", flush=True)
