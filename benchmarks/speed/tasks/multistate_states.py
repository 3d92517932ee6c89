"""Aalen-Johansen probabilities of the four states, with standard errors, from healthy at 60."""

from typing import Any

import jaxinc as ji
from benchmarks.speed.agreement import close
from benchmarks.speed.populations import MOVES, read_claims, write_claims
from benchmarks.speed.task import ETM, SURVIVAL, Answers, Rival, Task, Work


def ours(given: Any) -> Work:
    episodes = read_claims()

    def work() -> Answers:
        estimator = ji.MultistateModel(episodes).nonparametric()
        table = estimator.probabilities(given.ages, start_age=given.start)
        table = table.set_index("to").loc[given.states]
        return {"probability": table.estimate, "se": table.se}

    return work


TASK = Task(
    title="Multistate: Aalen-Johansen, {people:,} people",
    sizes={"people": 20_000},
    settings={
        "start": 60,
        "ages": [70, 80, 90],
        "states": ["healthy", "stroke", "dementia", "dead"],
        "moves": MOVES,
    },
    prepare=write_claims,
    ours=ours,
    command="multistate episodes.csv --nonparametric --start-age 60 --ages 70,80,90",
    rivals=[Rival(ETM, "etm"), Rival(SURVIVAL, "survival's `survfit`")],
    # survfit's errors are the infinitesimal jackknife, and the others' Greenwood's.
    agree=lambda ours, theirs: close(ours, theirs, probability=1e-8, se=theirs.get("within", 1e-6)),
)
