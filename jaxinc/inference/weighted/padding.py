"""Parameters that are padded in compiled code, and shown without their padding."""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from jaxinc.arrays import Array, Params
from jaxinc.inference.quantity import evaluate
from jaxinc.inference.results import Result
from jaxinc.padding import capacity, is_sharing, shared_capacity


def room(name: str, size: int, most: float = np.inf, least: int = 256) -> int:
    """The `capacity` for a number that differs between tables of one shape, such as distinct times.

    It is a power of two, unless the shape allows only `most`. For later tables to share it, it is
    at least half as large again as this one needs.
    """
    coarse = max(size, int(min(most, max(least, 1 << (int(size) - 1).bit_length()))))
    if not is_sharing():
        return capacity(name, coarse)
    return shared_capacity(name, size, max(coarse, int(min(most, 1.5 * size))) - size)


def trimmed(params: Params, lengths: Mapping[str, int]) -> Params:
    """The parameters, or draws of them, with those named cut to their true lengths."""
    return {k: v[..., : lengths[k]] if k in lengths else v for k, v in params.items()}


class _OfTrimmed(eqx.Module):
    """A pytree, since the function may be one that holds arrays."""

    function: Callable[[Params], Any]
    lengths: tuple[tuple[str, int], ...] = eqx.field(static=True)

    def __call__(self, params: Params) -> Any:
        return self.function(trimmed(params, dict(self.lengths)))


class Padded(Result):
    """A result whose own quantities take padded parameters. Its users never see those."""

    @property
    def params(self) -> Params:
        """The point estimate, nested like the model's `initial_params()`."""
        return trimmed(self._uncertainty.params, self._lengths)

    @wraps(Result.derive)
    def derive(self, function: Callable[[Params], Any], **options: Any) -> pd.DataFrame:
        return super().derive(_OfTrimmed(function, tuple(self._lengths.items())), **options)

    def summary(self, *, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """The parameters: term, estimate, se, lower, upper."""
        table = self.derive(dict, level=level, interval=interval)
        return table.assign(term=self._parameter_names())

    @property
    def _lengths(self) -> Mapping[str, int]:
        """The true length of each padded parameter."""
        return self._fit._own_lengths


def at_estimate(result: Result, function: Callable[[Params], Array]) -> np.ndarray:
    """The value of one of a result's own quantities, whether or not they take padding."""
    return evaluate(function, result._uncertainty.params)
