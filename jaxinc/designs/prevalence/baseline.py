"""The prevalence curve from which cohorts are followed: estimated, or given."""

import dataclasses
from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.designs.prevalence.cells import Groups
from jaxinc.designs.prevalence.curves import GroupCurves
from jaxinc.designs.prevalence.dynamics import Load
from jaxinc.designs.prevalence.inputs import KnownInputs
from jaxinc.designs.prevalence.survey import Survey
from jaxinc.errors import InputError
from jaxinc.process.inputs import Input
from jaxinc.rates.parameter import Parameter
from jaxinc.rates.spline import Spline
from jaxinc.rates.terms import Domain
from jaxinc.tables.matching import describe


class FirstSurvey:
    """Each group's curve at the first survey: H(a) = (a − start age) exp(spline(a)).

    The factor takes prevalence to 0 at the start age, where later cohorts begin.
    """

    def __init__(self, survey: Survey, domain: Domain) -> None:
        self.year = float(survey.years[0])
        self._start_age = survey.start_age
        self._curves = GroupCurves(Spline()._shape(domain), survey)
        first = (survey.year == self.year) & (survey.n > 0)
        bands = np.bincount(survey.cells.group[first], minlength=len(survey.groups.labels))
        if bands.min() < 2:
            group = describe(survey.groups.labels[int(bands.argmin())])
            raise InputError(
                f"{survey.table.name}: the first survey must have at least two age bands"
                f"{f' for {group}' if group else ''}, since later ones are followed from its curve."
            )
        self.parameter: Parameter = dataclasses.replace(
            self._curves.parameter(np.log(domain.crude)),
            meaning="the first survey's net incidence since the start age",
            link="log",
        )

    def load(self, groups: Groups, group: np.ndarray, age: np.ndarray) -> Load:
        return eqx.Partial(
            _estimated, age - self._start_age, self._curves.design(groups, group, age)
        )


def _estimated(elapsed: Array, design: Array, params: Params) -> Array:
    return elapsed * jnp.exp(design @ params["baseline"])


@dataclass(frozen=True, eq=False)
class GivenPrevalence:
    """A prevalence by age that is among the known inputs."""

    year: float
    start_age: float
    inputs: KnownInputs

    def load(self, groups: Groups, group: np.ndarray, age: np.ndarray) -> Load:
        present = age > self.start_age
        for code in np.unique(group[present]):
            ages = age[present & (group == code)]
            self.inputs.rates["prevalence"].require(groups.labels[code], ages.min(), ages.max())
        prevalence = self.inputs.sample("prevalence", groups, group, age, np.asarray(self.year))
        return eqx.Partial(_given, present, prevalence)


def _given(present: Array, prevalence: Input, params: Params) -> Array:
    return jnp.where(present, -jnp.log1p(-prevalence(params)), 0.0)
