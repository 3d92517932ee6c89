"""The duration of disease that follows from a mortality of the diseased by age."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinc.arguments import as_numbers
from jaxinc.arrays import Array, Params, padded
from jaxinc.designs.cases.data import Window
from jaxinc.designs.cases.parametric import check_estimable
from jaxinc.designs.cases.quantities import warn_of_guessed_births
from jaxinc.designs.duration.data import Patients
from jaxinc.designs.duration.quantities import DurationResult, OnsetAges, cohorts_at
from jaxinc.errors import InputError, warn
from jaxinc.inference.declared import quantity
from jaxinc.inference.padding import as_many_as_before, capacity
from jaxinc.inference.quantity import Quantity, evaluate
from jaxinc.likelihoods.case_duration import MortalityLikelihood
from jaxinc.process.durations import AgeSteps
from jaxinc.rates.family import Family, bind
from jaxinc.rates.parameter import Parameters
from jaxinc.rates.terms import At, Domain, Rate
from jaxinc.tables.axes import OLDEST_AGE, warn_outside

# The share of the years with the disease that may lie, unremarked, beyond the ages in the table.
_MOST_EXTRAPOLATED = 0.05


def mortality_model(
    data: Patients, window: Window, family: Family
) -> tuple[MortalityLikelihood, Parameters, tuple[float, float]]:
    """The likelihood, its parameters, and the ages at which the table follows anyone."""
    _check(family)
    ages, count = data.ages(window), data.count
    died = data.dead * count
    lower, upper = np.floor(ages[0, count > 0].min()), np.floor(ages[1, count > 0].max()) + 1
    domain = Domain(
        lower=lower,
        upper=upper,
        ages=np.repeat(ages[1], np.ceil(died * min(1, 1e6 / died.sum())).astype(int)),
        crude=(died.sum() + 0.5) / (count @ (ages[1] - ages[0]) + 0.5),
    )
    rate, own = bind(family, domain)
    if rate.changes:
        raise InputError("The mortality of the diseased is a function of age alone, not of year.")
    steps, size = AgeSteps.of(rate, lower, OLDEST_AGE), capacity("patients", count.size)
    # Rounded times put many deaths exactly on a cut, and half of them belong on each side.
    aside = 1e-6 * (data.rounding[0] > 0 and data.rounding[2] > 0)
    entry, exit = (padded(each, size, None) for each in ages)
    likelihood = MortalityLikelihood(
        steps=steps,
        entry=steps.place(entry),
        exit=steps.place(exit),
        death=steps.place(exit + np.array([[-aside], [aside]])),
        dead=padded(data.dead, size),
        only_if_dead=padded(data.only_if_dead, size),
        count=padded(count, size),
        length=np.asarray(window[1] - window[0]),
    )
    return likelihood, {"mortality": own}, (float(lower), float(upper))


def _check(family: Family) -> None:
    check_estimable("mortality", family)
    if family.covariates:
        raise InputError("mortality takes no covariates. Fit each group apart.")
    if family.trend:
        raise InputError(
            "mortality takes no trend, since the duration and the prevalence rest on its past and "
            "its future. To compare periods, fit each with its own window."
        )


class MortalityResult(DurationResult):
    """A mortality of the diseased by age, and the duration that follows from it.

    That averages over the ages at onset of a birth cohort: with a trend, the same for all.
    """

    @quantity("Deaths per person-year with the disease", default=True)
    def mortality(self, age: Any = None) -> Quantity:
        """Deaths per person-year with the disease, at each exact `age`; by default round ones."""
        ages = self.model._round_ages() if age is None else as_numbers("age", age)
        warn_outside(ages, *self.model._ages)
        room = as_many_as_before("ages of mortality", ages) if age is None else ages
        function = eqx.Partial(_rate, self._steps.rate, room)
        return Quantity(function, pd.DataFrame({"age": ages}), "log")

    @property
    def _steps(self) -> AgeSteps:
        return self.model._likelihood.steps

    def _survival(self, times: np.ndarray) -> Any:
        return eqx.Partial(_survival, self._steps, self.model._onset_ages, times)

    def _mean(self) -> Any:
        return eqx.Partial(_mean, self._steps, self.model._onset_ages)

    def _prevalent(self, times: np.ndarray) -> Any:
        series = self.model.onsets.model._births

        def born_by(latest: float) -> Any:
            cohorts = cohorts_at(series.continued(), times, self._steps.edges, (-np.inf, latest))
            return eqx.Partial(_prevalent, self._steps, self.model._onset_ages, *cohorts)

        if times.min() - OLDEST_AGE < series.start:
            guessed, whole = (evaluate(born_by(t), self.params) for t in (series.start, np.inf))
            warn_of_guessed_births((guessed / whole)[times.argmin()], np.floor(times.min()), series)
        return born_by(np.inf)

    def _onsets_a_year(self) -> Any:
        (start, end), edges = self.model._window, np.asarray(self._steps.edges)
        age = (edges[:-1] + edges[1:]) / 2
        born = self.model.onsets.model._births.continued().exposed((start, end), age)
        birth = (start + end) / 2 - age
        return eqx.Partial(_onsets, self.model._onset_ages, born / (end - start), birth)

    def _working_size(self, rows: int) -> int:
        return 8 * (rows + 4) * self._steps.edges.size


def _rate(rate: Rate, age: Array, params: Params) -> Array:
    return rate.factor(params["mortality"], At(age, age))


def _middles(steps: AgeSteps) -> Array:
    return (steps.edges[:-1] + steps.edges[1:]) / 2


def _survival(steps: AgeSteps, onsets: OnsetAges, times: Array, params: Params) -> Array:
    """1 − K(d) = ∫ f*(y) S1(y + d) / S1(y) dy."""
    age, mass = _middles(steps), onsets.masses(params)
    alive = jnp.exp(-steps.hazard_over(params, age, times[:, None]))
    return jnp.where(age + times[:, None] > steps.edges[-1], 0.0, alive) @ mass / mass.sum()


def _years(steps: AgeSteps, onsets: OnsetAges, params: Params) -> Array:
    return steps.years_lived(params, onsets.masses(params))


def _mean(steps: AgeSteps, onsets: OnsetAges, params: Params) -> Array:
    return _years(steps, onsets, params).sum() / onsets.masses(params).sum()


def _prevalent(
    steps: AgeSteps, onsets: OnsetAges, born: Array, birth: Array, params: Params
) -> Array:
    """P(t) = ∫ φ(t − a) C(a) da, where C is the share of those born who are alive and ill."""
    return onsets.summed(params, born, birth, _years(steps, onsets, params))


def _onsets(onsets: OnsetAges, born: Array, birth: Array, params: Params) -> Array:
    return onsets.summed(params, born, birth, onsets.masses(params))


def ill_by_age(steps: AgeSteps, onsets: OnsetAges, within: Array, params: Params) -> Array:
    """∫ C over each step, counting only those who will die `within` so many years, if above 0."""
    dying = -jnp.expm1(-steps.hazard_over(params, _middles(steps), within))
    return _years(steps, onsets, params) * jnp.where(within > 0, dying, 1.0)


def warn_of_extrapolation(steps: AgeSteps, onsets: OnsetAges, oldest: float, at: Params) -> None:
    years = evaluate(eqx.Partial(_years, steps, onsets), at)
    share = years[np.asarray(steps.edges)[:-1] >= oldest].sum() / years.sum()
    if share > _MOST_EXTRAPOLATED:
        warn(
            f"{share:.0%} of the years with the disease are lived after age {oldest:g}, where the "
            "table follows nobody. The mean duration, long-term survival and prevalence rest on "
            "how the form of the mortality continues there, which their intervals take as true."
        )
