"""NUTS and the Laplace approximation, on a `Target`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc
from scipy import special

from jaxinc.arrays import Array, float64
from jaxinc.errors import warn
from jaxinc.inference.batches import in_batches
from jaxinc.inference.bayes.target import Target
from jaxinc.inference.lapack import unbatched_lapack
from jaxinc.inference.replicates import progress_bar
from jaxinc.threads import in_parallel

# Iterations between two updates of the progress bar.
_STRETCH = 50
_ACCEPTANCE = 0.85
_WEIGHED_DRAWS = 500


class Chains(NamedTuple):
    """Draws as [chain, draw, ...]. `stats` has ArviZ's names; it is empty without NUTS."""

    x: np.ndarray
    log_sigma: np.ndarray
    stats: dict[str, np.ndarray]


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
