"""One population, generated person by person and observed through every kind of source."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import jaxinc as ji

AGES = np.array([50.0, 70.0, 90.0])


def true_params(world, fit):
    params = {
        role: {"intercept": world.TRUE[role][0], "slope": world.TRUE[role][1]}
        for role in fit.params
    }
    trend = world.TRUE["incidence"][2]
    params["incidence"]["intercept"] += trend * (fit.model._dynamics.year - 2005)
    params["incidence"]["trend"] = trend
    return params


def flat(params):
    return np.array(jax.tree.leaves(params), dtype=float)


def test_the_true_rates_are_recovered(world, joint_fit):
    error = flat(joint_fit.params) - flat(true_params(world, joint_fit))
    assert error @ np.linalg.solve(joint_fit.covariance, error) < 18.5  # χ² on 7 df at 1%.
    for role, table in (
        ("incidence", joint_fit.incidence(AGES, 2005)),
        ("healthy", joint_fit.mortality(AGES, 2005, of="healthy")),
        ("ratio", joint_fit.mortality_ratio(AGES, 2005)),
    ):
        assert np.all(abs(table.estimate - world.rate(role, AGES, 2005.5)) < 3 * table.se)


def test_it_is_more_precise_than_any_one_source(joint_fit):
    model, compared = joint_fit.model, 0
    for name in model.sources:
        alone = model.without(*(other for other in model.sources if other != name))
        try:
            fit = alone._fitted("model", joint_fit._estimate)
        except ji.FitError:
            continue
        compared += 1
        assert np.all(joint_fit.incidence(AGES).se < 0.7 * fit.incidence(AGES).se)
    assert compared


def test_sources_that_agree_are_not_flagged(joint_fit):
    table = joint_fit.goodness_of_fit()
    assert list(table.source) == list(joint_fit.model.sources)
    assert len(table) == 8
    assert table.p_value.min() > 0.005
    assert table.conflict_p.min() > 0.005
    assert len(joint_fit.notes) == 1
    assert "need rates back to 1900" in joint_fit.notes[0]


def test_a_register_that_misses_cases_is_flagged(all_sources, tables, world):
    cases, births = tables["cases"]
    found = np.random.default_rng(0).binomial(cases["count"].astype(int), 0.7)
    with pytest.warns(ji.JaxincWarning, match="'cases' is most at odds"):
        fit = all_sources(cases=(cases.assign(count=found), births)).fit()
    table = fit.leave_one_out(AGES, 2005)
    remaining = table.groupby("left_out").conflict_p.first()
    assert remaining["cases"] > 0.005 > remaining.drop("cases").max()
    rest = table.query("left_out == 'cases' and quantity == 'incidence'")
    assert np.all(abs(rest.estimate - world.rate("incidence", AGES, 2005.5)) < 3 * rest.se)
    assert rest.change.iloc[1] > 1.03


def test_the_conflict_of_one_figure_is_its_distance_from_the_rest(joint_fit, tables):
    rest = joint_fit.model.without("published").fit().mortality_ratio([72.5] * 3).iloc[0]
    figure = tables["published"].iloc[0]
    z = np.log(figure.estimate / rest.estimate) / np.hypot(0.1, rest.se / rest.estimate)
    row = joint_fit.goodness_of_fit().set_index("source").loc["published"]
    assert row.conflict_df == 1
    assert row.conflict == pytest.approx(z**2, rel=0.03)  # A score test beside a Wald test.


def test_what_cannot_be_identified_is_named(joint_fit):
    model = joint_fit.model
    only_figure = model.without(*model.sources[:-1])
    with pytest.raises(ji.FitError, match="cannot identify incidence and the mortality of the he"):
        only_figure.fit()
    surveys = model.without("cases", "follow_up", "prevalent", "deaths", "published")
    assert surveys._undetermined() == "the mortality of the healthy and the mortality ratio"
    assert not model.without("cases", "follow_up", "prevalent", "published")._undetermined()


def exact_loglik(x, tables, year):
    """The person-level sources, term by term as in the papers, without cells or a lattice."""
    (a0, b0, ai, bi, trend, ar, br) = x
    episodes, cases = tables["follow_up"], tables["prevalent"]
    lines = {
        "incidence": lambda birth: (ai + trend * (birth - year), bi + trend),
        "healthy": lambda birth: (a0, b0),
        "diseased": lambda birth: (a0 + ar, b0 + br),
    }

    def log_rate(role, birth, age):
        return lines[role](birth)[0] + lines[role](birth)[1] * age

    def cumulative(role, birth, start, stop):
        ends = [np.exp(log_rate(role, birth, age)) for age in (start, stop)]
        return (ends[1] - ends[0]) / lines[role](birth)[1]

    def followed(role, birth, start, stop, event):
        return np.sum(event * log_rate(role, birth, stop) - cumulative(role, birth, start, stop))

    total = 0.0
    for role, origin, target in (
        ("incidence", "healthy", "ill"),
        ("healthy", "healthy", "dead"),
        ("diseased", "ill", "dead"),
    ):
        rows = episodes[episodes["from"] == origin]
        total += followed(role, rows.birth, rows.start, rows.stop, rows.to == target)
    age = (cases.onset_age + cases.backward).to_numpy()
    birth = cases.year.to_numpy() - age

    def density(y):
        lost = cumulative("incidence", birth, 0, y) + cumulative("healthy", birth, 0, y)
        return np.exp(
            log_rate("incidence", birth, y) - lost - cumulative("diseased", birth, y, age)
        )

    nodes, weights = np.polynomial.legendre.leggauss(60)
    ill = age / 2 * (weights @ density(np.outer(nodes + 1, age / 2)))
    total += np.sum(np.log(density(cases.onset_age.to_numpy()) / ill))
    return total + followed("diseased", birth, age, age + cases.forward, cases.event)


def test_counting_people_into_cells_barely_moves_the_estimate(joint_fit, tables):
    model = joint_fit.model
    people = {"follow_up", "prevalent"}
    fit = model.without(*(set(model.sources) - people)).fit()
    x, se = flat(fit.params), np.sqrt(np.diag(fit.covariance))
    score = [
        np.subtract(*(exact_loglik(x + h, tables, model._dynamics.year) for h in (step, -step)))
        for step in np.diag(1e-4 * se)
    ] / (2e-4 * se)
    shift = fit.covariance.to_numpy() @ score / se
    assert np.abs(shift).max() < 0.1


def follow(params, year, first, age, until, time_at):
    """S, C, ∫ C, ∫ (S + C), ∫ i S, and ∫ of the survival without the disease, by SciPy."""

    def slope(a, y):
        i, m0, ratio = (
            np.exp(params[role]["intercept"] + params[role]["slope"] * a)
            for role in ("incidence", "healthy", "ratio")
        )
        i *= np.exp(params["incidence"]["trend"] * (time_at(a) - year))
        s, c, spared = y[0], y[1], y[6]
        return [-(i + m0) * s, i * s - ratio * m0 * c, c, s + c, i * s, spared, -m0 * spared]

    start = [*first, 0, 0, 0, 0, 1]
    return integrate.solve_ivp(slope, (age, until), start, rtol=1e-10, atol=1e-13).y[:, -1]


@pytest.mark.parametrize("key", ["year", "birth"])
def test_life_tables_match_scipy(joint_fit, key):
    when = {key: 2008 if key == "year" else 1950}
    time_at = (lambda a: 2008.5) if key == "year" else (lambda a: 1950.5 + a)
    healthy, ill = (
        follow(joint_fit.params, joint_fit.model._dynamics.year, first, 40, 100, time_at)
        for first in ((1, 0), (0, 1))
    )
    for table, expected in (
        (joint_fit.lifetime_risk(40, **when), healthy[4]),
        (joint_fit.years_with_disease(40, **when), healthy[2]),
        (joint_fit.years_lost(40, **when), healthy[5] - healthy[3]),
        (joint_fit.years_with_disease(40, diseased=True, **when), ill[2]),
        (joint_fit.years_lost(40, diseased=True, **when), ill[5] - ill[3]),
    ):
        assert list(table.columns[:3]) == ["age", "age_end", key]
        assert table.estimate[0] == pytest.approx(expected, rel=1e-6)
        assert table.lower[0] < expected < table.upper[0]


def test_a_projection_follows_the_cohorts(joint_fit):
    population = pd.DataFrame({"age": ["60-61", "80-81"], "year": 2030, "population": [300, 100]})
    year = joint_fit.model._dynamics.year
    shares = np.array(
        [
            follow(joint_fit.params, year, (1, 0), 0, age, lambda a, age=age: 2030.5 - age + a)[:2]
            for age in (61, 81)
        ]
    )
    p = shares[:, 1] / shares.sum(axis=1)
    incidence = joint_fit.incidence([61, 81, 90], 2030).estimate[:2]
    table = joint_fit.project(population).set_index("quantity")
    expected = [p @ [0.75, 0.25], p @ [300, 100], ((1 - p) * incidence) @ [300, 100]]
    assert list(table.year) == [2030] * 3
    np.testing.assert_allclose(table.estimate[["prevalence", "cases", "onsets"]], expected, 1e-5)


def test_the_bootstrap_spreads_as_the_fit_does(joint_fit):
    bootstrap = joint_fit.bootstrap(200, seed=1)
    assert bootstrap.failed == 0
    draws = np.array(jax.tree.leaves(bootstrap.draws))
    se = np.sqrt(np.diag(joint_fit.covariance))
    np.testing.assert_allclose(draws.std(axis=1), se, rtol=0.17)
    assert np.all(abs(draws.mean(axis=1) - flat(joint_fit.params)) < 0.3 * se)


def test_the_posterior_agrees_with_the_fit(joint_fit):
    pytest.importorskip("numpyro")
    posterior = joint_fit.model.sample(300, chains=1, method="laplace")
    pd.testing.assert_frame_equal(posterior.priors(), joint_fit.model.priors())
    ours, theirs = joint_fit.incidence(AGES), posterior.incidence(AGES)
    assert np.all(abs(theirs.estimate - ours.estimate) < 0.3 * ours.se)
    np.testing.assert_allclose(theirs.se, ours.se, rtol=0.17)


def test_results_print_and_plot(joint_fit):
    assert "follow_up" in repr(joint_fit.model)
    axes = ji.plot(joint_fit, "sources")
    assert [text.get_text() for text in axes.get_legend().get_texts()] == list(
        joint_fit.model.sources
    )
