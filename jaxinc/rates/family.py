"""What users describe a rate with. A design binds it to the `Domain` of its data."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxinc.arguments import as_number
from jaxinc.errors import InputError
from jaxinc.rates.parameter import Parameters
from jaxinc.rates.terms import Domain, Effects, Rate, Shape, Term, Trend


@dataclass(frozen=True, kw_only=True, eq=False)
class Family(abc.ABC):
    """What every rate family accepts.

    Args:
        trend: `True` estimates a log-linear calendar trend. A number states it, as the change in
            the log rate per year: 0.02 is a rise of about 2% a year.
        covariates: Column names, or a formula such as `"sex * np.log(bmi)"`. Each term multiplies
            the rate by a factor that is the same at all ages.
    """

    trend: bool | float = False
    covariates: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.trend, bool):
            as_number("trend", self.trend)
        if not isinstance(self.covariates, str):
            object.__setattr__(self, "covariates", tuple(self.covariates))

    @abc.abstractmethod
    def _shape(self, domain: Domain) -> Shape: ...

    def _terms(self, domain: Domain) -> list[Term]:
        terms: list[Term] = [self._shape(domain)]
        if self.trend is not False:
            stated = None if self.trend is True else np.asarray(float(self.trend))
            terms.append(Trend(np.asarray(float(domain.year)), stated, domain.by_birth))
        return [*terms, Effects()] if domain.covariates else terms


def bind(family: Family, domain: Domain) -> tuple[Rate, Parameters]:
    """The rate that `family` describes on this domain, and its parameters."""
    rate = Rate(tuple(family._terms(domain)))
    return rate, rate.parameters(domain)


def check_family(name: str, family: object) -> None:
    """Refuse anything but a rate family, with a hint for the usual slips."""
    if isinstance(family, Family):
        return
    hint = ""
    if isinstance(family, type):
        hint = f" Call the class: {family.__name__}()."
    elif callable(family):
        hint = " Wrap your own function with its parameters: Custom(function, {...})."
    raise InputError(f"{name} must be a rate family such as Spline() or Gompertz().{hint}")
