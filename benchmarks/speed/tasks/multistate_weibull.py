"""A Weibull rate of dementia among the healthy, with delayed entry."""

from pathlib import Path
from typing import Any

import jaxinc as ji
from benchmarks.speed.agreement import close
from benchmarks.speed.populations import claims, read_claims
from benchmarks.speed.task import LIFELINES, Answers, Rival, Task, Work


def prepare(folder: Path, given: Any) -> None:
    rows = claims(given.people).query("`from` == 'healthy'")
    rows = rows.assign(to=rows["to"].where(rows["to"] == "dementia"))
    rows.to_csv(folder / "episodes.csv", index=False)


def ours(given: Any) -> Work:
    episodes = read_claims()

    def work() -> Answers:
        table = ji.MultistateModel(episodes, ji.Weibull()).fit().rate(given.ages)
        return {"rate": table.estimate, "se": table.se}

    return work


TASK = Task(
    title="Multistate: one Weibull rate, {people:,} people",
    sizes={"people": 236_000},
    settings={"ages": [60, 75, 90]},
    prepare=prepare,
    ours=ours,
    command="multistate episodes.csv --rates weibull",
    rivals=[Rival(LIFELINES, "lifelines' `WeibullFitter`")],
    agree=lambda ours, theirs: close(ours, theirs, rate=1e-3, se=1e-3),
)
