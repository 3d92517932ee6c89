"""Years, months and bands are spans, and rounding to them leaves the results as they were."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxinc as ji

TIMES = ["birth", "onset", "exit"]
WINDOW = (2000, 2010)


def months(times):
    year, month = np.divmod(np.floor(12 * times), 12)
    return pd.Series([f"{y:.0f}-{m + 1:02.0f}" for y, m in zip(year, month, strict=True)]).where(
        times.notna().to_numpy()
    )


def rounded(patients, how, columns=TIMES):
    """The living leave on the window's last day."""
    patients = patients.assign(exit=patients.exit.clip(upper=2009.999))
    return patients.assign(**{name: how(patients[name]) for name in columns})


def answers(fit):
    tables = fit.mean_duration(), fit.survival([0.5, 2, 10]), fit.prevalent_cases([2005, 2030])
    return pd.concat(tables)


def test_a_month_is_read_for_patients():
    rows = {"birth": ["1940-05", "1950-07"], "onset": ["2004-02", "2003-11"]}
    rows |= {"exit": ["2004-09", "2004-12"], "dead": [1, 0]}
    with pytest.warns(ji.JaxincWarning, match="the table follows nobody"):
        fit = ji.DurationModel(rows, (2003, 2005), 100, mortality=ji.Constant()).fit()
    # Seven months to the death, and thirteen and a half to the end of the window.
    assert fit.mortality([60]).estimate[0] == pytest.approx(12 / 20.5)


@pytest.mark.parametrize(
    ("how", "columns"),
    [(months, TIMES), (np.floor, TIMES), (np.floor, TIMES[:2])],
    ids=["months", "years", "years and exact exits"],
)
def test_a_duration_by_age(world, by_age, how, columns):
    exact, coarse = (
        ji.DurationModel(rows, WINDOW, world.births, mortality=ji.Gompertz())
        for rows in (by_age, rounded(by_age, how, columns))
    )
    for estimate in (ji.DurationModel.fit, ji.DurationModel.nonparametric):
        right, found = answers(estimate(exact)), answers(estimate(coarse))
        assert_allclose(found.estimate, right.estimate, rtol=0.005)


def test_deaths_on_a_cut_are_shared_between_its_bands(world, by_age):
    family = ji.Piecewise(np.arange(30, 100, 2))
    exact, coarse = (
        ji.DurationModel(rows, WINDOW, world.births, mortality=family).fit().mean_duration()
        for rows in (by_age, rounded(by_age, np.floor))
    )
    assert coarse.estimate[0] == pytest.approx(exact.estimate[0], rel=0.005)


def test_a_weibull_with_many_early_deaths(world):
    patients = world.simulate(duration=lambda d: 0.3 * (d / 2) ** -0.4, seed=1)
    exact, coarse = (
        ji.DurationModel(rows, WINDOW, world.births).fit().summary()
        for rows in (patients, rounded(patients, months))
    )
    assert_allclose(coarse.estimate, exact.estimate, atol=0.01)
    with pytest.raises(ji.InputError, match="too coarse for the duration"):
        ji.DurationModel(rounded(patients, np.floor), WINDOW, world.births)


def test_a_year_that_the_window_divides(world, by_age):
    with pytest.raises(ji.InputError, match=r"exit \(2009.*before or after 2009.5"):
        ji.DurationModel(np.floor(by_age).query("not onset >= 2009"), (2000, 2009.5), world.births)


def test_ages_from_months_are_not_heaped_on_birthdays():
    random = np.random.default_rng(0)
    onset, age = pd.Series(random.uniform(2000, 2010, 20_000)), random.uniform(0, 2, 20_000)
    cases = {"birth": months(onset - age), "onset": months(onset)}
    share = ji.CasesModel(cases, WINDOW, 10_000).fit().age_at_onset([0.5, 1]).estimate
    assert_allclose(share, [np.mean(age <= 0.5), np.mean(age <= 1)], atol=0.003)


def banded(register, starts):
    age = register.onset - register.birth
    labels = [f"{a}-{b - 1}" for a, b in zip(starts, [*starts[1:], 120], strict=True)]
    return {"age": labels, "count": np.histogram(age, [*starts, 120])[0]}


def test_ages_inside_wide_bands(world, register):
    exact, wide = (
        ji.CasesModel(rows, WINDOW, world.births).fit()
        for rows in (register, banded(register, range(0, 120, 10)))
    )
    ages = [45, 55, 65, 85]
    found, right = (fit.cumulative_risk(ages) for fit in (wide, exact))
    # A straight line across each band is off by about two standard errors.
    assert_allclose((found.estimate - right.estimate) / right.se, 0, atol=1)
    assert wide.mean_age().estimate[0] == pytest.approx(exact.mean_age().estimate[0], abs=0.1)


def test_very_wide_bands_lead_to_a_spline(world, register, covers):
    table = banded(register, [0, 45, 65, 75, 85, 95])
    with pytest.warns(ji.JaxincWarning, match=r"more than 15 years.*onset=Spline\(\)"):
        ji.CasesModel(table, WINDOW, world.births).fit()
    fit = ji.CasesModel(table, WINDOW, world.births, ji.Spline()).fit()
    covers(fit.cumulative_risk([55, 70]), np.array([world.risk(55), world.risk(70)]), 0.1)


def test_follow_up_in_calendar_time():
    model = ji.CasesModel({"age": [20.5, 50.5]}, WINDOW, 1000)
    cohort = {"birth": "2000-01", "start": "2000-07", "event": ["onset", "dead", None, "onset"]}
    cohort["stop"] = ["2001-01", "2002-01", "2003-01", "2004-01"]
    for rows in (cohort, pd.DataFrame(cohort).astype(dict.fromkeys(["start", "stop"], "M8[s]"))):
        risk = model.follow_up(rows).cumulative_risk([0.9, 1.1, 4.1]).estimate
        assert_allclose(risk, [0, 0.25, 0.75])
    with pytest.raises(ji.InputError, match="calendar times, not ages"):
        model.follow_up({"start": [2000.5, 2001.5], "stop": [2003.5, 2004.5], "event": [1, 0]})
    with pytest.raises(ji.InputError, match="whole years are too coarse"):
        model.follow_up({"birth": 1950, "start": [2000, 2001], "stop": [2003, 2004], "event": 1})
