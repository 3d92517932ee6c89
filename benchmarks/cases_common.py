"""The population behind the benchmarks of the register design: a baby boom, and known rates."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.integrate import quad

WINDOW = (2000, 2010)
OLDEST = 120


def incidence(age: np.ndarray) -> np.ndarray:
    return np.exp(-9 + 0.06 * age)


def mortality(age: np.ndarray) -> np.ndarray:
    return np.exp(-10 + 0.09 * age)


def baby_boom(yearly: float) -> pd.DataFrame:
    """About `yearly` births a year, and 60% more around 1950. They give 2.6 cases each."""
    year = np.arange(1700, WINDOW[1])
    boom = 0.6 * np.exp(-(((year - 1950) / 8) ** 2))
    return pd.DataFrame({"year": year, "births": yearly * (1 + boom)})


def density(age: np.ndarray) -> np.ndarray:
    """The chance at birth of onset at an age, per year."""
    ill = (incidence(age) - incidence(0 * age)) / 0.06
    dead = (mortality(age) - mortality(0 * age)) / 0.09
    return incidence(age) * np.exp(-ill - dead)


def over_ages(function: Callable[[np.ndarray], np.ndarray], oldest: float = OLDEST) -> float:
    return quad(function, 0, oldest, limit=200)[0]
