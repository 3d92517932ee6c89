"""Vardi's estimator of incidence, with everyone screened resampled."""

from typing import Any

import numpy as np

import jaxinc as ji
from benchmarks.speed.agreement import chance, close
from benchmarks.speed.populations import write_prevalent_cases
from benchmarks.speed.task import NUMPY, Answers, Rival, Task, Work


def ours(given: Any) -> Work:
    fit = ji.PrevalentCohortModel("cases.csv", screened=given.screened).fit()
    share = given.cases / given.screened
    screening = given.cases * np.log(share) + (given.screened - given.cases) * np.log1p(-share)

    def work() -> Answers:
        table = fit.bootstrap(given.replicates).incidence()
        answers = {"loglik": fit.loglik - screening, "count": given.replicates}
        return dict(table[["estimate", "se"]], **answers)

    return work


def same_maximum(ours: Answers, theirs: Answers) -> None:
    apart = abs(ours["loglik"] - theirs["loglik"])
    assert apart <= 1e-6, f"The log-likelihoods differ by {apart:.2g}."
    close(ours, theirs, estimate=1e-3)


def agree(ours: Answers, theirs: Answers) -> None:
    same_maximum(ours, theirs)
    close(ours, theirs, se=chance(ours, theirs))


TASK = Task(
    title="Prevalent cohort: {cases:,} cases among {screened:,}, {replicates:,} replicates",
    sizes={"cases": 821, "screened": 10_263, "replicates": 10_000},
    prepare=write_prevalent_cases,
    ours=ours,
    command="prevalent-cohort cases.csv --screened {screened} --bootstrap {replicates}",
    rivals=[Rival(NUMPY, "NumPy, plain EM", compiled=20)],
    agree=agree,
)
