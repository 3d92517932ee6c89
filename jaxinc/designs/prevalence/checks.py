"""Checks of a survey: against the known rates, of its youngest rows, and of the goodness of fit."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from jaxinc.designs.known import KnownTable
from jaxinc.designs.prevalence.data import Survey, has_people
from jaxinc.designs.prevalence.inputs import KnownInputs
from jaxinc.errors import InputError, option, warn
from jaxinc.inference.estimate import Estimate
from jaxinc.process.mortality import excess_and_remission, removal_rate

# Signed roots of the likelihood ratio for an earlier start.
_SUGGESTED, _CONTRADICTED = 2.0, 3.0
# A falling incidence also favours an earlier start. It is the likely cause of a shift below the
# first of these. For the second it would have to halve from the first band to the next.
_SLIGHT, _FAR = 0.5, 1.0
_ENOUGH_CASES = 50
_USUAL_WIDTH = 5


def _rows(survey: Survey, group: int, year: float) -> np.ndarray:
    """One cross-section's rows that hold anybody, by age."""
    rows = np.flatnonzero((survey.cells.group == group) & (survey.year == year) & (survey.n > 0))
    return rows[np.argsort(survey.age[rows])]


@dataclass(frozen=True, eq=False)
class _Pairs:
    """Rows, each with an earlier point on its cohort and the incidence that the two imply."""

    row: np.ndarray
    age: np.ndarray
    cumhaz: np.ndarray
    z: np.ndarray


def _implied(
    survey: Survey, inputs: KnownInputs, rows: np.ndarray, age: np.ndarray, before: np.ndarray
) -> np.ndarray:
    """∫ incidence from an earlier `age`, where H was `before`, up to each row."""
    after, elapsed = survey.observed_cumhaz()[0][rows], survey.age[rows] - age
    known = inputs.at(survey.groups, survey.cells.group[rows], age + elapsed / 2, survey.year[rows])
    removal = excess_and_remission({role: rate.values for role, rate in known.items()})
    return after - before + elapsed * np.asarray(removal_rate((before + after) / 2, removal, np))


def _lags(rows: int) -> Iterator[int]:
    """How far apart to compare rows: every distance up to 128, and then ever fewer of them."""
    lag = 1
    while lag < rows:
        yield lag
        lag += 1 if lag < 128 else lag // 8


def _pairs(survey: Survey, inputs: KnownInputs, group: int) -> Iterator[_Pairs]:
    """In a steady state every younger band came before a row; otherwise the previous survey did."""
    cumhaz, variance = survey.observed_cumhaz()
    if survey.years.size == 1:
        rows = _rows(survey, group, survey.years[0])
        steps = _implied(survey, inputs, rows[1:], survey.age[rows[:-1]], cumhaz[rows[:-1]])
        total = np.append(0, np.cumsum(steps))
        for lag in _lags(rows.size):
            young, old = rows[:-lag], rows[lag:]
            z = (total[lag:] - total[:-lag]) / np.sqrt(variance[young] + variance[old])
            yield _Pairs(old, survey.age[young], cumhaz[young], z)
    for then, now in pairwise(survey.years):
        first, rows = _rows(survey, group, then), _rows(survey, group, now)
        ages, age = survey.age[first], survey.age[rows] - (now - then)
        seen = (age >= ages.min(initial=np.inf)) & (age <= ages.max(initial=-np.inf))
        if seen.any():
            rows, age = rows[seen], age[seen]
            before, spread = (np.interp(age, ages, values[first]) for values in (cumhaz, variance))
            z = _implied(survey, inputs, rows, age, before) / np.sqrt(spread + variance[rows])
            yield _Pairs(rows, age, before, z)


def warn_of_conflict(survey: Survey, inputs: KnownInputs) -> None:
    """Report prevalence that falls along a cohort faster than deaths and remission allow.

    The fall must be beyond chance at a one-sided 10%, after Bonferroni's correction.
    """
    found = [p for group in range(len(survey.groups.labels)) for p in _pairs(survey, inputs, group)]
    if not found:
        return
    pairs = min(found, key=lambda pairs: pairs.z.min())
    worst = int(np.argmin(pairs.z))
    if pairs.z[worst] < special.ndtri(0.1 / sum(each.z.size for each in found)):
        row, table = int(pairs.row[worst]), survey.table
        warn(
            f"{table.name}, row {table.row(row)}: prevalence goes from "
            f"{-np.expm1(-pairs.cumhaz[worst]):.3g} at age {pairs.age[worst]:g} to "
            f"{survey.cases[row] / survey.n[row]:.3g} at age {survey.age[row]:g}, which is in "
            "conflict with the mortality and remission given: it would take a negative incidence. "
            "Excess mortality, remission, migration or a difference between cohorts may be "
            "missing from the model."
        )


