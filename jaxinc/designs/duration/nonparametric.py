"""The nonparametric duration, from F* and H: the distributions of age at onset and at death."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinc.arrays import Array, Params, padded
from jaxinc.designs.cases.checks import CLEARLY
from jaxinc.designs.cases.data import require_births
from jaxinc.designs.cases.quantities import warn_of_guessed_births
from jaxinc.designs.duration.checks import (
    Listed,
    by_age_remedy,
    duration_warning,
    prevalence_warning,
)
from jaxinc.designs.duration.quantities import DurationResult
from jaxinc.errors import FitError, collect_notes, warn
from jaxinc.inference.estimators import Estimator
from jaxinc.inference.influence import Influence
from jaxinc.inference.padding import capacity
from jaxinc.inference.quantity import evaluate
from jaxinc.inference.units import Units
from jaxinc.likelihoods.case_duration import diseased_hazards
from jaxinc.tables.axes import OLDEST_AGE

# In years of age. The mortality of the diseased is constant within a step.
_STEP = 0.25
# The parameters are padded to this many steps, which hold every age.
_STEPS = round((OLDEST_AGE + 2) / _STEP)


class OnsetsAndDeaths(Estimator):
    """The mass of `onset` and of `death` in each step of age. Each event weighs 1/W at its age.

    Attributes:
        step, each: [case, 2], for the onset and the death. One outside the window weighs 0.
    """

    step: Array
    each: Array

    def __call__(self, weights: Array) -> tuple[Params, Array]:
        onset, death = (
            jax.ops.segment_sum(weights * self.each[:, k], self.step[:, k], _STEPS) for k in (0, 1)
        )
        return {"death": death, "onset": onset}, (onset.sum() > 0) & (death.sum() > 0)


class _WithListed(Estimator):
    """Adds the number `listed` in each group of the prevalent cases."""

    events: Estimator
    member: Array

    def __call__(self, weights: Array) -> tuple[Params, Array]:
        params, found = self.events(weights)
        return params | {"listed": weights @ self.member}, found


@dataclass(frozen=True, eq=False)
class Steps:
    """The mean age of the onsets and of the deaths in each step, and the yearly W of the onsets.

    `end` is the age at which the last step with an onset or a death ends. `in_years` says of
    the onsets and of the deaths whether their ages are differences of whole years.
    """

    end: np.ndarray
    onset: np.ndarray
    death: np.ndarray
    exposed: np.ndarray
    in_years: np.ndarray


class AgesResult(DurationResult):
    """The nonparametric estimate of a `DurationModel`."""

    _steps: Steps

    def _survival(self, times: np.ndarray) -> Any:
        steps = self._steps
        return eqx.Partial(_survival, steps.onset, steps.end, steps.in_years, times)

    def _mean(self) -> Any:
        return eqx.Partial(_mean, self._steps.onset, self._steps.death)

    def _prevalent(self, times: np.ndarray) -> Any:
        series = self.model.onsets.model._births
        steps, births = self._steps, series.continued()

        def born_by(latest: float) -> Any:
            born = (np.minimum(times[:, None] - age, latest) for age in (steps.onset, steps.death))
            return eqx.Partial(_prevalent, *map(births.cumulative, born))

        if times.min() - steps.death.max() < series.start:
            guessed, whole = (self._at_estimate(born_by(t)) for t in (series.start, np.inf))
            warn_of_guessed_births((guessed / whole)[times.argmin()], np.floor(times.min()), series)
        return born_by(np.inf)

    def _onsets_a_year(self) -> Any:
        return eqx.Partial(_onsets, self._steps.exposed)

    def _overview(self) -> pd.DataFrame:
        return self.survival().rename(columns={"estimate": "survival"})

    def _describe_fit(self) -> str:
        return f"mean duration {self.mean_duration().estimate[0]:.4g} years"


def _shares(params: Params) -> tuple[Array, Array]:
    return params["onset"] / params["onset"].sum(), params["death"] / params["death"].sum()


def _over_a_year(share: Array) -> Array:
    """A whole age that is a difference of years stands for the half-year on either side of it."""
    each = round(1 / _STEP)
    spread = jnp.convolve(share, np.full(each, _STEP))
    return spread[each // 2 :][: share.size].at[0].add(spread[: each // 2].sum())


def _survival(age: Array, end: Array, in_years: Array, times: Array, params: Params) -> Array:
    """1 − K(d) = ∫ f*(y) S1(y + d) / S1(y) dy. Nobody outlives the last step."""
    onset, death = _shares(params)
    spread = (jnp.where(in_years[k], _over_a_year(x), x) for k, x in enumerate((onset, death)))
    until = jnp.concatenate([jnp.zeros(1), jnp.cumsum(diseased_hazards(*spread))])
    edges, later = _STEP * np.arange(until.size), age + times[:, None]
    hazard = jnp.interp(later, edges, until) - jnp.interp(age, edges, until)
    return jnp.where(later > end, 0.0, jnp.exp(-hazard)) @ onset


def _mean(onset_age: Array, death_age: Array, params: Params) -> Array:
    onset, death = _shares(params)
    return death @ death_age - onset @ onset_age


def _prevalent(before_onset: Array, before_death: Array, params: Params) -> Array:
    """P(t) = π ∫ φ(t − a)(F*(a) − H(a)) da, by parts: all past onsets less all past deaths."""
    onset, death = _shares(params)
    return params["onset"].sum() * (before_onset @ onset - before_death @ death)


def _onsets(exposed: Array, params: Params) -> Array:
    return exposed @ params["onset"]


def _balance(params: Params) -> Array:
    """F* − H at each whole age, and then the log of the deaths' mass over that of the onsets."""
    onset, death = _shares(params)
    each = round(1 / _STEP)
    ratio = params["death"].sum() / params["onset"].sum()
    return jnp.append(jnp.cumsum(onset - death)[each - 1 : -1 : each], jnp.log(ratio))


