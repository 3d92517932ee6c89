"""What the inference engine needs from a likelihood."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxinc.arrays import Array, Params

# Takes the engine's flat vector to a model's parameters. It is linear.
Unravel: TypeAlias = Callable[[Array], Params]

# Up to this many, forward derivatives and Newton's method beat one reverse pass and BFGS.
FEW_PARAMETERS = 4


class Expansion(NamedTuple):
    """A function's value, gradient and curvature (minus the Hessian, or its expectation)."""

    value: Array
    gradient: Array
    curvature: Array


class Likelihood(eqx.Module):
    """A log-likelihood together with its data, as a pytree.

    A design writes `terms`. The other methods have defaults by automatic differentiation, which
    it may replace with faster equivalents. Keep data in array leaves, never in static fields or
    closures: compiled code is then shared by all data of one size, and a bootstrap replicate is
    this pytree with some leaves replaced.

    Attributes:
        random: The field that its sampling scheme draws anew: counts, or weights.
    """

    random: ClassVar[str] = "weights"

    @abc.abstractmethod
    def terms(self, params: Params) -> Array:
        """The contribution of each independent unit, as a vector."""

    def total(self, params: Params) -> Array:
        return jnp.sum(self.terms(params))

    def resampled(self, drawn: Any) -> Self:
        """The likelihood of what its sampling scheme has drawn. Constant terms may be stale."""
        return dataclasses.replace(self, **{self.random: drawn})

    def refreshed(self) -> Self:
        """With all that it has derived from its data, such as constant terms, derived anew."""
        return self

    def mean_at(self, prediction: Array) -> Array:
        """For a table of counts: the Poisson mean of each cell, or its binomial probability."""
        return prediction

    def input_influence(self, params: Params) -> Array | None:
        """[input, unit]: each unit's influence on any uncertain inputs that the sample gives."""
        return None

    def value_and_score(self, unravel: Unravel, x: Array) -> tuple[Array, Array]:
        """The total and its gradient with respect to `x`."""
        return jax.value_and_grad(lambda x: self.total(unravel(x)))(x)

    def expand(self, unravel: Unravel, x: Array) -> Expansion:
        """What one Newton step needs."""

        def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
            value, score = self.value_and_score(unravel, x)
            return score, (value, score)

        hessian, (value, score) = jax.jacfwd(gradient, has_aux=True)(x)
        return Expansion(value, score, -hessian)

    def score_variance(self, unravel: Unravel, x: Array) -> Array:
        """The meat of the sandwich: the sum over independent units of their squared scores."""
        scores = jax.jacfwd(lambda x: self.terms(unravel(x)))(x)
        return scores.T @ scores

    def working_size(self) -> int:
        """Roughly how many numbers one gradient holds at once. It sets the bootstrap's batches."""
        return 8 * max((x.size for x in jax.tree.leaves(self) if eqx.is_array(x)), default=1)


class CellLikelihood(Likelihood):
    """A likelihood over cells of a table, in which the parameters give each cell one prediction.

    It is maximised by Fisher scoring, which needs only first derivatives of the prediction, and
    it has Pearson residuals, so its dispersion can be estimated.
    """

    @abc.abstractmethod
    def predict(self, params: Params) -> Array:
        """The prediction for each cell, on any scale."""

    @abc.abstractmethod
    def terms_at(self, prediction: Array) -> Array:
        """Each cell's log-likelihood."""

    @abc.abstractmethod
    def information_at(self, prediction: Array) -> Array:
        """Each cell's expected information about its prediction; 0 if the cell is empty."""

    def terms(self, params: Params) -> Array:
        return self.terms_at(self.predict(params))

    def value_and_score(self, unravel: Unravel, x: Array) -> tuple[Array, Array]:
        if x.size > FEW_PARAMETERS:
            return super().value_and_score(unravel, x)
        return self.expand(unravel, x)[:2]

    def expand(self, unravel: Unravel, x: Array) -> Expansion:
        slopes, prediction = jax.jacfwd(lambda x: (self.predict(unravel(x)),) * 2, has_aux=True)(x)
        terms, scores = self._terms_and_scores(prediction)
        weighted = slopes * self.information_at(prediction)[:, None]
        return Expansion(jnp.sum(terms), scores @ slopes, slopes.T @ weighted)

    def residuals_at(self, prediction: Array) -> Array:
        """Pearson residuals; NaN for empty cells."""
        information = self.information_at(prediction)
        scores = self._terms_and_scores(prediction)[1]
        return jnp.where(information > 0, scores / jnp.sqrt(information), jnp.nan)

    def _terms_and_scores(self, prediction: Array) -> tuple[Array, Array]:
        return jax.jvp(self.terms_at, (prediction,), (jnp.ones_like(prediction),))
