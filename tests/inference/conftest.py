"""A Poisson regression, which is no study design and whose answers are known."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

from jaxinc.inference.estimate import estimate
from jaxinc.inference.profile import AroundMaximum
from jaxinc.inference.results import Result
from jaxinc.inference.schemes import Counts, Scheme
from jaxinc.inference.space import Space
from jaxinc.likelihoods.base import Likelihood
from jaxinc.rates.parameter import Parameter


class Regression(Likelihood):
    design: np.ndarray
    counts: np.ndarray
    random = "counts"

    def terms(self, params):
        log_mean = self.design @ params["beta"]
        return self.counts * log_mean - jnp.exp(log_mean)


class Redraw(Scheme):
    counts: np.ndarray

    def bootstrap(self, found):
        return Counts.poisson(self.counts)

    def study(self, found, scale):
        raise NotImplementedError


@pytest.fixture(scope="session")
def fit_poisson():
    def fit(design, counts, errors="model", **parameter):
        space = Space.of({"beta": Parameter(np.zeros(design.shape[1]), **parameter)})
        likelihood = Regression(design, np.asarray(counts, dtype=float))
        scheme = Redraw(likelihood.counts)
        found = estimate(likelihood, space, errors=errors, scheme=scheme)
        return Result(SimpleNamespace(_scheme=scheme), AroundMaximum(found), ())

    return fit
