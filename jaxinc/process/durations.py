"""The duration of disease: as a distribution, or from the mortality of the diseased by age.

`shift` is the covariates' linear predictor. It is a log hazard ratio for the distributions that
come from a rate family, and a log ratio of durations for the gamma and the log-normal. Times are
positive, and broadcast against it.
"""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from jaxinc.arrays import Array, Params, unit_rule
from jaxinc.rates.terms import At, Effects, Rate, exprel

# Of equal length, from onset to the longest time.
_STEPS = 48
_NODES = unit_rule(2)[0]
# In years. Steps are shorter in infancy, where mortality may change within days.
_STEP = 0.25
_INFANCY = 2.0 ** np.arange(-10, -0.5, 0.5)
# A family's continuation to the oldest ages must not overflow.
_HIGHEST_LOG_RATE = 15.0


class Duration(eqx.Module):
    """`rate` is the hazard since onset. The gamma and the log-normal use its covariates alone."""

    rate: Rate
    proportional_hazards: ClassVar[bool]

    @property
    def accelerated(self) -> bool:
        """Whether covariates stretch time: an accelerated failure time model."""
        return not self.jumps().size

    def shift(self, params: Params, x: Array) -> Array:
        zero = jnp.zeros(x.shape[:-1])
        effects = (term for term in self.rate.terms if isinstance(term, Effects))
        return sum((term(params, At(zero, zero, x)) for term in effects), zero)

    @abc.abstractmethod
    def log_survival(self, params: Params, time: Array, shift: Array) -> Array: ...

    @abc.abstractmethod
    def log_density(self, params: Params, time: Array, shift: Array) -> Array: ...

    @abc.abstractmethod
    def mean(self, params: Params, shift: Array) -> Array: ...

    def jumps(self) -> Array:
        """The times at which the density is not continuous."""
        return self.rate.jumps()


class _FromHazard(Duration):
    proportional_hazards = True

    def log_hazard(self, params: Params, time: Array) -> Array:
        return self.rate(params, At(time, time))

    def cumulative(self, params: Params, time: Array) -> Array:
        """The cumulative hazard from onset, without covariates."""
        return self.rate.without(Effects).cumulative(params, np.zeros(()), time)

    def log_survival(self, params: Params, time: Array, shift: Array) -> Array:
        return -self.cumulative(params, time) * jnp.exp(shift)

    def log_density(self, params: Params, time: Array, shift: Array) -> Array:
        return self.log_hazard(params, time) + shift + self.log_survival(params, time, shift)


class StepDuration(_FromHazard):
    """A constant or piecewise-constant hazard."""

    def mean(self, params: Params, shift: Array) -> Array:
        starts = jnp.concatenate([jnp.zeros(1), self.jumps()])
        rate = jnp.exp(params["log_rate"] + shift[..., None])
        reached = jnp.exp(self.log_survival(params, starts, shift[..., None]))
        width = jnp.diff(starts)
        stay = jnp.concatenate([width * exprel(-rate[..., :-1] * width), 1 / rate[..., -1:]], -1)
        return jnp.sum(reached * stay, axis=-1)


class WeibullDuration(_FromHazard):
    """S = exp(−(t/b)^k), with k = exp(`log_shape`) and b = exp(`log_scale`)."""

    def mean(self, params: Params, shift: Array) -> Array:
        spread = jnp.exp(-params["log_shape"])
        return jnp.exp(params["log_scale"] - shift * spread + special.gammaln(1 + spread))


