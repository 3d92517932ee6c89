"""The loops that a careful NumPy user would write. Whatever can be is computed once, beforehand."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks.speed.task import Answers, Work

# EM stops once it can show that the log-likelihood is this near its maximum, as jaxinc does.
_EM_TOLERANCE = 1e-6


def multistate_bootstrap(given: Any) -> Work:
    """A sparse matrix of each person's events and exposure, times Poisson weights."""
    from scipy import sparse

    rows, cuts = pd.read_csv("episodes.csv"), np.array(given.cuts, float)
    start, stop = rows.start.to_numpy()[:, None], rows.stop.to_numpy()[:, None]
    time_in = np.clip(stop, cuts[:-1], cuts[1:]) - np.clip(start, cuts[:-1], cuts[1:])
    ends_in = (stop > cuts[:-1]) & (stop <= cuts[1:])
    owner = sparse.csr_array((np.ones(len(rows)), (rows.id - 1, np.arange(len(rows)))))
    pairs = [move.split("->") for move in given.moves]
    states = list(dict.fromkeys(origin for origin, _ in pairs))
    parts = [(ends_in, (rows["from"] == a) & (rows["to"] == b)) for a, b in pairs]
    parts += [(time_in, rows["from"] == state) for state in states]
    blocks = (
        sparse.csr_array(values * chosen.to_numpy(float)[:, None]) for values, chosen in parts
    )
    by_person = sparse.hstack([owner @ block for block in blocks]).T.tocsr()
    origins = [len(pairs) + states.index(origin) for origin, _ in pairs]

    def rates(weights: np.ndarray) -> np.ndarray:
        sums = (by_person @ weights).reshape(-1, cuts.size - 1)
        return np.ravel(sums[: len(pairs)] / sums[origins])

    rate = rates(np.ones(given.people))

    def work() -> Answers:
        random = np.random.default_rng(1)
        draws = [rates(random.poisson(1.0, given.people)) for _ in range(given.replicates)]
        return {"rate": rate, "se": np.std(draws, axis=0, ddof=1), "count": given.replicates}

    return work


def cases_bootstrap(given: Any) -> Work:
    """Weights computed once, and one `bincount` into quarter-years of age for each replicate."""
    cases, births = pd.read_csv("cases.csv"), pd.read_csv("births.csv")
    ages, years, (opens, closes) = np.array(given.ages), np.array(given.years), given.window
    edges = np.arange(births.year.min(), years.max() + 2)
    born = np.concatenate([[0], np.cumsum(np.pad(births.births, (0, years.size), mode="edge"))])

    def between(start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        return np.interp(stop, edges, born) - np.interp(start, edges, born)

    def work() -> Answers:
        age = (cases.onset - cases.birth).to_numpy()
        weight, cell = 1 / between(opens - age, closes - age), (4 * age).astype(np.intp)
        middle = (np.arange(cell.max() + 1) + 0.5) / 4
        reached = years[:, None] - middle
        matrix = np.vstack([middle < ages[:, None], between(reached, reached + 1)])
        random, masses = np.random.default_rng(0), np.empty((given.replicates, middle.size))
        for mass in masses:
            drawn = random.integers(age.size, size=random.poisson(age.size))
            mass[:] = np.bincount(cell[drawn], weight[drawn], middle.size)
        values = masses @ matrix.T
        lower, upper = np.quantile(values, [0.025, 0.975], axis=0)
        spread = {"se": values.std(axis=0, ddof=1), "lower": lower, "upper": upper}
        return {"estimate": matrix @ np.bincount(cell, weight), **spread, "count": len(masses)}

    return work


def cases_efron_petrosian(given: Any) -> Work:
    """The usual iteration, by BLAS. It is timed until no mass moves by 1e-6, the usual rule.

    That is short of the maximum, so for the comparison of answers it goes on, untimed.
    """
    cases = pd.read_csv("cases.csv")
    age, birth = (cases.onset - cases.birth).to_numpy(), cases.birth.to_numpy()[:, None]

    def iterated(within: np.ndarray, mass: np.ndarray, tolerance: float) -> np.ndarray:
        change = np.inf
        while change > tolerance:
            following = 1 / ((1 / (within @ mass)) @ within)
            following /= following.sum()
            mass, change = following, np.abs(following - mass).max()
        return mass

    def work() -> Answers:
        lower, upper = (time - birth for time in given.window)
        within = ((lower <= age) & (age < upper)).astype(float)
        mass = iterated(within, np.full(age.size, 1 / age.size), 1e-6)
        younger = age <= np.array(given.ages)[:, None]
        return {"share": lambda: younger @ iterated(within, mass, 1e-9)}

    return work


class _Vardi:
    """Plain EM for p = mass / time, on the times in a resample alone, with the longest first."""

    def __init__(self) -> None:
        cases = pd.read_csv("cases.csv")
        total = (cases.backward + cases.forward).to_numpy().round(9)
        times, self.place = np.unique(-total, return_inverse=True)
        self.times, self.died = -times, cases.event.to_numpy(bool)

    def __call__(self, weights: np.ndarray) -> tuple[float, Any]:
        """The mean duration, and a function that gives the log-likelihood."""
        d, c = (np.bincount(self.place, weights * each) for each in (self.died, ~self.died))
        seen = d + c > 0
        d, c, count = d[seen], c[seen], weights.sum()
        # At most count × log(the largest factor on a mass) is left to gain.
        rate, limit = 1 / (self.times[seen] * count), np.exp(_EM_TOLERANCE / count)
        p = (d + c) * rate
        while True:
            for _ in range(10):
                before, p = p, (d + p * (c / p.cumsum())[::-1].cumsum()[::-1]) * rate
            if np.all(p <= limit * before):
                break
        return 1 / p.sum(), lambda: d @ np.log(p + 1e-300) + c @ np.log(p.cumsum())


def cohort_bootstrap(given: Any) -> Work:
    vardi = _Vardi()
    cases = vardi.place.size
    duration, loglik = vardi(np.ones(cases))

    def work() -> Answers:
        random, draws = np.random.default_rng(0), []
        for found in random.binomial(given.screened, cases / given.screened, given.replicates):
            weights = np.bincount(random.integers(cases, size=found), minlength=cases)
            draws.append(found / given.screened / vardi(weights)[0])
        answers = {"estimate": cases / given.screened / duration, "loglik": loglik}
        return {**answers, "se": np.std(draws, ddof=1), "count": given.replicates}

    return work


def cohort_denmark(given: Any) -> Work:
    vardi = _Vardi()
    return lambda: dict(zip(("estimate", "loglik"), vardi(np.ones(vardi.place.size)), strict=True))
