"""A population whose rates bend with age and change with time, as real registers would record it.

People are generated one by one, with nothing from jaxinc. Times are then cut to years or months,
and ages to completed years or bands. Each source gets people of its own.
"""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks.joint_population import (
    BORN,
    OLDEST,
    SHARE,
    START,
    STOP,
    alive,
    by_age,
    exposure,
    register,
    whole_population,
)

# The change in each log rate per calendar year.
TRENDS = {"incidence": 0.015, "healthy": -0.015, "ratio": 0.0, "diseased": -0.015}
# The years of the register of cases.
WINDOW = 2004, 2006
_GRID = np.linspace(0, 140, 2801)


def rate(role: str, age: Any, year: Any) -> Any:
    """Incidence levels off in old age, and mortality has a part that does not depend on age."""
    healthy, ratio = 4e-4 + np.exp(-10.4 + 0.095 * age), np.exp(1.4 - 0.01 * age)
    shapes = {"incidence": 0.02 / (1 + np.exp((62 - age) / 9)), "healthy": healthy, "ratio": ratio}
    shapes["diseased"] = healthy * ratio
    return shapes[role] * np.exp(TRENDS[role] * (year - 2005))


def lives(random: np.random.Generator, size: int) -> pd.DataFrame:
    """The time of birth, and the ages at onset (infinite if there is none) and at death."""
    birth = np.repeat(BORN, random.multinomial(size, SHARE)) + random.random(size)

    def following(role: str, age: Any) -> np.ndarray:
        """A cohort's cumulative hazard is that of the cohort of 2005, times a factor."""
        middles = (_GRID[1:] + _GRID[:-1]) / 2
        total = np.append(0, np.cumsum(rate(role, middles, 2005 + middles) * np.diff(_GRID)))
        waited = random.exponential(size=size) / np.exp(TRENDS[role] * (birth - 2005))
        return np.interp(np.interp(age, _GRID, total) + waited, total, _GRID)

    onset, death = following("incidence", 0.0), following("healthy", 0.0)
    ill = onset < death
    death = np.where(ill, following("diseased", onset), death)
    return pd.DataFrame({"birth": birth, "onset": np.where(ill, onset, np.inf), "death": death})


def in_bands(table: pd.DataFrame, width: int, youngest: int = 30) -> pd.DataFrame:
    """Counts by single year of age, added up."""
    table = table[table.age >= youngest]
    keys = [name for name in ("year", "from", "to") if name in table]
    bands = table.assign(age=table.age // width * width).groupby([*keys, "age"]).sum().reset_index()
    return bands.assign(age=[f"{age}-{age + width - 1}" for age in bands.age])


def survey(people: pd.DataFrame, year: int, random: np.random.Generator) -> pd.DataFrame:
    """Interviews throughout a year, in ten-year bands."""
    age = year + random.random(len(people)) - people.birth
    seen = (age >= 0) & (age < people.death)
    counts = {"cases": by_age(age[seen & (people.onset < age)]), "n": by_age(age[seen])}
    return in_bands(pd.DataFrame({"age": range(OLDEST), "year": year, **counts}), 10)


def patients(people: pd.DataFrame) -> pd.DataFrame:
    """Deaths and person-years of the diseased, in ten-year bands over the whole period."""
    ill = people[np.isfinite(people.onset)]
    start, end = np.maximum(ill.onset, START - ill.birth), STOP - ill.birth
    stop = np.maximum(np.minimum(ill.death, end), start)
    counts = {"events": by_age(ill.death[(ill.death > start) & (ill.death <= end)])}
    keys = {"age": range(OLDEST), "year": f"{START}-{STOP - 1}", "from": "diseased", "to": "dead"}
    return in_bands(pd.DataFrame({**keys, **counts, "exposure": exposure(start, stop)}), 10, 40)


def months(times: Any) -> np.ndarray:
    return np.floor((np.asarray(times) - 1970) * 12).astype("datetime64[M]").astype(str)


def prevalent(people: pd.DataFrame) -> pd.DataFrame:
    """Cases born from 1923 to 1942, recruited in April 2003 and followed for three years.

    Birth and onset are known to the year, and recruitment and exit to the month.
    """
    now = 2003 + 3.5 / 12
    cases = alive(people, now).query("onset < age and 1923 <= birth < 1943")
    died = cases.birth + cases.death
    return pd.DataFrame(
        {
            "birth": cases.birth.astype(int),
            "onset": (cases.birth + cases.onset).astype(int),
            "recruitment": months([now])[0],
            "exit": months(np.minimum(died, now + 3)),
            "event": (died < now + 3) * 1,
        }
    )


def observe(seed: int, size: int) -> dict[str, Any]:
    """The arguments of a joint model, with `size` births behind each of its seven sources."""
    random = np.random.default_rng(seed)

    def yearly(role: str, years: tuple[int, ...]) -> pd.DataFrame:
        people = lives(random, size)
        return pd.concat([whole_population(people, role, year) for year in years])

    cases, births = register(lives(random, size))
    return {
        "survey": {str(year): survey(lives(random, size), year, random) for year in (2000, 2009)},
        "cases": (cases[cases.onset.between(WINDOW[0], WINDOW[1] - 1)], births),
        "onsets": in_bands(yearly("onsets", (2002, 2007)), 10),
        "deaths": in_bands(yearly("deaths", (2001, 2008)), 5),
        "follow_up": patients(lives(random, size)),
        "prevalent": prevalent(lives(random, size)),
    }
