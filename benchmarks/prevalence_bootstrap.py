"""The coal miners' bootstrap with a mortality ratio of 2, beside R's deSolve with optim."""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from timing import process, report_ratio, rscript, seconds

import jaxinc as ji

REPLICATES, R_REPLICATES = 10_000, 200


def general(age: np.ndarray) -> np.ndarray:
    return np.exp(-9.3 + 0.092 * age)


def main(folder: Path) -> None:
    warnings.filterwarnings("ignore", "With one survey")
    survey, deaths = folder / "miners.csv", folder / "mortality.csv"
    ji.datasets.coal_miners().to_csv(survey, index=False)
    ages = np.arange(22.5, 65, 5)  # Interpolation between exact ages gives this curve back.
    pd.DataFrame({"age": ages, "general": general(ages), "ratio": 2}).to_csv(deaths, index=False)

    start = time.perf_counter()
    r = rscript("prevalence_bootstrap.R", survey, R_REPLICATES)
    r_whole = time.perf_counter() - start

    fit = ji.PrevalenceModel(survey, ji.Gompertz(), deaths).fit()
    first = seconds(lambda: fit.bootstrap(REPLICATES, progress=False))
    later = seconds(lambda: fit.bootstrap(REPLICATES, progress=False), repeats=5)
    ours = fit.bootstrap(REPLICATES, progress=False).summary()
    np.testing.assert_allclose(ours.estimate, r["estimate"], rtol=1e-5)
    np.testing.assert_allclose(ours.se, r["se"], rtol=0.15)  # R's 200 replicates: ±5% a sigma.
    print(f"The estimates agree to 1e-5. Compiling the bootstrap took {first - later:.2g} s.")
    report_ratio("One replicate", later / REPLICATES, r["seconds"] / R_REPLICATES, 1000)

    command = [sys.executable, "-m", "jaxinc", "prevalence", survey, "--mortality", deaths]
    command += ["--incidence", "gompertz", "--bootstrap", REPLICATES]
    for run in ("first run", "later runs"):
        wall, memory = process(command, {"XDG_CACHE_HOME": str(folder)})
        what = f"The command with {REPLICATES:,} replicates against R's {R_REPLICATES}, {run}"
        report_ratio(f"{what} ({memory:.0f} MB)", wall, r_whole, 1)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