def fit_nonparametric(model: Any) -> AgesResult:
    data, window, births = model._patients, model._window, model.onsets.model._births
    seen = np.stack([data.incident, data.dead]) & (data.count > 0)
    age = np.where(seen, data.ages(window, seen.any(axis=0)), 0)
    require_births(data.table.take(seen[1]), np.tile(age[1, seen[1]], (2, 1)), window, births)
    exposed = births.exposed(window, age)
    data.table.reject(seen[1] & (exposed[1] == 0), "the births say that nobody was born then.")
    each, step = seen / np.where(seen, exposed, 1), (age / _STEP).astype(int)
    size = int(step.max()) + 1

    def by_age(values: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(step[k], (data.count * values)[k], size) for k in (0, 1)])

    mass = by_age(each)
    divisor = np.where(mass > 0, mass, 1)
    mean_age = np.where(mass > 0, by_age(each * age) / divisor, _STEP * (np.arange(size) + 0.5))
    onset_age, death_age = (padded(ages, _STEPS, None) for ages in mean_age)
    point = {"death": padded(mass[1], _STEPS), "onset": padded(mass[0], _STEPS)}
    rows = capacity("patients", data.count.size)
    influence = Influence(
        OnsetsAndDeaths(padded(step.T, rows), padded(each.T, rows)),
        Units(padded(data.count, rows), grouped=data.table.has("count")),
        point,
    )
    mean = evaluate(eqx.Partial(_mean, onset_age, death_age), point)
    if mean <= 0:
        raise FitError(
            f"The mean age at death with the disease is {-mean:.3g} years below the mean age at "
            "onset, so there is no nonparametric duration. The rates are far from stationary, or "
            "the table lacks the deaths of those who fell ill before the window."
        )
    with collect_notes() as notes:
        _check_stationary(influence)
        if not notes:
            _check_listed(model, influence, onset_age, death_age)
        if message := duration_warning(data):
            warn(message)
        if model.onsets._curve.by_cohort:
            warn(
                "The nonparametric duration and prevalence leave out the trend in the onsets. For "
                f"a fit that follows it, pass {by_age_remedy()}."
            )
        if mean < 8 * _STEP:
            warn(
                f"Mortality is taken as constant over {_STEP:g} years, "
                "which is coarse for this disease."
            )
    fit = AgesResult(model, influence, [*model._notes, *notes], dict.fromkeys(point, size))
    yearly = padded((by_age(seen) / divisor)[0] / np.ptp(window), _STEPS)
    in_years = np.minimum(data.rounding[0], data.rounding[1:]) >= 1
    return fit._but(_steps=Steps(np.asarray(size * _STEP), onset_age, death_age, yearly, in_years))


def _check_listed(model: Any, influence: Influence, *ages: np.ndarray) -> None:
    """Their deaths are part of the estimate, so the error is that of the difference.

    A table that lists only their deaths is checked by the balance of deaths and onsets.
    """
    listed = Listed.of(model._patients)
    if listed is None or listed.only_deaths:
        return
    births, limits = model.onsets.model._births.continued(), listed.limits[:, :, None]
    before = (births.cumulative(np.clip(model._window[0] - age, *limits)) for age in ages)
    member = padded(listed.member.astype(float), influence.sampling.weights.size)
    both = dataclasses.replace(influence, estimator=_WithListed(influence.estimator, member))
    excess, variance, *_ = map(
        np.asarray, both.jackknife(eqx.Partial(_listed_less_expected, *before))
    )
    z = excess / np.sqrt(np.maximum(variance, 1))
    if found := listed.contradiction(listed.observed - excess, z, model._window):
        warn(prevalence_warning(found, flexible=True))


def _listed_less_expected(before_onset: Array, before_death: Array, params: Params) -> Array:
    return params["listed"] - _prevalent(before_onset, before_death, params)


def _check_stationary(influence: Influence) -> None:
    value, variance, *_ = influence.jackknife(_balance)
    z = value / np.sqrt(np.where(variance > 1e-20, variance, np.inf))
    if z[:-1].min(initial=0) < -CLEARLY:
        worst = int(np.argmin(z[:-1]))
        warn(
            f"By age {worst + 1} a larger share of the diseased have died than have fallen ill "
            f"(F* − H = {value[worst]:.2g}), so the rates are not stationary. The nonparametric "
            "duration and prevalence cannot be trusted."
        )
    if abs(z[-1]) > CLEARLY:
        warn(
            f"Weighted by births, there are {np.exp(value[-1]):.2f} deaths with the disease for "
            "each onset, where stationary rates give 1. The rates have changed, or the table lacks "
            "deaths, and the nonparametric duration assumes neither."
        )
