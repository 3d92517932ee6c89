"""Dementia in the Canadian Study of Health and Aging (Addona, Asgharian and Wolfson).

The study's records are not public. Part 1 rebuilds the paper's rates from its published summaries.
Part 2 runs the whole method on a simulated study of the same size.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxinc as ji

SCREENED = 10_263
AGES = ["65-74", "75-84", "85+"]
CASES, MEANS = np.array([164, 381, 276]), np.array([7.97, 5.16, 3.50])
SHARES = {1991: [0.598, 0.313, 0.089], 1976: [0.627, 0.291, 0.082]}
PAPER = {1991: [3.35, 22.99, 85.86], 1976: [3.20, 24.69, 93.39]}
PAPER_INTERVALS = ["2.72 to 3.99", "19.92 to 26.04", "70.52 to 101.20"]


def census(year: int) -> dict[str, list]:
    return {"age": AGES, "population": SHARES[year]}


def with_means(means: np.ndarray) -> dict[str, object]:
    """Cases who all last exactly their mean, so that the model applies only the paper's formula."""
    return {"backward": means / 2, "forward": means / 2, "event": np.ones(means.size)}


print("1. From the published summaries, per 1,000 person-years of the whole population\n")
model = ji.PrevalentCohortModel(with_means(np.array([4.75])), prevalence=0.066, prevalence_se=0)
print(f"Overall: {1000 * model.fit().incidence().estimate[0]:.1f} (paper: 13.9)")
summary = with_means(np.repeat(MEANS, CASES)) | {"onset_age": np.repeat(AGES, CASES)}
rates = pd.DataFrame({"age": AGES})
for year in SHARES:
    fit = ji.PrevalentCohortModel(summary, screened=SCREENED, census=census(year)).fit()
    rates[f"{year} census"] = 1000 * fit.incidence(by_age=True).estimate
    rates[f"paper, {year}"] = PAPER[year]
print(rates.round(2).to_string(index=False))
print("The differences lie within the rounding of the published shares and means.\n")

print("2. SIMULATED data, with Weibull durations of shape 2. These are not the study's records.\n")
truth = CASES / SCREENED / MEANS / SHARES[1991]
people = ji.simulate_prevalent_cohort(
    SCREENED,
    truth,
    [stats.weibull_min(2, scale=mean / special.gamma(1.5)) for mean in MEANS],
    follow_up=5,
    cuts=[65, 75, 85, np.inf],
    shares=SHARES[1991],
    seed=1991,
)
model = ji.PrevalentCohortModel(people, census=census(1991))
with warnings.catch_warnings():  # They are printed below, as the result's notes.
    warnings.simplefilter("ignore", ji.JaxincWarning)
    bootstrap = model.fit().bootstrap(10_000, seed=1)
print(model, bootstrap, sep="\n", end="\n\n")
rates = 1000 * bootstrap.incidence(by_age=True)[["estimate", "lower", "upper"]]
rates = rates.assign(truth=1000 * truth, paper=PAPER[1991], paper_interval=PAPER_INTERVALS)
print(rates.set_axis(AGES).round(2).to_string())
print(f"\nTest of a constant incidence: p = {model.stationarity_test().p_value[0]:.2f}")
