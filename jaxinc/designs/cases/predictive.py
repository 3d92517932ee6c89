"""What ArviZ needs of a smooth curve of onset: predicted counts, and terms to leave out."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.designs.cases.parametric import cells_of
from jaxinc.inference.bayes.posterior import Predictive
from jaxinc.likelihoods.cases import WithDeaths
from jaxinc.process.lexis import Regions
from jaxinc.process.onset_density import OnsetDensity

_BANDS = 20


def predicted_cases(model: Any) -> Predictive:
    """The cases in each distinct row of a table, or for exact ages in twenty bands of age."""
    register, curve, groups = model._register, model._curve, model._groups
    regions, count, member = cells_of(register, groups)
    if regions.exact:
        edges, size = np.linspace(curve.ages[0], curve.ages[1], _BANDS + 1), len(groups.births)
        rows = [np.zeros(len(regions)) if member is None else member, regions.age[0]]
        count = np.histogramdd(rows, [np.arange(size + 1), edges], weights=count)[0].ravel()
        start, stop = np.outer(register.window, np.ones(count.size))
        whole = Regions.periods(start, stop, curve.ages)
        regions = Regions(np.tile([edges[:-1], edges[1:]], size), whole.birth, whole.onset)
        member = None if member is None else np.arange(size).repeat(_BANDS)
    labels = [
        f"{k}: age {age[0]:.4g} to {age[1]:.4g}, onset {onset[0]:g} to {onset[1]:g}"
        for k, (age, onset) in enumerate(zip(regions.age.T, regions.onset.T, strict=True))
    ]
    nodes = regions.nodes(groups.births, curve.breaks, curve.by_cohort, member)
    return Predictive(
        "cases", labels, count, eqx.Partial(OnsetDensity.expected, curve.density, nodes)
    )


def row_terms(likelihood: Any, rows: int, params: Params) -> Array:
    """The likelihood with its integral over the window shared among the first `rows`.

    A row of a table takes its own expected count, which makes it a Poisson term. What lies outside
    all rows, and for exact ages the whole integral, is shared in proportion to the counts.
    """
    if isinstance(likelihood, WithDeaths):
        return jnp.append(row_terms(likelihood.cases, rows, params), likelihood.terms(params)[-1])
    terms = likelihood.terms(params)
    own = likelihood.density.expected(likelihood.rows, params) * (not likelihood.rows.exact)
    share = likelihood.count / jnp.sum(likelihood.count)
    return (terms[:-1] - own + (terms[-1] + jnp.sum(own)) * share)[:rows]