class SmoothDuration(_FromHazard):
    """Any other hazard, such as a spline, by Gauss's rule on each step between `edges`.

    After the last edge the hazard stays as it is there. Were its log to go on falling in a straight
    line, some cases would never die, and there would be no mean.
    """

    edges: Array

    @classmethod
    def of(cls, rate: Rate, longest: float) -> "SmoothDuration":
        """The steps are shorter towards onset. Any without length keep their number the same."""
        steps = np.append(np.linspace(0, 1, _STEPS + 1), 0.5 ** np.arange(1, 9) / _STEPS)
        return cls(rate, np.sort(np.append(longest * steps, np.clip(rate.knots(), 0, longest))))

    @property
    def accelerated(self) -> bool:
        return False

    def log_hazard(self, params: Params, time: Array) -> Array:
        return super().log_hazard(params, jnp.minimum(time, self.edges[-1]))

    def cumulative(self, params: Params, time: Array) -> Array:
        edges = jnp.asarray(self.edges)
        before = jnp.append(0.0, jnp.cumsum(self._between(params, edges[:-1], edges[1:])))
        step = jnp.searchsorted(edges[1:], time, side="right", method="compare_all")
        return before[step] + self._between(params, edges[step], time)

    def mean(self, params: Params, shift: Array) -> Array:
        nodes, weights = unit_rule(5)
        width, last = jnp.diff(self.edges)[:, None], self.edges[-1]
        times = jnp.ravel(self.edges[:-1, None] + width * nodes)
        lived = jnp.exp(self.log_survival(params, times, shift[..., None])) @ jnp.ravel(
            width * weights
        )
        return lived + jnp.exp(
            self.log_survival(params, last, shift) - self.log_hazard(params, last) - shift
        )

    def _between(self, params: Params, start: Array, stop: Array) -> Array:
        nodes, weights = unit_rule(3)
        times = start[..., None] + (stop - start)[..., None] * nodes
        return (stop - start) * (jnp.exp(self.log_hazard(params, times)) @ weights)


class GammaDuration(Duration):
    """The gamma with shape exp(`log_shape`) and mean exp(`log_mean`)."""

    proportional_hazards = False

    def log_survival(self, params: Params, time: Array, shift: Array) -> Array:
        return log_gamma_tail(jnp.exp(params["log_shape"]), self._log_scaled(params, time, shift))

    def log_density(self, params: Params, time: Array, shift: Array) -> Array:
        shape, v = jnp.exp(params["log_shape"]), self._log_scaled(params, time, shift)
        return shape * v - jnp.exp(v) - special.gammaln(shape) - jnp.log(time)

    def mean(self, params: Params, shift: Array) -> Array:
        return jnp.exp(params["log_mean"] + shift)

    def _log_scaled(self, params: Params, time: Array, shift: Array) -> Array:
        return jnp.log(time) + params["log_shape"] - params["log_mean"] - shift


class LogNormalDuration(Duration):
    """The log of the duration is normal, with mean `log_median` and deviation exp(`log_sigma`)."""

    proportional_hazards = False

    def log_survival(self, params: Params, time: Array, shift: Array) -> Array:
        return special.log_ndtr(-self._standardised(params, time, shift))

    def log_density(self, params: Params, time: Array, shift: Array) -> Array:
        z = self._standardised(params, time, shift)
        return -(z**2 + np.log(2 * np.pi)) / 2 - params["log_sigma"] - jnp.log(time)

    def mean(self, params: Params, shift: Array) -> Array:
        return jnp.exp(params["log_median"] + shift + jnp.exp(2 * params["log_sigma"]) / 2)

    def _standardised(self, params: Params, time: Array, shift: Array) -> Array:
        return (jnp.log(time) - params["log_median"] - shift) * jnp.exp(-params["log_sigma"])


def log_gamma_tail(shape: Array, log_x: Array) -> Array:
    """log Q(shape, x), the log of the regularised upper incomplete gamma function.

    JAX's `gammaincc` has no second derivative in the shape, and underflows in the far tail. This is
    quadrature of exp(shape v − eᵛ) over v > log x, on each side of about its peak, out to where it
    has fallen by e⁻³⁶.
    """
    a = jax.lax.stop_gradient(shape)
    lowest = jnp.maximum(log_x, jnp.log(a) - 36 / a - 8.5 / jnp.sqrt(a))
    middle = jnp.maximum(lowest, jnp.log(jnp.maximum(a, 1.0)))
    highest = middle + jnp.log1p((36 + 8.5 * jnp.sqrt(a)) * jnp.exp(-middle))
    nodes, weights = unit_rule(24)
    # Squared, so that the nodes gather at the middle, where a small shape bends most sharply.
    nodes, weights = nodes**2, 2 * nodes * weights

    def panel(end: Array) -> Array:
        """From the middle to `end`, relative to the integrand at the middle."""
        step = (end - middle)[..., None] * nodes
        fall = shape * step - jnp.exp(middle)[..., None] * jnp.expm1(step)
        return (end - middle) * (jnp.exp(fall) @ weights)

    area = jnp.log(panel(highest) - panel(lowest))
    return jnp.minimum(shape * middle - jnp.exp(middle) + area - special.gammaln(shape), 0.0)


