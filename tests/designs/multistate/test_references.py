"""Against R 4.2.2 (survival, glm, Epi, etm, sandwich) and the paper."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxinc as ji

CUTS = [-np.inf, 60, 70, 80, 90, np.inf]
AGES = [70.001, 80.001, 90.001]
SIDES = "stroke->dementia", "healthy->dementia"
EVENTS = [5, 27, 48, 31, 4, 46, 94, 225, 362, 133, 3, 15, 41, 39, 5]
EXPOSURE = [
    *[1544.04167, 2355.08333, 3671.41667, 2643.20833, 574.625] * 2,
    *[12.0416667, 46.75, 125.583333, 72.4583333, 3.29166667],
]


def test_mgus_events_exposure_and_rates(mgus_fit):
    counts, rates = mgus_fit.model.counts(), mgus_fit.rate()
    assert mgus_fit.model.transitions == ("mgus->cancer", "mgus->dead", "cancer->dead")
    assert counts.events.tolist() == EVENTS
    assert_allclose(counts.exposure, EXPOSURE, rtol=1e-8)
    assert_allclose(rates.estimate, np.divide(EVENTS, EXPOSURE), rtol=1e-8)
    assert_allclose(rates.se, np.sqrt(EVENTS) / EXPOSURE, rtol=1e-8)


def test_mgus_regression_leaves_out_rows_without_hgb(mgus):
    with pytest.warns(ji.JaxincWarning, match="no hgb.*13 whole rows"):
        model = ji.MultistateModel(mgus[mgus["from"] == "mgus"], cuts=CUTS, covariates="sex + hgb")
    fit = model.fit()
    ratios = fit.rate_ratio().query("to == 'dead'")
    assert ratios.term.tolist() == ["sex[male]", "hgb"]
    assert_allclose(np.log(ratios.estimate), [0.537498061, -0.162768307], rtol=1e-6)
    assert_allclose(ratios.se / ratios.estimate, [0.0711615965, 0.0178355006], rtol=1e-4)
    assert model.attrition().rows.tolist() == [1384, 13, 1371]
    tests = fit.test_terms().query("to == 'dead'")
    assert_allclose(tests.statistic, [(0.537498 / 0.0711616) ** 2, 83.2854], rtol=1e-4)


def test_weights_and_clusters_match_vcovcl(mgus):
    rows = mgus[(mgus["from"] == "mgus") & mgus.hgb.notna()]
    rows = rows.assign(w=1e-6 * (1 + rows.id % 3), site=rows.id % 40)
    model = ji.MultistateModel(
        rows, cuts=CUTS, covariates=["sex", "hgb"], weights="w", cluster="site"
    )
    ratios = model.fit().rate_ratio().query("to == 'dead'")
    assert_allclose(np.log(ratios.estimate), [0.57672494584, -0.17350207846], rtol=1e-6)
    assert_allclose(ratios.se / ratios.estimate, [0.077455105201, 0.016660726676], rtol=1e-5)
    assert model.counts().events.sum() == pytest.approx(rows.w[rows.to.notna()].sum())


def test_mgus_nelson_aalen(mgus_fit):
    with pytest.warns(
        ji.JaxincWarning, match="Nobody is at risk from 49.6667 to 54.5833 in cancer"
    ):
        table = mgus_fit.model.nonparametric().cumulative_rate(AGES)[:3]
    assert_allclose(table.estimate, [0.189335172, 0.319897678, 0.42831012], rtol=1e-8)
    assert_allclose(table.se, [0.0531313687, 0.056392823, 0.059803049], rtol=1e-8)


def test_mgus_aalen_johansen(mgus_fit):
    table = mgus_fit.model.nonparametric().probabilities(AGES, start_age=60.001)
    survival = [
        [0.60381904, 0.287724289, 0.0623098481],
        [0.0241387386, 0.0126608549, 0.000601147442],
        [0.372042221, 0.699614856, 0.937089004],
    ]
    etm = [
        [0.028263980354, 0.018680004511, 0.0064241824709],
        [0.0081314753816, 0.0037478015918, 0.00060899450734],
        [0.028361402528, 0.019186024606, 0.0064700889648],
    ]
    assert_allclose(table.estimate, np.ravel(survival), rtol=1e-7)
    assert_allclose(table.se, np.ravel(etm), rtol=1e-7)


def test_danish_persons_agree_with_epi(person_level_file):
    file = person_level_file("denmark_persons.csv")
    episodes = ji.episodes_from_dates(
        file, "insulin", initial="diabetes", columns={"entry": "onset"}
    )
    options = {"cuts": [0, 50, 70, 120], "period_cuts": [1995, 2002, 2010]}
    with pytest.warns(ji.JaxincWarning, match="101 events on the same day as entry"):
        counts = ji.MultistateModel(episodes, **options).counts()
        model = ji.MultistateModel(episodes, covariates="sex", time_in_state=[1, 5], **options)
    events = [197, 166, 99, 339, 567, 326, 9, 112, 413, 33, 330, 1151, 3, 19, 49, 13, 152, 215]
    without = [1734.4843, 4533.6702, 3731.3957, 5496.9147, 16895.7695, 13493.4937]
    insulin = [648.7575, 473.3592, 198.5494, 2602.0725, 2915.0329, 1550.0536]
    assert counts.events.tolist() == events
    assert_allclose(counts.exposure, without * 2 + insulin, rtol=1e-9)
    assert model.attrition().iloc[-2, 2:].tolist() == [4, 101, 101, 0]

    ratios = model.fit().rate_ratio().query("`from` == 'insulin' and se > 0")
    glm = [0.351949816186, -0.089865572004, -0.767026785831, -0.851331391587]
    se = [0.096496140672, 0.132595119215, 0.106052555637, 0.134524224098]
    assert_allclose(np.log(ratios.estimate), glm, rtol=1e-6)
    assert_allclose(ratios.se / ratios.estimate, se, rtol=1e-5)


def test_the_papers_figures():
    fit = ji.MultistateModel(ji.datasets.aok_dementia()).fit()
    overall = fit.compare(*SIDES, overall=True).set_index("quantity")
    difference = overall.loc["crude_difference", ["estimate", "lower", "upper"]]
    assert difference.round(4).tolist() == [0.0555, 0.0537, 0.0573]
    assert fit.compare(*SIDES).query("age == 80").estimate.iloc[0] == pytest.approx(2.47, abs=5e-3)
    tests = fit.test(*SIDES).set_index("test")
    assert tests.loc["chi_square"].tolist()[:2] == [pytest.approx(2413.4, abs=0.05), 12]

    counts = ji.datasets.aok_dementia()
    (n1, e1), (n0, e0) = (counts[k::2][["events", "exposure"]].to_numpy().T for k in (0, 1))
    mantel_haenszel = np.sum(n1 * e0 / (e1 + e0)) / np.sum(n0 * e1 / (e1 + e0))
    assert overall.estimate["adjusted_ratio"] == pytest.approx(mantel_haenszel)
    pooled = ji.MultistateModel(counts.assign(**{"from": "any"})).fit()
    assert tests.statistic["likelihood_ratio"] == pytest.approx(2 * (fit.loglik - pooled.loglik))
    assert tests.statistic["wald"] == pytest.approx(
        np.sum(np.log(n1 * e0 / n0 / e1 + (n1 == 0))[:-1] ** 2 / (1 / n1[:-1] + 1 / n0[:-1]))
    )


def test_strata_compare_as_their_counts_do():
    table = ji.datasets.aok_dementia_multimorbidity()
    fit = ji.MultistateModel(table, strata="multimorbid").fit()
    found = fit.compare("healthy->dementia", between={"multimorbid": ("yes", "no")}).iloc[0]
    assert found.estimate == pytest.approx((48 / 24270) / (80 / 71669))
    assert found.se == pytest.approx(found.estimate * np.sqrt(1 / 48 + 1 / 80))
