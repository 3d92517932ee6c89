"""Checks: whether the sources identify the rates, and whether each agrees with the others."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from scipy import linalg, special

from jaxinc.errors import warn
from jaxinc.inference.delta import Normal, matrix_root
from jaxinc.inference.estimate import Estimate
from jaxinc.likelihoods.joint import BINOMIAL, LOGNORMAL, ROUNDING
from jaxinc.rates.parameter import Parameters

# How each measure at one age responds to incidence, the mortality of the healthy and that of the
# diseased, and remission, in a typical population. Only the rank of these rows matters.
_RESPONSES = {
    "incidence": (1, 0, 0, 0),
    "healthy": (0, 1, 0, 0),
    "diseased": (0, 0, 1, 0),
    "remission": (0, 0, 0, 1),
    "ratio": (0, -2, 1, 0),
    "onsets": (1, 0, 0, 0),
    "first_onsets": (1, 0, 0, 0),
    "general": (0, 0.9, 0.1, 0),
    "prevalence": (1, 0.1, -0.1, -0.11),
    "cases": (1, -0.3, 0, 0),
    "history": (0.7, -1, 1, 0),
}
_WORDS = {
    "incidence": "incidence",
    "healthy": "the mortality of the healthy",
    "diseased": "the mortality of the diseased",
    "ratio": "the mortality ratio",
    "remission": "remission",
}
# In years: about how long ago the onsets were that a prevalence holds.
_LAG = 10.0
# Neighbouring cells are pooled until their count has this variance, so that χ² holds.
_LEAST_VARIANCE = 5.0
# Shares of information below this leave nothing to compare.
_LEAST_SHARE = 1e-3
# A direction with less of its information than this from the data is left to the penalty.
_LEAST_SEEN = 0.1
# Divided among the sources.
_ALARM = 0.01


def undetermined(
    cells: pd.DataFrame, roles: Collection[str], parameters: Parameters, restarted: bool
) -> str:
    """In words, the rates and trends that could change without any source showing it.

    Args:
        cells: The `measure` and the `year` of all that the sources see.
        roles, parameters: The model's rates, and what is estimated of each.
        restarted: Whether the first prevalence has a curve of its own.
    """
    levels = {role for role in roles if parameters.get(role, {}).keys() - {"trend"}}
    trends = {role for role in roles if "trend" in parameters.get(role, {})}
    seen = []
    for measure, years in (cells.year - cells.year.mean()).fillna(0).groupby(cells.measure):
        times = np.unique(years.round(6))
        if measure == "prevalence":
            times = (times[1:] + times[:-1]) / 2 if restarted else times - _LAG
        seen += [_row(measure, 1, time) for time in (*times[:1], *times[-1:])]

    def loose(levels: set[str], trends: set[str], part: tuple[int, int]) -> list[str]:
        """The roles whose level (1, 0) or trend (0, 1) can move, if only these are free."""
        everything = {*roles, "remission"}
        fixed = [_row(role, 1, 0) for role in everything - levels]
        fixed += [_row(role, 0, 1) for role in everything - trends]
        unseen = linalg.null_space(np.reshape([*seen, *fixed], (-1, 8)), rcond=1e-9)
        moves = (role for role in _WORDS if np.any(np.abs(_row(role, *part) @ unseen) > 1e-6))
        return [_WORDS[role] for role in moves if role in roles]

    rates = loose(levels, set(), (1, 0))
    words = rates + [f"the trend in {w}" for w in loose(levels, trends, (0, 1)) if w not in rates]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _row(measure: str, level: float, trend: float) -> np.ndarray:
    """The response to the four rates' levels, and then to their trends."""
    return np.kron([level, trend], _RESPONSES[measure])


