"""Breathlessness in British coal miners (Voß, Hoyer and Brinks 2025, PLoS ONE 20:e0321924).

The reference figures are from R 4.2.2, with deSolve and optim. The mortality is illustrative.
"""

import warnings

import numpy as np

import jaxinc as ji

warnings.filterwarnings("ignore", "With one survey")
miners = ji.datasets.coal_miners()


def general(age: np.ndarray) -> np.ndarray:
    return np.exp(-9.3 + 0.092 * age)


def diseased(age: np.ndarray) -> np.ndarray:
    return np.exp(-6.3 + 0.052 * age)


# Each has R's log-likelihood, then its intercept, slope and incidence at 30, 45 and 60, and their
# standard errors.
SCENARIOS = {
    "Equal mortality": (
        {},
        -36.6428343,
        [-7.82337223, 0.0755805676, 0.00386437546, 0.0120072255, 0.037308348],
        [0.120241558, 0.00282301257, 0.000152585905, 0.000265508667, 0.0020451852],
    ),
    "General mortality and that of the diseased": (
        {"mortality": {"general": general, "diseased": diseased}},
        -36.6050245,
        [-7.98314045, 0.0825477392, 0.004059448, 0.014002881, 0.0483023],
        [0.115738477, 0.00264507128, 0.000163415724, 0.000298904965, 0.00238554866],
    ),
    "General mortality and a ratio of 2": (
        {"mortality": {"general": general, "ratio": 2}},
        -36.3119482,
        [-7.94096799, 0.0796613855, 0.00388308079, 0.0128269656, 0.0423712651],
        [0.117186639, 0.00270907799, 0.000153958787, 0.000270755342, 0.00216951789],
    ),
    "Equal mortality and a remission rate of 0.02": (
        {"remission": 0.02},
        -36.5274416,
        [-7.85655469, 0.0809542343, 0.00439218847, 0.0147928082, 0.0498218999],
        [0.115783565, 0.00262333115, 0.000179545498, 0.000313420596, 0.00240160553],
    ),
}
NAMES = ["intercept", "slope", "incidence at 30", "incidence at 45", "incidence at 60"]

print("The logit of prevalence as a straight line: intercept and slope")
for method, reference in [
    ("least_squares", "the paper: -7.02, 0.11; R: -7.02407974, 0.110337762"),
    ("likelihood", "R: -6.61557938, 0.102492272"),
]:
    line = ji.PrevalenceModel(miners).plug_in(1, method=method).summary().estimate
    print(f"  {method:14}{line[0]:12.8f}{line[1]:13.9f}  ({reference})")

for title, (inputs, loglik, estimates, errors) in SCENARIOS.items():
    fit = ji.PrevalenceModel(miners, ji.Gompertz(), **inputs).fit()
    ours = [*fit.summary().itertuples(), *fit.incidence([30, 45, 60]).itertuples()]
    print(f"\n{title}, in a steady state")
    print(f"  {'':16}{'jaxinc':>14}{'R':>14}{'se, jaxinc':>14}{'se, R':>14}")
    for name, row, estimate, se in zip(NAMES, ours, estimates, errors, strict=True):
        print(f"  {name:16}{row.estimate:14.7g}{estimate:14.7g}{row.se:14.6g}{se:14.6g}")
    print(f"  {'log-likelihood':16}{fit.loglik:14.7g}{loglik:14.7g}")
