"""A simulated study that is analysed by maximum likelihood."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.inference.delta import unless_held
from jaxinc.inference.estimate import (
    LEAST_INFORMATION,
    VANISHED,
    Estimate,
    has_vanished,
    with_inputs,
)
from jaxinc.inference.objective import Objective
from jaxinc.inference.replicates import Resampler
from jaxinc.inference.smoothing import covariance_of_centre, maximise_smoothed, unsmoothing
from jaxinc.inference.trials import Trial, needs_function


class Refound(NamedTuple):
    """What a study's intervals need of its fit. See `Estimate`."""

    point: Array
    covariance: Array
    vanished: Array
    shift: Array
    penalty: Array


class Refitted(Trial):
    """New data, a new smoothness, a new maximum and its information: `estimate`, in a kernel.

    Uncertain inputs are true as stated, and each study is told them with a new error.

    Attributes:
        expected: Whether the design's intervals use the expected information, not the observed.
        of_centre: Whether they use `covariance_of_centre`.
    """

    objective: Objective
    resampler: Resampler
    penalties: Array
    start: Array
    vanishes_below: Array
    expected: bool = eqx.field(static=True)
    of_centre: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(
        cls, found: Estimate, resampler: Resampler, scale: float, expected: bool = False
    ) -> "Refitted":
        if found.errors != "model":
            raise needs_function(f"it has {found.errors} errors")
        objective = dataclasses.replace(found.objective, dispersion=np.asarray(1 / scale))
        space = found.space
        return cls(objective, resampler, space.penalties, found.x, space.vanishes_below, expected)

    def __call__(
        self, key: jax.Array, function: Callable[[Params], Array]
    ) -> tuple[dict[str, Array], Array]:
        layout, size = self.objective.layout, self.start.size
        found, succeeded = self.fitted(key)
        slopes, value = jax.jacfwd(lambda p: (function(layout(p)),) * 2, has_aux=True)(found.point)
        se = jnp.sqrt(jnp.maximum(jnp.sum(slopes @ found.covariance * slopes, axis=1), 0))
        se = unless_held(se, value, slopes[:, :size], found.vanished)
        return {"estimate": value, "se": se, "shift": slopes[:, :size] @ found.shift}, succeeded

    def fitted(self, key: jax.Array) -> tuple[Refound, Array]:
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

        vanished = has_vanished(point[:size], curvature, self.vanishes_below)
        x = jnp.where(vanished, VANISHED / layout.scale, point[:size])
        free = jnp.outer(~vanished, ~vanished)
        penalised = jnp.where(free, curvature[:, :size] + smoothed.penalty, jnp.eye(size))
        values, vectors = jnp.linalg.eigh(penalised)
        bread = free * ((vectors / values) @ vectors.T)
        covariance = with_inputs(bread, -bread @ curvature[:, size:], jnp)
        if self.of_centre:
            covariance = covariance_of_centre(covariance, bread, smoothed.penalty, jnp)
        found = Refound(
            point.at[:size].set(x),
            covariance,
            vanished,
            unsmoothing(bread, smoothed.penalty, x),
            smoothed.penalty,
        )
        identified = jnp.all(values >= LEAST_INFORMATION)
        return found, smoothed.maximum.converged & smoothed.settled & identified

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
