"""The simulation study of Weißbach et al., Table 2: python models/aok_simulation.py [RUNS]

The paper has 10,000 runs. Time is years since age 50. Of those born, only the ones who are alive
when the ten-year study begins are seen. Two settings are our choice, so the errors agree with the
paper's only roughly: the ages at entry, and the death rate after a stroke.
"""

import sys

import numpy as np
import pandas as pd

import jaxinc as ji

RATES = {
    "healthy->stroke": 1 / 30,
    "healthy->dementia": 0.02,
    "healthy->dead": 1 / 30,
    "stroke->dementia": 0.07,
    "stroke->dead": 0.1,
    "dementia->dead": 0.1,
}
REPORTED = ["healthy->dementia", "stroke->dementia"]
# People born: the root mean squared errors × 100, and the coverage in %, of the two rates.
PAPER = {
    1_000: ([0.3029, 1.1435], [94.39, 94.88]),
    5_000: ([0.1345, 0.5124], [94.51, 95.20]),
    10_000: ([0.0947, 0.3630], [95.16, 94.82]),
    20_000: ([0.0663, 0.2562], [95.20, 95.01]),
}
ENTRY = (0, 30)

runs = int(sys.argv[1]) if len(sys.argv) > 1 else 50
truth, rows = np.array([RATES[name] for name in REPORTED]), []
for born, (paper_rmse, paper_coverage) in PAPER.items():
    found = []
    for run in range(runs):
        seed = born * runs + run
        episodes = ji.simulate_multistate(born, RATES, entry=ENTRY, count="born", seed=seed)
        table = ji.MultistateModel(episodes, transitions=REPORTED).fit().rate()
        found.append(table[["estimate", "lower", "upper"]].to_numpy().T)
    estimate, lower, upper = np.stack(found, axis=1)
    columns = {
        "born": born,
        "transition": REPORTED,
        "bias×100": 100 * np.mean(estimate - truth, axis=0),
        "rmse×100": 100 * np.sqrt(np.mean((estimate - truth) ** 2, axis=0)),
        "paper_rmse": paper_rmse,
        "coverage": 100 * np.mean((lower < truth) & (truth < upper), axis=0),
        "paper_coverage": paper_coverage,
    }
    rows.append(pd.DataFrame(columns))
table = pd.concat(rows)
print(table.round(4).to_string(index=False))
error = 100 * np.sqrt(0.95 * 0.05 / runs)
print(
    f"Mean coverage {table.coverage.mean():.1f}%. Each row's has a standard error of {error:.1f}."
)
