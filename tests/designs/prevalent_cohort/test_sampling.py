import numpy as np
import pandas as pd
import pytest

import jaxinc as ji

DESIGN = {"weights": "w", "strata": "region", "clusters": "town"}


@pytest.fixture(scope="module")
def people():
    """Towns differ in incidence and in duration, and one region is oversampled."""
    random = np.random.default_rng(5)
    towns = [
        ji.simulate_prevalent_cohort(
            200, 0.02 * random.uniform(0.2, 2), random.uniform(3, 8), follow_up=200, seed=k
        ).assign(region=k % 3, town=k // 3, w=300.0 if k % 3 else 100.0)
        for k in range(24)
    ]
    frame = pd.concat(towns, ignore_index=True)
    return frame.assign(backward=frame.backward + 0.5, total=frame.backward + 0.5 + frame.forward)


def ratio_and_error(people, top, bottom):
    """The textbook estimate of a ratio in a stratified cluster sample."""
    top, bottom = (people.w * np.nan_to_num(each) for each in (top, bottom))
    ratio = top.sum() / bottom.sum()
    towns = ((top - ratio * bottom) / bottom.sum()).groupby([people.region, people.town]).sum()
    return ratio, np.sqrt(8 * towns.groupby("region").var().sum())


def test_without_censoring_everything_is_a_textbook_ratio(people, quietly):
    fit = quietly(ji.PrevalentCohortModel(people, **DESIGN).fit)
    bootstrap = fit.bootstrap(2000, seed=1)
    for name, top, bottom in (
        ("prevalence", people.diseased, 1),
        ("incidence", 1 / people.total, 1),
        ("mean_duration", people.diseased, 1 / people.total),
    ):
        ratio, error = ratio_and_error(people, top, bottom)
        found = getattr(fit, name)().iloc[0]
        assert (found.estimate, found.se) == pytest.approx((ratio, error), rel=1e-6)
        assert getattr(bootstrap, name)().se[0] == pytest.approx(error, rel=0.06)
    # 24 clusters in 3 strata leave 21 degrees of freedom, for which t is 2.0796.
    upper = fit.mean_duration(interval="delta").upper[0]
    assert upper == pytest.approx(ratio * np.exp(2.079614 * error / ratio))


def test_a_parametric_fit_follows_the_design(people, quietly):
    model = ji.PrevalentCohortModel(people, "exponential", **DESIGN)
    fit = quietly(model.fit)
    for found, top, bottom in (
        (fit.mean_duration(), people.total, 2 * people.diseased),
        (fit.prevalence(), people.diseased, 1),
    ):
        expected = ratio_and_error(people, top, bottom)
        assert (found.estimate[0], found.se[0]) == pytest.approx(expected, rel=1e-6)
    with pytest.raises(ji.InputError, match="errors must be one of sandwich"):
        model.fit(errors="model")


def test_a_weight_of_two_is_the_same_estimate_as_two_rows(channing, quietly):
    men = channing.sex == "male"
    weighted = ji.PrevalentCohortModel(channing.assign(w=10 + 10 * men), weights="w")
    doubled = ji.PrevalentCohortModel(pd.concat([channing, channing[men]]))
    first, second = (quietly(m.fit).mean_duration().estimate[0] for m in (weighted, doubled))
    assert first == pytest.approx(second, rel=1e-8)


def test_the_whole_sample_is_the_same_as_its_count(people):
    whole = ji.PrevalentCohortModel(people, "exponential")
    counted = ji.PrevalentCohortModel(people.query("diseased == 1"), "exponential", screened=4800)
    assert whole._fingerprint() == counted._fingerprint() and repr(whole) == repr(counted)


def test_designs_that_give_no_variance_are_refused(people):
    with pytest.raises(ji.InputError, match="region = 0 has only one cluster"):
        ji.PrevalentCohortModel(people.assign(town=people.town * people.region), **DESIGN)
    with pytest.raises(ji.InputError, match=r"row 0: w \(0\) is a sampling weight"):
        ji.PrevalentCohortModel(people.assign(w=people.index), weights="w")
    with pytest.raises(ji.InputError, match="does not give the weights"):
        ji.PrevalentCohortModel(people.query("diseased == 1"), screened=4800, weights="w")
