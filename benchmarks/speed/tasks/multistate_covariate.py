"""The banded rates with a continuous covariate, which no table of counts can hold."""

import dataclasses
from typing import Any

import numpy as np

import jaxinc as ji
from benchmarks.speed.agreement import close
from benchmarks.speed.populations import CUTS, by_move, read_claims
from benchmarks.speed.task import SURVIVAL, Answers, Rival, Work
from benchmarks.speed.tasks import multistate_rates


def ours(given: Any) -> Work:
    episodes = read_claims()

    def work() -> Answers:
        fit = ji.MultistateModel(episodes, cuts=CUTS, covariates="bmi").fit()
        ratios = by_move(fit.rate_ratio())
        return {"ratio": ratios.estimate, "se_of_log": np.divide(ratios.se, ratios.estimate)}

    return work


TASK = dataclasses.replace(
    multistate_rates.TASK,
    title="Multistate: {people:,} people, a continuous covariate",
    ours=ours,
    command=f"{multistate_rates.TASK.command} --covariates bmi",
    rivals=[Rival(SURVIVAL, "survival's `survSplit` with `glm`", compiled=20)],
    agree=lambda ours, theirs: close(ours, theirs, ratio=1e-6, se_of_log=1e-3),
)
