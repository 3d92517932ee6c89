import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxinc as ji


def agree(drawn, fitted):
    assert list(drawn) == list(fitted)
    assert_allclose((drawn.estimate - fitted.estimate) / fitted.se, 0, atol=0.15)
    assert_allclose(drawn.se, fitted.se, rtol=0.07)


@pytest.fixture(scope="module")
def by_year(register):
    cells = register.assign(age=np.floor(register.onset - register.birth))
    return cells.groupby("age").size().reset_index(name="count")


def test_the_bayesian_bootstrap_agrees_with_the_estimate(world, by_year):
    model = ji.CasesModel(by_year, world.window, world.births)
    posterior, fit = model.sample(seed=1), model.fit()
    agree(posterior.lifetime_risk(), fit.lifetime_risk())
    agree(posterior.cumulative_risk([40, 80]), fit.cumulative_risk([40, 80]))
    with pytest.raises(ji.InputError, match="takes no priors"):
        model.sample(priors={"log_mass": (1, 2)})


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_spline_s_posterior_agrees_with_its_fit(world, by_year):
    model = ji.CasesModel(by_year, world.window, world.births, ji.Spline())
    posterior, fit = model.sample(seed=1), model.fit()
    agree(posterior.lifetime_risk(), fit.lifetime_risk())
    agree(posterior.cumulative_risk([40, 80]), fit.cumulative_risk([40, 80]))

    data, count = posterior.to_arviz(), by_year["count"].to_numpy()
    predicted = data.posterior_predictive["cases"].mean(("chain", "draw")).values
    assert np.abs((predicted - count) / np.sqrt(predicted)).max() < 4
    pointwise = data.log_likelihood["cases"].mean(("chain", "draw"))
    common = count > 100  # Where the mean over draws is close to the value at the mean.
    assert_allclose(pointwise[common], (count * np.log(predicted) - predicted)[common], atol=1)


def test_a_weibull_duration_s_posterior_agrees_with_its_fit(world):
    model = ji.DurationModel(world.simulate(duration=0.1, seed=1), world.window, world.births)
    agree(model.sample(method="laplace").mean_duration(), model.fit().mean_duration())
