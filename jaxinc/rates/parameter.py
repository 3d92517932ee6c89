"""What a model tells the engine about each of its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np


@dataclass(frozen=True, eq=False)
class Parameter:
    """One leaf of a model's parameters: a number or an array, without constraints.

    Attributes:
        start: The starting value, which also gives the shape.
        scale: The change that moves a log rate by about 1. The optimiser works in these units, so
            a fit does not depend on the units of the data. A standard error above 100 of them
            counts as not identified.
        labels: A name for each element of an array, in row-major order.
        penalty: A roughness matrix over the elements. The engine chooses its weight from the data.
        may_vanish: Whether the elements are log rates whose maximum may lie at a rate of zero.
    """

    start: float | np.ndarray
    scale: float | np.ndarray = 1.0
    labels: Sequence[str] | None = None
    penalty: np.ndarray | None = None
    may_vanish: bool = False


# A nested dict with a `Parameter` at each leaf. The parameters themselves have the same nesting.
Parameters: TypeAlias = dict[str, Any]
