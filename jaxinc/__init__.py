"""How often a disease begins, from prevalence tables, case registers, prevalent cohorts and claims.

The names in `__all__` are the public interface. Other modules and subpackages are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from jaxinc import datasets as datasets
    from jaxinc import extend as extend
    from jaxinc.designs.cases.births import extend_births as extend_births
    from jaxinc.designs.cases.births import scale_births as scale_births
    from jaxinc.designs.cases.model import CasesModel as CasesModel
    from jaxinc.designs.cases.simulate import simulate_cases as simulate_cases
    from jaxinc.designs.custom import CustomModel as CustomModel
    from jaxinc.designs.duration.model import DurationModel as DurationModel
    from jaxinc.designs.joint.model import JointModel as JointModel
    from jaxinc.designs.known import Known as Known
    from jaxinc.designs.multistate.model import MultistateModel as MultistateModel
    from jaxinc.designs.multistate.simulate import simulate_multistate as simulate_multistate
    from jaxinc.designs.prevalence.model import PrevalenceModel as PrevalenceModel
    from jaxinc.designs.prevalence.projection import project_prevalence as project_prevalence
    from jaxinc.designs.prevalence.simulate import simulate_prevalence as simulate_prevalence
    from jaxinc.designs.prevalent_cohort.model import PrevalentCohortModel as PrevalentCohortModel
    from jaxinc.designs.prevalent_cohort.simulate import (
        simulate_prevalent_cohort as simulate_prevalent_cohort,
    )
    from jaxinc.errors import FitError as FitError
    from jaxinc.errors import InputError as InputError
    from jaxinc.errors import JaxincError as JaxincError
    from jaxinc.errors import JaxincWarning as JaxincWarning
    from jaxinc.follow_up.diagnoses import dates_from_diagnoses as dates_from_diagnoses
    from jaxinc.follow_up.persons import episodes_from_dates as episodes_from_dates
    from jaxinc.follow_up.streaming import tabulate as tabulate
    from jaxinc.inference.hypotheses import likelihood_ratio_test as likelihood_ratio_test
    from jaxinc.inference.studies.study import simulation_study as simulation_study
    from jaxinc.rates.custom import Custom as Custom
    from jaxinc.rates.parametric import Constant as Constant
    from jaxinc.rates.parametric import Gompertz as Gompertz
    from jaxinc.rates.parametric import Weibull as Weibull
    from jaxinc.rates.piecewise import Piecewise as Piecewise
    from jaxinc.rates.spline import Spline as Spline
    from jaxinc.report.plot import plot as plot
    from jaxinc.report.write import write_report as write_report
    from jaxinc.tables.read import read_table as read_table

# Each name is imported on first use, so that `jaxinc --help` need not wait for JAX.
_HOMES = {
    "CasesModel": "designs.cases.model",
    "Constant": "rates.parametric",
    "Custom": "rates.custom",
    "CustomModel": "designs.custom",
    "DurationModel": "designs.duration.model",
    "FitError": "errors",
    "Gompertz": "rates.parametric",
    "InputError": "errors",
    "JaxincError": "errors",
    "JaxincWarning": "errors",
    "JointModel": "designs.joint.model",
    "Known": "designs.known",
    "MultistateModel": "designs.multistate.model",
    "Piecewise": "rates.piecewise",
    "PrevalenceModel": "designs.prevalence.model",
    "PrevalentCohortModel": "designs.prevalent_cohort.model",
    "Spline": "rates.spline",
    "Weibull": "rates.parametric",
    "dates_from_diagnoses": "follow_up.diagnoses",
    "episodes_from_dates": "follow_up.persons",
    "extend_births": "designs.cases.births",
    "likelihood_ratio_test": "inference.hypotheses",
    "plot": "report.plot",
    "project_prevalence": "designs.prevalence.projection",
    "read_table": "tables.read",
    "scale_births": "designs.cases.births",
    "simulate_cases": "designs.cases.simulate",
    "simulate_multistate": "designs.multistate.simulate",
    "simulate_prevalence": "designs.prevalence.simulate",
    "simulate_prevalent_cohort": "designs.prevalent_cohort.simulate",
    "simulation_study": "inference.studies.study",
    "tabulate": "follow_up.streaming",
    "write_report": "report.write",
}

__all__ = ["datasets", "extend", *_HOMES]


def __getattr__(name: str) -> Any:
    if name in ("datasets", "extend"):
        return import_module(f"jaxinc.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxinc' has no attribute {name!r}")
    return getattr(import_module(f"jaxinc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
