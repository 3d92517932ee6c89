"""Simulation-based calibration (Talts et al. 2018) of a prevalence and a multistate model.

Parameters are drawn from the prior and data from them, by code that shares nothing with the
product. If the sampler is right, the truth's rank among the posterior draws is uniform.

Usage: python -m benchmarks.bayes_calibration [STUDIES]
"""

import sys
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import integrate, stats

import jaxinc as ji

Z = stats.norm.ppf(0.975)
Study = tuple[dict[str, float], dict[str, np.ndarray]]
SAMPLING = {"draws": 297, "chains": 1, "warmup": 100, "progress": False}


def from_range(random: np.random.Generator, limits: tuple[float, float]) -> float:
    low, high = np.log(limits)
    return random.normal((low + high) / 2, (high - low) / (2 * Z))


def prevalence(random: np.random.Generator, seed: int) -> Study:
    """A small survey, a Gompertz incidence, and an excess mortality that is itself uncertain."""
    priors = {"incidence.intercept": (1e-4, 1e-3), "incidence.slope": (1.02, 1.07)}
    intercept, slope = (from_range(random, limits) for limits in priors.values())
    deviate, ages = random.normal(), np.arange(25.5, 80, 10)
    excess = 0.03 * np.exp(0.3 * deviate)
    p = integrate.solve_ivp(
        lambda age, p: (1 - p) * (np.exp(intercept + slope * age) - p * excess),
        (20, 80), [0], t_eval=ages, rtol=1e-9, atol=1e-12,
    ).y[0]  # fmt: skip
    survey = pd.DataFrame({"age": ages, "cases": random.binomial(60, p), "n": 60})
    model = ji.PrevalenceModel(
        survey, ji.Gompertz(), {"excess": 0.03}, start_age=20, uncertainty={"excess": 0.3}
    )
    draws = model.sample(seed=seed, priors=priors, **SAMPLING).draws
    truth = {"intercept": intercept, "slope": slope, "excess mortality": deviate}
    return truth, {**draws["incidence"], "excess mortality": draws["inputs"][:, 0]}


def multistate(random: np.random.Generator, seed: int) -> Study:
    """200 people with delayed entry, and a death rate that walks at random over four bands."""
    priors = {"alive->dead.log_rate": (0.01, 0.08), "alive->dead.log_rate.step": (0.1, 1.0)}
    level, log_step = (from_range(random, limits) for limits in priors.values())
    walk = np.cumsum([0, *random.normal(0, np.exp(log_step), 3)])
    log_rate, cuts = level + walk - walk.mean(), np.arange(50, 91, 10)
    cumulative = np.append(0, np.cumsum(10 * np.exp(log_rate)))
    start = np.linspace(50, 85, 200)
    death = np.interp(
        np.interp(start, cuts, cumulative) + random.exponential(size=200), cumulative, cuts
    )
    stop = np.minimum(death, np.minimum(start + 10, 90))
    episodes = pd.DataFrame({"id": range(200), "start": start, "stop": stop, "from": "alive"})
    episodes["to"] = np.where((death == stop) & (death < 90), "dead", None)
    model = ji.MultistateModel(episodes, cuts=cuts)
    drawn = model.sample(seed=seed, priors=priors, **SAMPLING).draws["alive->dead"]["log_rate"]

    def named(x: np.ndarray) -> dict:
        roughness = np.std(np.diff(x, axis=0), axis=0)
        return {"first band": x[0], "last band": x[3], "roughness": roughness}

    return named(log_rate), named(drawn.T)


def calibrate(study: Callable[[np.random.Generator, int], Study], count: int) -> pd.DataFrame:
    random, ranks = np.random.default_rng(1), []
    for seed in range(count):
        truth, draws = study(random, seed)
        ranks.append({name: np.sum(draws[name][::3] < value) for name, value in truth.items()})
    table = pd.DataFrame(ranks)  # From 0 to 99.
    tenths = table.apply(lambda rank: np.bincount(rank // 10, minlength=10))
    return pd.DataFrame(
        {
            "p of uniform ranks": stats.chisquare(tenths).pvalue,
            "90% interval covers": ((table >= 5) & (table < 95)).mean(),
        }
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ji.JaxincWarning)
    studies = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    for design in (prevalence, multistate):
        print(
            f"{design.__name__}, {studies} studies\n{calibrate(design, studies).round(3)}",
            flush=True,
        )
