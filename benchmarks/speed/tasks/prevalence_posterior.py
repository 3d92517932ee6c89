"""The posterior of the Danish spline model. One chain each, so that both use one core."""

from pathlib import Path
from typing import Any

import numpy as np

import jaxinc as ji
from benchmarks.speed.task import NUMPYRO, Answers, Rival, Task, Work


def prepare(folder: Path, given: Any) -> None:
    tables = {
        "survey": ji.datasets.denmark_prevalence_2004_2009(),
        "mortality": ji.datasets.denmark_mortality_2004_2009(),
    }
    for name, table in tables.items():
        table.query("sex == 'male'").to_csv(folder / f"{name}.csv", index=False)


def ours(given: Any) -> Work:
    from benchmarks.speed.peers.with_numpyro import summary

    model = ji.PrevalenceModel("survey.csv", mortality="mortality.csv")

    def work() -> Answers:
        posterior = model.sample(given.draws, chains=1)
        incidence = posterior.params["incidence"]["log_rate"]
        np.savez(  # The peer starts here, so its short warm-up need not find the posterior.
            "centre.npz",
            level=model.initial_params()["baseline"][0],
            means=[posterior.params["baseline"], incidence],
            sigmas=posterior.summary().estimate.to_numpy()[-2:],
        )
        return summary(posterior.draws["incidence"]["log_rate"])

    return work


def agree(ours: Answers, theirs: Answers) -> None:
    apart = np.max(np.abs(np.subtract(ours["mean"], theirs["mean"])) / ours["sd"])
    assert apart < 1, f"The posterior means are {apart:.1f} standard deviations apart."


TASK = Task(
    title="Prevalence: Danish spline posterior, {draws:,} draws",
    sizes={"draws": 1000},
    prepare=prepare,
    ours=ours,
    command=None,
    rivals=[
        Rival(
            NUMPYRO,
            "NumPyro's NUTS over an adaptive solve, {draws:,}",
            compiled=5,
            settings={"draws": 100, "warmup": 150},
        )
    ],
    agree=agree,
)
