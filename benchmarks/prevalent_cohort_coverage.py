"""Coverage of 95% intervals, and the size and power of the test, in simulated prevalent cohorts.

    python benchmarks/prevalent_cohort_coverage.py [--studies N] [SCENARIO ...]

Each study screens until it has 821 cases, about 10,000 people, and follows them for five years.
A fixed number of cases lets all studies share compiled code.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxinc as ji

CASES, MEAN, INCIDENCE = 821, 4.75, 0.0168
SHARES, MEANS = np.array([0.598, 0.313, 0.089]), np.array([7.97, 5.16, 3.50])
RATES = np.array([3.35, 22.99, 86.33]) / 1000
Hits = dict[str, Any]


def weibull(shape: float, mean: float = MEAN) -> Any:
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


def studies(count: int, incidence: Any, duration: Any, **options: Any) -> Iterator[tuple]:
    """The cases of each study, and how many people it screened."""
    for block in range(0, count, 100):
        cases = ji.simulate_prevalent_cohort(
            1_600_000, incidence, duration, follow_up=5, loss=0.02, seed=block, **options
        ).dropna()
        for k in range(min(100, count - block)):
            rows = cases.iloc[k * CASES : (k + 1) * CASES]
            assert len(rows) == CASES
            yield rows, int(rows.index[-1] - (cases.index[k * CASES - 1] if k else -1))


def covers(table: pd.DataFrame, truth: Any) -> np.ndarray:
    return ((table.lower <= truth) & (truth <= table.upper)).to_numpy()


def main_quantities(result: Any, law: Any) -> Hits:
    return {
        "incidence": covers(result.incidence(), INCIDENCE),
        "mean duration": covers(result.mean_duration(), MEAN),
        "survival at 3, 6, 9": covers(result.survival([3, 6, 9]), law.sf([3, 6, 9])),
    }


def default_intervals(law: Any, duration: str | None = None) -> Callable[[int], Iterator[Hits]]:
    def run(count: int) -> Iterator[Hits]:
        for cases, screened in studies(count, INCIDENCE, law):
            fit = ji.PrevalentCohortModel(cases, duration, screened=screened).fit()
            yield main_quantities(fit, law)

    return run


def bootstrap(count: int) -> Iterator[Hits]:
    law = weibull(2)
    for seed, (cases, screened) in enumerate(studies(count // 2, INCIDENCE, law)):
        fit = ji.PrevalentCohortModel(cases, screened=screened).fit()
        yield main_quantities(fit.bootstrap(512, seed=seed), law)


def by_age(count: int) -> Iterator[Hits]:
    census = {"age": ["65-74", "75-84", "85+"], "population": SHARES}
    laws = [weibull(2, mean) for mean in MEANS]
    for cases, screened in studies(count, RATES, laws, cuts=[65, 75, 85, np.inf], shares=SHARES):
        bands = np.array(census["age"])[np.digitize(cases.onset_age, [75, 85])]
        model = ji.PrevalentCohortModel(
            cases.assign(onset_age=bands), screened=screened, census=census
        )
        fit = model.fit()
        yield {
            "incidence": covers(fit.incidence(), RATES @ SHARES),
            "incidence by age": covers(fit.incidence(by_age=True), RATES),
        }


def stationarity(count: int) -> Iterator[Hits]:
    """The share of tests that reject at 5%."""
    growths = (0, 0.05, 0.1)
    for each in zip(
        *(studies(count, INCIDENCE, weibull(2), growth=g) for g in growths), strict=True
    ):
        tests = (ji.PrevalentCohortModel(cases).stationarity_test() for cases, _ in each)
        yield {
            f"rejects at growth {g}": t.p_value < 0.05 for g, t in zip(growths, tests, strict=True)
        }


def growth(count: int) -> Iterator[Hits]:
    law = weibull(2)
    for cases, screened in studies(count, INCIDENCE, law, growth=0.05):
        fit = ji.PrevalentCohortModel(cases, "weibull", screened=screened, growth=True).fit()
        found = fit.growth()
        yield main_quantities(fit, law) | {
            "growth": covers(found, 0.05),
            "mean estimate of growth 0.05": found.estimate,
        }


SCENARIOS = {
    "vardi": default_intervals(weibull(2)),
    "vardi-shape-1.5": default_intervals(weibull(1.5)),
    "vardi-exponential": default_intervals(weibull(1)),
    "vardi-bootstrap": bootstrap,
    "vardi-by-age": by_age,
    "weibull": default_intervals(weibull(2), "weibull"),
    "stationarity": stationarity,
    "growth": growth,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("scenarios", nargs="*", help=f"Any of {', '.join(SCENARIOS)}")
    parser.add_argument("--studies", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ji.JaxincWarning)
    for name in arguments.scenarios or SCENARIOS:
        found = list(SCENARIOS[name](arguments.studies))
        print(f"{name}, {len(found):,} studies")
        for key in found[0]:
            shares = np.mean([hits[key] for hits in found], axis=0)
            print(f"  {key}: {', '.join(f'{share:.3f}' for share in shares)}", flush=True)
