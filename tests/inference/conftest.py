"""A Poisson regression, which is no study design and whose answers are known."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

from jaxinc.inference.counts import Counts
from jaxinc.inference.estimate import estimate
from jaxinc.inference.replicates import Resampler
from jaxinc.inference.results import Bootstrap, Fit
from jaxinc.inference.space import Space
from jaxinc.likelihoods.base import Likelihood
from jaxinc.rates.parameter import Parameter


class Poisson(Likelihood):
    design: np.ndarray
    counts: np.ndarray

    def terms(self, params):
        log_mean = self.design @ params["beta"]
        return self.counts * log_mean - jnp.exp(log_mean)


class Redraw(Resampler):
    counts: Counts

    def __call__(self, key, likelihood):
        return dataclasses.replace(likelihood, counts=self.counts(key))


class PoissonFit(Fit):
    _bootstrap_type = Bootstrap

    def _resampler(self):
        return Redraw(Counts.poisson(self._estimate.objective.likelihood.counts))


@pytest.fixture(scope="session")
def fit_poisson():
    def fit(design, counts, errors="model", **parameter):
        space = Space.of({"beta": Parameter(np.zeros(design.shape[1]), **parameter)})
        likelihood = Poisson(design, np.asarray(counts, dtype=float))
        return PoissonFit(None, estimate(likelihood, space, errors=errors), ())

    return fit
