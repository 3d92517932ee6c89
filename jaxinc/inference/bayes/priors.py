"""The prior as a JAX density: the defaults, and users' replacements for them.

It is a normal distribution over the engine's scaled vector, given a few standard deviations σ that
have priors of their own: one for each smooth curve and each pooled set of groups. A user's
distribution that is not normal is kept as a correction to a normal of the same width.
"""

import dataclasses
import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import special

from jaxinc.arguments import as_increasing
from jaxinc.arrays import Array
from jaxinc.errors import InputError, some
from jaxinc.inference.delta import critical_value
from jaxinc.inference.quantity import LINKS
from jaxinc.inference.space import Space
from jaxinc.rates.parameter import Parameter, Penalty

_Z = critical_value(0.95)


class Exact(eqx.Module):
    """A prior that is not normal, in place of the normal one that has this `mean` and `sd`."""

    place: Array
    scale: Array
    mean: Array
    sd: Array
    distribution: Any


class Prior(eqx.Module):
    """x ~ N with precision `precision` + Σ structures[k] / σ[k]² around `mean`.

    The inputs follow the parameters in x. `precision` covers the directions that no structure does.
    The places of `exact` priors are in x + `shear` x, which has a line's level for its intercept.
    """

    mean: Array
    precision: Array
    structures: Array
    ranks: Array
    hyperpriors: tuple[Any, ...]
    exact: tuple[Exact, ...]
    shear: Array

    def precision_at(self, log_sigma: Array) -> Array:
        return self.precision + jnp.tensordot(jnp.exp(-2 * log_sigma), self.structures, axes=1)

    def log_hyperprior(self, log_sigma: Array) -> Array:
        """The density of log σ, and the part of x's normalising constant that depends on it."""
        own = [each.log_prob(jnp.exp(log_sigma[k])) for k, each in enumerate(self.hyperpriors)]
        return sum(own) + jnp.sum((1 - self.ranks) * log_sigma)

    def log_density(self, x: Array, log_sigma: Array) -> Array:
        """Up to a constant."""
        offset = jnp.asarray(x - self.mean)
        total = self.log_hyperprior(log_sigma) - offset @ self.precision_at(log_sigma) @ offset / 2
        for each in self.exact:
            value = (x + self.shear @ x)[each.place]
            total += each.distribution.log_prob(value * each.scale)
            total += ((value - each.mean) / each.sd) ** 2 / 2
        return total

    def draw(self, key: jax.Array) -> tuple[Array, Array]:
        """x and log σ."""
        keys = iter(jax.random.split(key, 1 + len(self.hyperpriors) + len(self.exact)))
        log_sigma = jnp.log(
            jnp.array([hyperprior.sample(next(keys)) for hyperprior in self.hyperpriors])
        )
        root = jnp.linalg.cholesky(self.precision_at(log_sigma))
        noise = jax.random.normal(next(keys), self.mean.shape)
        x = self.mean + jax.scipy.linalg.solve_triangular(root.T, noise)
        y = jnp.asarray(x + self.shear @ x)
        for each in self.exact:
            y = y.at[each.place].set(each.distribution.sample(next(keys)) / each.scale)
        return y - self.shear @ y, log_sigma


@dataclass(frozen=True, eq=False)
class Priors:
    """A model's prior, the names of its σs, and the table that describes it to a user."""

    prior: Prior
    sigma_names: tuple[str, ...]
    table: pd.DataFrame


