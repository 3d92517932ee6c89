"""Survival from onset, by the product-limit estimate with delayed entry, with its intervals."""

from typing import Any

import pandas as pd

import jaxinc as ji
from benchmarks.speed.agreement import close
from benchmarks.speed.populations import write_prevalent_cases
from benchmarks.speed.task import LIFELINES, SURVIVAL, Rival, Task, Work


def ours(given: Any) -> Work:
    cases = pd.read_csv("cases.csv")
    return lambda: dict(ji.PrevalentCohortModel(cases).product_limit().survival(given.times))


TASK = Task(
    title="Prevalent cohort: product limit, {cases:,} cases",
    sizes={"cases": 20_000},
    settings={"times": [2, 5, 10]},
    prepare=write_prevalent_cases,
    ours=ours,
    command="prevalent-cohort cases.csv --product-limit --times 2,5,10",
    rivals=[
        Rival(LIFELINES, "lifelines' `KaplanMeierFitter`"),
        Rival(SURVIVAL, "survival's `survfit`"),
    ],
    agree=lambda ours, theirs: close(ours, theirs, estimate=1e-6),
)
