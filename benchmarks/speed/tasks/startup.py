"""The default command on a small table, beside a process that only imports its libraries."""

from pathlib import Path
from typing import Any

import jaxinc as ji
from benchmarks.speed.task import IMPORTS, Rival, Task


def prepare(folder: Path, given: Any) -> None:
    ji.datasets.coal_miners().to_csv(folder / "miners.csv", index=False)


TASK = Task(
    title="`jaxinc prevalence` on the coal miners",
    sizes={},
    prepare=prepare,
    ours=None,
    command="prevalence miners.csv",
    rivals=[Rival(IMPORTS, "`import jax, diffrax, pandas`", later=1 / 3)],
    agree=lambda ours, theirs: None,  # Imports give no answer.
)
