"""How the times of surveys are read, asked for and shown."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxinc as ji

MINERS = ji.datasets.coal_miners()


def fitted(first, second, **reading):
    both = pd.concat([MINERS.assign(year=first), MINERS.assign(year=second)], ignore_index=True)
    return ji.PrevalenceModel(ji.read_table(both, **reading), ji.Gompertz()).fit()


@pytest.mark.parametrize(
    ("years", "shown", "legend"),
    [
        ((2004, 2010), [2004, 2010], ["2004", "2010"]),
        ((2004.875, 2010.625), [2004.875, 2010.625], ["2004", "2010"]),
        (("2004-11", "2010-08"), [2004.875, 2010.625], ["2004", "2010"]),
        (("2004-02", "2004-11"), [2004.125, 2004.875], ["year 2004.125", "year 2004.875"]),
        ((20040101, 20040702), [2004, 2004.5], ["year 2004", "year 2004.5"]),
    ],
)
def test_each_survey_is_shown_at_its_own_time(years, shown, legend):
    fit = fitted(*years)
    assert fit.prevalence(40).year.tolist() == shown
    assert fit.fitted().year.unique().tolist() == shown
    assert_allclose(fit.prevalence(40, shown).estimate, fit.prevalence(40).estimate)
    ax = Figure().subplots()
    ji.plot(fit, "prevalence", ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == legend


def test_years_that_were_read_as_exact_are_asked_for_as_exact():
    fit = fitted(2004, 2010, year_labels="exact")
    assert_allclose(fit.prevalence(40, [2004, 2010]).estimate, fit.prevalence(40).estimate)


def test_a_steady_state_has_one_cohort_for_any_list_of_years():
    fit = ji.PrevalenceModel(MINERS.assign(year=2000), ji.Gompertz()).fit()
    table = fit.prevalence(np.arange(21, 61), np.linspace(2000, 2050, 4000))
    assert_allclose(table.estimate[-40:], fit.prevalence(np.arange(21, 61)).estimate, rtol=1e-6)


def test_a_long_list_of_ages_is_solved_in_blocks_to_the_same_values():
    fit, ages = fitted(2004, 2010), np.linspace(20, 65, 45_001)
    long, short = fit.prevalence(ages, 2015), fit.prevalence(ages[::5000], 2015)
    assert_allclose(long[::5000], short, rtol=1e-6)
