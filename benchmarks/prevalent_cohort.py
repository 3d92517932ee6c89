"""Vardi's estimator beside plain EM in a NumPy loop, to the same log-likelihood.

    python benchmarks/prevalent_cohort.py [denmark_persons.csv] [--replicates N] [--seed K]

The file is `DMlate` of R's Epi package, with the columns onset, death and exit as decimal years.

Both stop once they can show that the log-likelihood is within 1e-6 of its maximum. EM works only on
the times in each resample, and checks its bound every tenth step. How many steps it needs depends
much on the study, so try other seeds.
"""

import argparse
import time
import warnings

import jax
import numpy as np
import pandas as pd
from scipy import special, stats
from timing import report_ratio, seconds

import jaxinc as ji
from jaxinc.designs.prevalent_cohort.nonparametric import REPLICATE_TOLERANCE

CASES, SCREENED = 821, 10_263


def loglik(p: np.ndarray, deaths: np.ndarray, censored: np.ndarray) -> float:
    """Of p = q/t, with the longest time first."""
    return deaths @ np.log(p + 1e-300) + censored @ np.log(np.cumsum(p) + 1e-300)


def plain_em(t: np.ndarray, d: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, int]:
    """p and the number of steps. At most N log(the largest factor on a mass) is left to gain."""
    count = d.sum() + c.sum()
    rate, limit = 1 / (t * count), np.exp(REPLICATE_TOLERANCE / count)
    p, steps = (d + c) * rate, 0
    while True:
        for _ in range(10):
            before, p = p, (d + p * (c / p.cumsum())[::-1].cumsum()[::-1]) * rate
        steps += 10
        if np.all(p <= limit * before):
            return p, steps


def compare(model: ji.PrevalentCohortModel, weights: np.ndarray, log_mass: np.ndarray) -> tuple:
    """EM's seconds and steps on these weights. It must agree with the masses from jaxinc."""
    masses = model._likelihood.cases
    start = time.perf_counter()
    d, c = (
        np.bincount(masses.slot, weights * each)[::-1] for each in (masses.event, ~masses.event)
    )
    seen = d + c > 0
    t, d, c = masses.times[0, ::-1][seen], d[seen], c[seen]
    p, steps = plain_em(t, d, c)
    elapsed = time.perf_counter() - start
    ours = np.exp(log_mass[::-1][seen]) / t
    assert abs(loglik(p, d, c) - loglik(ours, d, c)) <= REPLICATE_TOLERANCE
    assert abs(ours.sum() / p.sum() - 1) < 1e-3
    return elapsed, steps


def resampled_weights(fit: object, count: int, seed: int) -> np.ndarray:
    """The cases' weights in the replicates that jaxinc draws."""
    with jax.enable_x64(True):
        keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(seed), np.arange(count))
        sampling = jax.device_put(fit.model._cohort.sampling)
        draw = jax.jit(jax.vmap(lambda key: sampling(jax.random.split(key)[0])))
        return np.asarray(draw(keys))[:, :CASES]


def bootstrap(replicates: int, seed: int) -> None:
    """A study like the Canadian one: its three mean durations, and five years of follow-up."""
    means, shares = np.array([7.97, 5.16, 3.50]), np.array([0.598, 0.313, 0.089])
    people = ji.simulate_prevalent_cohort(
        2 * SCREENED,
        np.array([164, 381, 276]) / SCREENED / means / shares,
        [stats.weibull_min(1.5, scale=mean / special.gamma(1 + 1 / 1.5)) for mean in means],
        follow_up=5,
        cuts=[65, 75, 85, np.inf],
        shares=shares,
        seed=seed,
    )
    cases = people.dropna().head(CASES)
    fit = ji.PrevalentCohortModel(cases, screened=SCREENED).fit()
    print(f"{CASES} simulated cases, {1 - cases.event.mean():.0%} censored, {SCREENED:,} screened")
    first = seconds(lambda: fit.bootstrap(replicates, seed=1).incidence())
    again = seconds(lambda: fit.bootstrap(replicates, seed=1).incidence(), 3)
    draws = fit.bootstrap(replicates, seed=1).draws["log_mass"]
    pairs = zip(resampled_weights(fit, replicates, 1), draws, strict=True)
    elapsed, steps = np.transpose([compare(fit.model, *pair) for pair in pairs])
    print(f"EM steps for a replicate: median {np.median(steps):,.0f}, mean {steps.mean():,.0f}")
    report_ratio(f"{replicates:,} replicates", again, elapsed.sum(), 20)
    print(f"The first call, which compiles, took {first:.3g} s")


def denmark(path: str) -> None:
    people = pd.read_csv(path).query("onset < 2005 < exit")
    model = ji.PrevalentCohortModel(people.assign(recruitment=2005.0, event=people.death.notna()))
    first, again = seconds(model.fit), seconds(model.fit, 10)
    fit = model.fit()
    print(f"Denmark: {len(people):,} cases, mean duration {fit.mean_duration().estimate[0]:.6f}")
    elapsed, steps = min(
        compare(model, np.ones(len(people)), fit.params["log_mass"]) for _ in "abc"
    )
    print(f"EM steps: {steps:,}")
    report_ratio("One fit", again, elapsed, 20)
    print(f"The first call, which compiles, took {first:.3g} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("denmark", nargs="?")
    parser.add_argument("--replicates", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0, help="of the simulated study")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ji.JaxincWarning)
    bootstrap(arguments.replicates, arguments.seed)
    if arguments.denmark:
        denmark(arguments.denmark)
    else:
        print("Denmark: skipped. Pass the path of denmark_persons.csv.")
