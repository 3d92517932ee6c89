"""Surveys that start at an age, dates known to the year or month, and cohorts of unequal size."""

import numpy as np
import pandas as pd
import pytest

import jaxinc as ji

SCREENED, INCIDENCE, MORTALITY = 20_000, 0.005, 0.08
CENSUS = {"age": ["65+"], "population": [1]}


@pytest.fixture(scope="module")
def over_65():
    """Constant rates from birth, and no excess mortality."""
    random = np.random.default_rng(1)
    age = 65 + random.exponential(1 / MORTALITY, SCREENED).clip(max=60)
    onset = random.exponential(1 / INCIDENCE, SCREENED)
    forward = random.exponential(1 / MORTALITY, SCREENED)
    people = {"onset_age": onset, "backward": age - onset, "forward": forward, "event": 1}
    return pd.DataFrame(people).query("backward > 0")


def close(table, truth):
    return np.all(np.abs(table.estimate - truth) < 2.5 * table.se)


@pytest.mark.parametrize("duration", ["exponential", None])
def test_earlier_onsets_are_diseased_but_not_incident(over_65, duration, quietly):
    model = ji.PrevalentCohortModel(over_65, duration, screened=SCREENED, census=CENSUS)
    fit, share = quietly(model.fit), len(over_65) / SCREENED
    assert close(fit.incidence(per="disease_free"), INCIDENCE)
    assert fit.prevalence().estimate[0] == pytest.approx(share)

    later = over_65.query("onset_age >= 65")
    alone = quietly(ji.PrevalentCohortModel(later, duration, screened=SCREENED).fit)
    for question in ("incidence", "mean_duration"):
        found, expected = (getattr(each, question)()[["estimate", "se"]] for each in (fit, alone))
        np.testing.assert_allclose(found, expected, rtol=1e-5)
    free = fit.incidence(per="disease_free", by_age=True)
    assert free.estimate[0] == pytest.approx(alone.incidence().estimate[0] / (1 - share))
    resampled = fit.bootstrap(300).incidence(per="disease_free", by_age=True)
    assert resampled.se[0] == pytest.approx(free.se[0], rel=0.15 if duration else 0.3)


def test_the_product_limit_and_a_weighted_sample_leave_out_earlier_times(over_65, quietly):
    rows = over_65.assign(w=1 + over_65.index % 3, x=over_65.index % 2)
    options = {"weights": "w", "covariates": "x", "prevalence": 0.3, "prevalence_se": 0.01}
    both, later = (
        ji.PrevalentCohortModel(each, "exponential", census=CENSUS, **options)
        for each in (rows, rows.query("onset_age >= 65"))
    )
    found, expected = (quietly(each.product_limit).survival([5, 10]) for each in (both, later))
    np.testing.assert_allclose(found.estimate, expected.estimate)
    found, expected = (quietly(each.fit).incidence().estimate[0] for each in (both, later))
    assert found == pytest.approx(expected * rows.w[rows.onset_age >= 65].sum() / rows.w.sum())


def test_leaving_out_earlier_onsets_or_the_census_is_warned_of(over_65):
    later = over_65.query("onset_age >= 65")
    with pytest.warns(ji.JaxincWarning, match="No case began before age 65.*put them back"):
        ji.PrevalentCohortModel(later, "exponential", screened=SCREENED, census=CENSUS).fit()
    with pytest.warns(ji.JaxincWarning) as caught:
        ji.PrevalentCohortModel(over_65, "exponential", screened=SCREENED).fit()
    assert any("recruited before age 65" in str(each.message) for each in caught)


def months(years):
    return [f"{int(t)}-{int(t % 1 * 12) + 1:02}" for t in years]


@pytest.mark.parametrize(
    ("rounded", "form", "tolerance"),
    [
        (["onset"], np.floor, 0.015),
        (["onset", "recruitment", "exit"], months, 0.003),
        (["onset", "recruitment", "exit"], np.floor, 0.025),
    ],
)
def test_a_year_or_a_month_is_a_span(rounded, form, tolerance, quietly):
    random, size = np.random.default_rng(1), 20_000
    total, now = 5.4 * random.gamma(1.5, size=size) ** 0.5, 1991 + random.random(size)
    onset = now - random.random(size) * total
    exact = pd.DataFrame({"onset": onset, "recruitment": now, "exit": onset + total, "event": 1})
    coarse = exact.assign(**{name: form(exact[name]) for name in rounded})
    found, expected = (quietly(ji.PrevalentCohortModel(each).fit) for each in (coarse, exact))
    mean = expected.mean_duration().estimate[0]
    assert found.mean_duration().estimate[0] == pytest.approx(mean, rel=tolerance)
    assert not any("onsets have been" in note for note in found.notes)


