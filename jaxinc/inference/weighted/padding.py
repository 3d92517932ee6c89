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
