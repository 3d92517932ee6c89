"""The penalised log-likelihood that a fit and each of its replicates maximise."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.inference.space import Layout
from jaxinc.likelihoods.base import Expansion, Likelihood


class Objective(eqx.Module):
    """loglik(x) / dispersion − x′ penalty x / 2 + pull · x.

    `pull` is 0 in a fit. A bootstrap replicate moves the centre of the penalty with it.
    """

    likelihood: Likelihood
    layout: Layout
    inputs: Array
    dispersion: Array
    penalty: Array
    pull: Array

    @classmethod
    def of(cls, likelihood: Likelihood, layout: Layout) -> "Objective":
        """Without a penalty, and with the inputs as they are stated."""
        none = np.zeros((layout.size, layout.size)), np.zeros(layout.size)
        return cls(likelihood, layout, np.zeros(layout.inputs), np.asarray(1.0), *none)

    def __call__(self, x: Array) -> Expansion:
        return self._penalised(x, self.likelihood.expand(self._unravel, x))

    def first_order(self, x: Array) -> Expansion:
        """The value and the gradient, without the likelihood's curvature."""
        value, gradient = self.likelihood.value_and_score(self._unravel, x)
        return self._penalised(x, Expansion(value, gradient, jnp.zeros_like(self.penalty)))

    def _unravel(self, x: Array) -> Params:
        return self.layout.unravel(x, self.inputs)

    def _penalised(self, x: Array, loglik: Expansion) -> Expansion:
        push = self.penalty @ x
        return Expansion(
            loglik.value / self.dispersion + x @ (self.pull - push / 2),
            loglik.gradient / self.dispersion + self.pull - push,
            loglik.curvature / self.dispersion + self.penalty,
        )
