"""Efron-Petrosian against the usual n × n iteration at 4,000 cases, and its memory at 1,000,000."""

import sys

import numpy as np
import pandas as pd
from cases_common import WINDOW, baby_boom, density, incidence, mortality, over_ages
from timing import process, report_ratio, seconds

import jaxinc as ji

AGES = np.array([40.0, 60.0, 80.0])
answers = {}


def register(size: int) -> pd.DataFrame:
    drawn = ji.simulate_cases(WINDOW, baby_boom(size / 2.5), incidence, mortality, seed=1)
    return drawn.sample(size, random_state=1)


def ours(cases: pd.DataFrame) -> None:
    """Checks the table, proves that the estimate exists, and finds it."""
    answers["fit"] = ji.CasesModel(cases, WINDOW).fit()


def matrix(cases: pd.DataFrame, tolerance: float = 1e-6) -> None:
    """The iteration of Efron and Petrosian, by BLAS, until no mass moves by the tolerance."""
    age = (cases.onset - cases.birth).to_numpy()
    lower, upper = (time - cases.birth.to_numpy()[:, None] for time in WINDOW)
    within = ((lower <= age) & (age < upper)).astype(float)
    mass, change, steps = np.full(age.size, 1 / age.size), 1.0, 0
    while change > tolerance:
        following = 1 / ((1 / (within @ mass)) @ within)
        following /= following.sum()
        mass, change, steps = following, np.abs(following - mass).max(), steps + 1
    answers["matrix"], answers["steps"] = (age <= AGES[:, None]) @ mass, steps


if sys.argv[1:] == ["million"]:
    ours(register(1_000_000))
    table = answers["fit"].age_at_onset(AGES)
    truth = np.array([over_ages(density, age) for age in AGES]) / over_ages(density)
    assert np.all(np.abs(table.estimate - truth) < 4 * table.se), table.assign(truth=truth)
else:
    cases = register(4000)
    first = seconds(lambda: ours(cases))
    matrix(cases, tolerance=1e-9)
    np.testing.assert_allclose(answers["fit"].age_at_onset(AGES).estimate, answers["matrix"], 1e-4)
    again, theirs = seconds(lambda: ours(cases), repeats=10), seconds(lambda: matrix(cases), 2)
    gap = np.abs(answers["fit"].age_at_onset(AGES).estimate - answers["matrix"]).max()
    print(
        f"The matrix iteration stopped after {answers['steps']} steps, {gap:.1g} from the maximum."
    )
    report_ratio("4,000 cases, from the table to the estimate", again, theirs, 100)
    print(f"The first run, with imports and compilation, took {first:.3g} s.")
    elapsed, peak = process([sys.executable, __file__, "million"])
    print(
        f"1,000,000 cases, simulated, fitted and with standard errors: {elapsed:.0f} s and "
        f"{peak:,.0f} MB at the peak (target 2,000, {'met' if peak < 2000 else 'MISSED'})"
    )
