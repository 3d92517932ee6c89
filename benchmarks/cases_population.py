"""A population drawn person by person, and its registers with the rounding of real ones.

The rates are those of `cases_common`, and the diseased die at twice the rate of the healthy.
"""

import numpy as np
import pandas as pd

from benchmarks.cases_common import OLDEST, WINDOW, baby_boom, density, mortality

_MONTHS = np.array([f"{year}-{month:02}" for year in range(1800, 2011) for month in range(1, 13)])
_AGES = np.arange(0.025, OLDEST, 0.05)


def patients(yearly: float, seed: int) -> pd.DataFrame:
    """All who were ill at some time in the window. The living leave on its last day."""
    random, (start, end) = np.random.default_rng(seed), WINDOW
    births = baby_boom(yearly).query(f"year >= {start - OLDEST}")
    birth = np.repeat(births.year.to_numpy(float), random.poisson(births.births))
    birth += random.random(birth.size)

    def next_age(intercept: float, slope: float, age: np.ndarray) -> np.ndarray:
        """At the next event of a Gompertz rate."""
        hazard = random.exponential(size=age.size)
        return np.log(np.exp(slope * age) + slope * hazard / np.exp(intercept)) / slope

    onset = next_age(-9, 0.06, 0 * birth)
    ill = (onset < next_age(-10, 0.09, 0 * birth)) & (birth + onset < end)
    birth, onset = birth[ill], onset[ill]
    onset, death = birth + onset, birth + next_age(np.log(2) - 10, 0.09, onset)
    table = {
        "birth": birth,
        "onset": np.where(onset < start, np.nan, onset),
        "exit": np.minimum(death, end - 1e-9),
        "dead": (death < end).astype(int),
    }
    return pd.DataFrame(table)[death >= start].reset_index(drop=True)


def onsets(yearly: float, seed: int) -> pd.DataFrame:
    return patients(yearly, seed)[["birth", "onset"]].dropna()


def in_months(table: pd.DataFrame) -> pd.DataFrame:
    def labels(time: pd.Series) -> pd.Series:
        months = _MONTHS[(12 * (time.fillna(1800) - 1800)).astype(int)]
        return pd.Series(months, time.index).where(time.notna())

    return table.assign(**{name: labels(table[name]) for name in table if name != "dead"})


def in_years(table: pd.DataFrame) -> pd.DataFrame:
    return np.floor(table)


def born_in_periods(table: pd.DataFrame, width: int) -> pd.DataFrame:
    first = (table.birth // width * width).astype(int)
    return in_years(table).assign(birth=first.astype(str) + "-" + (first + width - 1).astype(str))


def completed_ages(cases: pd.DataFrame) -> pd.DataFrame:
    ages = np.floor(cases.onset - cases.birth).astype(int)
    return pd.DataFrame({"age": np.arange(OLDEST), "count": np.bincount(ages, minlength=OLDEST)})


def in_bands(cases: pd.DataFrame) -> pd.DataFrame:
    """Ten years wide, and 90+."""
    count = np.histogram(cases.onset - cases.birth, [*range(0, 100, 10), np.inf])[0]
    labels = [f"{age}-{age + 9}" for age in range(0, 90, 10)]
    return pd.DataFrame({"age": [*labels, "90+"], "count": count})


def true_durations(yearly: float, since: float, year: int) -> list[float]:
    """The mean duration, the survival `since` onset, and the prevalent cases in mid-`year`."""
    mass, births = 0.05 * density(_AGES), baby_boom(yearly)
    hazard, later = (2 * mortality(age) / 0.09 for age in (_AGES, _AGES + since))
    alive = 0.05 * (np.cumsum(mass * np.exp(hazard)) * np.exp(-hazard) - mass / 2)
    born = np.interp(np.floor(year + 0.5 - _AGES), births.year, births.births)
    return [alive.sum() / mass.sum(), mass @ np.exp(hazard - later) / mass.sum(), alive @ born]
