import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxinc as ji

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def test_with_many_events_the_posterior_is_events_over_exposure():
    counts = ji.datasets.aok_dementia()
    posterior = ji.MultistateModel(counts).sample(seed=1)
    table = posterior.rate().sort_values(["from", "age"])
    rows = counts.sort_values("from", kind="stable")
    many, rate = rows.events.to_numpy() > 400, (rows.events / rows.exposure).to_numpy()
    se = (np.sqrt(rows.events) / rows.exposure).to_numpy()
    assert_allclose(((table.estimate - rate) / se)[many], 0, atol=0.15)
    assert_allclose(table.se[many], se[many], rtol=0.07)

    data = posterior.to_arviz()
    assert (
        data.posterior["stroke->dementia.log_rate"].coords["stroke->dementia.log_rate_term"][0]
        == "50 to 55"
    )
    observed, predicted = data.observed_data["events"], data.posterior_predictive["events"]
    assert_allclose(observed, counts.events)
    assert predicted.dims == data.log_likelihood["events"].dims
    assert np.abs((predicted.mean(("chain", "draw")) - observed) / np.sqrt(observed + 1)).max() < 1


def test_a_band_without_events_borrows_from_its_neighbours():
    counts = ji.datasets.aok_dementia()
    counts.loc[4, ["events", "exposure"]] = [0, 1]
    table = (
        ji.MultistateModel(counts).sample(seed=1).rate().set_index(["from", "age"]).loc["stroke"]
    )
    assert 0.002 < table.lower[60] < table.estimate[55] < table.estimate[65] < table.upper[60] < 0.1


def test_a_continuous_covariate_agrees_with_r(mgus, monkeypatch):
    rows = mgus.dropna(subset="hgb")
    # As with many more people, whose covariates are too varied to tabulate.
    monkeypatch.setattr("jaxinc.designs.multistate.tabulation._patterns", lambda *_: None)
    model = ji.MultistateModel(
        rows[rows["from"] == "mgus"].replace({"to": {"cancer": None}}),
        cuts=[0, 60, 70, 80, 90, np.inf],
        covariates=["sex", "hgb"],
    )
    posterior = model.sample(method="laplace")
    table = posterior.summary().set_index("term").filter(like="effects", axis=0)
    assert_allclose((table.estimate - [0.537498061, -0.162768307]) / table.se, 0, atol=0.15)
    assert_allclose(table.se, [0.0711615965, 0.0178355006], rtol=0.05)
    data = posterior.to_arviz()
    assert_allclose(
        data.posterior_predictive["events"].mean(), data.observed_data["events"], rtol=0.01
    )
    assert data.log_likelihood["people"].shape[-1] == rows.id.nunique()


@pytest.mark.filterwarnings("ignore:Nobody is at risk")
def test_the_bayesian_bootstrap_has_r_s_standard_error(mgus):
    posterior = ji.MultistateModel(mgus).nonparametric().sample(2000)
    table = posterior.cumulative_rate(80.001).query("to == 'cancer'")
    assert_allclose(table.se, 0.056392823, rtol=0.08)


def test_clusters_are_refused(mgus):
    with pytest.raises(ji.InputError, match="cannot allow for weights or clusters"):
        ji.MultistateModel(mgus.assign(practice=mgus.id % 50), cluster="practice").sample()
