"""What a model tells the engine about each of its parameters."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from jaxinc.rates.penalty import Penalty


@dataclass(frozen=True, eq=False)
class Parameter:
    """One leaf of a model's parameters: a number or an array, without constraints.

    Attributes:
        start: The starting value, which also gives the shape.
        scale: The change that moves a log rate by about 1. The optimiser works in these units, so
            a fit does not depend on the units of the data. A standard error above 100 of them
            counts as not identified.
        labels: A name for each element of an array, in row-major order.
        penalties: Gaussian priors on the elements. No element may be in two of them.
        may_vanish: Whether the elements are log rates whose maximum may lie at a rate of zero.
        meaning, link: What a printed prior is the range of: the inverse "log" or "logit" of the
            value, or with "identity" the value. By default a name that begins log_ or logit_ says.
        centre, width: The mean of the default prior, if it is not `start`, and its standard
            deviation in units of `scale`.
        pivot: For an `intercept`: the age at which its prior is set, with the sibling `slope`.
    """

    start: float | np.ndarray
    scale: float | np.ndarray = 1.0
    labels: Sequence[str] | None = None
    penalties: Sequence[Penalty] = ()
    may_vanish: bool | np.ndarray = False
    meaning: str = ""
    link: str | None = None
    centre: float | None = None
    width: float = 2.5
    pivot: float | None = None

    def stacked(self, strata: Sequence[str]) -> "Parameter":
        """One copy for each stratum, along a new first axis. The copies share each penalty's σ."""
        size = np.size(self.start)
        own = list(map(str, self.labels or range(size))) if np.ndim(self.start) else [""]
        return dataclasses.replace(
            self,
            start=np.broadcast_to(self.start, (len(strata), *np.shape(self.start))),
            labels=[
                ", ".join(filter(None, (stratum, label))) for stratum in strata for label in own
            ],
            penalties=[each.repeated(len(strata), size) for each in self.penalties],
        )


def ratios(scale: float | np.ndarray, meaning: str, **others: Any) -> Parameter:
    """Log rate ratios. They start at no effect, and their prior is around that."""
    return Parameter(
        np.zeros(np.shape(scale)), scale, meaning=meaning, link="log", width=1.5, **others
    )


# A nested dict with a `Parameter` at each leaf. The parameters themselves have the same nesting.
Parameters: TypeAlias = dict[str, Any]
