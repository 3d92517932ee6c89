"""How often the 95% intervals for incidence cover the truth, in simulated surveys.

Usage: python benchmarks/prevalence_coverage.py [STUDIES]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import jaxinc as ji

AGES = np.array([30, 45, 60, 75])
MORTALITY = {"general": lambda age: np.exp(-10 + 0.09 * age), "ratio": 2}


def gompertz(age: np.ndarray) -> np.ndarray:
    return np.exp(-8 + 0.06 * age)


def hump(age: np.ndarray) -> np.ndarray:
    return 0.0003 + 0.011 * np.exp(-(((age - 70) / 22) ** 2))


# The true incidence, the fitted family, the cuts, the people in a band, and the survey years.
STUDIES = {
    "Gompertz, 14 bands of 1,000": (gompertz, ji.Gompertz(), range(20, 91, 5), 1000, None),
    "Spline of a Gompertz, 14 bands of 1,000": (
        gompertz,
        ji.Spline(),
        range(20, 91, 5),
        1000,
        None,
    ),
    "Spline of a hump, 5 bands of 5,000": (hump, ji.Spline(), range(15, 91, 15), 5000, None),
    "Spline of a hump, 14 bands of 200": (hump, ji.Spline(), range(20, 91, 5), 200, None),
    "Spline of a hump, 90 bands of 30,000": (hump, ji.Spline(), range(91), 30_000, None),
    "Spline of a hump, two surveys of 14 bands of 20,000": (
        hump,
        ji.Spline(),
        range(20, 91, 5),
        20_000,
        [2000, 2005],
    ),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", ji.JaxincWarning)
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    random, results = np.random.default_rng(1), {}
    for name, (truth, family, cuts, n, years) in STUDIES.items():
        survey, covered = ji.simulate_prevalence(cuts, n, truth, MORTALITY, years=years), []
        for _ in range(count):
            survey["cases"] = random.binomial(n, survey.true_prevalence)
            try:
                table = ji.PrevalenceModel(survey, family, MORTALITY).fit().incidence(AGES)
            except ji.FitError:
                continue
            covered.append((table.lower < truth(AGES)) & (truth(AGES) < table.upper))
        shares = dict(zip(AGES, 100 * np.mean(covered, axis=0), strict=True))
        results[name] = {**shares, "mean": 100 * np.mean(covered), "failed": count - len(covered)}
    print(pd.DataFrame(results).T.round(1).to_string())
    print(
        f"{count} studies each; the Monte Carlo error is "
        f"{100 * (0.0475 / count) ** 0.5:.1f} points."
    )
