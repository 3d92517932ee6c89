import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.infer.util import log_density
from scipy import stats

import jaxinc as ji

MINERS = ji.datasets.coal_miners()


@pytest.fixture(scope="module")
def posterior(miners_fit):
    return miners_fit.model.sample(seed=1)


def test_the_posterior_agrees_with_the_fit(posterior, miners_fit):
    for ask in (lambda r: r.summary(), lambda r: r.incidence([30, 45, 60]), lambda r: r.fitted()):
        drawn, fitted = ask(posterior), ask(miners_fit)
        assert list(drawn) == list(fitted)
        assert_allclose((drawn.estimate - fitted.estimate) / fitted.se, 0, atol=0.1)
        assert_allclose(drawn.se, fitted.se, rtol=0.06)
    assert "R-hat up to 1.00" in repr(posterior)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter", "ignore::FutureWarning")
def test_arviz_gets_everything(posterior):
    import arviz

    data = posterior.to_arviz()
    slope = data.posterior["incidence.slope"]
    assert slope.dims == ("chain", "draw")
    summary = arviz.summary(data, kind="diagnostics", round_to="none")
    assert_allclose(summary.ess_bulk, posterior.diagnostics().ess, rtol=0.15)
    assert len(arviz.loo(data, pointwise=True).pareto_k) == 9

    pointwise, predicted = data.log_likelihood["cases"], data.posterior_predictive["cases"]
    assert pointwise.dims == predicted.dims == ("chain", "draw", "cases_cell")
    assert pointwise.cases_cell.values[0] == "age = 22.5"
    fitted = posterior.fitted().estimate
    at_median = stats.binom.logpmf(MINERS.cases, MINERS.n, fitted).sum()
    assert_allclose(pointwise.sum("cases_cell").mean(), at_median - 1, atol=0.1)
    assert_allclose(predicted.mean(("chain", "draw")), fitted * MINERS.n, rtol=0.02)
    assert_allclose(data.observed_data["cases"], MINERS.cases)
    limits = np.exp(np.quantile(data.prior["incidence.slope"], [0.025, 0.975]))
    assert_allclose(limits, posterior.priors().loc[1, ["lower", "upper"]].astype(float), rtol=0.05)
    assert data.prior_predictive["cases"].shape == (1, 1000, 9)


def test_a_prior_on_an_input_widens_the_posterior(general):
    mortality = {"general": general, "ratio": 2}
    model = ji.PrevalenceModel(MINERS, ji.Gompertz(), mortality, uncertainty={"ratio": 0.2})
    drawn = model.sample(method="laplace").incidence(60)
    assert_allclose(drawn.se, model.fit().incidence(60).se, rtol=0.08)


def test_pooling_gives_a_region_without_cases_an_estimate():
    regions = [MINERS.assign(region=name) for name in "abc"]
    survey = pd.concat([*regions, MINERS.assign(region="d", cases=0, n=1)])
    model = ji.PrevalenceModel(survey, ji.Gompertz(covariates=["region"]))
    ratios = model.sample(pool="region").rate_ratio().set_index("term")
    assert 0.6 < ratios.lower["region[d]"] < 1 < ratios.upper["region[d]"] < 1.6


def test_the_likelihood_goes_into_a_user_s_numpyro_model(miners_fit, x64):
    def own():
        slope = numpyro.sample("slope", dist.Normal(0.08, 0.01))
        params = {"incidence": {"intercept": -7.94096799, "slope": slope}}
        numpyro.factor("survey", miners_fit.model.loglik(params))

    density = log_density(own, (), {}, {"slope": 0.0796613855})[0]
    assert_allclose(density, -36.3119482 + stats.norm.logpdf(0.0796613855, 0.08, 0.01), rtol=1e-6)


def test_a_posterior_warns_once_of_counts_that_scatter():
    survey = MINERS.assign(cases=MINERS.cases * np.resize([0.7, 1.3], len(MINERS)))
    with pytest.warns(ji.JaxincWarning) as caught:
        model = ji.PrevalenceModel(survey, ji.Gompertz())
        drawn = model.sample(100, chains=1, method="laplace")
    (said,) = (str(each.message) for each in caught if "scatter" in str(each.message))
    assert drawn.notes[-1] == said and "steady state" in drawn.notes[0]
