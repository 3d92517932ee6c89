"""One population with known rates, generated person by person and seen through every design.

It uses nothing from jaxinc. Each study gets people of its own, so the sources are independent.
"""

from typing import Any

import numpy as np
import pandas as pd

# Each log rate is intercept + slope × age + trend × (year − 2005).
TRUE = {"incidence": (-9.0, 0.06, 0.01), "healthy": (-10.0, 0.09, 0.0), "ratio": (1.4, -0.01, 0.0)}
TRUE["diseased"] = tuple(np.add(TRUE["healthy"], TRUE["ratio"]))
START, STOP, OLDEST = 2000, 2010, 100
BORN = np.arange(START - OLDEST, STOP)
SHARE = (2 + np.sin(BORN / 7)) / np.sum(2 + np.sin(BORN / 7))
AGES = np.arange(OLDEST)


def rate(role: str, age: Any, year: Any) -> Any:
    intercept, slope, trend = TRUE[role]
    return np.exp(intercept + slope * age + trend * (year - 2005))


def lives(random: np.random.Generator, size: int) -> pd.DataFrame:
    """The time of birth, and the ages at onset (infinite if there is none) and at death."""
    birth = random.choice(BORN, size, p=SHARE) + random.random(size)

    def following(role: str, age: Any) -> np.ndarray:
        growth = sum(TRUE[role][1:])
        waited = random.exponential(size=size) * growth / rate(role, age, birth + age)
        return age + np.log1p(waited) / growth

    onset, death = following("incidence", 0.0), following("healthy", 0.0)
    ill = onset < death
    death = np.where(ill, following("diseased", onset), death)
    return pd.DataFrame({"birth": birth, "onset": np.where(ill, onset, np.inf), "death": death})


def alive(people: pd.DataFrame, time: float, youngest: float = 0) -> pd.DataFrame:
    people = people.assign(age=time - people.birth)
    return people[(people.age >= youngest) & (people.age < np.minimum(people.death, OLDEST))]


def by_age(ages: Any, weights: Any = None) -> np.ndarray:
    """How many of these ages fall in each year of age."""
    return np.histogram(ages, np.arange(OLDEST + 1), weights=weights)[0]


def survey(people: pd.DataFrame, time: float) -> pd.DataFrame:
    seen = alive(people, time)
    columns = {"cases": by_age(seen.age[seen.onset < seen.age]), "n": by_age(seen.age)}
    return pd.DataFrame({"age": AGES, "year": time, **columns})


def register(people: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Onsets by five-year band of age and calendar year, and the births."""
    edges = np.arange(0, OLDEST + 1, 5), np.arange(START, STOP + 1)
    ill = people[np.isfinite(people.onset)]
    count = np.histogram2d(ill.onset, ill.birth + ill.onset, edges)[0]
    keys = pd.MultiIndex.from_product([[f"{a}-{a + 4}" for a in edges[0][:-1]], edges[1][:-1]])
    cases = keys.to_frame(False, ["age", "onset"]).assign(count=count.ravel())
    births = np.histogram(people.birth, np.append(BORN, STOP))[0]
    return cases, pd.DataFrame({"year": BORN, "births": births})


def exposure(start: Any, stop: Any) -> np.ndarray:
    """The person-years in each year of age."""

    def lived(age: Any) -> np.ndarray:
        whole = np.floor(np.minimum(age, OLDEST + 0.5))
        return len(age) - np.cumsum(by_age(whole + 0.5)) + by_age(whole + 0.5, weights=age - whole)

    return lived(stop) - lived(start)


def whole_population(people: pd.DataFrame, role: str, year: int) -> pd.DataFrame:
    """One year's onsets or deaths, against everyone's person-years."""
    start, end = np.maximum(year - people.birth, 0), year + 1 - people.birth
    stop = np.maximum(np.minimum(end, people.death), start)
    age = people[role.removesuffix("s")]
    events = by_age(age[(age > start) & (age <= end)])
    return pd.DataFrame(
        {"age": AGES, "year": year, role: events, "exposure": exposure(start, stop)}
    )


def episodes(people: pd.DataFrame) -> pd.DataFrame:
    """Follow-up of everyone aged 50 or more at the start."""
    people = alive(people, START, 50).rename_axis("id").reset_index()
    end = np.minimum(STOP - people.birth, OLDEST)
    last = np.minimum(people.death, end)
    dead = np.where(people.death <= end, "dead", None)
    shared = {"id": people.id, "birth": people.birth}
    healthy = {"start": people.age, "stop": np.minimum(people.onset, last), "from": "healthy"}
    ill = {"start": np.maximum(people.onset, people.age), "stop": last, "from": "ill", "to": dead}
    healthy["to"] = np.where(people.onset < last, "ill", dead)
    both = pd.concat([pd.DataFrame(shared | each) for each in (healthy, ill)], ignore_index=True)
    return both[both.start < both.stop]


def prevalent(people: pd.DataFrame, time: float = 2003.25, years: float = 5) -> pd.DataFrame:
    cases = alive(people, time, 60).query("onset < age and age < 95")
    forward = np.minimum(cases.death - cases.age, years)
    times = {"backward": cases.age - cases.onset, "forward": forward, "year": time}
    return pd.DataFrame({"onset_age": cases.onset, **times, "event": (forward < years) * 1})


def observe(seed: int, scale: int = 1) -> dict[str, Any]:
    """The arguments of a joint model, with the tables of a CasesModel under "cases"."""
    random = np.random.default_rng(seed)
    sizes = scale * np.array([20_000, 20_000, 30_000, 15_000, 40_000, 80_000, 60_000])
    population = lives(random, sizes.sum())
    parts = [population.iloc[end - n : end] for n, end in zip(sizes, sizes.cumsum(), strict=True)]
    ratio = rate("ratio", 72.5, 2005) * np.exp(0.1 * random.normal() + np.array([0, -0.196, 0.196]))
    published = {"quantity": ["ratio"], "age": "70-74", "year": 2005}
    return {
        "survey": {"first": survey(parts[0], 2000.5), "second": survey(parts[1], 2009.5)},
        "cases": register(parts[2]),
        "follow_up": episodes(parts[3]),
        "prevalent": prevalent(parts[4]),
        "onsets": whole_population(parts[5], "onsets", 2002),
        "deaths": whole_population(parts[6], "deaths", 2007),
        "published": pd.DataFrame(
            published | dict(zip(["estimate", "lower", "upper"], ratio, strict=True))
        ),
    }
