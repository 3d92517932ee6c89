"""Posterior draws by NUTS or the Laplace approximation, with Vehtari et al.'s (2021) diagnostics.

The paper is Bayesian Analysis 16:667. The values equal ArviZ's, which is not imported for them:
version 0.23 loads pyplot, warns of its own redesign, and fails where it cannot write its cache.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro.diagnostics import autocovariance, gelman_rubin
from numpyro.infer.hmc import hmc
from scipy import special, stats

from jaxinc.arrays import Array, float64
from jaxinc.errors import on_command_line, warn
from jaxinc.inference.bayes.posterior import Posterior, Sampling
from jaxinc.inference.bayes.priors import priors_for
from jaxinc.inference.bayes.target import Target, target_for
from jaxinc.inference.lapack import unbatched_lapack
from jaxinc.inference.programs import in_batches
from jaxinc.inference.replicates import progress_bar
from jaxinc.inference.space import Layout, Space
from jaxinc.likelihoods.base import Likelihood
from jaxinc.threads import in_parallel

# The paper's limits.
_HIGHEST_R_HAT = 1.01
_LEAST_ESS = 400
# Iterations between two updates of the progress bar.
_STRETCH = 50
_ACCEPTANCE = 0.85
_WEIGHED_DRAWS = 500


class Chains(NamedTuple):
    """Draws as [chain, draw, ...]. `stats` has ArviZ's names; it is empty without NUTS."""

    x: np.ndarray
    log_sigma: np.ndarray
    stats: dict[str, np.ndarray]


def diagnose(chains: Chains, names: Sequence[str]) -> pd.DataFrame:
    """term, r_hat, and the bulk and tail effective sample sizes. It warns of what is wrong."""
    values = np.concatenate([chains.x, np.exp(chains.log_sigma)], axis=2)
    count = values[..., 0].size
    if not chains.stats:
        independent = {"r_hat": np.nan, "ess": float(count), "ess_tail": float(count)}
        return pd.DataFrame({"term": names, **independent})
    halves = _split(values)
    scores = _normal_scores(halves)
    # Folding the draws about their median shows chains that differ in spread.
    folded = _normal_scores(np.abs(halves - np.median(halves, axis=(0, 1))))
    tails = stats.mstats.mquantiles(values.reshape(count, -1), [0.05, 0.95], 1, 1, axis=0).data
    with np.errstate(all="ignore"):  # A chain that never moved has no variance.
        r_hat = np.fmax(gelman_rubin(scores), gelman_rubin(folded))
        bulk = _effective_size(scores)
        tail = np.minimum(*(_effective_size(1.0 * (halves <= limit)) for limit in tails))
    r_hat, ess = np.where(np.isnan(r_hat), np.inf, r_hat), np.minimum(bulk, tail)

    if on_command_line.get():  # Which has no options for the sampler.
        priors = draws = "Use --bootstrap in place of --bayes."
    else:
        priors, draws = "Narrower priors or a simpler model usually help.", "Ask for more draws."
    divergent = int(chains.stats["diverging"].sum())
    if divergent:
        warn(
            f"The sampler diverged in {divergent:,} of {count:,} draws: it met a part of the "
            f"posterior that it could not explore, so the intervals may miss that part. {priors}"
        )
    if r_hat.max() > _HIGHEST_R_HAT:
        warn(
            f"The chains disagree about {names[int(r_hat.argmax())]} (R-hat "
            f"{r_hat.max():.3f}, where "
            f"up to {_HIGHEST_R_HAT} is good), so they have not settled. {draws}"
        )
    if ess.min() < _LEAST_ESS:
        warn(
            f"The draws of {names[int(ess.argmin())]} are worth only {ess.min():.0f} independent "
            f"ones (the effective sample size), and a steady interval needs {_LEAST_ESS}. {draws}"
        )
    return pd.DataFrame({"term": names, "r_hat": r_hat, "ess": bulk, "ess_tail": tail})


def _split(values: np.ndarray) -> np.ndarray:
    """Each half of each chain as a chain, so that a drift shows as disagreement."""
    half = values.shape[1] // 2
    return np.concatenate([values[:, :half], values[:, -half:]])


def _normal_scores(values: np.ndarray) -> np.ndarray:
    count = values[..., 0].size
    ranks = stats.rankdata(values.reshape(count, -1), axis=0).reshape(values.shape)
    return special.ndtri((ranks - 3 / 8) / (count + 1 / 4))


