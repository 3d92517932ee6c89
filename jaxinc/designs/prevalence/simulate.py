"""Prevalence surveys drawn from known rates."""

from itertools import pairwise
from typing import Any, get_args

import numpy as np
import pandas as pd

from jaxinc.arguments import as_increasing, as_number, as_numbers, as_seed
from jaxinc.arrays import float64
from jaxinc.designs.known import known_rate
from jaxinc.designs.prevalence.cells import Band, Cells, Groups
from jaxinc.designs.prevalence.dynamics import Dynamics
from jaxinc.designs.prevalence.inputs import KnownInputs, mortality_and_remission
from jaxinc.errors import InputError, check_choice
from jaxinc.inference.quantity import evaluate
from jaxinc.tables.axes import as_shown
from jaxinc.tables.read import as_table
from jaxinc.tables.table import as_text


@float64
def simulate_prevalence(
    cuts: Any,
    n: Any,
    incidence: Any,
    mortality: Any = None,
    *,
    remission: Any = None,
    years: Any = None,
    start_age: float | None = None,
    band: Band = "midpoint",
    seed: int = 0,
) -> pd.DataFrame:
    """Draw surveys that `PrevalenceModel` reads as they are.

    Args:
        cuts: The edges of the age bands, such as `range(20, 70, 5)`.
        n: The people surveyed in each band: one number, or one for each.
        incidence, remission: A number, a function of (age) or (age, year), or a table.
        mortality, start_age, band: As in `PrevalenceModel`.
        years: The years of the surveys. Every cohort is followed from the start age.

    Returns:
        year (if given), age, cases, n, and the `true_prevalence`.
    """
    edges = as_increasing("cuts", cuts)
    check_choice("band", band, get_args(Band))
    sizes = as_numbers("n", n)
    if (
        edges.size < 2
        or sizes.size not in (1, edges.size - 1)
        or np.any((sizes < 0) | (sizes % 1 != 0))
    ):
        raise InputError("Give two or more cuts, and as n one whole number or one for each band.")
    rates = mortality_and_remission(mortality, remission, None)
    rates["incidence"] = known_rate("incidence", incidence)
    inputs = KnownInputs(rates, None)
    if years is None and inputs.uses_year:
        raise InputError("A rate depends on the year, so give the years of the surveys.")

    labels = [f"[{as_text(lower)}, {as_text(upper)})" for lower, upper in pairwise(edges)]
    frame = pd.DataFrame({"age": labels, "n": np.broadcast_to(sizes, len(labels)).astype(int)})
    if years is not None:
        when = as_shown(as_increasing("years", years))
        frame = pd.DataFrame({"year": when}).merge(frame, how="cross")
    cells = Cells(as_table(frame, "the simulated survey"), frame[[]], (), None, "")
    start = edges[0] if start_age is None else as_number("start_age", start_age, least=0.0)
    dynamics = Dynamics(None, inputs, start)
    params = {"inputs": np.zeros(inputs.size)}
    points = cells.points(Groups([{}], np.zeros((1, 0))), band == "average")
    truth = -np.expm1(-evaluate(dynamics.accurate_cumhaz(points, params), params))
    cases = np.random.default_rng(as_seed(seed)).binomial(frame.n, truth)
    frame.insert(len(frame.columns) - 1, "cases", cases)
    return frame.assign(true_prevalence=truth)