def test_vardi_doubts_whole_years_if_many_durations_are_short(quietly):
    random = np.random.default_rng(1)
    onset, left = 1991.5 - random.exponential(4, 820), 1991.5 + random.exponential(4, 820)
    rows = {"onset": np.floor(onset), "recruitment": 1991.5, "exit": left, "event": 1}
    notes = quietly(ji.PrevalentCohortModel(pd.DataFrame(rows)).fit).notes
    assert any("only to the year or the month" in note for note in notes)


def test_one_year_of_recruitment_among_dates_is_an_instant_unless_stated():
    rows = {"onset": ["1988-07-02", "1991-03-01"], "recruitment": 1991, "exit": 1995.5, "event": 1}
    rows = pd.DataFrame(rows)
    with pytest.raises(ji.InputError, match='year_labels="span"'):
        ji.PrevalentCohortModel(rows)
    cohort = ji.PrevalentCohortModel(ji.read_table(rows, year_labels="span"))._cohort
    np.testing.assert_allclose(cohort.backward, [3, 0.42], atol=0.005)


def test_completed_years_since_onset_are_warned_of(over_65):
    with pytest.warns(ji.JaxincWarning, match="add 0.5"):
        ji.PrevalentCohortModel(over_65[:500].assign(backward=np.arange(500) % 10))


class Swinging:
    """Births swing by 25% over 30 years. Incidence is steep in age, and a case lasts 6 years."""

    edges = np.arange(50, 101)
    cuts = (50, 75, 100)

    @staticmethod
    def people(age, year):
        return 4e4 * (1 + 0.25 * np.sin((year - age) / 30 * 2 * np.pi)) * np.exp(-((age / 85) ** 6))

    @staticmethod
    def rate(age):
        return 0.012 * np.exp(0.1 * (age - 75))

    @classmethod
    def cases(cls, random, now):
        age, lag = random.uniform(50, 100, 3_000_000), random.uniform(0, 20, 3_000_000)
        flow = cls.people(age, now - lag) * cls.rate(age)
        left = 6 / 0.893 * random.weibull(3, age.size) - lag
        kept = (random.random(age.size) * 3000 < flow) & (left > 0)
        rows = {"onset_age": age, "backward": lag, "forward": left, "event": 1}
        return pd.DataFrame(rows)[kept]

    @classmethod
    def census(cls, years, width):
        cells = [(a, y) for a in range(50, 100, width) for y in years]
        people = [cls.people(np.arange(a + 0.5, a + width), y + 0.5).sum() for a, y in cells]
        labels = [f"{a}+" if a + width == 100 else f"{a}-{a + width - 1}" for a, _ in cells]
        return pd.DataFrame({"age": labels, "year": [y for _, y in cells], "population": people})


@pytest.mark.parametrize("now", [2000, 2007, 2015])
def test_large_birth_cohorts_are_followed_between_censuses_and_within_bands(now, quietly):
    cases, ages = Swinging.cases(np.random.default_rng(now), now + 0.5), np.arange(50.05, 100, 0.1)
    people = Swinging.people(ages, now + 0.5).reshape(2, -1)
    truth = np.average(Swinging.rate(ages).reshape(2, -1), axis=1, weights=people)
    census = Swinging.census(range(1975, 2026, 10), 5)
    options = {"screened": round(people.sum() / 10), "cuts": [50, 75, np.inf], "year": now}
    model = ji.PrevalentCohortModel(cases, "weibull", census=census, **options)
    found = quietly(model.fit).incidence(by_age=True)
    assert close(found, truth) and np.all(found.se < 0.01 * truth), found.estimate / truth


def test_wide_bands_that_change_unevenly_are_warned_of(over_65):
    census = Swinging.census(range(1935, 2006, 10), 10)
    cases = over_65.query("50 < onset_age < 90")
    with pytest.warns(ji.JaxincWarning, match="bands of 5 years or less"):
        ji.PrevalentCohortModel(cases, census=census, cuts=[50, 60, 70, np.inf], year=2000)
