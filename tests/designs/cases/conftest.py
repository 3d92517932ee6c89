from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import jaxinc as ji


@pytest.fixture(scope="session")
def world():
    """A population with a baby boom, and its truth by quadrature."""
    year = np.arange(1700, 2010)
    yearly = 8000 * (1 + 0.8 * np.exp(-(((year - 1950) / 8) ** 2)))

    def incidence(age):
        return np.exp(-9 + 0.06 * age)

    def mortality(age):
        return np.exp(-10 + 0.09 * age)

    def dying(age):
        return (mortality(age) - mortality(0)) / 0.09

    def density(age):
        return incidence(age) * np.exp(-(incidence(age) - incidence(0)) / 0.06 - dying(age))

    def born(start, stop):
        edges = np.arange(1700, 2111)
        total = np.append(0, np.cumsum(np.pad(yearly, (0, 100), mode="edge")))
        return np.interp(stop, edges, total) - np.interp(start, edges, total)

    births = pd.DataFrame({"year": year, "births": yearly})
    return SimpleNamespace(
        window=(2000, 2010),
        births=births,
        born=born,
        incidence=incidence,
        mortality=mortality,
        dying=dying,
        density=density,
        risk=lambda age=120: quad(density, 0, age)[0],
        simulate=lambda **options: ji.simulate_cases(
            (2000, 2010), births, incidence, mortality, oldest=120, **options
        ),
    )


@pytest.fixture(scope="session")
def register(world):
    return world.simulate(seed=1)


@pytest.fixture(scope="session")
def by_age(world):
    """Patients who die at twice the rate of the healthy. The mean duration is 13.28 years."""
    return world.simulate(diseased_mortality=lambda age: 2 * world.mortality(age), seed=4)


@pytest.fixture(scope="session")
def by_age_truth(world):
    """Their survival from onset and their number at a time, by the midpoint rule."""
    age = np.arange(0.025, 120, 0.05)
    density, dying = world.density(age), 2 * world.dying(age)
    alive = (np.cumsum(density * np.exp(dying)) * np.exp(-dying) - density / 2) * 0.05
    return SimpleNamespace(
        survival=lambda times: np.array(
            [density @ np.exp(dying - 2 * world.dying(age + d)) / density.sum() for d in times]
        ),
        prevalent=lambda times: np.array(
            [alive @ world.born(t - age - 0.025, t - age + 0.025) for t in times]
        ),
    )


@pytest.fixture(scope="session")
def covers():
    """Asserts that each estimate is within 3.5 standard errors of the truth, and that precise."""

    def check(table, truth, precision):
        assert np.all(np.abs(table.estimate - truth) < 3.5 * table.se), table.assign(truth=truth)
        assert np.all(table.se < precision * np.abs(truth)), table

    return check


@pytest.fixture(scope="session")
def fyn_births():
    return lambda share: ji.extend_births(
        ji.scale_births(ji.datasets.denmark_births(), share), 1880
    )
