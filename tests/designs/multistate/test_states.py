"""Probabilities, risks and expected years, from fitted rates and from Aalen-Johansen."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg

import jaxinc as ji


def test_risk_and_time_use_every_band(counts):
    table = counts(("0-5", "alive", "dead", 10, 1000), ("5-10", "alive", "dead", 50, 1000))
    fit = ji.MultistateModel(table).fit()
    risk = fit.cumulative_risk("dead", [10, 0]).iloc[:, -4:-2]
    assert_allclose(risk, [[0.259182, np.exp(-0.3) * 5 * np.sqrt(60) / 1000], [0, 0]], rtol=1e-5)
    years = -np.expm1(-0.05) / 0.01 + np.exp(-0.05) * -np.expm1(-0.25) / 0.05
    with pytest.warns(ji.JaxincWarning, match="74% are still at risk at age 10"):
        found = fit.expected_years([10, np.inf])
    assert_allclose(found.estimate, [years, years + np.exp(-0.3) / 0.05])


def test_death_competes_and_a_state_once_reached_counts(mgus_fit):
    rates = mgus_fit.rate().estimate.to_numpy().reshape(3, 5)[:, 1:]
    leaving, width = rates[0] + rates[1], np.array([10, 10, 10, np.inf])
    staying = np.exp(-np.append(0, np.cumsum(leaving * width)))
    risk = mgus_fit.lifetime_risk("cancer", start_age=60)
    assert risk.estimate[0] == pytest.approx(-np.diff(staying) @ (rates[0] / leaving))

    expected = np.eye(3)
    for a, b, c in rates.T[:2]:
        expected = expected @ linalg.expm(10 * np.array([[-a - b, a, b], [0, -c, c], [0, 0, 0]]))
    found = mgus_fit.probabilities(80, start_age=60, state=["mgus", "cancer"])
    assert_allclose(found.estimate, expected[:2].ravel(), atol=1e-13)


def test_smooth_rates_give_the_solution_of_the_forward_equation(mgus):
    fit = ji.MultistateModel(mgus, ji.Gompertz()).fit()

    def slope(age, y):
        own = (fit.params[name] for name in fit.model.transitions)
        a, b, c = (np.exp(p["intercept"] + p["slope"] * age) for p in own)
        return [-(a + b) * y[0], a * y[0] - c * y[1], b * y[0] + c * y[1]]

    exact = integrate.solve_ivp(
        slope, (50, 90), [1, 0, 0], t_eval=[71.3, 90], rtol=1e-12, atol=1e-14
    )
    assert_allclose(
        fit.probabilities([71.3, 90], start_age=50).estimate, exact.y.ravel(), rtol=1e-6
    )


def test_time_in_state_is_followed_exactly_enough():
    rates = {"well->ill": 0.1, "ill->dead": 0.1}
    episodes = ji.simulate_multistate(
        2000, rates, entry=(0, 20), time_in_state={"ill->dead": {1: 5}}
    )
    fit = ji.MultistateModel(episodes, time_in_state=[1]).fit()
    onset, early, _, late = fit.rate(5, covariates={"duration": [0, 2]}).estimate

    def alive(time):
        return np.exp(-early * min(time, 1) - late * max(time - 1, 0))

    ill = integrate.quad(lambda t: onset * np.exp(-onset * t) * alive(10 - t), 0, 10, points=[9])[0]
    assert fit.probabilities(10, start_age=0).estimate[1] == pytest.approx(ill, rel=1e-4)
    with pytest.warns(ji.JaxincWarning, match="still at risk"):
        years = fit.expected_years(start_age=0).estimate
    assert_allclose(years, [1 / onset, -np.expm1(-early) / early + alive(1) / late], rtol=1e-3)


def test_a_band_without_exposure_is_not_passed_over_in_silence(counts):
    table = counts(("0-5", "alive", "dead", 10, 1000), ("5-10", "alive", "dead", 0, 0))
    with pytest.warns(ji.JaxincWarning, match="Nobody was at risk of alive->dead around ages"):
        risk = ji.MultistateModel(table).fit().cumulative_risk("dead", [10, 0])
    assert risk.estimate[0] == pytest.approx(-np.expm1(-0.1))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.probabilities(50, start_age=60), "before start_age"),
        (lambda fit: fit.probabilities(state="dead"), "Nobody leaves"),
        (lambda fit: fit.lifetime_risk("mgus"), "where people start"),
        (lambda fit: fit.lifetime_risk("mgus", state="cancer"), "No transitions lead"),
        (lambda fit: fit.lifetime_risk("stroke"), "not a state"),
        (lambda fit: fit.rate(covariates={"sex": "male"}), "do not depend on 'sex'"),
        (lambda fit: fit.compare("mgus->dead"), "another transition"),
        (lambda fit: fit.rate_ratio(), "no covariates"),
    ],
)
def test_impossible_questions_are_refused(mgus_fit, ask, message):
    with pytest.raises(ji.InputError, match=message):
        ask(mgus_fit)


@pytest.mark.parametrize(
    ("rows", "ages", "risk"),
    [
        ([(0, 2, 1), (0, 5, 0), (2, 5, 0)], [2, 5], [1 / 2, 1 / 2]),
        ([(0, 0.3, 1), (0, 1, 0), (0.1 + 0.2, 1, 1)], [0.7 - 0.4, 1], [1 / 2, 3 / 4]),
        ([(0, 0.1 + 0.2, 1), (0, 1, 0), (0.3, 1, 1)], [0.3, 1], [1 / 2, 3 / 4]),
        ([(0, 1, 1), (0, 3, 1), (0, 5, 0)], [0, 4], [0, 2 / 3]),
        ([(0, 1, 1), (0, 3, 1), (0, 5, 0)], [4, 6], [2 / 3, np.nan]),
    ],
)
def test_who_is_at_risk(simple, rows, ages, risk):
    found = ji.MultistateModel(simple(*rows)).nonparametric().cumulative_risk("dead", ages)
    assert_allclose(found.estimate, risk)


def test_no_variance_is_negative_when_survival_reaches_zero(simple):
    estimator = ji.MultistateModel(simple((0, 1, 0), (0, 2, 1), (1, 3, 1))).nonparametric()
    found = estimator.cumulative_risk("dead", [2, 3])
    assert_allclose(found[["estimate", "se"]], [[0.5, np.sqrt(1 / 8)], [1, 0]])
    assert found.lower[1] == found.upper[1] == 1


def test_a_gap_is_named_and_an_estimate_can_start_after_it(simple):
    with pytest.warns(ji.JaxincWarning, match="from 61 to 70"):
        estimator = ji.MultistateModel(
            simple((60, 61, 1), (70, 75, 1), (70, 80, 0))
        ).nonparametric()
    with pytest.warns(ji.JaxincWarning, match="from 61 to 70 in alive"):
        estimator.cumulative_risk("dead", [70, 75])
    assert estimator.cumulative_risk("dead", [70, 75], start_age=70).estimate.tolist() == [0, 0.5]


def test_tied_causes_share_the_risk(simple):
    estimator = ji.MultistateModel(simple((0, 1, "A"), (0, 1, "B"), (0, 2, 0))).nonparametric()
    risks = [estimator.cumulative_risk(target, 2).estimate[0] for target in ("A", "B")]
    with pytest.warns(ji.JaxincWarning, match="Nothing competes with 'A' or 'B'"):
        risks.append(estimator.cumulative_risk(["A", "B"], 2).estimate[0])
    assert risks == pytest.approx([1 / 3, 1 / 3, 2 / 3])


def test_without_censoring_the_expected_time_is_the_mean(simple):
    times = np.array([1, 2, 2, 7.0])
    model = ji.MultistateModel(simple(*((0, time, 1) for time in times)))
    for errors in ("model", "sandwich"):
        found = model.nonparametric(errors=errors).expected_years()
        assert [found.estimate[0], found.se[0]] == pytest.approx([3, times.std() / 2])


def test_weights_count_people_within_each_stratum(simple):
    rows = simple((0, 1, 1), (0, 2, 0), (0, 1, 1), (0, 2, 0)).assign(w=[1, 3, 2, 2], g=list("aabb"))
    estimator = ji.MultistateModel(rows, weights="w", strata="g").nonparametric()
    assert estimator.cumulative_rate(2).estimate.tolist() == pytest.approx([1 / 4, 1 / 2])
