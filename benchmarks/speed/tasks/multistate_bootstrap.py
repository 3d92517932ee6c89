"""The banded rates again, with a Poisson weight for each person in each replicate."""

import dataclasses
from typing import Any

import numpy as np

import jaxinc as ji
from benchmarks.speed.agreement import chance
from benchmarks.speed.populations import CUTS, by_move, read_claims
from benchmarks.speed.task import NUMPY, SURVIVAL, Answers, Rival, Work
from benchmarks.speed.tasks import multistate_rates


def ours(given: Any) -> Work:
    fit = ji.MultistateModel(read_claims(), cuts=CUTS).fit()

    def work() -> Answers:
        table = by_move(fit.bootstrap(given.replicates).rate())
        return {"rate": table.estimate, "se": table.se, "count": given.replicates}

    return work


def agree(ours: Answers, theirs: Answers) -> None:
    """A peer has few replicates, so its standard errors are judged together."""
    multistate_rates.TASK.agree(ours, theirs)
    rate, se, other = (np.array(each, float) for each in (ours["rate"], ours["se"], theirs["se"]))
    common = (se < rate / 4) & (se > rate / 1000) & np.isfinite(other)  # Cells with many people.
    ratio = np.sqrt(np.mean((other[common] / se[common]) ** 2))
    allowed = chance(ours, theirs) / np.sqrt(common.sum())
    assert abs(ratio - 1) < allowed, f"The peer's standard errors are {ratio:.3f} times ours."


TASK = dataclasses.replace(
    multistate_rates.TASK,
    title="Multistate: {people:,} people, {replicates:,} replicates",
    sizes={**multistate_rates.TASK.sizes, "replicates": 2000},
    ours=ours,
    command=f"{multistate_rates.TASK.command} --bootstrap {{replicates}}",
    rivals=[
        Rival(SURVIVAL, "survival's `pyears`, {replicates:,}", 200, settings={"replicates": 10}),
        Rival(NUMPY, "NumPy over weights, {replicates:,}", 10, settings={"replicates": 200}),
    ],
    agree=agree,
)
