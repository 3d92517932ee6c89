"""One simulated study, from its data to its estimates, as a pure function of a key."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.errors import needs_function
from jaxinc.inference.delta import critical_value, symmetric_limits, unless_held
from jaxinc.inference.estimate import (
    BOUNDARY,
    LEAST_INFORMATION,
    Estimate,
    is_on_boundary,
    with_inputs,
)
from jaxinc.inference.estimators import Replicate
from jaxinc.inference.influence import (
    Influence,
    Jackknife,
    WithVariance,
    by_formula,
    jackknife,
    jackknife_limits,
)
from jaxinc.inference.newton import Objective
from jaxinc.inference.programs import pytree_size
from jaxinc.inference.quantity import Limits, Quantity
from jaxinc.inference.schemes import Draw, Scheme, working_size_of
from jaxinc.inference.smoothing import bias_correction, covariance_of_centre, maximise_smoothed
from jaxinc.inference.units import Units


class Joined(eqx.Module):
    """The functions of several quantities, each without its padding, end to end."""

    functions: tuple[Callable[[Params], Array], ...]
    sizes: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, quantities: Sequence[Quantity]) -> "Joined":
        sizes = tuple(len(each.keys) for each in quantities)
        return cls(tuple(each.function for each in quantities), sizes)

    def __call__(self, params: Params) -> Array:
        parts = zip(self.functions, self.sizes, strict=True)
        return jnp.concatenate([jnp.ravel(function(params))[:size] for function, size in parts])


class Study(eqx.Module):
    """Draws a study's data and analyses them as the design's own `fit` would."""

    @abc.abstractmethod
    def __call__(self, key: jax.Array, function: Joined) -> tuple[dict[str, Array], Array]:
        """What `limits` needs, each with a row for each value, and whether the fit succeeded."""

    def limits(self, found: dict[str, np.ndarray], scale: str, level: float) -> Limits:
        """The default intervals of many studies, as [study, row]."""
        critical, shift = critical_value(level), found.get("shift", 0.0)
        return symmetric_limits(found["estimate"], found["se"], scale, critical, shift)

    def working_size(self) -> int:
        """Roughly how many numbers one study holds at once."""
        return 4 * pytree_size(self)


class StudyFit(NamedTuple):
    """What a study's intervals need of its fit. See `Estimate`."""

    point: Array
    covariance: Array
    on_boundary: Array
    shift: Array
    penalty: Array


