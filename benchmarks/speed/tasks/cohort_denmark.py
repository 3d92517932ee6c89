"""One fit of Vardi's estimator to the Danes with diabetes in 2005, of whom 81% are censored."""

from pathlib import Path
from typing import Any

import jaxinc as ji
from benchmarks.speed.processes import run
from benchmarks.speed.task import EPI, NUMPY, Answers, Rival, Task, Work
from benchmarks.speed.tasks.cohort_bootstrap import same_maximum

_EXPORT = """
data(DMlate, package = "Epi")
with(subset(DMlate, round(dodm, 4) < 2005 & round(dox, 4) > 2005), write.csv(data.frame(
  backward = round(2005 - dodm, 4), forward = round(dox - 2005, 4), event = 1 - is.na(dodth)
), "cases.csv", row.names = FALSE))
"""


def prepare(folder: Path, given: Any) -> None:
    """These are people, so they come from R's Epi (Carstensen) and are not distributed."""
    EPI.require()
    (folder / "export.R").write_text(_EXPORT)
    run(["Rscript", "export.R"], folder)


def ours(given: Any) -> Work:
    model = ji.PrevalentCohortModel("cases.csv")

    def work() -> Answers:
        fit = model.fit()
        return {"loglik": fit.loglik, "estimate": lambda: fit.mean_duration().estimate}

    return work


TASK = Task(
    title="Prevalent cohort: one fit to 4,897 Danish cases",
    sizes={},
    prepare=prepare,
    ours=ours,
    command="prevalent-cohort cases.csv",
    rivals=[Rival(NUMPY, "NumPy, plain EM", compiled=20)],
    agree=same_maximum,
)
