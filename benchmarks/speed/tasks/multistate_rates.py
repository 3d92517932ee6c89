"""Events over exposure for six transitions in twelve bands, from the episodes."""

from typing import Any

import jaxinc as ji
from benchmarks.speed.agreement import close
from benchmarks.speed.populations import CUTS, MOVES, by_move, read_claims, write_claims
from benchmarks.speed.task import EPI, POPEPI, SURVIVAL, Rival, Task, Work


def ours(given: Any) -> Work:
    episodes = read_claims()
    return lambda: {"rate": by_move(ji.MultistateModel(episodes, cuts=CUTS).fit().rate()).estimate}


TASK = Task(
    title="Multistate: tabulate and fit {people:,} people",
    sizes={"people": 236_000},
    settings={"cuts": CUTS, "moves": MOVES},
    prepare=write_claims,
    ours=ours,
    command="multistate episodes.csv --cuts 50:110:5",
    rivals=[
        Rival(SURVIVAL, "survival's `pyears`", compiled=3),
        Rival(EPI, "Epi's `splitLexis`"),
        Rival(POPEPI, "popEpi's `splitMulti` and `aggre`"),
    ],
    agree=lambda ours, theirs: close(ours, theirs, rate=1e-8),
)
