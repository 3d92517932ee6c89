"""What a scenario is, and the two ways in which it runs `simulation_study`."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxinc as ji

# Takes a result and an `interval` keyword to a table.
Question = Callable[..., pd.DataFrame]

# The intervals that a user gets without naming one.
DEFAULTS = (
    "delta",
    "adjusted",
    "adjusted bootstrap",
    "percentile",
    "exact",
    "sandwich",
    "overdispersed",
)


class Line(NamedTuple):
    """One kind of interval: the coverage of each value, or for a band that of all at once."""

    interval: str
    coverage: list[float]
    studies: int
    left_out: int


@dataclass(frozen=True)
class Run:
    """One size of a scenario. `share` scales every number of studies, for a quick look."""

    size: Any
    share: float

    def drawn(
        self,
        fit: Any,
        scale: float,
        question: Question,
        interval: str | None = None,
        studies: int = 2000,
        truth: Any = None,
    ) -> Line:
        """Studies from a population that has been fitted, in the vmapped kernel."""
        count = self._count(studies)
        table = ji.simulation_study(
            fit, lambda f: question(f, interval=interval), count, scale=scale, truth=truth, seed=1
        )
        return _line(interval or fit._uncertainty.intervals[0], table, count)

    def simulated(
        self,
        study: Callable[[int], Any],
        questions: Mapping[str, Callable[[Any], pd.DataFrame]],
        truth: Any,
        studies: int = 2000,
    ) -> Iterator[Line]:
        """Studies from a simulator, each through the whole public interface.

        A band's coverage is of all rows at once, so each of `questions` is a run of its own.
        """
        count, results = self._count(studies), {}

        def remembered(seed: int) -> Any:
            if seed not in results:
                results[seed] = study(seed)
            return results[seed]

        for name, question in questions.items():
            source = remembered if len(questions) > 1 else study
            yield _line(name, ji.simulation_study(source, question, count, truth=truth), count)

    def bootstrapped(
        self,
        study: Callable[[int], Any],
        question: Question,
        truth: Any,
        studies: int = 400,
        replicates: int = 999,
    ) -> Iterator[Line]:
        questions = {
            "percentile": question,
            "bootstrap band": lambda result: question(result, interval="simultaneous"),
        }
        yield from self.simulated(
            lambda seed: study(seed).bootstrap(replicates, seed=seed), questions, truth, studies
        )

    def sampled(
        self, study: Callable[[int], Any], question: Question, truth: Any, studies: int = 200
    ) -> Iterator[Line]:
        """`study` gives a model, which is sampled with the default priors."""
        yield from self.simulated(
            lambda seed: study(seed).sample(500, chains=1, seed=seed),
            {"posterior": question},
            truth,
            studies,
        )

    def _count(self, studies: int) -> int:
        return max(2, round(studies * self.share))


@dataclass(frozen=True)
class Scenario:
    """`small` and `realistic` each pair a label with the `size` that `lines` gets."""

    name: str
    title: str
    lines: Callable[[Run], Iterator[Line]]
    small: tuple[str, Any]
    realistic: tuple[str, Any]
    # False for a truth that is there to show where the method stops working.
    judged: bool = True


def joined(*questions: Question) -> Question:
    return lambda result, **how: pd.concat([each(result, **how) for each in questions])


def _line(name: str, table: pd.DataFrame, count: int) -> Line:
    whole = name in ("simultaneous", "bootstrap band")
    coverage = table.all_covered[:1] if whole else table.coverage
    return Line(name, np.asarray(coverage).tolist(), count, count - int(table.studies.min()))
