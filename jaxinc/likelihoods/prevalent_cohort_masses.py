"""A prevalent cohort whose durations have a free mass at each distinct total time."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params, padded
from jaxinc.likelihoods.prevalent_cohort import Cases, History
from jaxinc.likelihoods.vardi import Point, biased_mass, gains, moved, vardi

# Stands for no mass at all, so that its logarithm is finite.
_LEAST_MASS = 1e-200


class FreeMasses(Cases):
    """`log_mass` is the log of Vardi's q, up to a constant in each band.

    It runs through each band's distinct times in order. The arrays below are [band, slot], and
    short bands repeat their last time in slots that hold nothing.

    Attributes:
        times, reach: The distinct total times y, and W(y).
        place: Where each slot's mass is in `log_mass`, or −1.
        filled: The flat position of the slot of each element of `log_mass`.
        slot, event: Each case's flat slot, and whether it died.
        log_flow: Each case's log g at its onset.
    """

    times: Array
    reach: Array
    place: Array
    filled: Array
    slot: Array
    event: Array
    log_flow: Array

    @classmethod
    def of(
        cls,
        backward: np.ndarray,
        total: np.ndarray,
        event: np.ndarray,
        band: np.ndarray,
        history: History,
        growth: float,
    ) -> "FreeMasses":
        distinct = [np.unique(total[band == z]) for z in range(len(history.sizes))]
        width = max(map(len, distinct))
        times = np.stack([np.pad(each, (0, width - each.size), "edge") for each in distinct])
        reach = np.stack([history.reach(z, row, growth) for z, row in enumerate(times)])
        slot = np.empty(total.size, int)
        for z, each in enumerate(distinct):
            slot[band == z] = z * width + np.searchsorted(each, total[band == z])
        filled, place = np.unique(slot), np.full(times.shape, -1)
        place.flat[filled] = np.arange(filled.size)
        log_flow = history.log_size(band, backward) - growth * backward
        return cls(times, reach, place, filled, slot, event, log_flow)

    def padded(self, cases: int, slots: int, masses: int) -> "FreeMasses":
        """With more cases, which must weigh 0, more slots in each band, and a longer `log_mass`."""

        def widened(array: Array, fill: float | None) -> np.ndarray:
            return padded(array.T, slots, fill).T.copy()

        def shifted(slot: Array, size: int) -> np.ndarray:
            band, within = np.divmod(slot, self.times.shape[1])
            return padded(band * slots + within, size)

        return FreeMasses(
            widened(self.times, None),
            widened(self.reach, None),
            widened(self.place, -1),
            shifted(self.filled, masses),
            shifted(self.slot, cases),
            padded(self.event, cases),
            padded(self.log_flow, cases),
        )

    def maximum(
        self, weights: Array, tolerance: float, gain: Array | None = None
    ) -> tuple[Point, Array]:
        """The maximum for these weights, and whether it is within `tolerance`."""
        point, gap = vardi(self.reach, *self._counts(weights), tolerance / len(self.times), gain)
        return point, jnp.sum(gap) <= tolerance

    def params(self, point: Point, more: Array | None = None) -> Params:
        """The parameters at a maximum, to first order in any `more` weight for each case."""
        mass = biased_mass(
            self.reach, point.p if more is None else moved(point, *self._counts(more))
        )
        mass = jnp.ravel(mass)[self.filled] if len(self.times) > 1 else jnp.ravel(mass)
        return {"log_mass": jnp.log(jnp.maximum(mass, _LEAST_MASS))}

    def masses(self, params: Params) -> np.ndarray:
        """q in each slot, in NumPy, for the parameters that `params` gave."""
        return np.where(self.place < 0, 0.0, np.exp(params["log_mass"])[self.place])

    def gain(self, params: Params, weights: np.ndarray) -> Array:
        """What speeds up `maximum` at weights near those that gave these parameters."""
        deaths, censored = (
            np.bincount(self.slot, weights * each, self.times.size).reshape(self.times.shape)
            for each in (self.event, ~self.event)
        )
        return gains(np.asarray(self.reach), deaths, censored, self.masses(params))

    def terms(self, params: Params) -> Array:
        p = self._density(params)
        seen = jnp.where(self.event, jnp.ravel(p)[self.slot], jnp.ravel(_onwards(p))[self.slot])
        return jnp.log(seen) + self.log_flow

    def turnover(self, params: Params) -> Array:
        mass = self._relative(params)
        return jnp.sum(mass / self.reach, axis=1) / jnp.sum(mass, axis=1)

    def mean(self, params: Params, band: Array, x: Array) -> Array:
        p = self._density(params)
        return (jnp.sum(p * self.times, axis=1) / jnp.sum(p, axis=1))[band]

    def survival(self, params: Params, band: Array, x: Array, times: Array) -> Array:
        tail = jnp.pad(_onwards(self._density(params)), ((0, 0), (0, 1)))
        passed = jax.vmap(lambda row: jnp.searchsorted(row, times, side="right"))(self.times)
        return (jnp.take_along_axis(tail, passed, axis=1) / tail[:, :1])[band]

    def _counts(self, weights: Array) -> tuple[Array, Array]:
        """The deaths and the censored in each slot."""
        size = self.times.size
        place = self.slot + size * self.event
        counts = jax.ops.segment_sum(weights, place, 2 * size, mode="promise_in_bounds")
        censored, deaths = counts.reshape(2, *self.times.shape)
        return deaths, censored

    def _density(self, params: Params) -> jax.Array:
        """dF/D in each slot."""
        mass = self._relative(params)
        return mass / jnp.sum(mass, axis=1, keepdims=True) / self.reach

    def _relative(self, params: Params) -> jax.Array:
        """q in each slot, over the largest of its band."""
        log_mass = jnp.asarray(params["log_mass"])
        if len(self.times) > 1:
            log_mass = jnp.where(self.place < 0, -jnp.inf, log_mass[self.place])
        log_mass = log_mass.reshape(self.times.shape)
        return jnp.exp(log_mass - jax.lax.stop_gradient(jnp.max(log_mass, axis=1, keepdims=True)))


def _onwards(values: jax.Array) -> jax.Array:
    return jax.lax.cumsum(values, axis=1, reverse=True)
