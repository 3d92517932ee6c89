"""Checks of a fitted duration against the table that it came from."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import equinox as eqx
import numpy as np
from scipy.linalg import block_diag

from jaxinc.arrays import Array, Params
from jaxinc.designs.cases.checks import CLEARLY
from jaxinc.designs.cases.data import Window
from jaxinc.designs.duration.data import Patients
from jaxinc.designs.duration.quantities import INPUTS, OnsetAges, cohorts_at
from jaxinc.errors import on_command_line
from jaxinc.inference.delta import Normal
from jaxinc.inference.estimate import Estimate
from jaxinc.process.births import Births
from jaxinc.process.lexis import lexis_split

# The prevalent cases are compared in all, and in up to this many groups of about this many or more.
_GROUPS, _FEWEST = 5, 50
# However large the register, smaller differences are not remarked on.
_LEAST_IN_NUMBER, _LEAST_IN_RATE = 1.02, 1.2
# Periods of birth blur the ages. This is added for each year of a period beyond its first.
_FOR_BLUR = 0.005


@dataclass(frozen=True, eq=False)
class Listed:
    """Those in the table who were ill when the window opened, in groups by birth and then in all.

    Attributes:
        limits: [2, group], the times of birth.
        member: [row, group].
        only_deaths: Whether the table lacks those who lived, so that only the deaths are counted.
        least: The smallest ratio of two numbers that counts as a difference.
    """

    limits: np.ndarray
    member: np.ndarray
    observed: np.ndarray
    only_deaths: bool
    least: float

    @classmethod
    def of(cls, data: Patients) -> "Listed | None":
        only_deaths = bool(data.count @ data.only_if_dead)
        rows = ~data.incident & (data.dead | (not only_deaths))
        if not (total := data.count @ rows):
            return None
        groups, born = int(np.clip(total // _FEWEST, 1, _GROUPS)), np.floor(data.born.lower)
        shares = np.arange(1, groups) / groups
        cuts = np.quantile(born[rows], shares, weights=data.count[rows], method="inverted_cdf")
        edges = np.concatenate([[-np.inf], cuts, np.full(_GROUPS - cuts.size, np.inf)])
        limits = np.stack([np.append(edges[:-1], -np.inf), np.append(edges[1:], np.inf)])
        # An empty group must still have a finite place in time.
        limits[:, np.isposinf(limits[0])] = born[0]
        member = rows[:, None] & (born[:, None] >= limits[0]) & (born[:, None] < limits[1])
        least = _LEAST_IN_NUMBER + _FOR_BLUR * max(data.rounding[0] - 1, 0)
        return cls(limits, member, data.count @ member, only_deaths, least)

    def against_fit(
        self,
        found: Estimate,
        onsets: OnsetAges,
        ill: Callable[[Params], Array],
        edges: np.ndarray,
        births: Births,
        window: Window,
    ) -> str:
        """What contradicts a fit that puts the share `ill` in each step of age; empty if nothing.

        The likelihoods are conditional on who is listed, so these counts are independent of it.
        """
        layout, size = dataclasses.replace(found.space.layout, inputs=INPUTS), found.x.size
        covariance = block_diag(found.covariance[:size, :size], np.eye(INPUTS))
        normal = Normal(layout, np.append(found.x, np.zeros(INPUTS)), covariance)
        cohorts = cohorts_at(births.continued(), np.asarray(window[0]), edges, self.limits)
        expected, covariance = normal.moments(eqx.Partial(_expected, onsets, ill, *cohorts))
        with np.errstate(all="ignore"):
            variance = 2 / (self.observed + expected) + np.diagonal(covariance) / expected**2
            z = np.log(self.observed / expected) / np.sqrt(variance)
        return self.contradiction(expected, z, window)

    def contradiction(self, expected: np.ndarray, z: np.ndarray, window: Window) -> str:
        observed = self.observed
        differs = np.maximum(observed, expected) > self.least * np.minimum(observed, expected)
        size = np.where(differs & (observed > 0), np.abs(np.nan_to_num(z)), 0)
        if size.max() <= CLEARLY:
            return ""
        who = f"who were ill when the window opened in {window[0]:g}"
        text = (
            f"The table lists {observed[-1]:,.0f} {who}{' and died in it' * self.only_deaths}, "
            f"and the fit expects {expected[-1]:,.0f}."
        )
        worst = int(size[:-1].argmax())
        if size[worst] <= CLEARLY or observed[worst] == observed[-1]:
            return text
        first, last = self.limits[:, worst]
        born = f"in {first:g} or later" if np.isinf(last) else f"from {first:g} to {last - 1:g}"
        return (
            f"{text} Of those born {f'before {last:g}' if np.isinf(first) else born} it lists "
            f"{observed[worst]:,.0f}, and the fit expects {max(expected[worst], 0):,.0f}."
        )


def _expected(
    onsets: OnsetAges, ill: Callable[[Params], Array], born: Array, birth: Array, params: Params
) -> Array:
    return onsets.summed(params, born, birth, ill(params))


def depends_on_age(data: Patients) -> str:
    """Whether, at the same time since onset, older and younger cases die at different rates."""
    rows = data.followed & ~data.only_if_dead
    age, count = (data.onset - data.birth)[rows], data.count[rows]
    split = np.quantile(age, 0.5, weights=count, method="inverted_cdf")
    follow_up = np.stack([data.entry, data.time, data.dead, data.count])[:, rows]
    edges = np.linspace(0, follow_up[1].max(), 41)
    ratio = _clear_ratio(follow_up[:, age > split], follow_up[:, age <= split], edges)
    if ratio is None:
        return ""
    return f"Those who fell ill after age {split:.0f} die at {ratio:.2g} times the others' rate."


def depends_on_duration(data: Patients) -> str:
    """Whether, at the same age, recent and long-standing cases die at different rates."""
    rows = data.followed & ~data.only_if_dead
    age, entry, time = (data.onset - data.birth)[rows], data.entry[rows], data.time[rows]
    dead, count = data.dead[rows], data.count[rows]
    if not count @ dead:
        return ""
    split = np.quantile(time, 1 / 3, weights=count * dead, method="inverted_cdf")
    if width := max(data.rounding[1:]):  # Between the values that rounded times can take.
        split = (max(1, np.floor(split / width)) + 0.5) * width
    early = [age + entry, age + np.clip(split, entry, time), dead & (time <= split), count]
    late = [early[1], age + time, dead & (time > split), count]
    edges = np.arange(-0.8, (age + time).max() + 1)
    ratio = _clear_ratio(np.stack(early), np.stack(late), edges)
    if ratio is None:
        return ""
    return (
        f"At the same age, cases die at {ratio:.2g} times the rate in the first {split:.2g} years "
        "after onset that they do later."
    )


def _clear_ratio(first: np.ndarray, second: np.ndarray, edges: np.ndarray) -> float | None:
    """Mantel and Haenszel's ratio of two death rates, if its score test says that it is not 1.

    Each group is as `lexis_split` takes it, on the time scale that `edges` stratify.
    """
    (died, lived), (died_too, lived_too) = (lexis_split(each, edges) for each in (first, second))
    both = (lived > 1e-9) & (lived_too > 1e-9)
    died, died_too, share = died[both], died_too[both], lived[both] / (lived + lived_too)[both]
    above, below = died @ (1 - share), died_too @ share
    variance = (died + died_too) @ (share * (1 - share))
    # The 1 is a correction for continuity, for tables with few deaths.
    clear = abs(above - below) - 1 > CLEARLY * np.sqrt(variance)
    if not clear or max(above, below) < _LEAST_IN_RATE * min(above, below):
        return None
    return above / below if below else np.inf


def by_age_remedy() -> str:
    return "--mortality spline" if on_command_line.get() else "mortality=Spline()"


def weibull_warning(prevalent: str, by_age: str) -> str:
    if not (prevalent or by_age):
        return ""
    place = " in place of --duration" * on_command_line.get()
    return (
        f"{prevalent or by_age} One Weibull duration for all ages of onset does not fit, so its "
        "mean duration, survival and prevalence cannot be trusted. For a mortality of the diseased "
        f"that depends on age, pass {by_age_remedy()}{place}."
    )


def prevalence_warning(prevalent: str, flexible: bool) -> str:
    """For a mortality by age, which may be `flexible` enough to take any form."""
    if not prevalent:
        return ""
    first = "" if flexible else f"Try the freer form {by_age_remedy()}. If that is no better: "
    return (
        f"{prevalent} {first}{'E' if flexible else 'e'}ither incidence or survival has changed, or "
        "the table lists only some of those cases. The results then describe a population in "
        "which the window's rates had always held, and prevalent_cases is not the real number."
    )


def duration_warning(data: Patients) -> str:
    """Rates by age that count everyone who is ill are right on average over the durations."""
    if not (found := depends_on_duration(data)):
        return ""
    complete = data.count @ ~data.incident and not data.count @ data.only_if_dead
    wrong = "survival by time since onset" + ", the mean duration and prevalence" * (not complete)
    weibull = "--duration weibull" if on_command_line.get() else "fit() without mortality="
    return (
        f"{found} A mortality by age alone leaves that out, so {wrong} cannot be trusted. "
        f"The Weibull duration, {weibull}, allows for time since onset but not for age."
    )
