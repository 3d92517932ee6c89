"""Effective samples a second for the Danish spline model, beside a direct NumPyro model.

The direct model has the same likelihood and priors, written as a NumPyro user would: a non-centred
spline, NUTS with its defaults, and an adaptive diffrax solve that is told where mortality jumps.
It is so slow that it gets a short run, which starts at the posterior's centre.

Usage: python benchmarks/bayes_speed.py [WARMUP DRAWS]
"""

import sys
import time
import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy.interpolate import CubicSpline
from timing import report_ratio

import jaxinc as ji

AGES = np.arange(35.0, 90, 10)
SURVEY = ji.datasets.denmark_prevalence_2004_2009().query("sex == 'male'")
MORTALITY = ji.datasets.denmark_mortality_2004_2009().query("sex == 'male'")
FIRST, SECOND = (rows for _, rows in SURVEY.groupby("year"))
EXCESS = (MORTALITY.diseased - MORTALITY.healthy).to_numpy()
BIRTHDAYS = np.arange(0.5, 5)  # In years since the first survey.
KNOTS = np.linspace(0, 100, 20)
BASIS = CubicSpline(KNOTS, np.eye(20), bc_type="natural")
_BEND = BASIS(np.arange(0.005, 100, 0.01), 2) * 100**2
_VALUES, VECTORS = np.linalg.eigh(_BEND.T @ _BEND / len(_BEND))


def scales(sigma: jax.Array) -> jax.Array:
    """The prior's standard deviation along each eigenvector of the roughness."""
    return jnp.concatenate([jnp.full(2, 2.5 * np.sqrt(10)), sigma / np.sqrt(_VALUES[2:])])


def curve(name: str, level: float) -> jax.Array:
    sigma = numpyro.sample(f"{name}_sigma", dist.Gamma(2, 1 / 30))
    return level + VECTORS @ (scales(sigma) * numpyro.sample(name, dist.Normal().expand([20])))


def direct(level: float) -> None:
    incidence, baseline = curve("incidence", level), curve("baseline", level)
    numpyro.deterministic("log_incidence", BASIS(AGES) @ incidence)
    cubics, age = BASIS.c @ incidence, np.arange(0.5, 100)

    def slope(time: jax.Array, p: jax.Array, _: None) -> jax.Array:
        now = age - 5 + time
        piece = jnp.clip(now // KNOTS[1], 0, 18).astype(int)
        rate = jnp.exp(jnp.polyval(cubics[:, piece], now - piece * KNOTS[1]))
        completed = np.arange(-5, 95) + jnp.sum(time > BIRTHDAYS)
        excess = jnp.asarray(EXCESS)[jnp.maximum(completed, 0)]
        return jnp.where(completed >= 0, (1 - p) * (rate - p * excess), 0.0)

    first = -jnp.expm1(-age * jnp.exp(BASIS(age) @ baseline))
    steps = diffrax.ClipStepSizeController(
        diffrax.PIDController(rtol=1e-6, atol=1e-10), jump_ts=BIRTHDAYS
    )
    start = jnp.concatenate([jnp.zeros(5), first[:-5]])
    second = diffrax.diffeqsolve(
        diffrax.ODETerm(slope), diffrax.Tsit5(), 0.0, 5.0, 0.5, start, stepsize_controller=steps,
        max_steps=64, throw=False,
    ).ys[0]  # fmt: skip
    for name, rows, p in (("first", FIRST, first), ("second", SECOND, second)):
        cases, well = rows.cases.to_numpy(), (rows.n - rows.cases).to_numpy()
        numpyro.factor(name, cases @ jnp.log(p) + well @ jnp.log1p(-p))


def worth(draws: np.ndarray) -> float:
    """The median effective sample size of log incidence at six ages, from [chain, draw, age]."""
    return float(np.median(np.clip(effective_sample_size(draws), 1, draws[..., 0].size)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ji.JaxincWarning)
    warmup, count = map(int, sys.argv[1:3]) if len(sys.argv) > 2 else (150, 100)
    model = ji.PrevalenceModel(SURVEY, mortality=MORTALITY)
    times = []
    for _ in range(2):  # One chain each, so that both use one core.
        start = time.perf_counter()
        posterior = model.sample(1000, chains=1, progress=False)
        times.append(time.perf_counter() - start)
    ours = posterior.draws["incidence"]["log_rate"] @ BASIS(AGES).T
    print(
        f"jaxinc: {worth(ours[None]):.0f} effective of 1,000 draws in {times[1]:.3g} s with warm-up"
    )
    print(f"Compiling took {times[0] - times[1]:.3g} s more", flush=True)

    level, centre = float(model.initial_params()["baseline"][0]), {}
    spreads = posterior.summary().estimate.to_numpy()[-2:]
    means = posterior.params["baseline"], posterior.params["incidence"]["log_rate"]
    for name, mean, sigma in zip(("baseline", "incidence"), means, spreads, strict=True):
        centre |= {name: VECTORS.T @ (mean - level) / scales(sigma), f"{name}_sigma": sigma}
    kernel = NUTS(direct, init_strategy=init_to_value(values=centre))
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=count, progress_bar=False)
    start = time.perf_counter()
    mcmc.run(jax.random.key(0), level, extra_fields=["num_steps"])
    theirs = np.asarray(mcmc.get_samples()["log_incidence"])
    taken = time.perf_counter() - start
    steps = float(mcmc.get_extra_fields()["num_steps"].mean())
    print(
        f"direct: {worth(theirs[None]):.0f} effective of {count} draws in {taken:.3g} s, "
        "with warm-up"
    )
    print(f"It takes {steps:.0f} gradients a draw")
    apart = np.abs(theirs.mean(axis=0) - ours.mean(axis=0)) / ours.std(axis=0)
    print(f"The posterior means differ by at most {apart.max():.2f} standard deviations")
    assert apart.max() < 1
    each = taken / worth(theirs[None])
    report_ratio("An effective sample, compiling included", times[0] / worth(ours[None]), each, 5)
    # As if its warm-up and compiling were free and its draws independent.
    best = taken / (warmup + count)
    report_ratio(
        "The same against its time for one iteration", times[1] / worth(ours[None]), best, 5
    )