class LikelihoodStudy(Study):
    """New data, a new smoothness, a new maximum and its information: `estimate`, in a kernel.

    Uncertain inputs are true as stated, and each study is told them with a new error.

    Attributes:
        input_sd: The size of those errors. An input that the study estimates shrinks as it grows.
        expected, of_centre: As in `Estimate`.
    """

    objective: Objective
    draw: Draw
    penalties: Array
    start: Array
    boundary_below: Array
    input_sd: Array
    expected: bool = eqx.field(static=True)
    of_centre: bool = eqx.field(static=True)

    @classmethod
    def of(cls, found: Estimate, scheme: Scheme, scale: float) -> "LikelihoodStudy":
        draw, space = scheme.study(found, scale), found.space
        if found.errors != "model":
            raise needs_function(f"it has {found.errors} errors")
        objective = dataclasses.replace(found.objective, dispersion=np.asarray(1 / scale))
        outside = np.arange(space.layout.inputs) < space.layout.inputs - space.own_inputs
        sd = np.where(outside, 1.0, scale**-0.5)
        return cls(
            objective,
            draw,
            space.penalties,
            found.x,
            space.boundary_below,
            sd,
            found.expected,
            found.of_centre,
        )

    def __call__(self, key: jax.Array, function: Joined) -> tuple[dict[str, Array], Array]:
        layout, size = self.objective.layout, self.start.size
        found, succeeded = self.fitted(key)
        slopes, value = jax.jacfwd(lambda p: (function(layout(p)),) * 2, has_aux=True)(found.point)
        se = jnp.sqrt(jnp.maximum(jnp.sum(slopes @ found.covariance * slopes, axis=1), 0))
        se = unless_held(se, value, slopes[:, :size], found.on_boundary)
        return {"estimate": value, "se": se, "shift": slopes[:, :size] @ found.shift}, succeeded

    def fitted(self, key: jax.Array) -> tuple[StudyFit, Array]:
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

        on_boundary = is_on_boundary(point[:size], curvature, self.boundary_below)
        x = jnp.where(on_boundary, BOUNDARY / layout.scale, point[:size])
        free = jnp.outer(~on_boundary, ~on_boundary)
        penalised = jnp.where(free, curvature[:, :size] + smoothed.penalty, jnp.eye(size))
        values, vectors = jnp.linalg.eigh(penalised)
        bread = free * ((vectors / values) @ vectors.T)
        covariance = with_inputs(bread, -bread @ curvature[:, size:], jnp, self.input_sd)
        if self.of_centre:
            covariance = covariance_of_centre(covariance, bread, smoothed.penalty, jnp)
        shift = bias_correction(bread, smoothed.penalty, x)
        found = StudyFit(point.at[:size].set(x), covariance, on_boundary, shift, smoothed.penalty)
        identified = jnp.all(values >= LEAST_INFORMATION)
        return found, smoothed.maximum.converged & smoothed.settled & identified

    def drawn(self, key: jax.Array) -> Objective:
        """What the study with this key maximises."""
        key, input_key = jax.random.split(key)
        return dataclasses.replace(
            self.objective,
            likelihood=self.objective.likelihood.resampled(self.draw(key)),
            inputs=self.input_sd * jax.random.normal(input_key, self.objective.inputs.shape),
        )

    def working_size(self) -> int:
        gradient = self.objective.likelihood.working_size()
        return self.start.size * (gradient + 8 * self.start.size) + working_size_of(self.draw)


class WeightedStudy(Study):
    """Each unit is drawn a number of times, and each time is a person of weight 1/`scale`.

    An outside input is as uncertain in every study as it is in the sample.
    """

    replicate: Replicate
    scale: Array
    adjusted: bool = eqx.field(static=True)
    robust: bool = eqx.field(static=True)

    @classmethod
    def of(cls, influence: Influence, scale: float) -> "WeightedStudy":
        replicate = Replicate(
            influence.estimator, influence.sampling.counts(scale), influence.inputs
        )
        return cls(replicate, np.asarray(float(scale)), influence.adjusted, influence.robust)

    def __call__(self, key: jax.Array, function: Joined) -> tuple[dict[str, Array], Array]:
        counts, noise = self.replicate.drawn(key)
        tangent, exists = self.replicate.estimator.near(counts / self.scale)

        def estimator(counts: Array) -> tuple[Params, Array]:
            return tangent(counts / self.scale)

        def part(own: Callable[[Params], Array], size: int) -> tuple[Jackknife, Array]:
            if self.robust or not isinstance(own, WithVariance):
                values, found = jackknife(own, estimator, Units(counts), noise)
            else:
                params, found = estimator(counts)
                values = by_formula(own, params)
                values = values._replace(variance=values.variance / self.scale)
            return Jackknife(*(each[:size] for each in values)), found

        parts = (
            [part(function, sum(function.sizes))]
            if self.robust
            else list(map(part, function.functions, function.sizes))
        )
        values = jax.tree.map(lambda *each: jnp.concatenate(each), *(own for own, _ in parts))
        return values._asdict(), exists & parts[0][1] & (counts.sum() > 0)

    def limits(self, found: dict[str, np.ndarray], scale: str, level: float) -> Limits:
        return jackknife_limits(
            Jackknife(**found), scale, critical_value(level), adjusted=self.adjusted
        )

    def working_size(self) -> int:
        return 2 * self.replicate.working_size()
