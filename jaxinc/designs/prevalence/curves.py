"""Curves in age that are linear in their coefficients, with one curve for each group."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from jaxinc.designs.prevalence.cells import Groups, labels_of
from jaxinc.designs.prevalence.survey import Survey
from jaxinc.errors import InputError
from jaxinc.rates.parameter import Parameter
from jaxinc.rates.penalty import Penalty, roughness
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
