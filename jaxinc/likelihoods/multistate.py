"""The counting-process likelihood of follow-up with delayed entry (Weißbach et al.).

    loglik = Σ [ Σ_events log λ(t) − ∫ Y(t) λ(t) dt ],  log λ(t) = baseline(t) + z · γ

Both parts are linear in the baseline's values at the nodes of a `Mesh`. So the data reduce to
events and exposure at those nodes, and a piecewise-constant rate is the case of one node a band.
"""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxinc.arrays import Array, Params, unit_rule
from jaxinc.likelihoods.base import Likelihood
from jaxinc.rates.piecewise import PiecewiseShape
from jaxinc.rates.terms import At, Effects, Rate, Trend


def piecewise_loglik(
    log_rate: Float[Array, "*cell"], events: Float[Array, "*cell"], exposure: Float[Array, "*cell"]
) -> Float[Array, "*cell"]:
    """Each cell's N log λ − λ E.

    It conditions on the state at entry, so people who died before the study add nothing.
    """
    return events * log_rate - exposure * jnp.exp(log_rate)


class Mesh(eqx.Module):
    """Cells of age, in each of which a function is the polynomial through its Gauss nodes.

    A time is a cell and the share u of that cell which lies before it. The sums of the powers of u
    over many times, their moments, are all that the likelihood needs to know of them.

    Attributes:
        nodes: The ages of the nodes, as [cell, point].
        rule: The weight of each point in the mean over a cell.
        value: [power, point]: the polynomial in u that is 1 at one point and 0 at the others.
    """

    edges: Array
    nodes: Array
    rule: Array
    value: Array

    @classmethod
    def of(cls, edges: np.ndarray, points: int) -> "Mesh":
        shares, rule = unit_rule(points)
        nodes = edges[:-1, None] + np.diff(edges)[:, None] * shares
        return cls(edges, nodes, rule, np.linalg.inv(np.vander(shares, increasing=True)))

    @property
    def widths(self) -> Array:
        return self.edges[1:] - self.edges[:-1]

    @property
    def integral(self) -> Array:
        """Like `value`, for the integral from 0 to u. Its powers begin at 1."""
        return self.value / np.arange(1, self.rule.size + 1)[:, None]

    def events(self, moments: Float[Array, "... cell power"]) -> Float[Array, "... cell point"]:
        """The events at each node, from the moments of their times."""
        return moments @ self.value

    def exposure(self, moments: Float[Array, "... cell power"]) -> Float[Array, "... cell point"]:
        """The time at risk at each node, from the moments of the stops less those of the starts."""
        staying = -moments[..., :1].cumsum(axis=-2)
        return self.widths[:, None] * (staying * self.rule + moments[..., 1:] @ self.integral)

    def cumulative(self, rate: Float[Array, "... cell point"]) -> Float[Array, "... cell power"]:
        """The integral of a rate from the first edge, as a polynomial in u for each cell."""
        whole = self.widths * (rate @ self.rule)
        before = jnp.cumsum(whole, axis=-1) - whole
        within = self.widths[:, None] * (rate @ self.integral.T)
        return jnp.concatenate([before[..., None], within], axis=-1)


def is_stepwise(baseline: Rate) -> bool:
    """Whether it is constant between its `jumps`, with a free log rate in each band."""
    return len(baseline.terms) == 1 and isinstance(baseline.shape, PiecewiseShape)


class Intensities(eqx.Module):
    """The rates of all transitions, separated as log λ = baseline(stratum, age) + z · γ.

    The baseline holds the terms that depend on age alone. A trend in the calendar year is one in
    the time of birth, which is a column of z, and one in age.

    Attributes:
        by_name: Each transition's rate, under its key in the parameters.
        order: Each transition's place among the sorted keys. The order of transitions follows the
            data, so it must not be part of the compiled code.
        trends: [transition, column]: 1 for the column of z that its trend multiplies.
        ageing: 1 for the column that holds the calendar time at age 0, which advances with age.
    """

    by_name: dict[str, Rate]
    order: Array
    strata: Array
    trends: Array
    ageing: Array

    @property
    def names(self) -> list[str]:
        return [sorted(self.by_name)[k] for k in self.order]

    @property
    def baselines(self) -> list[Rate]:
        return [self.by_name[name].without(Effects, Trend) for name in self.names]

    def coefficients(self, params: Params) -> Float[Array, "transition column"]:
        if not self.trends.size:
            return jnp.asarray(self.trends)
        effects, slopes = [], []
        for name, rate in sorted(self.by_name.items()):
            own = (
                term.coefficients(params[name]) for term in rate.terms if isinstance(term, Effects)
            )
            effects.append(sum(own, jnp.zeros(self.ageing.size)))
            slopes.append(rate.trend(params[name]))
        return jnp.stack(effects)[self.order] + jnp.stack(slopes)[self.order, None] * self.trends

    def baseline(self, params: Params, age: Array) -> Float[Array, "transition stratum age"]:
        """The log rates at z = 0."""
        at, shape = At(age, age, stratum=self.strata[:, None]), (self.strata.size, age.size)
        curves = [
            jnp.broadcast_to(rate.without(Effects, Trend)(params[name], at), shape)
            for name, rate in sorted(self.by_name.items())
        ]
        growth = self.coefficients(params) @ self.ageing
        return jnp.stack(curves)[self.order] + growth[:, None, None] * age


class TableLikelihood(Likelihood):
    """Events and exposure by group and node. A group has one transition, stratum and z.

    Its independent terms are the groups' cells of age, each of which has `points` nodes.
    """

    intensities: Intensities
    ages: Array
    transition: Array
    stratum: Array
    z: Array
    # [group, node] or anything that broadcasts to it: the place of each entry in `ages`.
    node: Array
    events: Array
    exposure: Array
    points: int = eqx.field(static=True)

    def terms(self, params: Params) -> Array:
        baseline = self.intensities.baseline(params, self.ages)
        factor = jnp.sum(self.z * self.intensities.coefficients(params)[self.transition], axis=1)
        log_rate = baseline[self.transition[:, None], self.stratum[:, None], self.node]
        terms = piecewise_loglik(log_rate + factor[:, None], self.events, self.exposure)
        return terms.reshape(-1, self.points).sum(axis=1)

    def predict(self, params: Params) -> Array:
        """The expected events in each cell."""
        return -dataclasses.replace(self, events=0 * self.events).terms(params)

    def resampled(self, drawn: Any) -> Self:
        """From new events in each cell; or from the events and the exposure of other people."""
        events, exposure = drawn if isinstance(drawn, tuple) else (drawn[:, None], self.exposure)
        more = [(0, n) for n in np.subtract(self.events.shape, events.shape)]
        return dataclasses.replace(
            self, events=jnp.pad(events, more), exposure=jnp.pad(exposure, more)
        )
