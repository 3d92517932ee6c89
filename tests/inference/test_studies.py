"""Simulation studies, against closed forms and against real fits to the same drawn data."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxinc as ji
from jaxinc.errors import warn
from jaxinc.inference.studies.replicates import Joined

LIMITS = ["estimate", "se", "lower", "upper"]
CUTS = [50, 65, 80, 110]
steady = pytest.mark.filterwarnings("ignore:With one survey")


def normal_terms(params, data):
    return -((data["y"] - params["mean"]) ** 2) / 2


def normal_fit(y):
    return ji.CustomModel(normal_terms, {"mean": 0.0}, {"y": y}).fit()


def summary(result):
    return result.summary()


@pytest.fixture(scope="module")
def population():
    """4,000 values with a mean of exactly 0.25 and a variance of exactly 1."""
    y = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    return normal_fit(0.25 + y / y.std())


@pytest.fixture(scope="module")
def people():
    rates = {"well->ill": lambda age: np.exp(-8 + 0.06 * age), "well->dead": 0.02}
    return ji.simulate_multistate(3000, rates, covariates={"x": np.linspace(-1, 1, 501)}, seed=1)


def test_the_mean_of_a_normal_sample_behaves_as_theory_says(population):
    row = ji.simulation_study(population, summary, 4000, scale=0.025, null=0).iloc[0]
    assert (row.term, row.studies) == ("mean", 4000)
    assert row.truth == pytest.approx(0.25)
    assert row.bias == pytest.approx(0, abs=3 * 0.1 / np.sqrt(4000))
    assert_allclose([row.sd, row.rmse], 0.1, rtol=0.04)
    assert_allclose([row.se, row.width / 3.92], 0.1, rtol=0.01)
    assert row.coverage == row.all_covered == pytest.approx(0.95, abs=0.011)
    assert row.power == pytest.approx(stats.norm.cdf(2.5 - 1.96), abs=0.025)


def test_the_level_and_the_truth_are_the_users(population):
    def question(fit):
        return fit.summary(level=0.5)

    row = ji.simulation_study(population, question, 4000, scale=0.025, truth=0.35).iloc[0]
    assert row.bias == pytest.approx(-0.1, abs=0.005)
    assert row.rmse == pytest.approx(0.1 * np.sqrt(2), rel=0.04)
    assert row.coverage == pytest.approx(np.diff(stats.norm.cdf([0.326, 1.674]))[0], abs=0.025)
    assert np.isnan(row.power)


def test_rows_may_be_joined_dropped_and_reordered(population):
    def powers(params):
        return {"a": params["mean"], "b": 3 * params["mean"], "c": jnp.exp(params["mean"])}

    def picked(fit):
        return pd.concat([fit.derive(powers).iloc[[2, 1]], fit.summary()])

    whole = ji.simulation_study(population, lambda fit: fit.derive(powers), 300, scale=0.025)
    some = ji.simulation_study(population, picked, 300, scale=0.025)
    assert some.term.tolist() == ["c", "b", "mean"]
    assert_allclose(some.rmse, whole.rmse[::-1], rtol=1e-9)
    assert whole.rmse[1] == pytest.approx(3 * whole.rmse[0])


def test_studies_depend_on_the_seed_and_not_on_the_batches(population):
    first, again, other = (
        ji.simulation_study(population, summary, 50, scale=0.025, seed=seed, batch_size=size)
        for seed, size in ((1, None), (1, 7), (2, None))
    )
    pd.testing.assert_frame_equal(first, again, rtol=1e-9)
    assert first.bias[0] != other.bias[0]


def test_profile_limits_of_a_quadratic_likelihood_are_those_of_the_delta_method(population):
    def question(fit):
        return pd.concat([fit.summary(interval=kind) for kind in ("profile", "simultaneous")])

    delta = ji.simulation_study(population, summary, 40, scale=0.025)
    found = ji.simulation_study(population, question, 40, scale=0.025)
    assert_allclose(found.rmse, delta.rmse[0], rtol=1e-9)
    assert found.width[0] == pytest.approx(delta.width[0], rel=1e-6)
    assert found.width[1] == pytest.approx(delta.width[0], rel=0.02)


def in_the_kernel(fit, question, scale):
    """The first study's table, and its key."""

    record = []
    question(fit._but(_record=record))
    quantity, simulated, key = record[0][0].quantity, fit._study(scale), jax.random.key(5)
    found, succeeded = jax.jit(lambda: simulated(key, Joined.of([quantity])))()
    assert succeeded
    return np.column_stack(simulated.limits(jax.device_get(found), quantity.scale, 0.95)), key


