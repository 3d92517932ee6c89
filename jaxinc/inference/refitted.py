"""A simulated study that is analysed by maximum likelihood."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.inference.estimate import LEAST_INFORMATION, VANISHED, Estimate
from jaxinc.inference.objective import Objective
from jaxinc.inference.replicates import Resampler
from jaxinc.inference.smoothing import maximise_smoothed, unsmoothing
from jaxinc.inference.trials import Trial, needs_function


def require_model_errors(found: Estimate) -> None:
    if found.errors != "model":
        raise needs_function(f"it has {found.errors} errors")


class Refitted(Trial):
    """New data, a new smoothness, a new maximum and its information: `estimate`, in a kernel.

    Uncertain inputs are true as stated, and each study is told them with a new error.

    Attributes:
        expected: Whether the design's intervals use the expected information, not the observed.
    """

    objective: Objective
    resampler: Resampler
    penalties: Array
    start: Array
    may_vanish: Array
    expected: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, found: Estimate, resampler: Resampler, scale: float, expected: bool = False
    ) -> "Refitted":
        require_model_errors(found)
        objective = dataclasses.replace(found.objective, dispersion=np.asarray(1 / scale))
        space = found.space
        return cls(objective, resampler, space.penalties, found.x, space.may_vanish, expected)

    def __call__(
        self, key: jax.Array, function: Callable[[Params], Array]
    ) -> tuple[dict[str, Array], Array]:
        layout, size = self.objective.layout, self.start.size
        objective = self.drawn(key)
        likelihood = objective.likelihood
        smoothed = maximise_smoothed(objective, self.penalties, self.start)
        point = jnp.concatenate([smoothed.maximum.x, objective.inputs])
        if self.expected:
            curvature = likelihood.expand(layout, point).curvature
        else:
            curvature = -jax.jacfwd(lambda p: likelihood.value_and_score(layout, p)[1])(point)
        curvature = (curvature + curvature.T)[:size] / 2 / objective.dispersion

        vanished = self.may_vanish & (jnp.abs(jnp.diagonal(curvature)) < 1e-6)
        free = jnp.outer(~vanished, ~vanished)
        point = point.at[:size].set(jnp.where(vanished, VANISHED / layout.scale, point[:size]))
        penalised = jnp.where(free, curvature[:, :size] + smoothed.penalty, jnp.eye(size))
        values, vectors = jnp.linalg.eigh(penalised)
        bread = free * ((vectors / values) @ vectors.T)

        slopes, value = jax.jacfwd(lambda p: (function(layout(p)),) * 2, has_aux=True)(point)
        own = slopes[:, :size]
        through_inputs = slopes[:, size:] - own @ bread @ curvature[:, size:]
        variance = jnp.sum(own @ bread * own, axis=1) + jnp.sum(through_inputs**2, axis=1)
        se = jnp.where(jnp.abs(own) @ vanished > 1e-6 * jnp.abs(value), jnp.nan, jnp.sqrt(variance))
        identified = jnp.all(values >= LEAST_INFORMATION)
        succeeded = smoothed.maximum.converged & smoothed.settled & identified
        shift = own @ unsmoothing(bread, smoothed.penalty, point[:size])
        return {"estimate": value, "se": se, "shift": shift}, succeeded

    def drawn(self, key: jax.Array) -> Objective:
        """What the study with this key maximises."""
        key, input_key = jax.random.split(key)
        return dataclasses.replace(
            self.objective,
            likelihood=self.resampler(key, self.objective.likelihood),
            inputs=jax.random.normal(input_key, self.objective.inputs.shape),
        )

    def working_size(self) -> int:
        gradient = self.objective.likelihood.working_size()
        return self.start.size * (gradient + 8 * self.start.size) + self.resampler.working_size()
