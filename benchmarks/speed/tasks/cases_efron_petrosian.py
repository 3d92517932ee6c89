"""Without births: check the table, prove that the estimate exists, and find it."""

from typing import Any

import pandas as pd

import jaxinc as ji
from benchmarks.speed.agreement import close
from benchmarks.speed.populations import WINDOW
from benchmarks.speed.task import NUMPY, Answers, Rival, Task, Work
from benchmarks.speed.tasks import cases_bootstrap


def ours(given: Any) -> Work:
    cases = pd.read_csv("cases.csv")

    def work() -> Answers:
        fit = ji.CasesModel(cases, WINDOW).fit()
        # The peer has no standard errors, which this would add to the time.
        return {"share": lambda: fit.age_at_onset(given.ages).estimate}

    return work


TASK = Task(
    title="Cases: Efron-Petrosian, {cases:,} cases",
    sizes={},  # With far fewer cases the estimate seldom exists.
    settings={"cases": 4000, "window": WINDOW, "ages": [40, 60, 80]},
    prepare=cases_bootstrap.prepare,
    ours=ours,
    command="cases cases.csv --window 2000,2010 --ages 40,60,80",
    rivals=[Rival(NUMPY, "NumPy, the n × n iteration", compiled=100)],
    agree=lambda ours, theirs: close(ours, theirs, share=1e-4),
)
