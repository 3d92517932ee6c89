"""What a study design of your own is made from. docs/architecture.md has a whole one."""

from jaxinc.designs.custom import Design
from jaxinc.inference.declared import quantity
from jaxinc.inference.quantity import Quantity
from jaxinc.inference.results import Result
from jaxinc.inference.schemes import Binomial, Poisson
from jaxinc.inference.units import Units
from jaxinc.likelihoods.base import CellLikelihood, Likelihood
from jaxinc.rates.family import bind
from jaxinc.rates.parameter import Parameter
from jaxinc.rates.terms import At, Domain
from jaxinc.report.base import Methods, Report

__all__ = [
    "At",
    "Binomial",
    "CellLikelihood",
    "Design",
    "Domain",
    "Likelihood",
    "Methods",
    "Parameter",
    "Poisson",
    "Quantity",
    "Report",
    "Result",
    "Units",
    "bind",
    "quantity",
]
