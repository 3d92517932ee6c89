"""An analysis with the user's own likelihood, for a report."""

from typing import Any

import pandas as pd

from jaxinc.report.accounts import words
from jaxinc.report.accounts.words import Account, Reported

HEADINGS = {"parameter": "Parameters"}


def quantities(result: Any, level: float) -> dict[str, pd.DataFrame]:
    return {"parameter": result.summary(level=level)}


def details(result: Any) -> dict[str, pd.DataFrame]:
    return {}


def account(result: Any, asked: Reported) -> Account:
    return Account(
        "Estimates from a custom likelihood",
        f"The data were {result.model.sample_size:,.0f} units.",
        [words.fitted_by(result, "a likelihood written for this analysis")],
        ["The units are independent. All other assumptions are those of the likelihood's author."],
        resampling="each unit had a Poisson(1) weight",
    )
