"""From a likelihood and priors to posterior draws."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np

from jaxinc.inference.batches import in_batches
from jaxinc.inference.bayes.diagnostics import diagnose
from jaxinc.inference.bayes.posterior import Posterior, Sampling
from jaxinc.inference.bayes.priors import priors_for
from jaxinc.inference.bayes.samplers import laplace, nuts
from jaxinc.inference.bayes.target import target_for
from jaxinc.inference.space import Layout, Space
from jaxinc.likelihoods.base import Likelihood


def sample_posterior(
    likelihood: Likelihood,
    space: Space,
    starts: Sequence[np.ndarray],
    how: Sampling,
    first: np.ndarray | None = None,
) -> Posterior:
    """The mode is sought from `first` and, should that fail, from each of `starts`.

    `first` is `space.start` by default. The priors are around `space.start` either way.
    """
    priors, layout = priors_for(space, how.priors, how.pool), space.layout
    first = space.start if first is None else first
    target = target_for(likelihood, layout, priors.prior, [first, *starts])
    if how.method == "nuts":
        chains = nuts(target, how.seed, how.draws, how.chains, how.warmup, how.progress)
    else:
        chains = laplace(target, how.seed, how.draws, how.chains)
    inputs = (f"inputs[{k}]" for k in range(layout.inputs))
    x = chains.x.reshape(how.count, -1)
    sigma = np.exp(chains.log_sigma.reshape(how.count, len(priors.spread_names)))
    return Posterior.of(
        in_batches(eqx.Partial(Layout.__call__, layout), x, x.shape[1]),
        method="NUTS" if how.method == "nuts" else "the Laplace approximation",
        seed=how.seed,
        chains=how.chains,
        diagnostics=diagnose(chains, [*space.names, *inputs, *priors.spread_names]),
        priors=priors.table,
        spreads=dict(zip(priors.spread_names, sigma.T, strict=True)),
        stats=chains.stats,
        prior=priors.prior,
    )
