"""lifelines, for the estimates that it has with delayed entry."""

from typing import Any

import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter, WeibullFitter

from benchmarks.speed.task import Answers, Work


def multistate_weibull(given: Any) -> Work:
    rows = pd.read_csv("episodes.csv")
    event, ages = rows["to"].notna(), np.array(given.ages, float)

    def work() -> Answers:
        fit = WeibullFitter().fit(rows.stop, event, timeline=ages, entry=rows.start)
        lower, upper = fit.confidence_interval_hazard_.to_numpy().T
        return {"rate": fit.hazard_at_times(ages), "se": (upper - lower) / (2 * 1.959964)}

    return work


def cohort_product_limit(given: Any) -> Work:
    cases = pd.read_csv("cases.csv")
    total = cases.backward + cases.forward

    def work() -> Answers:
        fit = KaplanMeierFitter().fit(total, cases.event, entry=cases.backward)
        return {"estimate": fit.survival_function_at_times(given.times)}

    return work
