"""A fit that its own table contradicts says so, and the advice leads to the truth."""

import numpy as np
import pytest
from scipy import stats

import jaxinc as ji

WEIBULL = stats.weibull_min(0.6, scale=4)


def model_of(world, patients, **options):
    return ji.DurationModel(patients, world.window, world.births, **options)


@pytest.mark.parametrize(
    ("listed", "message"),
    [
        ("dead >= 0", r"lists [\d,]+ who were ill when the window opened in 2000, .* born before"),
        ("onset == onset or dead == 1", "in 2000 and died in it"),
        ("onset == onset", r"after age \d\d die at \d.* times"),
    ],
    ids=["all prevalent cases", "their deaths", "none"],
)
def test_one_weibull_for_all_ages(world, by_age, listed, message):
    with pytest.warns(ji.JaxincWarning, match=message + r".*pass mortality=Spline\(\)"):
        model_of(world, by_age.query(listed)).fit()


def test_the_advice_gives_the_true_duration_and_prevalence(world, by_age, covers):
    fit = model_of(world, by_age, mortality=ji.Spline()).fit()
    covers(fit.mean_duration(), 13.28, 0.01)
    alive = (~(by_age.onset > 2005.5) & (by_age.exit > 2005.5)).sum()
    covers(fit.prevalent_cases([2005]), alive, 0.012)


def test_a_posterior_is_checked_too(world, by_age):
    with pytest.warns(ji.JaxincWarning, match="One Weibull"):
        posterior = model_of(world, by_age).sample(10, method="laplace")
    assert "The table lists" in posterior.notes[0]


def test_too_stiff_a_mortality(world, by_age):
    with pytest.warns(ji.JaxincWarning) as said:
        model_of(world, by_age, mortality=ji.Constant()).fit()
    assert "Try the freer form mortality=Spline()" in str(said[0].message)


def test_a_table_that_lacks_some_of_the_living(world, by_age):
    """Its deaths are complete, so they balance the onsets."""
    lacking = by_age.drop(by_age.index[by_age.onset.isna() & (by_age.dead == 0)][::2])
    model = model_of(world, lacking, mortality=ji.Gompertz())
    for fit in (model.fit, model.nonparametric):
        with pytest.warns(ji.JaxincWarning, match=f"lists {lacking.onset.isna().sum():,} .* some"):
            fit()


def test_mortality_that_falls_with_the_time_since_onset(world, covers):
    patients = world.simulate(duration=lambda d: WEIBULL.pdf(d) / WEIBULL.sf(d), seed=7)
    with pytest.warns(ji.JaxincWarning) as said:
        model_of(world, patients.query("exit - birth < 130"), mortality=ji.Gompertz()).fit()
    assert any("survival by time since onset cannot be" in str(each.message) for each in said)
    covers(model_of(world, patients).fit().survival([1, 10]), WEIBULL.sf([1, 10]), 0.04)


def test_earlier_onsets_that_are_known_only_from_deaths(world, covers):
    rates = world.incidence, world.mortality
    longer = ji.simulate_cases((1900, 2010), world.births, *rates, duration=0.1, seed=8)
    listed = longer.query("onset >= 2000 or (onset < 2000 and exit >= 2000 and dead == 1)")
    covers(model_of(world, listed).fit().mean_duration(), 10, 0.03)


def test_onsets_that_rise_between_cohorts(world, covers):
    cases = world.simulate(trend=0.02, reference_birth=1950.5, seed=9)
    with pytest.warns(ji.JaxincWarning, match=r"from 2005 on.*onset=Spline\(trend=True\)"):
        ji.CasesModel(cases, world.window, world.births).fit()
    cells = np.floor(cases).value_counts().reset_index()
    fit = ji.CasesModel(cells, world.window, world.births, ji.Spline(trend=True)).fit()
    covers(fit.lifetime_risk(1950), world.risk(), 0.06)
