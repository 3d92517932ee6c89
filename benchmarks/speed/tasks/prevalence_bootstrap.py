"""The coal miners' Gompertz model with a mortality ratio of 2, bootstrapped."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxinc as ji
from benchmarks.speed.agreement import chance, close
from benchmarks.speed.task import DESOLVE, Answers, Rival, Task, Work
from benchmarks.speed.tasks import startup


def prepare(folder: Path, given: Any) -> None:
    startup.prepare(folder, given)
    ages = np.arange(22.5, 65, 5)  # Interpolation between exact ages gives the curve back.
    deaths = {"age": ages, "general": np.exp(-9.3 + 0.092 * ages), "ratio": 2}
    pd.DataFrame(deaths).to_csv(folder / "mortality.csv", index=False)


def ours(given: Any) -> Work:
    fit = ji.PrevalenceModel("miners.csv", ji.Gompertz(), "mortality.csv").fit()

    def work() -> Answers:
        draws = fit.bootstrap(given.replicates).draws["incidence"]
        names = "intercept", "slope"
        return {
            "estimate": [fit.params["incidence"][name] for name in names],
            "se": [draws[name].std(ddof=1) for name in names],
            "count": given.replicates,
        }

    return work


TASK = Task(
    title="Prevalence: coal miners with a mortality ratio, {replicates:,} replicates",
    sizes={"replicates": 10_000},
    prepare=prepare,
    ours=ours,
    command="prevalence miners.csv --mortality mortality.csv --incidence gompertz "
    "--bootstrap {replicates}",
    rivals=[Rival(DESOLVE, "deSolve with `optim`, {replicates:,}", 1000, 1, {"replicates": 200})],
    agree=lambda ours, theirs: close(ours, theirs, estimate=1e-5, se=chance(ours, theirs)),
)