class _Builder:
    """Goes through the parameters, taking each replacement as its name comes up."""

    def __init__(self, space: Space, replacements: Mapping[str, Any]) -> None:
        self.space, self.left = space, dict(replacements)
        size = space.layout.size + space.layout.inputs
        self.scale = np.concatenate([space.layout.scale, np.ones(space.layout.inputs)])
        self.mean, self.precision = np.zeros(size), np.eye(size)
        self.structures: dict[str, np.ndarray] = {}
        self.hyperpriors: list[Any] = []
        self.ranks: list[int] = []
        self.exact: list[Exact] = []
        self.rows: list[dict[str, Any]] = []

    def add(self, stem: str, leaf: Parameter, places: np.ndarray, pool: Sequence[str]) -> None:
        shared = self.left.pop(stem, None)
        self.precision[places, places] = 0
        free = np.ones(places.size, dtype=bool)
        for penalty in (each for each in leaf.penalties if each.pools in (None, *pool)):
            if self.left.get(stem + penalty.name, True) is None:
                del self.left[stem + penalty.name]
                continue
            self._add_penalty(stem, leaf, penalty, places[penalty.elements], shared)
            free[penalty.elements] = False
        for place in places[free]:
            name = self.space.names[place]
            self._add_single(name, leaf, int(place), self.left.pop(name, shared))

    def _add_single(self, name: str, leaf: Parameter, place: int, given: Any) -> None:
        mean, sd, text = self._normal(name, leaf, place, given)
        self.mean[place], self.precision[place, place] = mean, sd**-2.0
        limits = self.scale[place] * (mean + _Z * sd * np.array([-1, 1]))
        if isinstance(given, dist.Distribution) and not isinstance(given, dist.Normal):
            at, scale, centre, width = map(np.asarray, (place, self.scale[place], mean, sd))
            self.exact.append(Exact(at, scale, centre, width, given))
            limits = _central(given)
        self.describe(name, leaf.meaning, LINKS[_shown(name, leaf)].inverse(limits), text)

    def _add_penalty(
        self, stem: str, leaf: Parameter, penalty: Penalty, own: np.ndarray, given: Any
    ) -> None:
        name, scale = stem + penalty.name, self.scale[own]
        matrix = penalty.matrix() * np.outer(scale, scale)
        values, vectors = np.linalg.eigh(matrix)
        free = vectors[:, values < 1e-11 * values.max()]
        if free.size:
            if isinstance(given, dist.Distribution) and not isinstance(given, dist.Normal):
                raise InputError(f"{stem} is smoothed, so its prior must be a range or a Normal.")
            mean, sd, text = self._normal(stem, leaf, own[0], given)
            self.mean[own] = mean
            self.precision[np.ix_(own, own)] = free @ free.T * free.shape[1] / own.size / sd**2
            limits = scale[0] * (mean + _Z * sd * np.array([-1, 1]))
            meaning = f"{leaf.meaning or 'the curve'}, but for its roughness"
            self.describe(stem, meaning, LINKS[_shown(stem, leaf)].inverse(limits), text)
        hyperprior = _stated_hyperprior(name, self.left.pop(name, _hyperprior(*penalty.hyperprior)))
        whole = np.zeros_like(self.precision)
        whole[np.ix_(own, own)] = matrix
        self.structures[name] = whole
        self.hyperpriors.append(hyperprior)
        self.ranks.append(own.size - free.shape[1])
        self.describe(name, penalty.meaning, _central(hyperprior), type(hyperprior).__name__)

    def _normal(
        self, name: str, leaf: Parameter, place: int, given: Any
    ) -> tuple[float, float, str]:
        """The mean and standard deviation in scaled units, and what to call the distribution."""
        scale, shown = self.scale[place], _shown(name, leaf)
        text = {"identity": "Normal", "log": "LogNormal", "logit": "LogitNormal"}[shown]
        if given is None:
            return self.space.start[place], leaf.width, text
        if not isinstance(given, dist.Distribution):
            low, high = _range(name, given, shown)
            return (low + high) / 2 / scale, (high - low) / (2 * _Z) / scale, text
        if given.support is not dist.constraints.real or given.shape() != ():
            raise InputError(
                f"The prior of {name} must be a distribution of one unbounded number, since "
                "parameters are unconstrained. A 95% range such as (0.5, 2) is simpler."
            )
        if isinstance(given, dist.Normal):
            return float(given.loc) / scale, float(given.scale) / scale, text
        low, high = _central(given)
        return (low + high) / 2 / scale, (high - low) / (2 * _Z) / scale, type(given).__name__

    def describe(self, name: str, meaning: str, limits: np.ndarray, text: str) -> None:
        row = {"term": name, "meaning": meaning, "lower": limits[0], "upper": limits[1]}
        self.rows.append({**row, "distribution": text})


def _shown(name: str, leaf: Parameter) -> str:
    """The scale of the printed range: stated by the parameter, or else by its name."""
    last = name.partition("[")[0].rpartition(".")[2].partition("_")[0]
    return leaf.link or (last if last in ("log", "logit") else "identity")


def _range(name: str, given: Any, shown: str) -> np.ndarray:
    limits = as_increasing(f"The prior range of {name}", given)
    with np.errstate(all="ignore"):
        linked = LINKS[shown].forward(limits)
    if limits.size != 2 or not np.isfinite(linked).all():
        within = {"identity": "", "log": " above 0", "logit": " between 0 and 1"}[shown]
        raise InputError(f"The prior range of {name} must be two numbers{within}; got {given!r}.")
    return linked


def _hyperprior(kind: str, scale: float) -> Any:
    if kind == "gamma":
        return dist.Gamma(np.asarray(2.0), np.asarray(1 / scale))
    return dist.HalfNormal(np.asarray(scale))


