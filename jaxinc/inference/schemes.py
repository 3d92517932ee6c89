"""Sampling schemes: how the data came about. These are the schemes of tables of counts.

A scheme serves the bootstrap, robust errors and simulation studies alike. What it draws goes to
`Likelihood.resampled`, or for a nonparametric estimate to an `Estimator`.

`jax.random.binomial` and `poisson` run rejection loops, which are slow to compile and, under
`vmap`, slow to run. A bootstrap draws from the same distributions again and again, so their
cumulative probabilities are tabulated once and inverted.
"""

import abc
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxinc.arrays import Array, Params
from jaxinc.inference.delta import Leverage
from jaxinc.inference.estimate import Estimate, ScoreVariance
from jaxinc.inference.programs import Program
from jaxinc.inference.space import Layout
from jaxinc.likelihoods.base import CellLikelihood, Likelihood

_BITS = 10
# Up to this mean, comparing random bits with every threshold beats a search.
_SMALL_MEAN = 4.0
# A table takes 8 kB.
_MOST_TABULATED = 8192
# Takes a key to new counts or weights. It is a pytree, and may state its `working_size()`.
Draw: TypeAlias = Callable[[jax.Array], Any]


def _thresholds(mean: float) -> np.ndarray:
    """P(count ≤ k) of a Poisson count in 32 bits, as far as a chance of 2⁻³² is left."""
    below = special.pdtr(np.arange(32), mean) * 2.0**32
    return below[below < 2.0**32 - 1].astype(np.uint32)


def _passed(key: jax.Array, size: int, thresholds: Array) -> jax.Array:
    bits = jax.random.bits(key, (size,), jnp.uint32)
    passed = ((bits >= threshold).astype(jnp.uint8) for threshold in thresholds)
    return sum(passed, jnp.zeros(size, jnp.uint8)).astype(float)


def poisson_weights(key: jax.Array, size: int) -> jax.Array:
    """`size` independent Poisson(1) counts, as floats."""
    return _passed(key, size, _thresholds(1.0))


