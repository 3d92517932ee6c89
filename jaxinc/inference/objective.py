"""The penalised log-likelihood that a fit and each of its replicates maximise."""

import equinox as eqx

from jaxinc.arrays import Array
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

    def __call__(self, x: Array) -> Expansion:
        value, gradient, curvature = self.likelihood.expand(
            lambda x: self.layout.unravel(x, self.inputs), x
        )
        push = self.penalty @ x
        return Expansion(
            value / self.dispersion + x @ (self.pull - push / 2),
            gradient / self.dispersion + self.pull - push,
            curvature / self.dispersion + self.penalty,
        )
