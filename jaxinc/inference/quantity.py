"""A quantity is a function of the parameters. Each kind of result gives it an interval."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from jaxinc.arrays import Array, Params, float64, padded
from jaxinc.inference.padding import is_sharing
from jaxinc.inference.programs import Program

Scale: TypeAlias = Literal["identity", "log", "logit"]


class Link(NamedTuple):
    """The scale on which an interval is symmetric, so that it respects the quantity's range."""

    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray], np.ndarray]


LINKS: dict[str, Link] = {
    "identity": Link(np.asarray, np.asarray, np.ones_like),
    "log": Link(np.log, np.exp, lambda value: 1 / value),
    "logit": Link(special.logit, special.expit, lambda value: 1 / (value * (1 - value))),
}


@dataclass(frozen=True, eq=False)
class Quantity:
    """Something to estimate.

    Attributes:
        function: Takes the parameters to one value for each row of `keys`. Make it a pytree, such
            as `eqx.Partial(module_level_function, *arrays)`, so that it is compiled once for a
            shape. A closure is compiled anew each time. To share a shape, it may end by repeating
            its last value.
        keys: The columns that say which value is which.
        working_size: Roughly how many numbers one evaluation holds, where that is far more than
            the function's own arrays.
        finish: Takes the table, and how it was `Asked`, to the one that is returned: to put exact
            limits in place of some others, say.
        intervals: Further kinds of interval, which `finish` makes from the default one.
    """

    function: Callable[[Params], Array]
    keys: pd.DataFrame
    scale: Scale = "identity"
    working_size: int = 0
    finish: "Callable[[pd.DataFrame, Asked], pd.DataFrame] | None" = None
    intervals: tuple[str, ...] = ()


@Program
def _call(function: Callable[[Params], Array], params: Params) -> Array:
    return function(params)


@float64
def evaluate(function: Callable[[Params], Array], params: Params) -> np.ndarray:
    """A function of the parameters at one point, compiled once for each shape."""
    return np.asarray(_call(function, params))


def leading(
    function: Callable[[Params], Array], values: int, count: int, room: int
) -> Callable[[Params], Array]:
    """A quantity of `values` values, where only `count` of `room` on the last axis are wanted."""
    if room == count and not is_sharing():
        return function
    places = np.arange(values // count * room).reshape(-1, room)
    return Combined(jnp.take, function, padded(places[:, :count].ravel(), places.size, None))


class Limits(NamedTuple):
    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Uncertainty(abc.ABC):
    """How a result carries uncertainty: as a covariance, say, or as draws."""

    # The kinds of interval on offer. The first is the default.
    intervals: tuple[str, ...]
    # What a result that has it is called: a "Fit", a "Bootstrap" or a "Posterior".
    kind = "Fit"

    def provenance(self) -> dict[str, Any]:
        """The `method` of the intervals, with the size and the seed of anything random."""
        return {"method": "delta"}

    def headline(self) -> str:
        """What is printed after the result's name."""
        return ""

    @property
    @abc.abstractmethod
    def params(self) -> Params:
        """The point estimate, as NumPy."""

    @abc.abstractmethod
    def limits(self, quantity: Quantity, level: float, interval: str) -> Limits: ...


class Asked(NamedTuple):
    """How a quantity was asked for. `interval` is None for the default one."""

    quantity: Quantity
    uncertainty: Uncertainty
    level: float
    interval: str | None


class Combined(eqx.Module):
    """`operation` of some parts, each of which is an array or a function of the parameters."""

    operation: Callable[..., Array] = eqx.field(static=True)
    parts: tuple[Any, ...]

    def __init__(self, operation: Callable[..., Array], *parts: Any) -> None:
        self.operation, self.parts = operation, parts

    def __call__(self, params: Params) -> Array:
        return self.operation(*(each(params) if callable(each) else each for each in self.parts))
