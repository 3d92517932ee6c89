"""Rates that are constant within bands of age."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import jax.numpy as jnp
import numpy as np

from jaxinc.arguments import as_increasing
from jaxinc.arrays import Array, Params
from jaxinc.errors import InputError
from jaxinc.rates.base import Domain, Family, Shape, exprel
from jaxinc.rates.parameter import Parameter, Parameters

# The memory of a fit grows with the square of the bands. Follow-up has a limit of its own.
_MOST_BANDS = 500


class PiecewiseShape(Shape):
    """One log rate for each band. The first and last bands are open.

    An age exactly on a cut belongs to the band that ends there, as an event does.
    """

    cuts: Array

    def log_rate(self, params: Params, age: Array, year: Array) -> Array:
        band = jnp.searchsorted(self.cuts, age, side="left", method="compare_all")
        return jnp.asarray(params["log_rate"])[band]

    def integral(
        self, params: Params, start: Array, stop: Array, birth: Array, growth: Array
    ) -> Array:
        start, stop, growth = start[..., None], stop[..., None], growth[..., None]
        edges = jnp.concatenate([start, jnp.clip(self.cuts, start, stop), stop], axis=-1)
        width = jnp.diff(edges, axis=-1)
        exposure = width * exprel(growth * width) * jnp.exp(growth * (edges[..., :-1] - start))
        return exposure @ jnp.exp(params["log_rate"])

    def jumps(self) -> Array:
        return self.cuts

    def parameters(self, domain: Domain) -> Parameters:
        edges = [domain.lower, *np.asarray(self.cuts), domain.upper]
        labels = [f"{a:g} to {b:g}" for a, b in pairwise(edges)]
        start = np.full(len(labels), np.log(domain.crude))
        pairs = np.arange(start.size - 1)[:, None] + [0, 1]
        rate = Parameter(
            start, labels=labels, may_vanish=True, neighbours=pairs, meaning="the rate"
        )
        return {"log_rate": rate}


@dataclass(frozen=True, eq=False)
class Piecewise(Family):
    """A rate that is constant between `cuts`, with one `log_rate` for each band.

    Only cuts inside the ages of the data divide bands, so outer limits may be given or left out:
    on ages 20 to 65, `[20, 40, 50, inf]` and `[40, 50]` both give three bands. An age exactly on
    a cut belongs to the band that ends there. There may be 500 bands, and more for follow-up.
    Takes `trend` and `covariates`.
    """

    cuts: Sequence[float]

    def __post_init__(self) -> None:
        super().__post_init__()
        cuts = as_increasing("cuts", self.cuts, infinite=True)
        object.__setattr__(self, "cuts", tuple(cuts.tolist()))

    def _shape(self, domain: Domain) -> Shape:
        cuts = np.array(self.cuts)
        cuts = cuts[(cuts > domain.lower) & (cuts < domain.upper)]
        if cuts.size >= _MOST_BANDS:
            raise InputError(
                f"The piecewise rate has {cuts.size + 1:,} bands between {domain.lower:g} and "
                f"{domain.upper:g}, and the limit is {_MOST_BANDS}. Use fewer cuts, or a spline."
            )
        return PiecewiseShape(cuts)