class Place(NamedTuple):
    """Ages, each as a step and a share of it. An age on an edge is in the step that ends there."""

    step: Array
    part: Array


class AgeSteps(eqx.Module):
    """m1(a) between `edges`, none of whose steps holds a jump. Nobody outlives the last edge.

    Attributes:
        nodes: [step, 2], the ages at which the rate is taken.
    """

    rate: Rate
    edges: Array
    nodes: Array

    @classmethod
    def of(cls, rate: Rate, youngest: float, oldest: float) -> "AgeSteps":
        """Below the `youngest` age of the data, the rate stays as it is there."""
        inner = np.concatenate([_INFANCY, np.arange(0, oldest, _STEP), rate.jumps()])
        edges = np.unique(np.clip(np.append(inner, oldest), 0, oldest))
        nodes = edges[:-1, None] + np.outer(np.diff(edges), _NODES)
        return cls(rate, edges, np.maximum(nodes, youngest))

    def place(self, age: np.ndarray) -> Place:
        edges = np.asarray(self.edges)
        step = np.clip(np.searchsorted(edges, age) - 1, 0, edges.size - 2)
        return Place(step, np.clip((age - edges[step]) / np.diff(edges)[step], 0, 1))

    def log_rates(self, params: Params) -> Array:
        """At the nodes."""
        found = self.rate(params["mortality"], At(self.nodes, self.nodes))
        return jnp.minimum(found, _HIGHEST_LOG_RATE)

    def hazards(self, params: Params) -> Array:
        """∫ m1 over each step."""
        return jnp.diff(self.edges) * jnp.exp(self.log_rates(params)).mean(axis=1)

    def cumulative(self, params: Params) -> Array:
        """∫ m1 from birth to each edge."""
        return jnp.pad(jnp.cumsum(self.hazards(params)), (1, 0))

    def hazard_over(self, params: Params, age: Array, years: Array) -> Array:
        """∫ m1 over the `years` that follow each age."""
        until = self.cumulative(params)
        return jnp.interp(age + years, self.edges, until) - jnp.interp(age, self.edges, until)

    def years_lived(self, params: Params, onsets: Array) -> Array:
        """The years lived with the disease in each step, by those with these `onsets` in each.

        It solves C' = f − m1 C exactly, for onsets and a rate that are constant within a step.
        """
        hazard = self.hazards(params)
        lived = exprel(-hazard)
        small = hazard < 1e-4
        after_onset = jnp.where(small, 0.5 - hazard / 6, (1 - lived) / jnp.where(small, 1, hazard))

        def step(alive: jax.Array, change: tuple[Array, Array]) -> tuple[jax.Array, jax.Array]:
            return alive * change[0] + change[1], alive

        _, alive = jax.lax.scan(step, jnp.zeros(()), (jnp.exp(-hazard), onsets * lived))
        return jnp.diff(self.edges) * (alive * lived + onsets * after_onset)


def at_edges(values: Array, place: Place) -> Array:
    """The straight line through a value at each edge."""
    return values[place.step] * (1 - place.part) + values[place.step + 1] * place.part


def at_nodes(values: Array, place: Place) -> Array:
    """The straight line through the values at the two nodes of a step."""
    part = (place.part - _NODES[0]) / (_NODES[1] - _NODES[0])
    return values[place.step, 0] * (1 - part) + values[place.step, 1] * part
