"""How the people of a prevalent cohort were sampled.

A unit is a case, or a row that stands for people without the disease. The cases come first, and
each kind is padded apart.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinc.arrays import Array
from jaxinc.errors import InputError
from jaxinc.inference.counts import Counts, PoissonCounts
from jaxinc.inference.trials import needs_function
from jaxinc.inference.weighted.estimator import Draw
from jaxinc.inference.weighted.sampling import Sampling
from jaxinc.padding import capacity, padded, room
from jaxinc.tables.table import Table

_MOST_DRAWN_SINGLY = 4


class SimpleSample(Sampling):
    """People drawn independently, with equal weights. One unit stands for all without the disease.

    Attributes:
        slots: The padded number of cases.
    """

    slots: int = eqx.field(static=True)

    @classmethod
    def of(cls, cases: int, others: int, slots: int) -> "SimpleSample":
        return cls(np.append(padded(np.ones(cases), slots), [float(others)] * bool(others)), slots)

    def resampled(self) -> Draw:
        return self.study(1.0)

    def study(self, scale: float) -> Draw:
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
        cases = _tally(_below(key, self.cases, self.most), drawn, self.slots)
        return cases if self.found is None else jnp.append(cases, self.screened - jnp.sum(drawn))


def _exponential(cases: Array, others: Array, key: jax.Array) -> Array:
    first, second = jax.random.split(key)
    each = cases * jax.random.exponential(first, cases.shape)
    return jnp.append(each, jax.random.gamma(second, others)) if others.size else each


def require_simple(sampling: Sampling) -> None:
    if not isinstance(sampling, SimpleSample):
        raise _not_simple()


def _not_simple() -> InputError:
    return InputError(
        "A posterior takes people as independent and equally likely to be sampled, so it cannot "
        "allow for weights, strata or clusters. Use the bootstrap."
    )


class Survey(Sampling):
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

    @classmethod
    def of(
        cls,
        table: Table,
        cases: np.ndarray,
        weights: str | None,
        strata: str | None,
        clusters: str | None,
        slots: int,
    ) -> "Survey":
        """Clusters are nested in strata, so the same label in two strata is two clusters.

        `cases` are their rows, in the order of the units. Among them the weights get a mean of 1.
        """
        weight = np.ones(len(table)) if weights is None else table.numbers(weights)
        table.reject(
            weight <= 0,
            lambda k: f"{weights} ({weight[k]:g}) is a sampling weight, so it must be positive.",
        )
        level = np.zeros(len(table), int) if strata is None else table.codes(strata)[0]
        label = np.arange(len(table)) if clusters is None else table.codes(clusters)[0]
        codes, cluster = np.unique(level.astype(int) * len(table) + label, return_inverse=True)
        stratum = pd.factorize(codes // len(table))[0]
        size = np.bincount(stratum)
        table.reject(
            size[stratum[cluster]] == 1,
            lambda k: (
                ("the sample" if strata is None else f"{strata} = {table.cell(strata, k)}")
                + f" has only one {'person' if clusters is None else 'cluster'}, which gives no "
                "variance. Each stratum needs two: merge it with a similar one."
            ),
        )
        well = np.bincount(np.delete(cluster, cases), np.delete(weight, cases), codes.size)
        held = np.flatnonzero(well > 0)
        groups = room("clusters", codes.size, capacity("rows of a survey", len(table)))
        others = groups if held.size else 0
        units = np.append(padded(weight[cases], slots), padded(well[held], others))
        return cls(
            units / weight[cases].mean(),
            np.append(padded(cluster[cases], slots), padded(held, others)),
            padded(stratum, groups),
            padded((size / (size - 1))[stratum], groups),
            padded(np.repeat(np.cumsum(size) - size, size - 1), groups),
            padded(np.repeat(size, size - 1), groups),
            slots,
        )

    def resampled(self) -> Draw:
        return eqx.Partial(_rescaled, self)

    def study(self, scale: float) -> Draw:
        raise needs_function("its sample has weights, strata or clusters")

    def bayesian(self) -> Draw:
        raise _not_simple()

    def deviations(self, influence: Array) -> Array:
        groups = self.scale.size
        totals = _tally(self.cluster, self.weights * influence, groups)
        size = _tally(self.stratum, 1.0 * (self.scale > 0), groups)
        means = _tally(self.stratum, totals, groups)[self.stratum] / size[self.stratum]
        return (totals - means) * jnp.sqrt(self.scale)

    def of_one(self, influence: Array) -> Array:
        """Only cases count, since the other units may stand for many people."""
        return (self.weights * influence)[: self.slots]

    @property
    def df(self) -> float:
        return float(np.count_nonzero(self.choices))


def _rescaled(survey: Survey, key: jax.Array) -> Array:
    drawn = survey.first + _below(key, survey.choices, survey.first.size)
    times = _tally(drawn, 1.0 * (survey.choices > 0), survey.scale.size)
    return survey.weights * (times * survey.scale)[survey.cluster]


def _below(key: jax.Array, limit: Array, count: int) -> jax.Array:
    """Whole numbers from 0 to limit − 1, two from each hash. `randint` takes two for each."""
    bits = jax.random.bits(key, (-(-count // 2),), jnp.uint64)
    halves = jnp.ravel(jnp.stack([bits >> 32, bits & (2**32 - 1)], axis=1))[:count]
    return (halves * jnp.asarray(limit, jnp.uint64) >> 32).astype(jnp.int32)


def _tally(drawn: Array, weights: Array, size: int) -> jax.Array:
    return jax.ops.segment_sum(weights, drawn, size, mode="promise_in_bounds")
