"""10,000 replicates of the risk curve and a 20-year projection, for 100,000 cases.

The peer resamples the cases in a NumPy loop. It is given what makes that loop fastest: weights
computed once, and one `bincount` into quarter-years of age for each replicate.
"""

import numpy as np
import pandas as pd
from cases_common import WINDOW, baby_boom, incidence, mortality
from timing import report_ratio, seconds

import jaxinc as ji

CASES, REPLICATES = 100_000, 10_000
AGES, YEARS = np.arange(1.0, 101), np.arange(2010, 2030)

births = baby_boom(38_500)
cases = ji.simulate_cases(WINDOW, births, incidence, mortality, seed=1).sample(
    CASES, random_state=1
)
tables = {}


def ours() -> None:
    replicates = ji.CasesModel(cases, WINDOW, births).fit().bootstrap(REPLICATES, progress=False)
    tables["ours"] = pd.concat([replicates.cumulative_risk(AGES), replicates.project(YEARS)])


def loop() -> None:
    edges = np.arange(births.year.min(), YEARS.max() + 2)
    born = np.concatenate([[0], np.cumsum(np.pad(births.births, (0, YEARS.size), mode="edge"))])

    def between(start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        return np.interp(stop, edges, born) - np.interp(start, edges, born)

    age = (cases.onset - cases.birth).to_numpy()
    weight, cell = 1 / between(WINDOW[0] - age, WINDOW[1] - age), (4 * age).astype(np.intp)
    middle = (np.arange(cell.max() + 1) + 0.5) / 4
    reached = YEARS[:, None] - middle
    matrix = np.vstack([middle < AGES[:, None], between(reached, reached + 1)])
    random, masses = np.random.default_rng(0), np.empty((REPLICATES, middle.size))
    for mass in masses:
        drawn = random.integers(CASES, size=random.poisson(CASES))
        mass[:] = np.bincount(cell[drawn], weight[drawn], middle.size)
    values = masses @ matrix.T
    lower, upper = np.quantile(values, [0.025, 0.975], axis=0)
    columns = {"se": values.std(axis=0, ddof=1), "lower": lower, "upper": upper}
    tables["loop"] = pd.DataFrame({"estimate": matrix @ np.bincount(cell, weight), **columns})


first, again, theirs = seconds(ours), seconds(ours, repeats=5), seconds(loop)
found, expected = (tables[name][["estimate", "se", "lower", "upper"]].to_numpy() for name in tables)
np.testing.assert_allclose(found[:, 0], expected[:, 0], rtol=1e-4)
np.testing.assert_allclose(found[:, 1], expected[:, 1], rtol=0.04)
assert np.all(np.abs(found[:, 2:] - expected[:, 2:]) < 0.2 * expected[:, 1:2]), "The limits differ."
print(
    "Estimates agree to 4 digits, and standard errors to "
    f"{np.abs(found / expected - 1)[:, 1].max():.1%}."
)
report_ratio("From the table to both sets of intervals", again, theirs, 20)
print(f"The first run, with imports and compilation, took {first:.3g} s.")