def warn_of_too_many_deaths(survey: Survey, inputs: KnownInputs) -> None:
    """Report rows in which the diseased alone would die more than the whole population does."""
    if not {"general", "diseased"} <= set(inputs.rates):
        return
    known = inputs.at(survey.groups, survey.cells.group, survey.age, survey.year)
    fewest = np.maximum(survey.cases - 2 * np.sqrt(survey.cases), 0)
    rows = np.flatnonzero(fewest * known["diseased"].values > survey.n * known["general"].values)
    if rows.size:
        warn(
            f"{survey.table.name}, row {survey.table.row(rows[0])}: "
            "at this prevalence the diseased "
            "alone would die more often than general mortality allows, so the mortality of the "
            "healthy would be negative. Check that both rates describe the surveyed population."
        )


def warn_of_other_years(years: np.ndarray, inputs: KnownInputs) -> None:
    """Report tables of rates whose years stop short of the years in question."""
    for rate in inputs.rates.values():
        if isinstance(rate, KnownTable) and rate.uses_year:
            times = rate.table.times("year")
            first = np.floor(times.lower.min())
            last = max(np.ceil(times.upper.max()) - 1, np.floor(times.years.max()))
            if years.min() < first or years.max() > last + 1:
                warn(
                    f"{rate.table.name} covers {first:g} to {last:g}, and rates are needed from "
                    f"{np.floor(years.min()):g} to {np.floor(years.max()):g}. "
                    "The nearest year's are used."
                )


class YoungestRows:
    """A constant incidence for each cross-section, fitted to its youngest rows from any start.

    Those are the first two ages, and more until they hold enough cases or a quarter of the ages.
    """

    def __init__(self, survey: Survey, inputs: KnownInputs) -> None:
        held = survey.n > 0
        ages, place = np.unique(survey.age[held], return_inverse=True)
        enough = np.searchsorted(np.cumsum(np.bincount(place, survey.cases[held])), _ENOUGH_CASES)
        quarter = np.searchsorted(ages, ages[0] + np.ptp(ages) / 4, "right") - 1
        rows = held & (survey.age <= ages[min(max(1, min(enough, quarter)), ages.size - 1)])
        group, year = survey.cells.group[rows], survey.year[rows]
        self._section = np.unique([group, year], axis=1, return_inverse=True)[1]
        self._age, self._cases, self._n = survey.age[rows], survey.cases[rows], survey.n[rows]
        known = inputs.at(survey.groups, group, self._age, year)
        removal = excess_and_remission({role: rate.values for role, rate in known.items()})
        self._exit_rate = np.maximum(removal.get("share", 0.0) + removal.get("odds", 0.0), 0)

    def loglik(self, start: float) -> float:
        """The binomial log-likelihood, maximised over the incidences by the EM algorithm."""
        elapsed = self._age - start
        exposure = elapsed * special.exprel(-self._exit_rate * elapsed)
        total = np.maximum(np.bincount(self._section, self._n * exposure), 1e-300)
        onsets = self._cases
        for _ in range(30):
            cumhaz = exposure * (np.bincount(self._section, onsets) / total)[self._section]
            onsets = self._cases / special.exprel(-cumhaz)
        ill = special.xlogy(self._cases, -np.expm1(-cumhaz))
        return float(np.sum(ill - (self._n - self._cases) * cumhaz))

    def earlier_start(self, start: float) -> tuple[float, float]:
        """The signed root of the likelihood ratio for an earlier start, and how far back that is.

        The unit is the youngest row's time since `start`.
        """
        lead = self._age[self._age > start].min(initial=np.inf) - start
        if np.isinf(lead):
            return 0.0, 0.0
        shifts = 2.0 ** np.arange(-2, 7, 0.5)
        gains = np.array([self.loglik(start - lead * each) for each in shifts]) - self.loglik(start)
        return float(np.sqrt(2 * gains.max(initial=0))), float(shifts[np.argmax(gains)])


def settle_start(survey: Survey, inputs: KnownInputs, flexible: bool) -> str | None:
    """Move a default start age to birth if the data ask for that, or say why no fit can be made.

    A survey that begins soon after birth starts there if that fits better. One that begins later
    must plainly contradict its start age, and the model must be `flexible` before the first band,
    since the true start may lie anywhere.
    """
    start = survey.start_age
    if start == 0 or np.array_equal(survey.cases, survey.n):
        return None
    rows = YoungestRows(survey, inputs)
    evidence, shift = rows.earlier_start(start)
    contradicted = evidence > _CONTRADICTED and shift >= _SLIGHT
    plainly = contradicted and shift >= _FAR
    doubt = f"Prevalence is taken to be 0 at age {start:g}, but the youngest bands"
    remedy = f"Pass {option('start_age')} with an age at which nobody is ill yet"
    if not survey.start_is_stated:
        near_birth = start <= survey.oldest / 10 and rows.loglik(0) > rows.loglik(start) + 1e-6
        covered = _covered_from_birth(survey, inputs)
        if covered and (near_birth or (plainly and flexible)):
            survey.start_age = 0.0
            warn(
                f"Prevalence is not taken to be 0 at age {start:g}, since the youngest bands have "
                "too many cases for that. Cohorts are followed from birth, unless you pass "
                f"{option('start_age')}."
            )
            return None
        if contradicted:
            rates = "" if covered else ", and give the known rates from that age on"
            return (
                f"{doubt} have so many cases that either it is not, or incidence falls steeply. "
                f"{remedy}, such as 0{rates}. The plug-in estimator needs no start age."
            )
    if plainly or (not survey.start_is_stated and evidence > _SUGGESTED and shift >= _SLIGHT):
        warn(f"{doubt} suggest that it is not. The earliest incidence is then too high. {remedy}.")
    return None


