"""The parts of a methods text that the designs share."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxinc.designs.known import Known
from jaxinc.rates.parametric import Constant, Gompertz, Weibull
from jaxinc.rates.piecewise import Piecewise
from jaxinc.rates.spline import Spline
from jaxinc.report.base import Report, listed
from jaxinc.tables.table import Table


def covariate_names(covariates: str | Sequence[str]) -> str:
    return covariates if isinstance(covariates, str) else listed(covariates)


def form(family: Any, report: Report, of: str = "age") -> str:
    """Completes "the rate was modelled as ..."."""
    if isinstance(family, Spline):
        spline = f"a natural cubic spline in {of} on the log scale"
        if family.knots is not None:
            return f"{spline}, with knots at {listed(family.knots)}"
        if family.df is not None:
            return f"{spline}, with {family.df} parameters"
        return f"{spline}, {smoothing(report)}"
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


def smoothing(report: Report) -> str:
    if report.intervals.posterior is not None:
        return "with a smoothing prior whose spread was estimated too"
    return "with a roughness penalty weighted by the method of Wood and Fasiolo (2017)"


def attrition(table: Table, **counts: float) -> pd.DataFrame:
    """For a design that refuses a row it cannot use. Rows left out on reading are warned of."""
    whole = {name: round(float(count)) for name, count in counts.items()}
    lines = [{"step": "analysed", "rows": len(table), **whole}]
    if table.origin is not None:
        lines.insert(0, {"step": "read, before any selection", "rows": table.origin.rows})
    return pd.DataFrame(lines).astype(dict.fromkeys(counts, "Int64"))
