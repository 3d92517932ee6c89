"""A posterior as ArviZ wants it."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.errors import InputError
from jaxinc.extras import optional
from jaxinc.inference.bayes.posterior import Posterior, Predictive
from jaxinc.inference.programs import in_batches, pytree_size
from jaxinc.inference.space import Layout, Space

_MOST_POINTWISE = 2**28
_PRIOR_DRAWS = 1000


def to_arviz(sample: Posterior, model: Any, pointwise: bool) -> Any:
    arviz = optional("arviz", "bayes", "Exporting a posterior")
    space: Space = model._space
    groups = {"posterior": _by_chain({**_named(sample.draws), **sample.sigmas}, sample.chains)}
    coords, dims = _dimensions(space, groups["posterior"])
    if sample.stats:
        groups["sample_stats"] = dict(sample.stats)
    if sample.prior is not None:
        drawn, sigma = in_batches(
            eqx.Partial(_from_prior, sample.prior, space.layout, np.asarray(sample.seed)),
            np.arange(_PRIOR_DRAWS, dtype=np.uint32),
            8 * sample.prior.precision.size,
        )
        sigmas = dict(zip(sample.sigmas, np.exp(sigma).T, strict=True))
        groups["prior"] = _by_chain({**_named(drawn), **sigmas}, 1)
        checks: Sequence[Predictive] = model._predictive()
        random = np.random.default_rng(sample.seed)
        groups["observed_data"] = {check.name: check.observed for check in checks}
        for group, draws, chains in (
            ("prior_predictive", drawn, 1),
            ("posterior_predictive", sample.draws, sample.chains),
        ):
            counts = {check.name: _predict(check, draws, random) for check in checks}
            groups[group] = _by_chain(counts, chains)
        for check in checks:
            dims[check.name] = [f"{check.name}_cell"]
            coords[f"{check.name}_cell"] = list(check.labels)
        if pointwise:
            terms = _pointwise(model, sample)
            name = model._pointwise_name()
            dims.setdefault(name, ["unit"])
            groups["log_likelihood"] = _by_chain({name: terms}, sample.chains)
    groups = {name: values for name, values in groups.items() if values}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)


def _named(draws: Params) -> dict[str, np.ndarray]:
    """Each leaf by its dotted name, as [draw] or [draw, element]."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): (
            leaf.reshape(len(leaf), -1) if leaf.ndim > 1 else leaf
        )
        for path, leaf in jax.tree.flatten_with_path(draws)[0]
        if leaf.size
    }


def _by_chain(values: dict[str, np.ndarray], chains: int) -> dict[str, np.ndarray]:
    """A slash in a name would make a new level of ArviZ's tree."""
    return {
        name.replace("/", "|"): leaf.reshape(chains, -1, *leaf.shape[1:])
        for name, leaf in values.items()
    }


def _dimensions(
    space: Space, values: dict[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each array gets a dimension of its own, with its parameter's labels."""
    labels = {stem.replace("/", "|"): leaf.labels for stem, leaf in space.leaves.items()}
    coords, dims = {}, {}
    for name, leaf in values.items():
        if leaf.ndim > 2:
            own = labels.get(name) or ()
            dims[name] = [f"{name}_term"]
            coords[f"{name}_term"] = list(
                own if len(own) == leaf.shape[2] else range(leaf.shape[2])
            )
    return coords, dims


def _from_prior(prior: Any, layout: Layout, seed: Array, number: Array) -> tuple[Params, Array]:
    x, log_sigma = prior.draw(jax.random.fold_in(jax.random.key(seed), number))
    return layout(x), log_sigma


def _predict(check: Predictive, draws: Params, random: np.random.Generator) -> np.ndarray:
    """Counts for each draw; NaN where a draw from a wide prior has no valid mean."""
    mean = in_batches(check.expected, draws, 4 * pytree_size(check.expected))
    valid = (mean >= 0) & (mean < 1e18)
    mean = np.where(valid, mean, 0.0)
    if check.trials is None:
        return np.where(valid, random.poisson(mean), np.nan)
    trials = np.maximum(np.round(check.trials), 1).astype(np.int64)
    share = np.minimum(mean / np.where(check.trials > 0, check.trials, 1), 1)
    return np.where(valid, random.binomial(trials, share) * (check.trials / trials), np.nan)


def _pointwise(model: Any, sample: Posterior) -> np.ndarray:
    terms = model._pointwise()
    units = eqx.filter_eval_shape(terms, jax.tree.map(lambda leaf: leaf[0], sample.draws)).size
    if units * sample.count > _MOST_POINTWISE:
        raise InputError(
            f"The log-likelihood of {units:,} units in {sample.count:,} draws would take "
            f"{units * sample.count / 2**27:.0f} GiB. Pass log_likelihood=False, "
            "or take fewer draws."
        )
    return in_batches(terms, sample.draws, model._likelihood.working_size())