class Counts(eqx.Module):
    """Independent counts with fixed distributions, one for each cell. Call it with a key.

    Each table has 1,024 entries and reaches 7 standard deviations either way. That is every whole
    number up to a standard deviation of about 70. Beyond it, draws are rounded to steps of about a
    seventieth of a standard deviation, which adds under 0.01% to their variance.
    """

    lowest: Array
    stride: Array
    cumulative: Array

    @classmethod
    def binomial(cls, trials: np.ndarray, p: np.ndarray) -> "Counts":
        def cdf(k: np.ndarray, cell: np.ndarray) -> np.ndarray:
            return special.betaincc(k + 1, trials[cell] - k, p[cell])

        return cls._tabulate(trials * p, trials * p * (1 - p), trials, cdf)

    @classmethod
    def poisson(cls, mean: np.ndarray) -> "Counts":
        most = np.where(mean > 0, np.inf, 0.0)
        return cls._tabulate(mean, mean, most, lambda k, cell: special.pdtr(k, mean[cell]))

    @classmethod
    def _tabulate(
        cls,
        mean: np.ndarray,
        variance: np.ndarray,
        most: np.ndarray,
        cdf: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> "Counts":
        reach = 7 * np.sqrt(variance) + 12
        lowest = np.floor(np.maximum(mean - reach, 0))
        highest = np.minimum(np.ceil(mean + reach), most)
        stride = np.ceil((highest - lowest + 1) / 2**_BITS)
        ends = lowest[:, None] + stride[:, None] * np.arange(1, 2**_BITS + 1) - 1
        inside = ends < highest[:, None]
        cumulative = np.ones(ends.shape)
        cumulative[inside] = cdf(ends[inside], np.nonzero(inside)[0])
        return cls(lowest + (stride - 1) / 2, stride, cumulative)

    def __call__(self, key: jax.Array, cells: Array | None = None) -> Array:
        """A count for each cell, or an independent one for each entry of `cells`."""
        cell = jnp.arange(self.lowest.size) if cells is None else jnp.asarray(cells)
        uniform = jax.random.uniform(key, cell.shape)
        table, first = jnp.ravel(self.cumulative), cell << _BITS

        def halve(step: Array, below: Array) -> Array:
            trial = below + (2 ** (_BITS - 1) >> step)
            return jnp.where(table[first + trial - 1] <= uniform, trial, below)

        place = jax.lax.fori_loop(0, _BITS, halve, jnp.zeros_like(first))
        if cells is None:
            return self.lowest + self.stride * place
        return jnp.asarray(self.lowest)[cell] + jnp.asarray(self.stride)[cell] * place


class PoissonCounts(eqx.Module):
    """Independent Poisson counts with any means, by the quickest way. Call it with a key.

    Attributes:
        thresholds: For one small mean, and perhaps zeros: P(count ≤ k) in 32 bits.
        tables, which: For few distinct means: their tables, and each count's own.
    """

    mean: Array
    thresholds: Array | None = None
    tables: Counts | None = None
    which: Array | None = None

    @classmethod
    def of(cls, mean: np.ndarray | float, size: int | None = None) -> "PoissonCounts":
        """`size` says how many counts share a single `mean`."""
        means = np.asarray(mean, float) if size is None else np.full(size, mean, float)
        distinct, which = np.unique(means, return_inverse=True)
        if np.count_nonzero(distinct) == 1 and distinct[-1] <= _SMALL_MEAN:
            return cls(means, thresholds=_thresholds(distinct[-1]))
        if distinct.size <= _MOST_TABULATED:
            return cls(means, tables=Counts.poisson(distinct), which=which)
        return cls(means)

    def __call__(self, key: jax.Array) -> Array:
        if self.thresholds is not None:
            return jnp.where(self.mean > 0, _passed(key, self.mean.size, self.thresholds), 0.0)
        if self.tables is not None:
            return self.tables(key, self.which)
        return jax.random.poisson(key, self.mean).astype(float)


class Scheme(eqx.Module):
    """`found` is the maximum-likelihood estimate, which schemes that resample units do not need."""

    @property
    def parametric(self) -> bool:
        """Whether the bootstrap draws from the fitted model, and not from the data."""
        return False

    @abc.abstractmethod
    def bootstrap(self, found: Any) -> Draw:
        """Draws the data of a bootstrap replicate."""

    @abc.abstractmethod
    def study(self, found: Any, scale: float) -> Draw:
        """Draws the data of a study `scale` times as large, over `scale`."""

    def draw(self, key: jax.Array, likelihood: Any, params: Params) -> Any:
        """As the bootstrap does, but as a pure function of the parameters."""
        return self.bootstrap(None)(key)

    def score_variance(self, found: Estimate) -> ScoreVariance:
        """By default from the residuals of cells, which when few understate their errors."""
        likelihood, layout = found.objective.likelihood, found.space.layout
        meat = np.asarray(sum_of_squared_scores(likelihood, layout, found.x))
        if not isinstance(likelihood, CellLikelihood):
            return ScoreVariance(meat)
        factor = np.count_nonzero(~np.isnan(found.residuals)) / found.residual_df
        leverage = Leverage.of(likelihood, layout, found.x, found.objective.penalty, factor)
        return ScoreVariance(meat * factor, found.residual_df, leverage)


class Binomial(Scheme):
    """Cases among a fixed number `n` in each cell, drawn around the fitted probability.

    Resampling the people within a cell would give no variation to a cell without cases.

    For whole n without overdispersion the draw is Binomial(n, p). Otherwise it is a binomial with
    about n/φ trials, stretched to mean n p and variance φ n p (1 − p), which keeps it in [0, n].
    An estimated φ is drawn too, to match the fit's t intervals.
    """

    n: Array

    @property
    def parametric(self) -> bool:
        return True

    def bootstrap(self, found: Estimate) -> Draw:
        df = None if found.errors == "model" else np.asarray(found.df)
        return self._around(found.cell_means().clip(0, 1), _dispersion(found), df, Counts.binomial)

    def study(self, found: Estimate, scale: float) -> Draw:
        return self._around(found.cell_means().clip(0, 1), 1 / scale, None, Counts.binomial)

    def draw(self, key: jax.Array, likelihood: Any, params: Params) -> Array:
        p = jnp.clip(likelihood.mean_at(likelihood.predict(params)), 0, 1)
        return self._around(p, 1.0, None, lambda n, p: partial(jax.random.binomial, n=n, p=p))(key)

    def _around(
        self, p: Array, dispersion: float, df: Array | None, counts: Callable[..., Draw]
    ) -> Draw:
        trials = np.maximum(np.floor(self.n / dispersion + 1e-6), 1)
        stretch = np.minimum(np.sqrt(self.n * dispersion / trials), self.n / trials)
        return _Stretched(counts(trials, p), self.n, trials, p, stretch, df)


class _Stretched(eqx.Module):
    counts: Draw
    n: Array
    trials: Array
    p: Array
    stretch: Array
    df: Array | None

    def __call__(self, key: jax.Array) -> Array:
        stretch = self.stretch
        if self.df is not None:
            key, dispersion_key = jax.random.split(key)
            stretch = stretch * jnp.sqrt(self.df / jax.random.chisquare(dispersion_key, self.df))
        cases = self.n * self.p + stretch * (self.counts(key) - self.trials * self.p)
        return jnp.clip(cases, 0, self.n)

    def working_size(self) -> int:
        return 4 * self.n.size


class Poisson(Scheme):
    """Independent counts around their fitted means. With a dispersion φ, each is φ times a count.

    Attributes:
        observed: If given, the bootstrap draws around these, and so does not trust the model.
    """

    observed: Array | None = None

    @property
    def parametric(self) -> bool:
        return self.observed is None

    def bootstrap(self, found: Estimate) -> Draw:
        mean = found.cell_means() if self.observed is None else self.observed
        dispersion = _dispersion(found)
        return Scaled(Counts.poisson(np.asarray(mean / dispersion)), np.asarray(dispersion))

    def study(self, found: Estimate, scale: float) -> Draw:
        return Scaled(Counts.poisson(scale * found.cell_means()), np.asarray(1 / scale))

    def draw(self, key: jax.Array, likelihood: Any, params: Params) -> Array:
        return jax.random.poisson(key, likelihood.mean_at(likelihood.predict(params))).astype(float)


class Independent(Scheme):
    """Independent parts, each with its own scheme. It draws a tuple."""

    parts: tuple[Scheme, ...]

    def bootstrap(self, found: Any) -> Draw:
        return eqx.Partial(_each, [part.bootstrap(found) for part in self.parts])

    def study(self, found: Any, scale: float) -> Draw:
        return eqx.Partial(_each, [part.study(found, scale) for part in self.parts])


class Scaled(eqx.Module):
    """A draw times a factor."""

    draw: Draw
    factor: Array

    def __call__(self, key: jax.Array) -> Array:
        return self.factor * self.draw(key)


def working_size_of(draw: Draw) -> int:
    """Beyond the likelihood's own, which covers a count for each of its terms."""
    return getattr(draw, "working_size", int)()


def _each(draws: Sequence[Draw], key: jax.Array) -> tuple[Any, ...]:
    return tuple(
        draw(own) for draw, own in zip(draws, jax.random.split(key, len(draws)), strict=True)
    )


def _dispersion(found: Estimate) -> float:
    """A bootstrap after sandwich errors has the Pearson dispersion too."""
    if found.errors == "model" or not found.residuals.size:
        return float(found.objective.dispersion)
    return max(1.0, found.pearson / found.residual_df)


@Program
def sum_of_squared_scores(likelihood: Likelihood, layout: Layout, x: Array) -> Array:
    return likelihood.score_variance(layout.unravel, x)
