"""A simulated study must give what a real fit gives for the rows that it drew."""

import warnings

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxinc as ji
from jaxinc.inference.influence import Jackknife, jackknife_limits
from jaxinc.inference.quantity import Limits
from jaxinc.inference.studies.replicates import Joined

WINDOW = (2000, 2010)


@pytest.fixture(autouse=True)
def without_notes():
    """Other tests examine the warnings about such small samples."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ji.JaxincWarning)
        yield


def one_study(fit, question, scale):
    """The simulated, its key, and its table for the last quantity of the question."""
    record = []
    question(fit._but(_record=record))
    quantity = record[-1][0].quantity
    flat = Joined.of([quantity])
    with jax.enable_x64(True):
        simulated, key = fit._study(scale), jax.random.key(3)
        found, succeeded = jax.device_get(eqx.filter_jit(simulated)(key, flat))
    assert succeeded
    return simulated, key, np.column_stack(simulated.limits(found, quantity.scale, 0.95))


def drawn_counts(simulated, key):
    with jax.enable_x64(True):
        return np.asarray(eqx.filter_jit(simulated.replicate.drawn)(key)[0]).astype(int)


def repeated(rows, counts):
    assert counts[: len(rows)].max() > 1 and counts[: len(rows)].min() == 0
    return rows.iloc[np.repeat(np.arange(len(rows)), counts[: len(rows)])].reset_index(drop=True)


def assert_same(found, table, rtol=1e-6):
    assert np.all(table.se.dropna() > 0)
    np.testing.assert_allclose(found, table[list(Limits._fields)], rtol=rtol)


@pytest.fixture(scope="module")
def register():
    random = np.random.default_rng(0)
    onset, age = random.uniform(*WINDOW, 400), np.sort(random.uniform(40, 70, 400))
    return pd.DataFrame({"birth": onset - age, "onset": onset})


@pytest.fixture(scope="module")
def patients():
    def dying(age):
        return np.exp(-10 + 0.09 * age)

    return ji.simulate_cases(
        WINDOW, 250, lambda age: np.exp(-9 + 0.06 * age), dying, diseased_mortality=dying, seed=2
    )


def test_known_births(register):
    births = pd.DataFrame({"year": np.arange(1900, 2010), "births": np.linspace(100, 900, 110)})

    def question(fit):
        return fit.cumulative_risk([50, 65])

    simulated, key, found = one_study(ji.CasesModel(register, WINDOW, births).fit(), question, 0.5)
    rows, fewer = repeated(register, drawn_counts(simulated, key)), births.births / 2
    assert_same(found, question(ji.CasesModel(rows, WINDOW, births.assign(births=fewer)).fit()))


def test_the_share_of_deaths(register):
    def question(fit):
        return fit.cumulative_risk([50, 65])

    fit = ji.CasesModel(register, WINDOW, deaths=(300, 2000)).fit()
    simulated, key, found = one_study(fit, question, 2.0)
    counts = drawn_counts(simulated, key)
    assert counts[:2] == pytest.approx([600, 3400], rel=0.15)
    deaths = counts[0], counts[:2].sum()
    model = ji.CasesModel(repeated(register, counts[2:]), WINDOW, deaths=deaths)
    assert_same(found, question(model.fit()))


def test_efron_petrosian(register):
    def question(fit):
        return fit.age_at_onset([50, 65])

    register = register.sort_values("birth", ascending=False)  # The order of its units.
    simulated, key, found = one_study(ji.CasesModel(register, WINDOW).fit(), question, 0.5)
    rows = repeated(register, drawn_counts(simulated, key))
    assert_same(found, question(ji.CasesModel(rows, WINDOW).fit()))


def test_follow_up(register):
    random = np.random.default_rng(1)
    start = random.uniform(0, 40, 300)
    people = pd.DataFrame(
        {"start": start, "stop": start + random.uniform(5, 50, 300), "event": np.arange(300) % 3}
    )
    model = ji.CasesModel(register, WINDOW, 500)

    def question(fit):
        return fit.cumulative_risk([40, 60])

    simulated, key, found = one_study(model.follow_up(people), question, 0.7)
    assert_same(found, question(model.follow_up(repeated(people, drawn_counts(simulated, key)))))


def test_the_nonparametric_duration(patients):
    """Ages within a quarter-year are the population's, which moves the mean by a little."""

    def question(fit):
        return fit.mean_duration()

    fit = ji.DurationModel(patients, WINDOW, 250).nonparametric()
    simulated, key, found = one_study(fit, question, 2.0)
    model = ji.DurationModel(repeated(patients, drawn_counts(simulated, key)), WINDOW, 500)
    assert_same(found, question(model.nonparametric()), rtol=1e-3)


@pytest.fixture(scope="module")
def screened():
    return ji.simulate_prevalent_cohort(
        4000,
        [0.01, 0.04],
        [stats.gamma(3, scale=2), stats.gamma(3)],
        follow_up=5,
        cuts=[65, 75, np.inf],
        shares=[2, 1],
    ).dropna()


@pytest.mark.parametrize(
    ("analyse", "question"),
    [
        (lambda model: model.fit(), lambda fit: fit.incidence(by_age=True)),
        (lambda model: model.product_limit(), lambda fit: fit.survival([3, 6])),
    ],
    ids=["vardi", "product limit"],
)
def test_a_prevalent_cohort(screened, analyse, question):
    census = {"age": ["65-74", "75+"], "population": [2, 1]}
    fit = analyse(ji.PrevalentCohortModel(screened, screened=4000, census=census))
    simulated, key, found = one_study(fit, question, 0.75)
    counts = drawn_counts(simulated, key)
    assert counts.sum() == 3000
    model = ji.PrevalentCohortModel(repeated(screened, counts), screened=3000, census=census)
    assert_same(found, question(analyse(model)), rtol=1e-4)