def _covered_from_birth(survey: Survey, inputs: KnownInputs) -> bool:
    """Whether the known rates reach back as far as cohorts would then be followed."""
    several = survey.years.size > 1
    youngest = (survey.cells.bands.lower - survey.year + survey.years[0]).clip(0) * several
    try:
        inputs.require(survey.groups, survey.cells.group, youngest, survey.age)
    except InputError:
        return False
    return True


def _statistics(survey: Survey, cumhaz: np.ndarray, df: float) -> pd.DataFrame:
    cumhaz = cumhaz[: survey.n.size]
    observed = np.stack([survey.cases, survey.n - survey.cases])
    expected = survey.n * np.stack([-np.expm1(-cumhaz), np.exp(-cumhaz)])
    pearson = np.sum((observed - expected) ** 2 / np.where(expected > 0, expected, np.inf))
    testable = df if df > 1e-6 else np.nan
    columns = {
        "pearson": pearson,
        "deviance": 2 * np.sum(special.rel_entr(observed, expected)),
        "df": max(df, 0.0),
        "p_value": special.chdtrc(testable, pearson),
        "dispersion": pearson / testable,
    }
    return pd.DataFrame(columns, index=[0])


def goodness_of_fit(survey: Survey, found: Estimate) -> pd.DataFrame:
    return _statistics(survey, found.prediction, found.residual_df)


def warn_of_scatter(survey: Survey, cumhaz: np.ndarray, df: float) -> None:
    """Both statistics must object, since sparse rows can upset either alone."""
    test = _statistics(survey, cumhaz, df).iloc[0]
    if test.p_value < 0.01 and special.chdtrc(df, test.deviance) < 0.01:
        warn(
            f"The counts scatter {test.dispersion:.3g} times as much as the model allows (χ² = "
            f"{test.pearson:.1f} on {df:.3g} df), so the intervals are too narrow or the model is "
            "wrong. Try a more flexible incidence, "
            f"or a fit with {option('errors', 'overdispersed')}."
        )


def warn_of_misfit(survey: Survey, found: Estimate) -> None:
    if found.errors == "model":
        warn_of_scatter(survey, found.prediction, found.residual_df)


def warn_of_wide_bands(survey: Survey, cumhaz: np.ndarray, averaged: bool) -> None:
    """Report bands whose mean prevalence differs from what the model takes for it.

    In a band of width w the mean exceeds the middle by w² (p″/24 + p′ g/12), where g is the slope
    of the log density of people. That must come to half a standard error and 1% of the cases.
    """
    bands, p = survey.cells.bands, -np.expm1(-cumhaz[: survey.n.size])
    width = bands.upper - bands.lower
    wide = (width > _USUAL_WIDTH) & ~survey.cells.is_open & (p > 0) & (p < 1) & (survey.n > 0)
    if not wide.any():
        return
    shift = np.zeros(p.size)
    sections = pd.DataFrame({"group": survey.cells.group, "year": survey.year})
    for rows in sections[(survey.n > 0) & (width > 0)].groupby(["group", "year"]).groups.values():
        rows = rows.to_numpy()[np.argsort(survey.age[rows])]
        if rows.size < 2:
            continue
        age = np.append(survey.start_age, survey.age[rows])
        slope = np.gradient(np.append(0, p[rows]), age, edge_order=2)
        if not averaged:
            shift[rows] += np.abs(np.gradient(slope, age)[1:]) / 24
        if has_people(survey.table):
            tilt = np.gradient(np.log(survey.n[rows] / width[rows]), age[1:])
            shift[rows] += np.abs(slope[1:] * tilt) / 12
    shift, p, n = (shift * width**2)[wide], p[wide], survey.n[wide]
    share = n @ shift / (n @ p)
    if share > 0.01 and np.sum(n * shift**2 / (p * (1 - p))) > 0.25:
        taken = "as evenly filled" if averaged else "at their midpoints"
        warn(
            f"Bands up to {width[wide].max():g} wide are taken {taken}, which may misstate their "
            f"prevalence by about {share:.0%}, and incidence by more. Pass "
            f"{option('band', 'average')}, and {option('population')} in finer bands."
        )
