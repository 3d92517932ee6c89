"""Published tables, each with its credit. Every function returns a new pandas frame."""

from importlib import resources

import pandas as pd

__all__ = [
    "aok_dementia",
    "aok_dementia_multimorbidity",
    "coal_miners",
    "denmark_births",
    "denmark_mortality_2004_2009",
    "denmark_prevalence_2004_2009",
    "denmark_prevalence_2010",
    "denmark_register",
    "fyn_cases",
]


def _read(name: str) -> pd.DataFrame:
    with (resources.files(__name__) / "data" / f"{name}.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file)


def coal_miners() -> pd.DataFrame:
    """Breathlessness in British coal miners: age, cases, n.

    Ashford and Sowden (1970), through R's VGAM.
    """
    return _read("coal_miners")


def denmark_register() -> pd.DataFrame:
    """Diabetes onsets, deaths and person-years in Denmark by sex, year (1996-2016) and age.

    Danish registers, through R's Epi (`DMepi`, Carstensen). For illustration only: small counts
    are perturbed.
    """
    return _read("denmark_register")


def denmark_prevalence_2004_2009() -> pd.DataFrame:
    """Two cross-sections of Danish diabetes: sex, year, age, cases, n.

    `cases` and `n` are that year's person-years with diabetes and in all, so they are not whole
    numbers. Derived from `denmark_register`, whose credit applies.
    """
    return _read("denmark_prevalence_2004_2009")


def denmark_mortality_2004_2009() -> pd.DataFrame:
    """Danish death rates by diabetes status, pooled over 2004-2009: sex, age, healthy, diseased.

    Derived from `denmark_register`, whose credit applies.
    """
    return _read("denmark_mortality_2004_2009")


def denmark_prevalence_2010() -> pd.DataFrame:
    """Diabetes in Denmark on 1 January 2010: sex, age, cases, n.

    From R's Epi (`pr`, Carstensen).
    """
    return _read("denmark_prevalence_2010")


def denmark_births() -> pd.DataFrame:
    """Births in Denmark, 1901-2018: sex, year, births.

    Statistics Denmark, through R's Epi (`B.dk`).
    """
    return _read("denmark_births")


def fyn_cases() -> pd.DataFrame:
    """Treated diabetes in Fyn by birth period and onset year, 1993-2003: sex, birth, onset, count.

    Støvring and Wang (2007), Table 1. Its open first and last periods are written 1891-1909 and
    1990-2003.
    """
    return _read("fyn_cases")


def aok_dementia() -> pd.DataFrame:
    """Dementia onsets and person-years with and without a stroke: age, from, to, events, exposure.

    Weißbach et al., Table 4. Misprints that the margins and printed rates expose are corrected in
    this table and the next: 5497 to 5487, 12595 to 12959, and 6367 to 6267.
    """
    return _read("aok_dementia")


def aok_dementia_multimorbidity() -> pd.DataFrame:
    """`aok_dementia` split by `multimorbid`.

    Weißbach et al., Table 5, with the corrections listed under `aok_dementia`.
    """
    return _read("aok_dementia_multimorbidity")