class Agreement:
    """Each source's fit and conflict, at the joint estimate.

    Attributes:
        cells: Those in use, with the `expected` value, the `error` and its `variance`. For a
            published figure the last two are on the log scale.
        table: One row for each source.
    """

    def __init__(self, cells: pd.DataFrame, found: Estimate) -> None:
        likelihood = found.objective.likelihood
        normal = Normal(found.space.layout, found.point, found.covariance)
        mean, slopes = normal.linearise(likelihood.mean)  # type: ignore[attr-defined]
        used = np.asarray(likelihood.used)  # type: ignore[attr-defined]
        cells = cells[used].reset_index(drop=True)
        mean, slopes = np.maximum(mean[used], 1e-50), slopes[used]
        logged, size = (cells.law == LOGNORMAL).to_numpy(), cells["size"].to_numpy()
        spared = np.where(cells.law == BINOMIAL, 1 - mean / size, 1).clip(ROUNDING)
        variance = np.where(logged, 1 / size, mean * spared)
        error = np.where(logged, np.log(cells.observed.clip(1e-50) / mean), cells.observed - mean)
        self.cells = cells.assign(expected=mean, error=error, variance=variance)
        self._dispersion = float(found.objective.dispersion)
        self._overdispersed = found.errors == "overdispersed"
        # The change in each cell's mean for one standard error of the estimate, in each direction.
        self._shifts = slopes / np.where(logged, mean, 1)[:, None] @ matrix_root(found.covariance)
        rows = [
            {"source": name, **self._totals(own), **self._scatter(own), **self._conflict(own)}
            for name, own in self.cells.groupby("source", sort=False)
        ]
        self.table = pd.DataFrame(rows)

    def _pools(self, own: pd.DataFrame) -> pd.Series:
        """The number of each of a source's cells among pools of neighbours in age and time."""
        order = own.sort_values(["population", "measure", "duration", "age", "year"], kind="stable")
        pools, pool = [], 0
        for _, run in order.groupby(["population", "measure"], sort=False):
            held, left = 0.0, run.variance.sum()
            for variance, law in zip(run.variance, run.law, strict=True):
                pool += held == 0
                pools.append(pool)
                held, left = held + variance, left - variance
                if law == LOGNORMAL or min(held, left) >= _LEAST_VARIANCE:
                    held = 0.0
        return pd.Series(pools, order.index).loc[own.index]

    def warn(self) -> None:
        table, alarm = self.table, _ALARM / len(self.table)
        odd = table[table.conflict_p < alarm].sort_values("conflict", ascending=False)
        if len(odd):
            worst = odd.sort_values("conflict_p", kind="stable").iloc[0]
            tied = odd.source[np.isclose(odd.conflict, worst.conflict, rtol=1e-3)]
            warn(
                f"The sources disagree, and {' or '.join(map(repr, tied))} is most at odds "
                f"with the rest (χ² = {worst.conflict:.1f} on {worst.conflict_df} df). A source "
                "is biased, or the rates are too stiff. See goodness_of_fit() and leave_one_out()."
            )
        elif not self._overdispersed and (table.p_value < alarm).any():
            worst = table.sort_values("p_value").iloc[0]
            warn(
                f"The source {worst.source!r} scatters {worst.dispersion:.3g} times as much as the "
                f"model allows (χ² = {worst.pearson:.1f} on {worst.df:.3g} df), so the intervals "
                "are too narrow or the rates too stiff."
            )

    def _totals(self, own: pd.DataFrame) -> dict[str, float]:
        counts = own[(own.law != LOGNORMAL) & (own.group < 0)]
        return counts[["observed", "expected"]].sum(min_count=1).to_dict()

    def _scatter(self, own: pd.DataFrame) -> dict[str, float]:
        """Pearson's χ² over the pools. Its df are their number less what the fit takes."""
        pool = self._pools(own)
        sums = own[["error", "variance"]].groupby(pool).sum()
        shifts = pd.DataFrame(self._shifts[own.index], own.index).groupby(pool).sum()
        taken = (shifts**2).sum(axis=1) / self._dispersion
        fixed = own[own.group >= 0]
        if len(fixed):  # Counts with a fixed total vary less.
            parts = fixed.expected.groupby([pool[fixed.index], fixed.group]).sum()
            shares = parts**2 / parts.groupby(level=1).transform("sum")
            taken = taken.add(shares.groupby(level=0).sum(), fill_value=0)
        pearson = float((sums.error**2 / sums.variance).sum())
        df = max(len(sums) - float((taken / sums.variance).sum()), 0.0)
        tested = df if df >= 0.5 else np.nan
        p_value = special.chdtrc(tested, pearson)
        return {"pearson": pearson, "df": df, "p_value": p_value, "dispersion": pearson / tested}

    def _conflict(self, own: pd.DataFrame) -> dict[str, float]:
        """The score test of the model in which this source has rates of its own.

        In a direction in which the source holds the share s of all information, its score at the
        joint estimate has the variance s (1 − s).
        """
        cells = self.cells
        sd = np.sqrt(cells.variance.to_numpy() * self._dispersion)
        design = self._shifts / sd[:, None]
        left, values, _ = np.linalg.svd(design, full_matrices=False)
        # An orthonormal basis of what the sources see; a penalty is no source to disagree with.
        basis = left[:, values**2 > _LEAST_SEEN]
        errors = cells.error.to_numpy() / sd
        errors = errors - basis @ (basis.T @ errors)
        share, directions = np.linalg.eigh(basis[own.index].T @ basis[own.index])
        score = errors[own.index] @ basis[own.index] @ directions
        compared = (share > _LEAST_SHARE * share.max(initial=0)) & (share < 1 - _LEAST_SHARE)
        compared &= share > 1e-10
        statistic = float(np.sum(score[compared] ** 2 / (share * (1 - share))[compared]))
        df = int(compared.sum())
        p_value = special.chdtrc(df, statistic) if df else np.nan
        return {"conflict": statistic, "conflict_df": df, "conflict_p": p_value}
