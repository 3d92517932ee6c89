import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxinc as ji

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:.*longest time")


@pytest.fixture(scope="module")
def screened():
    duration = stats.weibull_min(2.5, scale=6)
    return ji.simulate_prevalent_cohort(12_000, 0.014, duration, follow_up=5, seed=2)


def agree(drawn, fitted, rtol=0.07):
    assert list(drawn) == list(fitted)
    assert_allclose((drawn.estimate - fitted.estimate) / fitted.se, 0, atol=0.15)
    assert_allclose(drawn.se, fitted.se, rtol=rtol)


def test_a_weibull_s_posterior_agrees_with_its_fit(screened):
    model = ji.PrevalentCohortModel(screened, "weibull")
    posterior, fit = model.sample(seed=1), model.fit()
    agree(posterior.summary(), fit.summary())
    agree(posterior.incidence(), fit.incidence())
    data = posterior.to_arviz()
    observed, predicted = data.observed_data["deaths"], data.posterior_predictive["deaths"]
    assert observed.sum() == screened.event.sum()
    assert abs((observed - predicted.mean(("chain", "draw"))) / observed**0.5).max() < 3


def test_the_bayesian_bootstrap_agrees_with_vardi_s_estimate(screened):
    model = ji.PrevalentCohortModel(screened)
    posterior, fit = model.sample(500, seed=1), model.fit()
    agree(posterior.incidence(), fit.incidence())
    agree(posterior.survival([4, 6]), fit.survival([4, 6]))
    cases, everyone = screened.diseased.sum(), len(screened)
    exact = stats.beta(cases, everyone - cases).ppf([0.025, 0.975])
    assert_allclose(posterior.prevalence()[["lower", "upper"]].iloc[0], exact, rtol=0.006)

    limit = model.product_limit(2)
    agree(limit.sample().survival([4, 6]), limit.survival([4, 6]))


def test_a_complex_sample_is_refused(screened):
    model = ji.PrevalentCohortModel(screened.assign(town=screened.index % 40), clusters="town")
    with pytest.raises(ji.InputError, match="cannot allow for weights, strata or clusters"):
        model.sample()