@pytest.mark.parametrize("errors", ["model", "sandwich"])
def test_aalen_johansen(errors):
    """Nobody is followed to 99, and that must not spoil the other rows."""
    random = np.random.default_rng(4)
    start = np.where(np.arange(200) % 2, random.uniform(0, 3, 200), 0)
    rows = pd.DataFrame(
        {
            "start": start,
            "stop": start + random.exponential(4, 200),
            "from": "well",
            "to": np.resize(["ill", "dead", None], 200),
            "w": random.uniform(1, 2, 200),
        }
    )

    def analyse(rows):
        weights = "w" if errors == "sandwich" else None
        model = ji.MultistateModel(rows.assign(id=np.arange(len(rows))), weights=weights)
        return model.nonparametric(errors=errors)

    def question(fit):
        return fit.cumulative_risk("ill", [2, 5, 99])

    simulated, key, found = one_study(analyse(rows), question, 1.5)
    assert np.isfinite(found[:2]).all() and np.isnan(found[2]).all()
    assert_same(found, question(analyse(repeated(rows, drawn_counts(simulated, key)))))


def refitted_counts(simulated, key, name, scale):
    with jax.enable_x64(True):
        likelihood = eqx.filter_jit(simulated.drawn)(key).likelihood
    return np.round(scale * np.asarray(getattr(likelihood, name))).astype(int)


def test_a_smooth_curve_of_onset(register):
    def analyse(rows, births):
        return ji.CasesModel(rows, WINDOW, births, ji.Constant(), age_range=(40, 70)).fit()

    def question(fit):
        return fit.cumulative_risk([50, 65])

    simulated, key, found = one_study(analyse(register, 500), question, 0.5)
    rows = repeated(register, refitted_counts(simulated, key, "count", 0.5))
    assert_same(found, question(analyse(rows, 250)))


def test_a_parametric_cohort_with_its_own_mix_of_covariates(screened):
    """A study is told its mix with a new error, so only the relative errors can agree."""
    cases = screened.assign(old=screened.onset_age > 75)

    def analyse(rows, total):
        return ji.PrevalentCohortModel(rows, "exponential", screened=total, covariates="old").fit()

    def question(fit):
        return fit.incidence()

    simulated, key, found = one_study(analyse(cases, 4000), question, 4.0)
    rows = repeated(cases, refitted_counts(simulated, key, "weights", 4.0))
    real = question(analyse(rows, 16_000)).iloc[0]
    assert found[0, 1] / found[0, 0] == pytest.approx(real.se / real.estimate, rel=0.003)


def test_a_weibull_duration_has_the_errors_of_its_own_onsets(patients):
    def question(fit):
        return fit.steady_prevalence()

    fit = ji.DurationModel(patients, WINDOW, 250).fit()
    larger = question(ji.DurationModel(patients.assign(count=100), WINDOW, 25_000).fit()).iloc[0]
    found = one_study(fit, question, 100.0)[2][0]
    assert found[1] / found[0] == pytest.approx(larger.se / larger.estimate, rel=0.03)


def test_a_study_of_the_age_at_onset_reaches_the_oldest_age(register):
    fit = ji.CasesModel(register, WINDOW, 500).fit()
    table = ji.simulation_study(fit, lambda fit: fit.age_at_onset([55, 80]), 2000, scale=2)
    assert 0.935 < table.coverage[0] < 0.965 and table.coverage[1] == 1
    assert table.sd[0] == pytest.approx(np.sqrt(table.truth[0] * (1 - table.truth[0]) / 800), 0.05)


def test_a_far_larger_cohort_takes_no_more_memory(screened):
    fit = ji.PrevalentCohortModel(screened).product_limit()
    table = ji.simulation_study(fit, lambda fit: fit.survival([5]), 500, scale=1e8)
    expected = 1e-4 * fit.survival([5]).se[0]
    assert table.se[0] == pytest.approx(expected, 1e-3)
    assert table.sd[0] == pytest.approx(expected, 0.1)


def test_a_complex_sample_is_not_drawn_from(screened):
    model = ji.PrevalentCohortModel(screened.assign(w=2.0), weights="w")
    with pytest.raises(ji.InputError, match="weights, strata or clusters"):
        ji.simulation_study(model.product_limit(), lambda fit: fit.survival([3]), 10)


def test_the_adjusted_interval_is_the_plain_one_with_more_people():
    influence, critical = np.array([0.5, 0.1, -0.1, -0.2]), np.sqrt(3)
    found = Jackknife(*np.array([[2.0], [influence @ influence], [0.5], [-0.2]]))
    more = np.append(influence, [0.5, -0.2])
    limits = jackknife_limits(found, "identity", critical, adjusted=True)
    half = critical * np.sqrt(more @ more)
    np.testing.assert_allclose(np.ravel(limits), [2, np.sqrt(0.31), 2.3 - half, 2.3 + half])


def test_derive_takes_a_function_that_holds_arrays():
    """Each case has the mass 1/W, and 10,000 were born who could be seen at any age."""
    fit = ji.CasesModel({"age": [1.5, 2.5, 3.5, 3.5]}, WINDOW, 1000).fit()
    function = eqx.Partial(lambda w, p: w @ jax.numpy.exp(p["log_mass"]), np.array([1.0, 2, 3]))
    table = fit.derive(function)
    np.testing.assert_allclose([table.estimate[0], table.se[0]], [9e-4, 23**0.5 * 1e-4])
    assert fit.bootstrap(500).derive(function).se[0] == pytest.approx(table.se[0], rel=0.15)
