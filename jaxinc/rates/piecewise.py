"""Rates that are constant within bands of age."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import jax.numpy as jnp
import numpy as np

from jaxinc.arguments import as_increasing
from jaxinc.arrays import Array, Params
from jaxinc.errors import InputError
from jaxinc.rates.family import Family
from jaxinc.rates.parameter import Parameter, Parameters, random_walk
from jaxinc.rates.terms import At, Domain, Shape

# The memory of a fit grows with the square of the bands. Follow-up has a limit of its own.
_MOST_BANDS = 500

# Comparing each age with each cut is the quickest search, but its memory is their product.
_FEW_CUTS = 128


def band_labels(edges: np.ndarray) -> list[str]:
    return [f"{low:g} to {high:g}" for low, high in pairwise(edges)]


class PiecewiseShape(Shape):
    """One log rate for each band. The first and last bands are open.

    An age exactly on a cut belongs to the band that ends there, as an event does.

    Attributes:
        slots: With strata, the place in `log_rate` of each [stratum, band], or −1 for a log of 0.
    """

    cuts: Array
    slots: Array | None = None

    def __call__(self, params: Params, at: At) -> Array:
        if self.slots is None:
            return self.log_rate(params, at.age, at.year)
        place = jnp.asarray(self.slots)[at.stratum, self._band(at.age)]
        return jnp.append(params["log_rate"], 0.0)[place]

    def log_rate(self, params: Params, age: Array, year: Array) -> Array:
        return jnp.asarray(params["log_rate"])[self._band(age)]

    def cumulative(self, params: Params, start: Array, stop: Array) -> Array:
        start, stop = start[..., None], stop[..., None]
        edges = jnp.concatenate([start, jnp.clip(self.cuts, start, stop), stop], axis=-1)
        return jnp.diff(edges, axis=-1) @ jnp.exp(params["log_rate"])

    def jumps(self) -> Array:
        return self.cuts

    def parameters(self, domain: Domain) -> Parameters:
        labels = band_labels(np.array([domain.lower, *np.asarray(self.cuts), domain.upper]))
        start = np.full(len(labels), np.log(domain.crude))
        walk = random_walk(start.size, np.arange(start.size - 1))
        return {"log_rate": Parameter(start, 1.0, labels, walk, True, meaning="the rate")}

    def _band(self, age: Array) -> Array:
        method = "compare_all" if self.cuts.size <= _FEW_CUTS else "scan"
        return jnp.searchsorted(self.cuts, age, side="left", method=method)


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
