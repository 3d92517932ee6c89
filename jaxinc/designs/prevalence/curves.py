"""Prevalence as a curve in age for each group, such as the one from which cohorts are followed."""

import dataclasses
from dataclasses import dataclass
from typing import Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.designs.prevalence.cells import Groups, labels_of
from jaxinc.designs.prevalence.data import Survey
from jaxinc.designs.prevalence.dynamics import CumulativeHazard
from jaxinc.designs.prevalence.inputs import KnownInputs
from jaxinc.errors import InputError
from jaxinc.rates.known import Input
from jaxinc.rates.parameter import Parameter, Penalty, roughness
from jaxinc.rates.spline import Spline
from jaxinc.rates.terms import Domain
from jaxinc.tables.matching import describe


class Basis(Protocol):
    def basis(self, age: np.ndarray, derivative: bool = False) -> np.ndarray: ...

    def labels(self) -> list[str]: ...

    def penalties(self) -> list[Penalty]: ...


@dataclass(frozen=True)
class Polynomial:
    """intercept + slope × age + higher powers of age, mapped from [lower, upper] to [−1, 1]."""

    degree: int
    lower: float
    upper: float

    def basis(self, age: np.ndarray, derivative: bool = False) -> np.ndarray:
        half = (self.upper - self.lower) / 2
        unit, power = ((age - self.lower) / half - 1)[:, None], np.arange(2, self.degree + 1)
        one = np.ones_like(age)
        if derivative:
            return np.column_stack([0 * one, one, power * unit ** (power - 1) / half])
        return np.column_stack([one, age, unit**power])

    def labels(self) -> list[str]:
        return ["intercept", "slope", *(f"power {k}" for k in range(2, self.degree + 1))]

    def penalties(self) -> list[Penalty]:
        return []


class GroupCurves:
    """One curve for each group of a survey. Smoothed curves share one weight for their penalty."""

    def __init__(self, basis: Basis, survey: Survey) -> None:
        self._basis = basis
        self._groups = list(survey.groups.labels)
        self._names = [describe(labels) for labels in labels_of(survey.cells.profiles, {})]
        self._ages = np.linspace(survey.age.min(), survey.age.max(), 50)

    def parameter(self, level: float, unit: float = 1.0) -> Parameter:
        """Coefficients that start as the constant `level`; a change of `unit` is a large one."""
        count, labels = len(self._groups), self._basis.labels()
        polynomial = isinstance(self._basis, Polynomial)
        start = level * (np.eye(len(labels))[0] if polynomial else np.ones(len(labels)))
        scale = np.ones(len(labels))
        if polynomial:
            scale[1] = 1 / np.ptp(self._ages)
        return Parameter(
            np.tile(start, count),
            np.tile(scale * unit, count),
            [f"{name}, {label}" if name else label for name in self._names for label in labels],
            [
                roughness(each.matrix() / unit**2).repeated(count, len(labels))
                for each in self._basis.penalties()
            ],
        )

    def design(
        self, groups: Groups, group: np.ndarray, age: np.ndarray, derivative: bool = False
    ) -> np.ndarray:
        """The matrix that takes all coefficients to each point's own curve, or to its slope."""
        for labels in groups.labels:
            if labels not in self._groups:
                raise InputError(f"The survey has no prevalence curve for {describe(labels)}.")
        own = np.array([self._groups.index(labels) for labels in groups.labels])[group]
        basis = self._basis.basis(age, derivative)
        return (np.eye(len(self._groups))[own][:, :, None] * basis[:, None]).reshape(age.size, -1)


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

    def cumhaz(self, groups: Groups, group: np.ndarray, age: np.ndarray) -> CumulativeHazard:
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

    def cumhaz(self, groups: Groups, group: np.ndarray, age: np.ndarray) -> CumulativeHazard:
        present = age > self.start_age
        for code in np.unique(group[present]):
            ages = age[present & (group == code)]
            self.inputs.rates["prevalence"].require(groups.labels[code], ages.min(), ages.max())
        prevalence = self.inputs.sample("prevalence", groups, group, age, np.asarray(self.year))
        return eqx.Partial(_given, present, prevalence)


def _given(present: Array, prevalence: Input, params: Params) -> Array:
    return jnp.where(present, -jnp.log1p(-prevalence(params)), 0.0)
