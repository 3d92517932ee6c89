"""One population, drawn person by person, and the table that each design would have of it."""

import warnings
from functools import cached_property

import numpy as np
import pandas as pd
import pytest

import jaxinc as ji


class Population:
    """Steady births and Gompertz rates. The diseased die at three times the rate of the healthy."""

    births, window, ratio = 1000, (2000, 2010), 3.0

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        birth = random.uniform(1880, 2010, 130 * self.births)

        def age_at_event(rate, since):
            slope = np.log(rate(1) / rate(0))
            return (
                since + np.log1p(slope * random.exponential(size=birth.size) / rate(since)) / slope
            )

        onset, death = age_at_event(self.incidence, 0), age_at_event(self.healthy, 0)
        onset = np.where(onset < death, onset, np.nan)
        ill = age_at_event(lambda age: self.ratio * self.healthy(age), onset)
        people = {
            "birth": birth,
            "onset": birth + onset,
            "death": birth + np.where(onset > 0, ill, death),
        }
        sex = random.choice(["female", "male"], birth.size)
        self.people = pd.DataFrame(people).assign(sex=sex)

    @staticmethod
    def incidence(age):
        return np.exp(-8.5 + 0.06 * age)

    @staticmethod
    def healthy(age):
        return np.exp(-10 + 0.09 * age)

    def alive(self, time):
        return self.people.query("birth < @time < death")

    @cached_property
    def survey(self):
        alive = self.alive(2004.5)
        rows = alive.assign(age=(2004.5 - alive.birth) // 5 * 5, cases=alive.onset < 2004.5, n=1)
        rows = rows.query("age < 90").groupby(["sex", "age"], as_index=False)[["cases", "n"]].sum()
        return rows.assign(age=[f"{age:g}-{age + 4:g}" for age in rows.age], year=2004)

    @cached_property
    def life_table(self):
        age = np.arange(110)
        rows = pd.DataFrame({"age": age, "healthy": self.healthy(age + 0.5), "ratio": self.ratio})
        return pd.DataFrame({"sex": ["female", "male"]}).merge(rows, how="cross")

    @cached_property
    def persons(self):
        rows = self.alive(2000).iloc[::4]
        later = {name: rows[name].where(rows[name] < 2010) for name in ("onset", "death")}
        return rows.assign(entry=2000.0, exit=rows.death.clip(upper=2010), **later)

    @cached_property
    def register(self):
        return self.people.query("2000 <= onset < 2010").drop(columns="death")

    @cached_property
    def birth_table(self):
        rows = pd.DataFrame({"year": np.arange(1880, 2010), "births": self.births / 2})
        return pd.DataFrame({"sex": ["female", "male"]}).merge(rows, how="cross")

    @cached_property
    def patients(self):
        rows = self.people.query("onset < 2010 and death > 2000")
        ends = {"exit": rows.death.clip(upper=2010), "dead": 1 * (rows.death < 2010)}
        return rows.assign(onset=rows.onset.where(rows.onset >= 2000), **ends).drop(columns="death")

    @cached_property
    def screened(self):
        rows = self.alive(2004.5).iloc[::3]
        ends = {"exit": rows.death.clip(upper=2030.25), "event": 1 * (rows.death < 2030.25)}
        rows = rows.assign(recruitment=2004.5, diseased=1 * (rows.onset < 2004.5), **ends)
        return rows.drop(columns="death")


@pytest.fixture(scope="session")
def population():
    return Population(seed=1)


@pytest.fixture(autouse=True)
def assumptions_unsaid():
    """These tests compare numbers. Each design's own tests examine its warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ji.JaxincWarning)
        yield
