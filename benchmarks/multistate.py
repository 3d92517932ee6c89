"""Speed on 236,000 simulated people, four states, six transitions and twelve bands.

python benchmarks/multistate.py
"""

import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from timing import process, report_ratio, rscript, seconds

import jaxinc as ji

PEOPLE = 236_000
CUTS = np.arange(50, 115, 5.0)
REPLICATES = 2048


def gompertz(at_80: float, slope: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda age: at_80 * np.exp(slope * (age - 80))


def simulate() -> pd.DataFrame:
    rates = {
        "healthy->stroke": gompertz(0.017, 0.05),
        "healthy->dementia": gompertz(0.03, 0.08),
        "healthy->dead": gompertz(0.033, 0.08),
        "stroke->dementia": gompertz(0.08, 0.06),
        "stroke->dead": gompertz(0.08, 0.07),
        "dementia->dead": gompertz(0.16, 0.05),
    }
    bmi = {"bmi": np.random.default_rng(0).normal(size=PEOPLE)}
    ratios = {"healthy->stroke": {"bmi": 1.2}}
    episodes = ji.simulate_multistate(PEOPLE, rates, covariates=bmi, ratios=ratios, seed=1)
    return episodes.drop(columns=["birth", "entered"])


def numpy_replicates(episodes: pd.DataFrame, moves: tuple[str, ...]) -> Callable[[int], np.ndarray]:
    """A loop over Poisson weights, with each person's events and exposure tabulated beforehand."""
    start, stop = episodes.start.to_numpy(), episodes.stop.to_numpy()
    time_in = np.clip(stop[:, None], CUTS[:-1], CUTS[1:]) - np.clip(
        start[:, None], CUTS[:-1], CUTS[1:]
    )
    ends_in = (stop[:, None] > CUTS[:-1]) & (stop[:, None] <= CUTS[1:])
    owner = sparse.csr_array((np.ones(start.size), (episodes.id - 1, np.arange(start.size))))
    pairs = [move.split("->") for move in moves]
    states = list(dict.fromkeys(origin for origin, _ in pairs))
    blocks = [
        ends_in * ((episodes["from"] == a) & (episodes["to"] == b)).to_numpy()[:, None]
        for a, b in pairs
    ]
    blocks += [time_in * (episodes["from"] == state).to_numpy()[:, None] for state in states]
    by_person = sparse.hstack([owner @ sparse.csr_array(1.0 * block) for block in blocks]).T.tocsr()
    origins = [len(pairs) + states.index(origin) for origin, _ in pairs]

    def run(count: int) -> np.ndarray:
        random, rates = np.random.default_rng(1), []
        for _ in range(count):
            sums = (by_person @ random.poisson(1.0, PEOPLE)).reshape(-1, CUTS.size - 1)
            rates.append(sums[: len(pairs)] / sums[origins])
        return np.reshape(rates, (count, -1))

    return run


def main(folder: Path) -> None:
    episodes, file = simulate(), folder / "episodes.csv"
    episodes.to_csv(file, index=False)
    print(f"{PEOPLE:,} people, {len(episodes):,} episodes, {episodes['to'].count():,} events")

    def fit(covariates: tuple[str, ...] = ()) -> object:
        return ji.MultistateModel(episodes, cuts=CUTS, covariates=covariates).fit()

    plain, pyears = fit(), rscript("multistate.R", file, "pyears")
    moves, table = plain.model.transitions, plain.rate()
    theirs = np.concatenate([pd.to_numeric(pyears["answers"][m], "coerce") for m in moves])
    np.testing.assert_allclose(table.estimate, theirs, rtol=1e-8)
    report_ratio(
        "Tabulate and fit, against pyears", seconds(lambda: fit().rate(), 5), pyears["seconds"], 3
    )

    began = time.perf_counter()
    glm = rscript("multistate.R", file, "glm")
    glm_process = time.perf_counter() - began
    ratios = fit(("bmi",)).rate_ratio()
    effect, se = np.array([glm["answers"][move] for move in moves]).T
    np.testing.assert_allclose(np.log(ratios.estimate), effect, atol=1e-6)
    np.testing.assert_allclose(ratios.se / ratios.estimate, se, rtol=1e-3)
    ours = seconds(lambda: fit(("bmi",)).rate_ratio(), 3)
    report_ratio("A continuous covariate, against survSplit and glm", ours, glm["seconds"], 20)

    loop, first = numpy_replicates(episodes, moves), fit()
    spread, common = plain.bootstrap(REPLICATES).rate().se, plain.model.counts().events > 100
    np.testing.assert_allclose(spread[common], table.se[common], rtol=0.1)
    np.testing.assert_allclose(spread[common], loop(400).std(axis=0)[common], rtol=0.15)
    print(f"The first {REPLICATES} replicates of a model, set-up included: ", end="")
    print(f"{seconds(lambda: first.bootstrap(REPLICATES)):.3g} s")
    ours = seconds(lambda: plain.bootstrap(REPLICATES), 3) / REPLICATES
    report_ratio("A replicate, against pyears", ours, pyears["seconds"], 200)
    report_ratio("A replicate, against a NumPy loop", ours, seconds(lambda: loop(100), 3) / 100, 10)

    print("Whole processes, from the CSV file:")
    command = [sys.executable, "-m", "jaxinc", "multistate", file, "--cuts", "50:110:5"]
    cache = {"JAX_COMPILATION_CACHE_DIR": "", "XDG_CACHE_HOME": str(folder)}
    for options in ([], ["--covariates", "bmi"], ["--bootstrap", 2000]):
        cold, warm = (process([*command, *options], cache)[0] for _ in range(2))
        name = " ".join(map(str, ["jaxinc multistate", *options]))
        print(f"  {name}: {cold:.1f} s at first, {warm:.1f} s with its cache")
    script = Path(__file__).with_name("multistate.R")
    print(f"  R with pyears: {process(['Rscript', script, file, 'pyears', 'once'])[0]:.1f} s")
    print(f"  R with survSplit and glm: {glm_process:.1f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
