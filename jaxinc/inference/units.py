"""Sampling schemes that give each unit of the data a weight: a person, a cluster or a row."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, float64, padded
from jaxinc.errors import InputError, needs_function
from jaxinc.inference.estimate import Estimate, ScoreVariance
from jaxinc.inference.padding import room
from jaxinc.inference.programs import Program
from jaxinc.inference.schemes import Counts, Draw, PoissonCounts, Scaled, Scheme, poisson_weights
from jaxinc.inference.space import Layout
from jaxinc.likelihoods.base import Likelihood

# A table of Poisson probabilities takes 8 kB for each distinct count.
_MOST_TABULATED = 8192
_MOST_DRAWN_SINGLY = 4


class Units(Scheme):
    """Independent people. Each unit's weight is its number of them, and is drawn as Poisson.

    An `influence` is the derivative of an estimate in the weight of each unit.

    Attributes:
        grouped: Whether a weight may be other than 1, or 0 for padding. The way of drawing follows
            the kind of table and not its counts, so that tables share compiled code.
        gamma: Whether the bootstrap is the Bayesian one, whose weights are never 0.
        fixed_total: Whether it scales the weights to the observed total.
    """

    weights: Array
    grouped: bool = eqx.field(static=True, default=False, kw_only=True)
    gamma: bool = eqx.field(static=True, default=False, kw_only=True)
    fixed_total: bool = eqx.field(static=True, default=False, kw_only=True)

    def bootstrap(self, found: Any = None) -> Draw:
        count = np.asarray(self.weights)
        if self.gamma:
            draw = self.bayesian()
        else:
            draw = _tabulated(count) if self.grouped else eqx.Partial(_single, count)
        return eqx.Partial(_to_total, draw, np.asarray(count.sum())) if self.fixed_total else draw

    def counts(self, scale: float) -> Draw:
        """Draws each unit's number of people in a study `scale` times as large."""
        return PoissonCounts.of(scale * np.asarray(self.weights))

    def study(self, found: Any, scale: float) -> Draw:
        return Scaled(self.counts(scale), np.asarray(1 / scale))

    def bayesian(self) -> Draw:
        """Draws each unit's sum of an exponential weight for each of its people."""
        count = np.asarray(self.weights)
        several = np.flatnonzero((count != 0) & (count != 1))
        if several.size:
            several = padded(
                several, room(f"several in {count.size} units", several.size, count.size), None
            )
        return eqx.Partial(_gamma, count, several)

    def deviations(self, influence: Array) -> Array:
        """A linear function, whose squares add up to the variance of the estimate."""
        return jnp.sqrt(self.weights) * influence

    def of_one(self, influence: Array) -> Array:
        """How far one more person like those of each unit would move the estimate."""
        return jnp.minimum(self.weights, 1) * influence

    @property
    def df(self) -> float:
        """The degrees of freedom of the variance."""
        return np.inf

    @float64
    def covariance(self, influence: Array) -> np.ndarray:
        """Of several estimates, from `influence[estimate, unit]`."""
        return np.asarray(_covariance(self, influence))

    def score_variance(self, found: Estimate) -> ScoreVariance:
        likelihood, layout = found.objective.likelihood, found.space.layout
        return ScoreVariance(
            self.covariance(_scores(likelihood, layout, found.x, self.weights)), self.df
        )


class SimpleSample(Units):
    """People drawn independently, with equal weights. One unit stands for all without the disease.

    Attributes:
        slots: The padded number of cases.
    """

    slots: int = eqx.field(static=True)

    @classmethod
    def of(cls, cases: int, others: int, slots: int) -> "SimpleSample":
        return cls(np.append(padded(np.ones(cases), slots), [float(others)] * bool(others)), slots)

    def bootstrap(self, found: Any = None) -> Draw:
        return self.counts(1.0)

    def counts(self, scale: float) -> Draw:
        """To draw everyone screened, it is enough to draw how many are cases, and then which.

        In a far larger study that would take too much memory. Its size is left to vary, which
        makes the counts independent.
        """
        if scale > _MOST_DRAWN_SINGLY:
            return PoissonCounts.of(scale * np.asarray(self.weights))
        cases, everyone = np.sum(self.weights[: self.slots]), np.sum(self.weights)
        screened = np.round(np.array([scale * everyone]))
        most = int(scale * self.slots + 7 * np.sqrt(scale * self.slots)) + 13
        found = (
            Counts.binomial(screened, np.array([cases / everyone])) if everyone > cases else None
        )
        return _Screened(screened, found, np.asarray(int(cases)), self.slots, most)

    def bayesian(self) -> Draw:
        return eqx.Partial(_exponential, *np.split(np.asarray(self.weights), [self.slots]))