def _stated_hyperprior(name: str, given: Any) -> Any:
    if not isinstance(given, dist.Distribution):
        low, high = _range(name, given, "log")
        return dist.LogNormal(np.asarray((low + high) / 2), np.asarray((high - low) / (2 * _Z)))
    if (
        given.support not in (dist.constraints.positive, dist.constraints.nonnegative)
        or given.shape()
    ):
        raise InputError(f"The prior of {name} must be a distribution over all positive numbers.")
    return given


def _central(distribution: Any) -> np.ndarray:
    """The central 95%, from SciPy for the defaults and by simulation otherwise."""
    tails = np.array([0.025, 0.975])
    if isinstance(distribution, dist.Gamma):
        return special.gammaincinv(float(distribution.concentration), tails) / float(
            distribution.rate
        )
    if isinstance(distribution, dist.HalfNormal):
        return special.ndtri((1 + tails) / 2) * float(distribution.scale)
    if isinstance(distribution, dist.LogNormal):
        return np.exp(float(distribution.loc) + special.ndtri(tails) * float(distribution.scale))
    return np.quantile(np.asarray(distribution.sample(jax.random.key(0), (100_000,))), tails)


def _with_levels(space: Space, given: Mapping[str, Any]) -> tuple[Space, np.ndarray]:
    """Put each line's `level` in the middle of the data in place of its intercept at age 0.

    The new vector is x + shear x, and its start holds the centres of the default priors. An
    intercept that the user has given a prior stays.
    """
    size, scale = space.layout.size + space.layout.inputs, space.layout.scale
    shear, names, leaves = np.zeros((size, size)), list(space.names), {}
    for stem, leaf in space.leaves.items():
        if leaf.pivot is None or any(name.partition("[")[0] == stem for name in given):
            leaves[stem] = leaf
            continue
        line = stem.removesuffix("intercept")
        own = [k for k, name in enumerate(names) if name == stem or name.startswith(f"{stem}[")]
        for k in own:
            element = names[k].removeprefix(stem)
            slope = names.index(f"{line}slope{element}")
            shear[k, slope] = leaf.pivot * scale[slope] / scale[k]
            names[k] = f"{line}level{element}"
        meaning, width = f"the rate at age {leaf.pivot:g}", leaf.width / float(scale[own[0]])
        leaves[f"{line}level"] = dataclasses.replace(leaf, meaning=meaning, width=width)
    stated = [np.full(np.size(p.start), p.centre, dtype=float) for p in space.leaves.values()]
    centres = np.concatenate([np.empty(0), *stated]) / scale
    centres = np.where(np.isnan(centres), space.start, centres)
    start = centres + shear[: scale.size, : scale.size] @ centres
    return dataclasses.replace(space, names=tuple(names), start=start, leaves=leaves), shear


def priors_for(space: Space, replacements: Mapping[str, Any] | None, pool: Sequence[str]) -> Priors:
    """The defaults, with `replacements` by the name of a parameter or of a whole leaf."""
    if replacements is not None and not isinstance(replacements, Mapping):
        raise InputError('priors must be a dict, such as {"incidence.slope": (1.02, 1.12)}.')
    space, shear = _with_levels(space, replacements or {})
    builder, used = _Builder(space, replacements or {}), 0
    for stem, leaf in space.leaves.items():
        builder.add(stem, leaf, used + np.arange(np.size(leaf.start)), pool)
        used += np.size(leaf.start)
    if space.layout.inputs:
        meaning = "each uncertain input's error, in the standard errors that the model was given"
        builder.describe("inputs", meaning, np.array([-_Z, _Z]), "Normal")
    table = pd.DataFrame(builder.rows)
    for name in builder.left:
        if name == "inputs":
            raise InputError("The priors of inputs are set where the model is built.")
        close = difflib.get_close_matches(name, table.term.tolist(), n=1)
        guess = f" Did you mean {close[0]!r}?" if close else ""
        raise InputError(
            f"No prior is called {name!r}.{guess} They are: {some(list(table.term), 12)}."
        )
    names = tuple(builder.structures)
    for column in pool:
        if not any(name.endswith(f"[{column}].spread") for name in names):
            raise InputError(
                f"{column!r} cannot be pooled: it must be one of the model's covariates, and hold "
                "categories. Give numbered groups as text or as a pandas Categorical."
            )
    size = builder.mean.size
    mixing = np.eye(size) + shear
    prior = Prior(
        mean=builder.mean - shear @ builder.mean,
        precision=mixing.T @ builder.precision @ mixing,
        structures=np.reshape(list(builder.structures.values()), (len(names), size, size)),
        ranks=np.array(builder.ranks, dtype=float),
        hyperpriors=tuple(builder.hyperpriors),
        exact=tuple(builder.exact),
        shear=shear,
    )
    return Priors(prior, names, table)
