"""What a model tells the engine about each of its parameters, and their penalties.

A penalty is a Gaussian prior with one unknown standard deviation σ.
A fit estimates σ from the marginal likelihood, and a posterior draws it.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np

# The mode of the prior of a curve's σ, which is about how far the slope of the log rate, in log
# units over the whole range of ages, wanders across that range. A few bands of data overrule it.
TYPICAL_SIGMA = 30.0
# A nested dict with a `Parameter` at each leaf. The parameters themselves have the same nesting.
Parameters: TypeAlias = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Penalty:
    """x′ S x / (2σ²), where x is some `elements` of a parameter.

    Attributes:
        name: What σ is called, after the parameter's own name.
        matrix: Makes S, which may be large and is often not needed.
        hyperprior: The prior of σ, and its scale. The gamma has the shape 2.
        in_fit: Whether maximum likelihood is penalised too. Otherwise only a posterior has it.
        pools: The column whose groups it pools. It then applies only if that is asked for.
    """

    name: str
    meaning: str
    elements: np.ndarray
    matrix: Callable[[], np.ndarray]
    hyperprior: tuple[Literal["gamma", "half-normal"], float]
    in_fit: bool = False
    pools: str | None = None

    def repeated(self, copies: int, size: int) -> "Penalty":
        """For `copies` of a parameter with `size` elements, end to end, which share one σ."""
        elements = np.add.outer(size * np.arange(copies), self.elements).ravel()
        matrix = partial(_block_diagonal, copies, self.matrix)
        return dataclasses.replace(self, elements=elements, matrix=matrix)


def roughness(matrix: np.ndarray) -> Penalty:
    """∫ f″² of a spline, as a matrix over its coefficients."""
    meaning = "how far the curve's slope wanders, in log units over all its ages"
    elements = np.arange(len(matrix))
    return Penalty(".roughness", meaning, elements, matrix.copy, ("gamma", TYPICAL_SIGMA), True)


def random_walk(size: int, first: np.ndarray) -> tuple[Penalty, ...]:
    """A first-order random walk, with a step from each of the elements `first` to the next."""
    meaning = "the typical log ratio between neighbouring bands"
    matrix = partial(_steps, size, first)
    return (Penalty(".step", meaning, np.arange(size), matrix, ("half-normal", 1.0)),) * bool(
        first.size
    )


def exchangeable(column: str, elements: np.ndarray) -> Penalty:
    """Random effects of a column's groups. Each element is one less that of the reference group."""
    meaning = f"the standard deviation of the log rate between the groups of {column}"
    matrix = partial(_centring, elements.size)
    return Penalty(
        f"[{column}].spread", meaning, elements, matrix, ("half-normal", 0.5), pools=column
    )


def _block_diagonal(copies: int, matrix: Callable[[], np.ndarray]) -> np.ndarray:
    return np.kron(np.eye(copies), matrix())


def _steps(size: int, first: np.ndarray) -> np.ndarray:
    differences = np.diff(np.eye(size), axis=0)[first]
    return differences.T @ differences


def _centring(size: int) -> np.ndarray:
    return np.eye(size) - 1 / (size + 1)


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
        may_be_zero: Whether the elements are log rates whose maximum may lie at a rate of zero.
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
    may_be_zero: bool | np.ndarray = False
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