@steady
@pytest.mark.filterwarnings("ignore:Bands up to")
@pytest.mark.parametrize(
    ("family", "method"), [(ji.Gompertz(), "fit"), (ji.Spline(), "fit"), (ji.Spline(), "plug_in")]
)
def test_a_simulated_survey_is_analysed_as_a_real_one(family, method, x64):
    def fitted(survey, excess):
        model = ji.PrevalenceModel(survey, family, {"excess": excess}, uncertainty={"excess": 0.2})
        return getattr(model, method)()

    def question(fit):
        return fit.incidence([30, 50, 70])

    survey = ji.simulate_prevalence(
        range(20, 81, 10), 8000, lambda age: np.exp(-8 + 0.06 * age), {"excess": 0.02}
    )
    fit = fitted(survey, 0.02)
    found, key = in_the_kernel(fit, question, 0.25)
    drawn = fit._study(0.25).drawn(key)
    cases = np.asarray(drawn.likelihood.cases) / 4
    assert_allclose(cases, cases.round(), atol=1e-9)
    real = fitted(survey.assign(cases=cases, n=2000), 0.02 * np.exp(0.2 * float(drawn.inputs[0])))
    assert_allclose(found, question(real)[LIMITS], rtol=1e-4)


@pytest.mark.parametrize("covariates", [(), "x"])
def test_a_sample_of_people_is_analysed_as_a_real_one(people, covariates, x64):
    def fitted(episodes):
        return ji.MultistateModel(episodes, cuts=CUTS, covariates=covariates).fit()

    def question(fit):
        if covariates:
            return fit.rate(covariates={"x": 0.5})
        return fit.cumulative_risk("ill", [60, 75, 90], start_age=55)

    fit = fitted(people)
    found, key = in_the_kernel(fit, question, 0.5)
    draw = fit._study(0.5).draw
    draw = draw.sums.weights if hasattr(draw, "sums") else draw
    counts = 0.5 * draw(jax.random.split(key)[0] if covariates else key)
    sample = people.loc[people.index.repeat(np.asarray(counts, int)[: len(people)])]
    assert len(sample) == pytest.approx(1500, abs=150)
    real = fitted(sample.assign(id=range(len(sample))))
    assert_allclose(found, question(real)[LIMITS], rtol=1e-6)


def table_of_counts(rate, exposure):
    age = np.arange(20, 90)
    return pd.DataFrame(
        {"age": age, "from": "well", "to": "ill", "exposure": exposure}
        | {"events": np.round(exposure * rate(age + 0.5))}
    )


def hump(age):
    return 0.0003 + 0.011 * np.exp(-(((age - 70) / 22) ** 2))


@steady
@pytest.mark.filterwarnings("ignore:The counts scatter")  # No spline fits 10⁸ people in a band.
@pytest.mark.parametrize(("width", "people"), [(5, 2000), (1, 30_000)])
def test_the_plug_in_covers_at_the_nominal_level_in_wide_and_narrow_bands(width, people):
    ages = np.arange(35, 80, 5)
    survey = ji.simulate_prevalence(range(20, 91, width), 10**8, hump)
    fit = ji.PrevalenceModel(survey.assign(cases=survey.true_prevalence * 1e8)).plug_in()
    found = ji.simulation_study(
        fit, lambda f: f.incidence(ages), 2000, scale=people / 1e8, truth=hump(ages)
    )
    assert 0.943 < found.coverage.mean() < 0.967


def test_a_smoothed_curve_covers_a_smooth_truth_at_the_nominal_level():
    ages = np.arange(25, 90, 5)
    fit = ji.MultistateModel(table_of_counts(hump, 1e8), ji.Spline()).fit()
    found = ji.simulation_study(fit, lambda f: f.rate(ages), 1000, scale=1e-3, truth=hump(ages))
    assert 0.935 < found.coverage.mean() < 0.96
    assert found.coverage.min() > 0.92


def test_a_rate_without_events_is_counted_and_not_hidden():
    counts = table_of_counts(lambda age: 0.01 + 0 * age, 100.0).head(2).assign(events=[1, 40])
    fit = ji.MultistateModel(counts).fit()
    with pytest.warns(ji.JaxincWarning, match="no interval in up to"):
        found = ji.simulation_study(fit, lambda fit: fit.rate(), 2000)
    assert found.studies[0] == pytest.approx(2000 * (1 - np.exp(-1)), abs=70)
    assert found.studies[1] == 2000


