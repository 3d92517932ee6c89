"""From a register to intervals for the whole risk curve and a 20-year projection."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxinc as ji
from benchmarks.speed.agreement import chance, close
from benchmarks.speed.populations import WINDOW, register
from benchmarks.speed.task import NUMPY, Answers, Rival, Task, Work


def prepare(folder: Path, given: Any) -> None:
    for name, table in zip(("cases", "births"), register(given.cases), strict=True):
        table.to_csv(folder / f"{name}.csv", index=False)


def ours(given: Any) -> Work:
    cases, births = pd.read_csv("cases.csv"), pd.read_csv("births.csv")

    def work() -> Answers:
        result = ji.CasesModel(cases, WINDOW, births).fit().bootstrap(given.replicates)
        risks = result.cumulative_risk(given.ages, interval="percentile")  # As the peer's are.
        table = pd.concat([risks, result.project(given.years, interval="percentile")])
        return dict(table[["estimate", "se", "lower", "upper"]], count=given.replicates)

    return work


def agree(ours: Answers, theirs: Answers) -> None:
    share = chance(ours, theirs)
    close(ours, theirs, estimate=1e-4, se=share)
    for name in ("lower", "upper"):  # A percentile is four times as noisy as a standard error.
        apart = np.abs(np.subtract(ours[name], theirs[name]))
        assert np.all(apart <= 4 * share * np.array(ours["se"])), f"The {name} limits differ."


TASK = Task(
    title="Cases: risks and a projection, {cases:,} cases, {replicates:,} replicates",
    sizes={"cases": 100_000, "replicates": 10_000},
    settings={"window": WINDOW, "ages": list(range(1, 101)), "years": list(range(2010, 2030))},
    prepare=prepare,
    ours=ours,
    command="cases cases.csv --window 2000,2010 --births births.csv --ages 1:100:1 "
    "--project 2010:2029:1 --bootstrap {replicates}",
    rivals=[Rival(NUMPY, "NumPy, resampling the cases", compiled=20)],
    agree=agree,
)
