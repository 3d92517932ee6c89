"""How often the 95% intervals cover the truth, in registers of Fyn's size after a baby boom.

Usage: python benchmarks/cases_coverage.py [REGISTERS]
"""

import sys
from itertools import pairwise

import numpy as np
import pandas as pd
from cases_common import OLDEST, WINDOW, baby_boom, density, incidence, mortality, over_ages

import jaxinc as ji

REGISTERS = int(sys.argv[1]) if sys.argv[1:] else 1000
CUTS = np.array([0, 20, *range(30, 91, 2), OLDEST])
BANDS = [f"[{lower}, {upper})" for lower, upper in pairwise(CUTS)]

births = baby_boom(2500)
risk = over_ages(density)
ages = np.arange(0.025, OLDEST, 0.05)
born = np.interp(2030.5 - ages, births.year + 0.5, births.births)
onsets = 0.05 * density(ages) @ born

covered = []
for seed in range(REGISTERS):
    cases = ji.simulate_cases(WINDOW, births, incidence, mortality, oldest=OLDEST, seed=seed)
    fit = ji.CasesModel(cases, WINDOW, births).fit()
    # A table of one size lets all the bootstraps share their compiled code.
    table = {"age": BANDS, "count": np.histogram(cases.onset - cases.birth, CUTS)[0]}
    banded = ji.CasesModel(table, WINDOW, births).fit()
    free, fixed = (banded.bootstrap(1000, seed=seed, total=how) for how in ("poisson", "fixed"))
    intervals = {
        "lifetime risk": (fit.lifetime_risk(), risk),
        "lifetime risk, bootstrap": (free.lifetime_risk(), risk),
        "onsets in 2030, bootstrap": (free.project(2030), onsets),
        "lifetime risk, bootstrap with the papers' fixed total": (fixed.lifetime_risk(), risk),
    }
    covered.append({k: t.lower[0] <= truth <= t.upper[0] for k, (t, truth) in intervals.items()})

print(f"{REGISTERS:,} registers of about {round(len(cases), -2):,} cases; the target is 93 to 97%.")
for name, share in pd.DataFrame(covered).mean().items():
    print(f"{name}: {share:.1%} ± {np.sqrt(share * (1 - share) / REGISTERS):.1%}")
