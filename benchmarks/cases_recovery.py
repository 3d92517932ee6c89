"""Each estimate beside the truth, on simulated registers of 100,000 cases after a baby boom."""

import numpy as np
import pandas as pd
from scipy import stats

import jaxinc as ji
from benchmarks.cases_common import (
    OLDEST,
    WINDOW,
    baby_boom,
    density,
    incidence,
    mortality,
    over_ages,
)

ALPHA, GAMMA, TREND = -3.054, -0.137, 0.005
WEIBULL = stats.weibull_min(np.exp(GAMMA), scale=np.exp(-ALPHA))
births = baby_boom(38_500)
ages, since = np.arange(0.025, OLDEST, 0.05), np.arange(0.05, 200, 0.1)


def register(seed: int, **options: object) -> pd.DataFrame:
    return ji.simulate_cases(
        WINDOW, births, incidence, mortality, oldest=OLDEST, seed=seed, **options
    )


def born(time: np.ndarray) -> np.ndarray:
    return np.interp(time, births.year + 0.5, births.births)


def show(name: str, row: pd.Series, truth: float) -> None:
    z = (row.estimate - truth) / row.se
    print(
        f"{name:38} {row.estimate:10.6g} ({row.lower:.6g}, {row.upper:.6g}); "
        f"truth {truth:.6g}, z = {z:.1f}"
    )
    assert abs(z) < 3.5


fit = ji.CasesModel(register(1), WINDOW, births).fit()
show("lifetime risk", fit.lifetime_risk().iloc[0], over_ages(density))

fit = ji.CasesModel(register(2, trend=TREND), WINDOW, births, ji.Spline(trend=True)).fit()
show("risk ratio per year of birth", fit.cohort_trend().iloc[0], np.exp(TREND))

patients = register(3, duration=lambda d: WEIBULL.pdf(d) / WEIBULL.sf(d))
fit = ji.DurationModel(patients, WINDOW, births).fit()
show("Weibull alpha", fit.summary().iloc[0], ALPHA)
show("Weibull gamma", fit.summary().iloc[1], GAMMA)
onsets = 0.05 * born(2030.5 - since[:, None] - ages) @ density(ages)
show(
    "prevalent in 2030, Weibull",
    fit.prevalent_cases(2030).iloc[0],
    0.1 * onsets @ WEIBULL.sf(since),
)

patients = register(4, diseased_mortality=lambda age: 2 * mortality(age))
fit = ji.DurationModel(patients, WINDOW, births).nonparametric()
surviving = np.exp(-2 * (mortality(ages) - mortality(0 * ages)) / 0.09)
alive = 0.05 * (np.cumsum(density(ages) / surviving) * surviving - density(ages) / 2)
show("mean duration, nonparametric", fit.mean_duration().iloc[0], alive.sum() / density(ages).sum())
show(
    "prevalent in 2030, nonparametric",
    fit.prevalent_cases(2030).iloc[0],
    0.05 * alive @ born(2030.5 - ages),
)