class SurveyDesign(Units):
    """Clusters drawn with replacement within strata. Without clusters, each person is one.

    A replicate draws one cluster fewer than a stratum has, and scales the weights up to match, so
    that variances are unbiased however few there are (the rescaling bootstrap of Rao and Wu).

    Attributes:
        cluster: Each unit's cluster. Those of a stratum are numbered consecutively.
        stratum, scale: Each cluster's stratum, and n/(n − 1) for the n clusters in it.
        first, choices: For each draw, the first cluster of its stratum, and how many that has.
        slots: The padded number of cases.
    """

    cluster: Array
    stratum: Array
    scale: Array
    first: Array
    choices: Array
    slots: int = eqx.field(static=True)

    def bootstrap(self, found: Any = None) -> Draw:
        return eqx.Partial(_rescaled, self)

    def counts(self, scale: float) -> Draw:
        raise needs_function("its sample has weights, strata or clusters")

    def bayesian(self) -> Draw:
        raise InputError(
            "A posterior takes people as independent and equally likely to be sampled, so it "
            "cannot allow for weights, strata or clusters. Use the bootstrap."
        )

    def deviations(self, influence: Array) -> Array:
        groups = self.scale.size
        totals = _sums_by(self.cluster, self.weights * influence, groups)
        size = _sums_by(self.stratum, 1.0 * (self.scale > 0), groups)
        means = _sums_by(self.stratum, totals, groups)[self.stratum] / size[self.stratum]
        return (totals - means) * jnp.sqrt(self.scale)

    def of_one(self, influence: Array) -> Array:
        """Only cases count, since the other units may stand for many people."""
        return (self.weights * influence)[: self.slots]

    @property
    def df(self) -> float:
        return float(np.count_nonzero(self.choices))


def _single(count: Array, key: jax.Array) -> Array:
    return count * poisson_weights(key, count.size)


def _tabulated(mean: np.ndarray) -> Draw:
    distinct, which = np.unique(mean, return_inverse=True)
    if np.count_nonzero(distinct) > _MOST_TABULATED:
        return eqx.Partial(_each_poisson, mean)
    size = room(f"distinct counts of {mean.size} units", distinct.size, mean.size)
    return PoissonCounts(mean, tables=Counts.poisson(padded(distinct, size)), which=which)


def _each_poisson(mean: Array, key: jax.Array) -> Array:
    """With a key for each, so that no count depends on how many others there are."""
    return jax.vmap(jax.random.poisson)(jax.random.split(key, mean.size), mean).astype(float)


def _gamma(count: Array, several: Array, key: jax.Array) -> Array:
    """`several` may end by repeating itself. Each unit has its own key, so repeats agree."""
    first, second = jax.random.split(key)
    weights = jnp.where(count > 0, jax.random.exponential(first, count.shape), 0.0)
    if not several.size:
        return weights
    keys = jax.vmap(jax.random.fold_in, (None, 0))(second, several)
    return weights.at[several].set(jax.vmap(jax.random.gamma)(keys, jnp.asarray(count)[several]))


@Program
def _covariance(sampling: Units, influence: Array) -> Array:
    deviations = jax.vmap(sampling.deviations)(influence)
    return deviations @ deviations.T


def _to_total(draw: Draw, total: Array, key: jax.Array) -> Array:
    drawn = draw(key)
    return drawn * total / jnp.sum(drawn)


@Program
def _scores(likelihood: Likelihood, layout: Layout, x: Array, weights: Array) -> Array:
    """[parameter and then own input, unit]: the scores and influences at a weight of 1."""
    unweighted = likelihood.resampled(jnp.ones_like(weights))
    scores = jax.jacfwd(lambda x: unweighted.terms(layout.unravel(x)))(x).T
    influence = likelihood.input_influence(layout.unravel(x))
    return scores if influence is None else jnp.vstack([scores, influence])


class _Screened(eqx.Module):
    """`found` draws how many of those `screened` are cases, unless all are."""

    screened: Array
    found: Counts | None
    cases: Array
    slots: int = eqx.field(static=True)
    most: int = eqx.field(static=True)

    def __call__(self, key: jax.Array) -> Array:
        count_key, key = jax.random.split(key)
        count = self.screened if self.found is None else self.found(count_key)
        drawn = (jnp.arange(self.most) < count).astype(float)
        cases = _sums_by(_below(key, self.cases, self.most), drawn, self.slots)
        return cases if self.found is None else jnp.append(cases, self.screened - jnp.sum(drawn))


def _exponential(cases: Array, others: Array, key: jax.Array) -> Array:
    first, second = jax.random.split(key)
    each = cases * jax.random.exponential(first, cases.shape)
    return jnp.append(each, jax.random.gamma(second, others)) if others.size else each


def _rescaled(survey: SurveyDesign, key: jax.Array) -> Array:
    drawn = survey.first + _below(key, survey.choices, survey.first.size)
    times = _sums_by(drawn, 1.0 * (survey.choices > 0), survey.scale.size)
    return survey.weights * (times * survey.scale)[survey.cluster]


def _below(key: jax.Array, limit: Array, count: int) -> jax.Array:
    """Whole numbers from 0 to limit − 1, two from each hash. `randint` takes two for each."""
    bits = jax.random.bits(key, (-(-count // 2),), jnp.uint64)
    halves = jnp.ravel(jnp.stack([bits >> 32, bits & (2**32 - 1)], axis=1))[:count]
    return (halves * jnp.asarray(limit, jnp.uint64) >> 32).astype(jnp.int32)


def _sums_by(drawn: Array, weights: Array, size: int) -> jax.Array:
    return jax.ops.segment_sum(weights, drawn, size, mode="promise_in_bounds")
