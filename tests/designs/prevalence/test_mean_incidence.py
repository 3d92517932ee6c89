"""Ten bands with exactly the expected cases, so that the fit is the truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxinc as ji

STARTS = np.arange(40, 90, 5)
BANDS = [f"{start}-{start + 4}" for start in STARTS]
FINE = np.arange(40.005, 100, 0.01)


def incidence(age):
    return 0.0005 * np.exp(0.08 * (age - 40))


def well(age):
    return np.exp(-(incidence(age) - 0.0005) / 0.08)


def register(density, start, end):
    """Onsets over disease-free time, among people with this density at each of the FINE ages."""
    weights = density * well(FINE) * ((start < FINE) & (end > FINE))
    return np.average(incidence(FINE), weights=weights)


P = 1 - well(STARTS + 2.5)
COUNTS = pd.DataFrame({"age": BANDS, "cases": 5000 * P, "n": 5000})
LIMITS = pd.DataFrame({"age": BANDS, "prevalence": P, "lower": P / 1.15, "upper": P * 1.15})
FLAT = pd.DataFrame({"age": BANDS, "population": 1000})
PYRAMID = pd.DataFrame({"age": range(100), "population": 1000 - 9 * np.arange(100)})
DENSITY = 1000 - 9 * np.floor(FINE)


def fitted(table=LIMITS, **options):
    return ji.PrevalenceModel(table, ji.Gompertz(), **options).fit()


def test_limits_say_nothing_of_the_people_so_a_population_is_asked_for():
    fit = fitted()
    with pytest.raises(ji.InputError, match=r"with limits.*pass population="):
        fit.mean_incidence([40, 90])
    found = fit.mean_incidence([40, 90], population=FLAT).estimate
    assert_allclose(found, register(1, 40, 90), rtol=1e-6)
    assert_allclose(found, 0.0061, atol=5e-5)


def test_a_mean_within_one_band_needs_no_population():
    found = fitted().mean_incidence([40, 45, 47]).estimate
    assert_allclose(found, [incidence(FINE[:500]).mean(), incidence(FINE[500:700]).mean()], 1e-6)


def test_a_sample_s_weights_are_named_and_a_population_replaces_them():
    with pytest.warns(ji.JaxincWarning, match="weighted by the disease-free people in the survey"):
        fitted(COUNTS).mean_incidence([40, 90])
    for table in (
        fitted(COUNTS).mean_incidence([40, 90], population=PYRAMID),
        fitted(COUNTS, population=PYRAMID).mean_incidence([40, 90]),
    ):
        assert_allclose(table.estimate, register(DENSITY, 40, 90), rtol=1e-6)


def test_the_mean_does_not_depend_on_how_it_or_the_population_is_cut():
    fit = fitted()
    whole = fit.mean_incidence([40, 90], population=FLAT).estimate
    single = pd.DataFrame({"age": range(40, 90), "population": 7, "note": "x"})[::-1]
    assert_allclose(fit.mean_incidence([40, 90], population=single).estimate, whole, rtol=1e-6)
    one = pd.DataFrame({"age": ["40-89"], "population": 1})
    assert_allclose(fit.mean_incidence([40, 90], population=one).estimate, whole, rtol=1e-6)
    parts = fit.mean_incidence([40, 63.3, 90], population=FLAT).estimate
    time = [well(FINE[:2330]).sum(), well(FINE[2330:5000]).sum()]
    assert_allclose(np.average(parts, weights=time), whole, rtol=1e-6)


def test_the_error_holds_that_of_the_weights():
    fit = fitted(COUNTS)
    delta, drawn = (
        each.mean_incidence([40, 90], population=FLAT) for each in (fit, fit.bootstrap(3000))
    )
    assert_allclose(drawn.se, delta.se, rtol=0.05)


def test_each_group_is_weighted_by_its_own_people():
    survey = pd.concat([LIMITS.assign(sex="female"), LIMITS.assign(sex="male")])
    people = pd.concat([PYRAMID.assign(Gender="M"), FLAT.assign(Gender="F")])
    people["age"] = [f"[{a}, {a + 1})" for a in range(100)] + BANDS
    right = [register(1, 40, 90), register(DENSITY, 40, 90)]
    both = ji.PrevalenceModel(survey, ji.Gompertz(covariates=["sex"])).fit()
    assert_allclose(both.mean_incidence([40, 90], population=people).estimate, right, rtol=1e-6)
    men = fitted(LIMITS.assign(sex="male"))
    assert_allclose(men.mean_incidence([40, 90], population=people).estimate, right[1], rtol=1e-6)


def test_an_open_band_ends_where_its_mean_age_says():
    people, fit = FLAT.assign(age=[*BANDS[:-1], "85+"]), fitted()
    with pytest.warns(ji.JaxincWarning) as said:
        fit.mean_incidence([40, np.inf], population=people)
    assert "mean age of 89.5. Pass open_age=" in str(said[0].message)
    found = fit.mean_incidence([40, np.inf], population=people, open_age=87.5)
    assert_allclose(found.estimate, register(1, 40, 90), rtol=1e-6)


@pytest.mark.parametrize(
    ("people", "message"),
    [
        (FLAT.drop(index=3), "no people for ages 55 to 60"),
        (FLAT[:-1], "no people for ages 85 to 90"),
        (FLAT.assign(population=0), "has nobody from 40 to 90"),
    ],
)
def test_a_population_that_lacks_ages_is_refused(people, message):
    with pytest.raises(ji.InputError, match=message):
        fitted().mean_incidence([40, 90], population=people)


@pytest.mark.filterwarnings("ignore:Ages are weighted")
def test_an_exact_age_on_a_cut_has_the_rate_of_the_band_that_it_begins():
    age = np.arange(10, 60, 5)
    cumhaz = 0.002 * age + 0.01 * np.maximum(age - 30, 0)
    survey = {"age": age, "cases": -1000 * np.expm1(-cumhaz), "n": [1000] * 10}
    fit = ji.PrevalenceModel(survey, ji.Piecewise([30]), age_labels="exact", start_age=0).fit()
    assert_allclose(fit.mean_incidence([10, 30, 55]).estimate, [0.002, 0.012], rtol=1e-6)


def test_the_unit_of_time_only_scales_the_mean():
    months = [f"[{12 * start}, {12 * start + 60})" for start in STARTS]
    fit = fitted(COUNTS.assign(age=months))
    found = fit.mean_incidence([480, 1080], population=FLAT.assign(age=months))
    assert_allclose(12 * found.estimate, register(1, 40, 90), rtol=1e-6)
