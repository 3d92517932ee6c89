"""Whether the youngest rows of a survey agree with a prevalence of 0 at the start age."""

import numpy as np
from scipy import special

from jaxinc.designs.prevalence.inputs import KnownInputs
from jaxinc.designs.prevalence.survey import Survey
from jaxinc.errors import InputError, option, warn
from jaxinc.process.mortality import drains

# Signed roots of the likelihood ratio for an earlier start.
_SUGGESTED, _CONTRADICTED = 2.0, 3.0
# A falling incidence also favours an earlier start. It is the likely cause of a shift below the
# first of these. For the second it would have to halve from the first band to the next.
_SLIGHT, _FAR = 0.5, 1.0
_ENOUGH_CASES = 50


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
        drain = drains({role: rate.values for role, rate in known.items()})
        self._exit_rate = np.maximum(drain.get("share", 0.0) + drain.get("odds", 0.0), 0)

    def loglik(self, start: float) -> float:
        """The binomial log-likelihood, maximised over the incidences by the EM algorithm."""
        elapsed = self._age - start
        exposure = elapsed * special.exprel(-self._exit_rate * elapsed)
        total = np.maximum(np.bincount(self._section, self._n * exposure), 1e-300)
        onsets = self._cases
        for _ in range(30):
            load = exposure * (np.bincount(self._section, onsets) / total)[self._section]
            onsets = self._cases / special.exprel(-load)
        return float(
            np.sum(special.xlogy(self._cases, -np.expm1(-load)) - (self._n - self._cases) * load)
        )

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
