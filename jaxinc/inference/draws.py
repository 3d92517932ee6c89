"""Intervals from draws of the parameters, such as bootstrap replicates."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxinc.arrays import Params
from jaxinc.errors import warn
from jaxinc.inference.delta import critical_value
from jaxinc.inference.influence import Influence, Jackknife, jackknife_limits
from jaxinc.inference.programs import in_batches, pytree_size
from jaxinc.inference.quantity import Limits, Quantity, Uncertainty


def _band(values: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The narrowest pair of pointwise order statistics that holds `level` of the draws whole.

    It works on ranks, so it needs no scale (Besag et al. 1995, Statistical Science 10:3).
    """
    count = len(values)
    ordered = np.sort(values, axis=0)
    depth = np.full(count, count)
    for column, sorted_column in zip(values.T, ordered.T, strict=True):
        at_or_below = np.searchsorted(sorted_column, column, side="right")
        at_or_above = count - np.searchsorted(sorted_column, column, side="left")
        depth = np.minimum(depth, np.minimum(at_or_below, at_or_above))
    rank = min(int(np.sort(depth)[int((1 - level) * count)]), (count + 1) // 2)
    if rank == 1:
        warn(
            f"{count:,} replicates are too few for a simultaneous band over {values.shape[1]} "
            "values: it is their whole range, and may be too narrow. Ask for more."
        )
    return ordered[rank - 1], ordered[count - rank]


def percentile_limits(
    estimate: np.ndarray, values: np.ndarray, level: float, interval: str
) -> Limits:
    """Limits from `values[draw, row]`. Draws in which a value is undefined are counted aloud."""
    undefined = np.isnan(values) & ~np.isnan(estimate)
    if undefined.any():
        warn(
            f"Some values are undefined in up to {undefined.sum(axis=0).max():,} of "
            f"{len(values):,} "
            "replicates. Their intervals use the rest, and are left empty if that is under 80%."
        )
    usable = ~np.isnan(estimate) & (undefined.mean(axis=0) <= 0.2)
    se, lower, upper = np.full((3, estimate.size), np.nan)
    # Interpolating between infinite order statistics would give NaN.
    largest = np.finfo(float).max / 4
    kept = np.clip(values[:, usable], -largest, largest)
    if kept.size:
        quantile = np.nanquantile if undefined.any() else np.quantile
        low, high = quantile(kept, [(1 - level) / 2, (1 + level) / 2], axis=0)
        if interval == "simultaneous":
            band = _band(kept[~np.isnan(kept).any(axis=1)], level)
            low, high = np.minimum(low, band[0]), np.maximum(high, band[1])
        with np.errstate(over="ignore", invalid="ignore"):
            se[usable] = np.nanstd(kept, axis=0, ddof=1)
        lower[usable] = np.where(low < -1e300, -np.inf, low)
        upper[usable] = np.where(high > 1e300, np.inf, high)
    return Limits(estimate, se, lower, upper)


@dataclass(frozen=True, eq=False)
class Draws(Uncertainty):
    """A point estimate, and `draws` of the same pytree with one more leading axis."""

    point: Params
    draws: Params

    intervals = ("percentile", "simultaneous")

    @property
    def params(self) -> Params:
        return jax.tree.map(np.array, self.point)

    def values(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
        """The quantity at the point estimate, and at every draw."""
        working = quantity.working_size + 4 * pytree_size((quantity.function, self.point))
        point = jax.tree.map(lambda leaf: np.asarray(leaf)[None], self.point)
        at_point, values = (in_batches(quantity.function, x, working) for x in (point, self.draws))
        rows = len(quantity.keys)  # Any further values are padding.
        return at_point.ravel()[:rows], values.reshape(len(values), -1)[:, :rows]

    def limits(self, quantity: Quantity, level: float, interval: str) -> Limits:
        return percentile_limits(*self.values(quantity), level, interval)


@dataclass(frozen=True, eq=False)
class Bootstrap(Draws):
    """Bootstrap replicates around an estimate.

    Attributes:
        influence: For an estimate with adjusted intervals. Replicates lack the people who were
            missed, as the sample does, so percentiles do no better. The default is then the
            adjusted interval, with the standard error of the replicates.
    """

    requested: int
    failed: int
    seed: int
    influence: Influence | None = None
    kind = "Bootstrap"

    @property
    def intervals(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("adjusted",) * (self.influence is not None) + Draws.intervals

    def provenance(self) -> dict[str, Any]:
        counts = {"replicates": self.requested, "failed": self.failed}
        return {"method": "bootstrap", **counts, "seed": self.seed}

    def headline(self) -> str:
        return f"{self.requested:,} replicates, {self.failed:,} failed, seed {self.seed}"

    def limits(self, quantity: Quantity, level: float, interval: str) -> Limits:
        if self.influence is None or interval != "adjusted":
            return super().limits(quantity, level, interval)
        estimate, se, *_ = super().limits(quantity, level, "percentile")
        *_, up, down = self.influence.jackknife(
            quantity.function, working_size=quantity.working_size
        )
        critical = critical_value(level, self.influence.sampling.df)
        found = Jackknife(estimate, se**2, up[: se.size], down[: se.size])
        return jackknife_limits(found, quantity.scale, critical, adjusted=True)
