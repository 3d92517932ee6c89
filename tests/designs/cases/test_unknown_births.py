import jax
import numpy as np
import pandas as pd
import pytest

import jaxinc as ji


def by_matrix(age, lower, upper, count):
    """The usual n × n iteration, run until it stands still."""
    within = (lower[:, None] <= age) & (age <= upper[:, None])
    mass = count / count.sum()
    for _ in range(600):
        mass = count / ((count / (within @ mass)) @ within)
        mass /= mass.sum()
    return mass


@pytest.fixture(scope="module")
def small():
    random = np.random.default_rng(3)
    age = np.round(random.uniform(0, 10, 40), 1)
    lower = age - random.uniform(0, 5, 40)
    return pd.DataFrame({"age": age, "lower": lower, "upper": lower + 5})


def test_child_cancer_matches_dtda(person_level_file):
    fit = ji.CasesModel(person_level_file("child_cancer.csv")).fit()
    table = fit.age_at_onset(365.25 * np.array([1, 5, 10]))
    np.testing.assert_allclose(table.estimate, [0.09616, 0.48153, 0.74879], atol=5e-6)


def test_estimate_and_jackknife_match_brute_force(small):
    def share(count):
        return by_matrix(*small.to_numpy().T, count) @ (small.age.to_numpy()[:, None] <= [3, 7])

    fit, ones = ji.CasesModel(small).fit(), np.ones(40)
    table = fit.age_at_onset([3, 7])
    np.testing.assert_allclose(table.estimate, share(ones), rtol=1e-9)
    slopes = (np.array([share(ones + 1e-6 * row) for row in np.eye(40)]) - share(ones)) / 1e-6
    np.testing.assert_allclose(table.se, np.sqrt(np.sum(slopes**2, axis=0)), rtol=1e-4)
    replicates = fit.bootstrap(500, batch_size=100)
    assert replicates.failed == 0
    np.testing.assert_allclose(replicates.age_at_onset([3, 7]).se, table.se, rtol=0.2)


def test_loglik_peaks_at_the_estimate(x64, small):
    model = ji.CasesModel(small)
    params, (age, lower, upper) = model.initial_params(), small.to_numpy().T
    ages, mass = np.unique(age), np.exp(params["log_mass"])
    seen = ((lower[:, None] <= ages) & (ages <= upper[:, None])) @ mass
    assert model.loglik(params) == pytest.approx(
        np.log(mass[np.searchsorted(ages, age)] / seen).sum()
    )
    np.testing.assert_allclose(jax.grad(model.loglik)(params)["log_mass"], 0, atol=1e-7)
    hessian = jax.hessian(model.loglik)(params)["log_mass"]["log_mass"]
    assert np.linalg.eigvalsh(hessian).max() < 1e-10


def test_says_when_the_estimate_does_not_exist():
    cases = {"age": [1, 2, 5, 6], "lower": [0, 0, 0, 0], "upper": [3, 3, 7, 7]}
    with pytest.raises(ji.FitError, match=r"does not exist.*ages 1 to 2 \(rows 0, 1\)"):
        ji.CasesModel(cases).fit()


def test_recovers_age_at_onset_without_the_births(world, register, covers):
    fit = ji.CasesModel(register, world.window).fit()
    covers(
        fit.age_at_onset([62, 80]), np.array([world.risk(62), world.risk(80)]) / world.risk(), 0.08
    )
    for question in (fit.lifetime_risk, fit.project, fit.stationarity_test):
        with pytest.raises(ji.InputError, match="births="):
            question()


def test_counts_by_year_are_taken_at_their_middles():
    grid = pd.DataFrame(
        {"age": np.repeat(np.arange(6), 3), "onset": np.tile([2000, 2001, 2002], 6)}
    )
    grid["count"] = np.random.default_rng(0).integers(5, 30, 18)
    age, lower = grid.age.to_numpy(), (grid.age - grid.onset + 2000).to_numpy()
    mass = by_matrix(age, lower, lower + 2, grid["count"].to_numpy())
    table = ji.CasesModel(grid, (2000, 2003)).fit().age_at_onset([2, 4])
    np.testing.assert_allclose(table.estimate, mass @ (age[:, None] < [2, 4]), rtol=1e-8)


def test_ages_alone_assume_constant_births_aloud():
    with pytest.warns(ji.JaxincWarning, match="taken to have been constant"):
        fit = ji.CasesModel({"age": [20.5, 50.5, 60.5, 70.5]}, (2000, 2010)).fit()
    assert fit.age_at_onset(55).estimate[0] == pytest.approx(0.5)
    assert fit.project(2020).estimate[0] == pytest.approx(0.4)
