"""The Danish spline model with jaxinc's likelihood and priors, written as a NumPyro user would.

It has a non-centred spline, NUTS with its defaults, and an adaptive diffrax solve that is told
where mortality jumps.
"""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy.interpolate import CubicSpline

from benchmarks.speed.task import Answers, Work

_BIRTHDAYS = np.arange(0.5, 5)  # In years since the first survey.
_KNOTS = np.linspace(0, 100, 20)
_BASIS = CubicSpline(_KNOTS, np.eye(20), bc_type="natural")
_BEND = _BASIS(np.arange(0.005, 100, 0.01), 2) * 100**2
_VALUES, _VECTORS = np.linalg.eigh(_BEND.T @ _BEND / len(_BEND))


def summary(at_knots: np.ndarray) -> Answers:
    """Of log incidence at six ages. The `count` is the median effective sample size."""
    draws = np.asarray(at_knots) @ _BASIS(np.arange(35.0, 90, 10)).T
    worth = np.median(np.clip(effective_sample_size(draws[None]), 1, len(draws)))
    return {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "count": worth}


def _scales(sigma: jax.Array) -> jax.Array:
    """The prior's standard deviation along each eigenvector of the roughness."""
    return jnp.concatenate([jnp.full(2, 2.5 * np.sqrt(10)), sigma / np.sqrt(_VALUES[2:])])


def _curve(name: str, level: float) -> jax.Array:
    sigma = numpyro.sample(f"{name}_sigma", dist.Gamma(2, 1 / 30))
    return level + _VECTORS @ (_scales(sigma) * numpyro.sample(name, dist.Normal().expand([20])))


def _model(level: float, counts: np.ndarray, excess: np.ndarray) -> None:
    """`counts` are [survey, age, diseased or not]."""
    incidence, baseline = _curve("incidence", level), _curve("baseline", level)
    numpyro.deterministic("at_knots", incidence)
    cubics, age = _BASIS.c @ incidence, np.arange(0.5, 100)

    def slope(time: jax.Array, p: jax.Array, _: None) -> jax.Array:
        now = age - 5 + time
        piece = jnp.clip(now // _KNOTS[1], 0, 18).astype(int)
        rate = jnp.exp(jnp.polyval(cubics[:, piece], now - piece * _KNOTS[1]))
        completed = np.arange(-5, 95) + jnp.sum(time > _BIRTHDAYS)
        dying = jnp.asarray(excess)[jnp.maximum(completed, 0)]
        return jnp.where(completed >= 0, (1 - p) * (rate - p * dying), 0.0)

    first = -jnp.expm1(-age * jnp.exp(_BASIS(age) @ baseline))
    steps = diffrax.ClipStepSizeController(
        diffrax.PIDController(rtol=1e-6, atol=1e-10), jump_ts=_BIRTHDAYS
    )
    start = jnp.concatenate([jnp.zeros(5), first[:-5]])
    second = diffrax.diffeqsolve(
        diffrax.ODETerm(slope), diffrax.Tsit5(), 0.0, 5.0, 0.5, start, stepsize_controller=steps,
        max_steps=64, throw=False,
    ).ys[0]  # fmt: skip
    p = jnp.stack([first, second])
    numpyro.factor("cases", jnp.sum(counts[..., 0] * jnp.log(p) + counts[..., 1] * jnp.log1p(-p)))


def prevalence_posterior(given: Any) -> Work:
    jax.config.update("jax_enable_x64", True)
    survey, deaths = pd.read_csv("survey.csv"), pd.read_csv("mortality.csv")
    survey = survey.sort_values(["year", "age"])
    counts = np.stack([survey.cases, survey.n - survey.cases], axis=-1).reshape(2, -1, 2)
    centre, start = np.load("centre.npz"), {}
    level = float(centre["level"])
    curves = zip(("baseline", "incidence"), centre["means"], centre["sigmas"], strict=True)
    for name, mean, sigma in curves:
        start |= {name: _VECTORS.T @ (mean - level) / _scales(sigma), f"{name}_sigma": sigma}

    def work() -> Answers:
        kernel = NUTS(_model, init_strategy=init_to_value(values=start))
        mcmc = MCMC(kernel, num_warmup=given.warmup, num_samples=given.draws, progress_bar=False)
        mcmc.run(jax.random.key(0), level, counts, (deaths.diseased - deaths.healthy).to_numpy())
        return summary(mcmc.get_samples()["at_knots"])

    return work