@steady
def test_a_small_survey_of_a_large_population_may_find_a_rate_of_zero():
    """The young have no case in exp(−0.6) of the surveys, and the old always have some."""
    age = np.array([10.5, 19.5, 40.5, 50.5])
    load = 0.0002 * age + 0.03 * np.maximum(age - 30, 0)
    survey = pd.DataFrame({"age": age, "n": 1e9, "cases": np.round(-1e9 * np.expm1(-load))})
    fit = ji.PrevalenceModel(survey, ji.Piecewise([30]), start_age=0).fit()
    with pytest.warns(ji.JaxincWarning, match="no interval in up to"):
        found = ji.simulation_study(fit, lambda fit: fit.incidence([15, 45]), 500, scale=1e-7)
    assert found.studies[0] == pytest.approx(500 * (1 - np.exp(-0.6)), abs=35)
    assert found.studies[1] == 500


def test_the_spread_of_joint_studies_is_that_of_the_fit():
    age = np.arange(25.5, 75, 10)
    survey = pd.DataFrame({"age": age, "n": 1e6, "cases": np.round(-1e6 * np.expm1(-0.004 * age))})
    onsets = pd.DataFrame({"age": age, "exposure": 1e6, "onsets": (1e6 - survey.cases) // 250})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*steady state")
        model = ji.JointModel(
            ji.Constant(), {"healthy": 0.01, "ratio": 1}, survey=survey, onsets=onsets
        )
    fit = model.fit()
    row = ji.simulation_study(fit, lambda fit: fit.incidence(50), 1000, scale=0.01).iloc[0]
    assert_allclose([row.sd, row.se], 10 * fit.incidence(50).se[0], rtol=0.07)
    assert row.coverage == pytest.approx(0.95, abs=0.02)


def twenty_values(seed):
    warn("Every study says this, and none of them is shown.")
    y = np.random.default_rng(seed).normal(0.5, 1, 20)
    if y[0] > 2:
        raise ji.FitError("The first value is large.")
    return normal_fit(y)


def test_a_function_is_run_for_each_study_and_failures_are_reported():
    seeds = []

    def study(seed):
        seeds.append(seed)
        return twenty_values(seed)

    with pytest.warns(ji.JaxincWarning, match=r"of 60 simulated studies failed.*value is large"):
        row = ji.simulation_study(study, summary, 60, truth=0.5, null=0).iloc[0]
    samples = np.array([np.random.default_rng(seed).normal(0.5, 1, 20) for seed in seeds])
    means, half = samples[samples[:, 0] <= 2].mean(axis=1), stats.norm.ppf(0.975) / np.sqrt(20)
    assert len(set(seeds)) == 60
    assert row.studies == means.size < 60
    expected = {
        "bias": means.mean() - 0.5,
        "rmse": np.sqrt(np.mean((means - 0.5) ** 2)),
        "sd": means.std(ddof=1),
        "width": 2 * half,
        "coverage": np.mean(np.abs(means - 0.5) < half),
        "power": np.mean(np.abs(means) > half),
    }
    assert_allclose(row[list(expected)].astype(float), list(expected.values()), atol=1e-7)


def test_a_function_that_always_fails_is_stopped_early():
    calls = []

    def study(seed):
        calls.append(seed)
        return ji.PrevalenceModel({"age": [1]}).fit()

    with pytest.raises(ji.InputError, match=r"first 40 simulated studies failed.*cases"):
        ji.simulation_study(study, summary, truth=0)
    assert len(calls) == 40


@pytest.mark.parametrize(
    ("question", "options", "message"),
    [
        ("mean", {}, "question must be a function"),
        (lambda fit: fit.loglik, {}, "must return a table"),
        (lambda fit: fit.summary().assign(upper=1.0), {}, "changes the numbers"),
        (lambda fit: fit.bootstrap(2).summary(), {}, "about a bootstrap"),
        (lambda fit: fit.summary().assign(bias=0), {}, "column 'bias' of their own"),
        (summary, {"truth": [1, 2]}, "truth has 2 values"),
        (summary, {"null": [1, 2]}, "null has 2 values"),
        (summary, {"scale": 0}, "scale must be greater than 0"),
        (summary, {"studies": 1}, "studies must be"),
    ],
)
def test_a_bad_question_is_refused(population, question, options, message):
    with pytest.raises(ji.InputError, match=message):
        ji.simulation_study(population, question, **{"studies": 2, "scale": 0.025} | options)


def test_a_bad_source_is_refused(population):
    def moving_rows(result):
        return result.summary().assign(seen=result.loglik)

    def study(seed):
        return normal_fit(np.random.default_rng(seed).normal(size=20))

    for source, question, options, message in [
        (population.model, summary, {}, "got a CustomModel"),
        (population.model.fit(errors="sandwich"), summary, {}, "sandwich errors. Give"),
        (study, summary, {}, "give the truth"),
        (study, summary, {"truth": 0, "scale": 2}, "only to studies that are drawn from a fit"),
        (study, moving_rows, {"truth": 0}, "rows differ between studies"),
    ]:
        with pytest.raises(ji.InputError, match=message):
            ji.simulation_study(source, question, 3, **options)
