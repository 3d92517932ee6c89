"""Wide and open bands of age, in sources and in the population of a projection."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxinc as ji

pytestmark = pytest.mark.filterwarnings("ignore:The rates are assumed")

# A stationary population in steps of a tenth of a year, with equal mortality.
AGE = np.arange(0.05, 110, 0.1)
DEATH, ONSET = np.exp(-10 + 0.095 * AGE), np.exp(-9 + 0.06 * AGE)
PEOPLE = 1e4 * np.exp(-(DEATH - np.exp(-10)) / 0.095)
ILL = -np.expm1(-(ONSET - np.exp(-9)) / 0.06)
TRUE = {
    "incidence": {"intercept": -9.0, "slope": 0.06},
    "healthy": {"intercept": -10.0, "slope": 0.095},
}
RATES = ji.Gompertz(), {"healthy": ji.Gompertz(), "ratio": 1}


def banded(edges, **columns):
    labels = [f"{a}+" if b == np.inf else f"{a}-{b - 1}" for a, b in itertools.pairwise(edges)]
    sums = {k: np.histogram(AGE, edges, weights=PEOPLE * x)[0] for k, x in columns.items()}
    return pd.DataFrame({"age": labels, **sums})


def mean_age(above):
    return np.average(AGE[above < AGE], weights=PEOPLE[above < AGE])


def sources(edges):
    counts = banded(edges, events=DEATH, exposure=1).assign(**{"from": "diseased", "to": "dead"})
    return {
        "survey": banded(edges, cases=ILL, n=1),
        "onsets": banded(edges, onsets=(1 - ILL) * ONSET, exposure=1),
        "deaths": banded(edges, deaths=DEATH, exposure=1),
        "follow_up": counts,
    }


def misfit(model, means):
    return np.abs(means(model, **TRUE) / model._data.cells.observed - 1).max()


def test_wide_bands_are_averaged_over_their_people(means):
    tables = sources([*range(20, 91, 10), np.inf])
    assert misfit(ji.JointModel(*RATES, **tables, open_age=mean_age(90)), means) < 0.01
    midpoints = ji.JointModel(*RATES, **tables, open_age=mean_age(90), band="midpoint")
    assert misfit(midpoints, means) > 0.04


def test_five_year_bands_are_averaged_on_request(means):
    tables = sources(list(range(20, 101, 5)))
    assert misfit(ji.JointModel(*RATES, **tables, band="average"), means) < 0.005


def test_the_order_and_the_splitting_of_rows_change_nothing(means):
    counts = sources(list(range(20, 101, 10)))["follow_up"]
    parts = [
        counts.assign(events=s * counts.events, exposure=s * counts.exposure) for s in (0.3, 0.7)
    ]
    split = pd.concat(parts).sample(frac=1, random_state=0).reset_index(drop=True)
    whole, found = (means(ji.JointModel(*RATES, follow_up=x), **TRUE) for x in (counts, split))
    assert_allclose(pd.Series(found).groupby(split.age).sum(), whole, rtol=1e-10)


def test_a_wide_band_alone_is_refused_until_its_people_are_placed(means):
    figure = {"quantity": ["incidence"], "age": "40-79", "estimate": 0.01}
    figure |= {"lower": 0.008, "upper": 0.0125}
    with pytest.raises(ji.InputError, match='pass band="average"'):
        ji.JointModel(*RATES, published=figure)
    found = means(ji.JointModel(*RATES, published=figure, band="average"), **TRUE)
    assert found[0] == pytest.approx(ONSET[400:800].mean(), rel=1e-4)
    assert ji.JointModel(ji.Constant(), published=figure).sources == ("published",)


def test_very_wide_bands_are_doubted():
    with pytest.warns(ji.JaxincWarning, match="over 20 years wide in 1 row"):
        ji.JointModel(*RATES, deaths=banded([0, 65, 75, 85], deaths=DEATH, exposure=1))


def test_each_open_band_needs_its_own_mean_age(means):
    tables = {"survey": sources([*range(50, 81, 5), np.inf])["survey"]}
    tables["deaths"] = sources([*range(50, 91, 5), np.inf])["deaths"]
    with pytest.raises(ji.InputError, match="Pass its mean age as open_age"):
        ji.JointModel(*RATES, deaths=tables["deaths"])
    with pytest.raises(ji.InputError, match=r'open_age={"survey": AGE, "deaths": AGE}'):
        ji.JointModel(*RATES, **tables, open_age=93)
    ages = {"survey": mean_age(80), "deaths": mean_age(90)}
    assert misfit(ji.JointModel(*RATES, **tables, open_age=ages, band="average"), means) < 0.01


@pytest.fixture(scope="module")
def women():
    survey = banded(list(range(111)), cases=ILL, n=1).assign(sex="female")
    return ji.JointModel(ji.Gompertz(), {"healthy": 0.01, "ratio": 1}, survey=survey).fit()


def population(edges):
    return banded(edges, population=1).assign(year=2030)


def counted(fit, table, **how):
    return fit.project(table, **how).estimate.to_numpy()[1:]


TOTALS = [PEOPLE @ ILL, PEOPLE @ ((1 - ILL) * ONSET)]


def test_a_projection_does_not_depend_on_the_bands(women):
    assert_allclose(counted(women, population(list(range(0, 111, 10)))), TOTALS, rtol=0.002)


def test_a_projection_takes_the_open_age_that_it_asks_for(women):
    table = population([*range(86), np.inf])
    with pytest.warns(ji.JaxincWarning, match="Pass open_age="):
        guessed = counted(women, table)
    assert_allclose(guessed, TOTALS, rtol=0.01)
    assert_allclose(counted(women, table, open_age=mean_age(85)), TOTALS, rtol=0.001)


def test_a_projection_takes_the_models_group_and_no_total(women):
    table = population(list(range(0, 111, 10)))
    shares = {("F", "north"): 0.25, ("F", "south"): 0.75, ("F", "Total"): 1, ("M", "north"): 3}
    parts = [
        table.assign(Gender=sex, area=area, population=share * table.population)
        for (sex, area), share in shares.items()
    ]
    with pytest.warns(ji.JaxincWarning, match="left out 11 rows"):
        found = counted(women, pd.concat(parts, ignore_index=True))
    assert_allclose(found, counted(women, table), rtol=1e-10)
    with pytest.raises(ji.InputError, match="no rows for sex = female"):
        women.project(parts[-1])


def test_the_variants_of_a_forecast_are_not_added(women):
    table = population(list(range(0, 111, 10)))
    variants = pd.concat(
        [table.assign(variant=name) for name in ("low", "high")], ignore_index=True
    )
    with pytest.raises(ji.InputError, match='"variant": "low"'):
        women.project(variants)
    chosen = ji.read_table(variants, where={"variant": "low"})
    assert_allclose(counted(women, chosen), counted(women, table), rtol=1e-10)


def test_long_lists_give_what_short_ones_do(women):
    ages = np.linspace(1, 90, 9000)
    for ask, asked in ((women.prevalence, ages), (women.lifetime_risk, ages[::150])):
        few, many = ask(asked[[0, 30, -1]]), ask(asked).iloc[[0, 30, -1]]
        assert_allclose(many, few, rtol=1e-6)
    with pytest.raises(ji.InputError, match="more than 20,000 rows"):
        women.prevalence(np.tile(ages, 3))
