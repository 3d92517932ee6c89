import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jaxinc as ji

TIMES = [120, 240, 360]


@pytest.fixture(scope="module")
def fit(channing, quietly):
    return quietly(ji.PrevalentCohortModel(channing, screened=5000).fit)


@pytest.fixture(scope="module")
def bootstrap(fit):
    return fit.bootstrap(2000, seed=1)


def test_channing_matches_r(fit):
    assert fit.model.sample_size == 447
    assert fit.mean_duration().estimate[0] == pytest.approx(232.292978, rel=1e-8)
    expected = [0.891706822, 0.468722885, 0.0569278458]
    np.testing.assert_allclose(fit.survival(TIMES).estimate, expected, rtol=1e-8)


def test_the_danish_cohort_from_dates(person_level_file):
    people = pd.read_csv(person_level_file("denmark_persons.csv")).query("onset < 2005 < exit")
    model = ji.PrevalentCohortModel(people.assign(recruitment=2005.0, event=people.death.notna()))
    with pytest.warns(ji.JaxincWarning) as caught:
        fit = model.fit()
    assert model.sample_size == 4897
    assert fit.mean_duration().estimate[0] == pytest.approx(9.394320, abs=5e-7)
    assert any("onsets have been rising" in str(each.message) for each in caught)


def test_incidence_is_prevalence_over_duration_and_is_labelled(fit):
    p, mean = 447 / 5000, fit.mean_duration().iloc[0]
    whole, well = fit.incidence().iloc[0], fit.incidence(per="disease_free").iloc[0]
    assert (whole.per, well.per) == ("population", "disease_free")
    assert whole.estimate == pytest.approx(p / 232.292978)
    assert well.estimate == pytest.approx(p / (1 - p) / 232.292978)
    assert fit.prevalence().se[0] == pytest.approx(np.sqrt(p * (1 - p) / 5000))
    # The paper's Theorem 1: the two sources of error are independent.
    relative = np.hypot(np.sqrt((1 - p) / 447), mean.se / mean.estimate)
    assert whole.se / whole.estimate == pytest.approx(relative)


def test_without_censoring_the_mean_is_harmonic_with_a_known_error(channing, quietly):
    fit = quietly(ji.PrevalentCohortModel(channing.assign(event=1), screened=5000).fit)
    inverse = 1 / (channing.backward + channing.forward)
    mean = fit.mean_duration().iloc[0]
    assert mean.estimate == pytest.approx(1 / inverse.mean())
    assert mean.se == pytest.approx(inverse.std(ddof=0) / np.sqrt(447) / inverse.mean() ** 2)


def test_the_bootstrap_agrees_with_the_default_errors_and_varies_the_prevalence(fit, bootstrap):
    assert bootstrap.failed == 0
    for ask in (lambda r: r.prevalence(), lambda r: r.incidence(), lambda r: r.survival(TIMES)):
        np.testing.assert_allclose(ask(bootstrap).estimate, ask(fit).estimate)
        np.testing.assert_allclose(ask(bootstrap).se, ask(fit).se, rtol=0.08)
    cases = 5000 / (1 + np.exp(-bootstrap.draws["logit_prevalence"]))
    np.testing.assert_allclose(cases, cases.round())
    assert cases.mean() == pytest.approx(447, abs=1.5)


def test_a_replicate_does_not_depend_on_its_batch(fit, bootstrap):
    few = fit.bootstrap(5, seed=1, batch_size=3).draws["log_mass"]
    np.testing.assert_allclose(np.exp(few), np.exp(bootstrap.draws["log_mass"][:5]), atol=1e-12)


def test_a_censored_longest_time_is_reported_and_survival_is_empty_beyond_it(fit):
    assert any("the longest time (427) is censored" in note for note in fit.notes)
    table = fit.survival([0, 426, 427])
    assert table.iloc[0].tolist() == [0, 1, 0, 1, 1]
    assert table.estimate[1] > 0 and table.iloc[2, 1:].isna().all()