def _effective_size(values: np.ndarray) -> np.ndarray:
    """Of [chain, draw, term], with Geyer's initial monotone sequence of autocorrelations."""
    chains, draws, terms = values.shape
    covariance = autocovariance(values, axis=1)
    # A chain that is constant has no autocorrelation to scale.
    covariance = np.nan_to_num(covariance).mean(axis=0)
    within = covariance[0] * draws / (draws - 1)
    total = covariance[0] + values.mean(axis=1).var(axis=0, ddof=1)
    rho = 1 - (within - covariance) / total
    rho[0] = 1
    even, odd = (rho[first : 2 * ((draws - 1) // 2) : 2] for first in (0, 1))
    pairs = even + odd
    # The sum ends before the first pair that is not positive, or else before the last.
    end = np.minimum(np.logical_and.accumulate(pairs > 0).sum(axis=0), len(pairs) - 1)
    kept = np.where(np.arange(len(pairs))[:, None] < end, np.minimum.accumulate(pairs), 0)
    last = end, np.arange(terms)
    # Of that pair the even lag still counts, which matters for draws that alternate.
    extra = np.where(pairs[last] >= 0, even[last], np.maximum(even[last], 0))
    count = chains * draws
    time = np.maximum(2 * kept.sum(axis=0) + extra - 1, 1 / np.log10(count))
    return np.where(total > 0, count / time, count)


@eqx.filter_jit
@unbatched_lapack
def _advance(
    target: Target, root: Array, chain: Array, warmup: int, state: Any = None
) -> tuple[Any, Any]:
    """A stretch of one chain. With a `state` of None it only makes the first."""
    # The target is already scaled, so a short warm-up tunes only the step size.
    begin, step = hmc(potential_fn=lambda w: -target.log_density(w), algo="NUTS")
    start_key, key = jax.random.split(jax.random.fold_in(root, chain))
    start = jax.random.uniform(start_key, (target.size,), minval=-1, maxval=1)
    start = jnp.where(jnp.isfinite(target.log_density(start)), start, 0.0)
    first = begin(
        start,
        warmup,
        step_size=0.5,
        adapt_mass_matrix=False,
        target_accept_prob=_ACCEPTANCE,
        rng_key=key,
    )
    if state is None:
        return first, None

    def iterate(state: Any, _: None) -> tuple[Any, Any]:
        state = step(state)
        stats = {
            "diverging": state.diverging,
            "energy": state.energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
        }
        return state, (*target.transform(state.z)[:2], stats)

    return jax.lax.scan(iterate, state, length=_STRETCH)


def nuts(
    target: Target, seed: int, draws: int, chains: int, warmup: int, progress: bool | None
) -> Chains:
    """Chain k depends on the seed and k alone. The chains advance side by side, in threads."""
    stretches = -(-(warmup + draws) // _STRETCH)
    root = jax.random.key(seed, impl="threefry2x32")
    states = [_advance(target, root, np.asarray(k), warmup)[0] for k in range(chains)]
    parts: list[list[Any]] = [[] for _ in states]
    with progress_bar("Sampling", chains * stretches * _STRETCH, progress) as done:

        @float64
        def stretch(chain: int) -> None:
            states[chain], part = _advance(target, root, np.asarray(chain), warmup, states[chain])
            parts[chain].append(jax.device_get(part))
            done(_STRETCH)

        for number in range(stretches):
            if number == 0:  # Alone, since it compiles.
                stretch(0)
            list(in_parallel(stretch, range(number == 0, chains)))
    kept = slice(warmup, warmup + draws)
    found = [jax.tree.map(lambda *each: np.concatenate(each)[kept], *chain) for chain in parts]
    return Chains(*jax.tree.map(lambda *each: np.stack(each), *found))


def laplace(target: Target, seed: int, draws: int, chains: int) -> Chains:
    """Independent draws as if the target were normal. Importance weights check that."""
    w = np.random.default_rng(seed).standard_normal((chains * draws, target.size))
    x, log_sigma, _ = in_batches(eqx.Partial(Target.transform, target), w, 8 * target.size**2)
    checked = w[:_WEIGHED_DRAWS]
    working = target.likelihood.working_size() + 8 * target.size**2
    weight = in_batches(eqx.Partial(Target.log_density, target), checked, working)
    weight = weight + np.sum(checked**2, axis=1) / 2
    share = np.exp(2 * special.logsumexp(weight) - special.logsumexp(2 * weight)) / len(checked)
    if not share > 0.1:
        warn(
            "The posterior is far from normal: reweighting the Laplace approximation to it would "
            f"leave {share:.0%} of the draws. Its intervals may be wrong; use NUTS."
        )
    return Chains(
        x.reshape(chains, draws, -1), log_sigma.reshape(chains, draws, log_sigma.shape[1]), {}
    )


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
    sigma = np.exp(chains.log_sigma.reshape(how.count, len(priors.sigma_names)))
    return Posterior.of(
        in_batches(eqx.Partial(Layout.__call__, layout), x, x.shape[1]),
        method="NUTS" if how.method == "nuts" else "the Laplace approximation",
        seed=how.seed,
        chains=how.chains,
        diagnostics=diagnose(chains, [*space.names, *inputs, *priors.sigma_names]),
        priors=priors.table,
        sigmas=dict(zip(priors.sigma_names, sigma.T, strict=True)),
        stats=chains.stats,
        prior=priors.prior,
    )
