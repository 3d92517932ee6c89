"""The parts of an account that the designs share."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from jaxinc.designs.known import Known
from jaxinc.inference.bayes.posterior import Posterior
from jaxinc.inference.results import Bootstrap
from jaxinc.rates.parametric import Constant, Gompertz, Weibull
from jaxinc.rates.piecewise import Piecewise
from jaxinc.rates.spline import Spline
from jaxinc.tables.table import Table

ATTRITION = "Attrition"


@dataclass(frozen=True)
class Reported:
    """The names of the quantities that are reported, and a command's options."""

    quantities: Collection[str] = ()
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Account:
    """One result in words. Empty sentences are left out.

    Attributes:
        data: A sentence on the size of the data.
        resampling: Completes "N bootstrap replicates, in which ...".
        variance: Completes "the delta method, with ...", for a result that has no likelihood fit.
        intervals: Sentences that follow those on the intervals.
    """

    title: str
    data: str
    methods: Sequence[str]
    assumptions: Sequence[str]
    resampling: str = ""
    variance: str = ""
    intervals: Sequence[str] = ()


def origin_of(result: Any) -> Any:
    """The fit behind a bootstrap, or else the result itself."""
    return result._origin if isinstance(result, Bootstrap) else result


def listed(items: Iterable[Any]) -> str:
    """a, b and c"""
    texts = [f"{item:g}" if isinstance(item, float) else str(item) for item in items]
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def covariate_names(covariates: str | Sequence[str]) -> str:
    return covariates if isinstance(covariates, str) else listed(covariates)


def form(family: Any, result: Any, of: str = "age") -> str:
    """Completes "the rate was modelled as ..."."""
    if isinstance(family, Spline):
        spline = f"a natural cubic spline in {of} on the log scale"
        if family.knots is not None:
            return f"{spline}, with knots at {listed(family.knots)}"
        if family.df is not None:
            return f"{spline}, with {family.df} parameters"
        return f"{spline}, {smoothing(result)}"
    if isinstance(family, Piecewise):
        return f"a step function of {of} that changes at {listed(family.cuts)}"
    if isinstance(family, Known) and isinstance(family.rate, int | float):
        return f"the given value {family.rate:g}"
    forms: dict[type, str] = {
        Constant: "a constant",
        Gompertz: f"a Gompertz (log-linear) function of {of}",
        Weibull: f"a Weibull (power) function of {of}",
        Known: f"a given function of {of}",
    }
    return forms.get(type(family), f"a function of {of} written for this analysis")


def smoothing(result: Any) -> str:
    if isinstance(result, Posterior):
        return "with a smoothing prior whose spread was estimated too"
    return "with a roughness penalty weighted by the method of Wood and Fasiolo (2017)"


def fitted_by(result: Any, likelihood: str) -> str:
    """A sentence on how a likelihood gave the estimates."""
    if isinstance(result, Posterior):
        return f"Inference was Bayesian, with {likelihood}."
    return f"The model was fitted by maximising {likelihood}."


def attrition(table: Table, **counts: float) -> pd.DataFrame:
    """For a design that refuses a row it cannot use. Rows left out on reading are warned of."""
    whole = {name: round(float(count)) for name, count in counts.items()}
    lines = [{"step": "analysed", "rows": len(table), **whole}]
    if table.origin is not None:
        lines.insert(0, {"step": "read, before any selection", "rows": table.origin.rows})
    return pd.DataFrame(lines).astype(dict.fromkeys(counts, "Int64"))