def test_ties_allow_for_rounding_and_survival_ends_at_a_last_death():
    rows = {"backward": [0.1, 0.3, 0.5], "forward": [0.2, 0.0, 0.1], "event": [1, 1, 1]}
    fit = ji.PrevalentCohortModel(rows).fit()
    assert fit.params["log_mass"].size == 2
    # The masses are in proportion to 2/0.3 and 1/0.6.
    table = fit.survival([0.29, 0.3, 0.6, 9])
    np.testing.assert_allclose(table.estimate, [1, 0.2, 0, 0], atol=1e-8)
    assert table.notna().all(axis=None)
    with pytest.raises(ji.InputError, match="need screened="):
        fit.incidence()


def test_the_unit_of_time_changes_nothing(channing, fit, quietly):
    days = channing.assign(backward=30.4375 * channing.backward, forward=30.4375 * channing.forward)
    other = quietly(ji.PrevalentCohortModel(days, screened=5000).fit)
    np.testing.assert_allclose(other.mean_duration() / 30.4375, fit.mean_duration(), rtol=1e-7)


def test_one_very_short_time_is_reported(channing):
    rows = channing.copy()
    rows.loc[7, ["backward", "forward", "event"]] = [1, 0, 1]
    with pytest.warns(ji.JaxincWarning) as caught:
        ji.PrevalentCohortModel(rows, screened=5000).fit()
    assert any("row 7: the shortest time (1) stands for 3" in str(w.message) for w in caught)


def test_an_outside_prevalence_carries_its_error(channing, fit, quietly):
    model = ji.PrevalentCohortModel(channing, prevalence=0.066, prevalence_se=0.004)
    other, mean = quietly(model.fit), fit.mean_duration().iloc[0]
    rate = other.incidence().iloc[0]
    assert rate.estimate == pytest.approx(0.066 / 232.292978)
    assert rate.se / rate.estimate == pytest.approx(np.hypot(4 / 66, mean.se / mean.estimate))
    assert other.bootstrap(1000).incidence().se[0] == pytest.approx(rate.se, rel=0.08)


def test_a_simultaneous_band_lies_between_pointwise_and_bonferroni(fit):
    band = fit.survival(TIMES, interval="simultaneous")
    assert (band.lower < fit.survival(TIMES).lower).all()
    assert (band.lower > fit.survival(TIMES, level=1 - 0.04 / 3).lower).all()


def test_the_loglik_is_pure_and_the_fit_is_its_maximum(x64, small):
    model = ji.PrevalentCohortModel(small, screened=40)
    start = model.initial_params()
    # The times are 1.5, 3 (a death and a censored case) and 7.
    p = np.array([1 / 1.5, 2 / 3, 1 / 7]) / 4
    expected = np.log(p).sum() + np.log(p[1:].sum()) + 4 * np.log(0.1) + 36 * np.log(0.9)
    assert jax.jit(model.loglik)(start) == pytest.approx(expected)
    batch = jax.tree.map(lambda x: np.stack([x, x]), start)
    np.testing.assert_allclose(jax.vmap(model.loglik)(batch), expected)
    hessian = jax.jit(jax.hessian(model.loglik))(start)
    assert hessian["logit_prevalence"]["logit_prevalence"] == pytest.approx(-40 * 0.1 * 0.9)
    fit = model.fit()
    assert fit.loglik > expected
    for slope in jax.tree.leaves(jax.jit(jax.grad(model.loglik))(fit.params)):
        np.testing.assert_allclose(slope, 0, atol=1e-5)


def test_results_print_pickle_and_cannot_be_changed(fit, bootstrap):
    assert "447 cases among 5,000 screened" in repr(fit) and "232.29" in repr(bootstrap)
    assert "incidence (whole population)" in fit._repr_html_()
    assert fit.derive(lambda p: p["logit_prevalence"]).se[0] == pytest.approx(
        np.sqrt(1 / 447 + 1 / 4553)
    )
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).summary(), fit.summary())
    with pytest.raises(AttributeError):
        fit.loglik = 0


def test_bad_questions_are_refused(fit):
    with pytest.raises(ji.InputError, match="cannot be negative"):
        fit.survival(-1)
    with pytest.raises(ji.InputError, match="need census="):
        fit.incidence(by_age=True)
    with pytest.raises(ji.InputError, match="per must be one of"):
        fit.incidence(per=1000)
