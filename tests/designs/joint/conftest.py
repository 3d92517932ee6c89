import runpy
import warnings
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxinc as ji
from jaxinc.inference.quantity import evaluate

ROOT = Path(__file__).parents[3]


@pytest.fixture(scope="session")
def world():
    """The true rates, and the simulator of people."""
    return SimpleNamespace(**runpy.run_path(str(ROOT / "benchmarks" / "joint_population.py")))


@pytest.fixture(scope="session")
def tables(world):
    return world.observe(seed=1)


@pytest.fixture(scope="session")
def quietly():
    """A joint model, without its warning about the years before the sources."""

    def build(*rates, **sources):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(steady state|extrapolated that far)")
            return ji.JointModel(*rates, **sources)

    return build


@pytest.fixture(scope="session")
def all_sources(quietly, tables):
    """Models that differ from this only in their counts share its compiled code."""

    def build(**changes):
        sources = tables | changes
        cases, births = sources.pop("cases")
        return quietly(
            ji.Gompertz(trend=True),
            {"healthy": ji.Gompertz(), "ratio": ji.Gompertz()},
            cases=ji.CasesModel(cases, (2000, 2010), births),
            **sources,
        )

    return build


@pytest.fixture(scope="session")
def joint_fit(all_sources):
    return all_sources().fit()


@pytest.fixture(scope="session")
def means():
    """The means of a model's cells, at parameters that are given as plain numbers."""

    def at(model, **params):
        return evaluate(model._likelihood.mean, jax.tree.map(np.asarray, params))

    return at
