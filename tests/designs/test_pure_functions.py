"""`model.data`, `loglik`, `draw` and `quantity`, in every design."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import stats

import jaxinc as ji

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxinc.JaxincWarning"),
    pytest.mark.usefixtures("x64"),
]

WINDOW = (2000, 2010)
AGES = [f"{age}-{age + 4}" for age in range(40, 80, 5)]
LIFE_TABLE = pd.DataFrame({"age": AGES, "general": 0.002 * 1.6 ** np.arange(8)})
ONSETS = pd.DataFrame({"age": AGES, "onsets": np.arange(20, 60, 5), "exposure": 6000})


@cache
def survey():
    mortality = {"general": LIFE_TABLE, "ratio": 2}
    return ji.simulate_prevalence(range(40, 81, 5), 4000, lambda age: age / 1e4, mortality)


@cache
def episodes():
    rates = {"well->ill": 0.05, "well->dead": 0.03, "ill->dead": 0.2}
    rows = ji.simulate_multistate(600, rates, entry=(50, 60), seed=1)
    return rows.assign(x=np.sin(pd.factorize(rows.id)[0]))


@cache
def patients():
    return ji.simulate_cases(WINDOW, 300, 0.005, 0.02, diseased_mortality=0.1, oldest=90, seed=1)


def onsets():
    return patients()[["birth", "onset"]].query("2000 <= onset < 2010 and onset - birth < 50")


@cache
def cohort():
    return ji.simulate_prevalent_cohort(3000, 0.02, 5.0, follow_up=5, seed=1)


def prevalence(table=None, general=LIFE_TABLE, ratio=2.0, remission=lambda age: age / 1e4):
    table, mortality = survey() if table is None else table, {"general": general, "ratio": ratio}
    return ji.PrevalenceModel(table, ji.Gompertz(), mortality, remission=remission)


def joint(table=None, new=ONSETS, healthy=LIFE_TABLE, ratio=2.0):
    mortality = {"healthy": ji.Known(healthy.rename(columns={"general": "rate"})), "ratio": ratio}
    table = survey() if table is None else table
    return ji.JointModel(ji.Gompertz(), mortality, survey=table, onsets=new, start_age=40)


def counts(table=None):
    table = ONSETS.rename(columns={"onsets": "events"}) if table is None else table
    return ji.MultistateModel(table.assign(**{"from": "well", "to": "ill"}), ji.Gompertz())


def exponential(params, data):
    return params["log_rate"] - jnp.exp(params["log_rate"]) * data["time"]


# The model, the keys of its data, and a quantity with its arguments.
DESIGNS = {
    "prevalence": (prevalence, "cases n general ratio remission", "prevalence", {"age": [50, 70]}),
    "joint": (joint, "survey onsets healthy ratio", "lifetime_risk", {}),
    "counts": (counts, "events exposure", "rate", {"age": [50, 70]}),
    "episodes": (
        lambda: ji.MultistateModel(episodes(), cuts=[50, 58, np.inf]),
        "weights",
        "cumulative_risk",
        {"target": "ill", "age": [55, 60]},
    ),
    "covariate": (
        lambda: ji.MultistateModel(episodes(), ji.Gompertz(), covariates="x"),
        "weights",
        "compare",
        {"transition": "ill->dead", "reference": "well->dead"},
    ),
    "register": (
        lambda: ji.CasesModel(onsets(), WINDOW, 300, ji.Spline(df=3)),
        "count births",
        "cumulative_risk",
        {},
    ),
    "deaths": (
        lambda: ji.CasesModel(onsets(), WINDOW, onset=ji.Spline(df=3), deaths=(200, 1000)),
        "count diseased deaths births",
        "cumulative_risk",
        {"age": [20, 40]},
    ),
    "weighted": (lambda: ji.CasesModel(onsets(), WINDOW, 300), "count exposed", "mean_age", {}),
    "truncated": (lambda: ji.CasesModel(onsets(), WINDOW), "count", "age_at_onset", {"age": 20}),
    "weibull": (lambda: ji.DurationModel(patients(), WINDOW, 300), "count", "mean_duration", {}),
    "mortality": (
        lambda: ji.DurationModel(patients(), WINDOW, 300, mortality=ji.Gompertz()),
        "count",
        "survival",
        {"time": [5, 10]},
    ),
    "cohort": (
        lambda: ji.PrevalentCohortModel(cohort(), "weibull"),
        "backward total event weights",
        "incidence",
        {},
    ),
    "vardi": (lambda: ji.PrevalentCohortModel(cohort()), "weights", "survival", {}),
    "custom": (
        lambda: ji.CustomModel(
            exponential, {"log_rate": 0}, {"time": stats.expon.ppf(np.arange(0.5, 300) / 300)}
        ),
        "time weights",
        None,
        {},
    ),
}
NONPARAMETRIC = ("weighted", "truncated", "vardi")


@cache
def fitted(name):
    return DESIGNS[name][0]().fit()


@pytest.mark.parametrize("name", DESIGNS)
def test_the_likelihood_maps_over_drawn_data(name):
    fit = fitted(name)
    model, params = fit.model, jax.tree.map(lambda x: 1.001 * x, fit.params)
    assert set(model.data) == set(DESIGNS[name][1].split())
    assert_allclose(model.loglik(params, data=model.data), model.loglik(params), rtol=1e-11)
    keys = jax.random.split(jax.random.key(0), 3)
    many = jax.jit(jax.vmap(model.draw, (0, None)))(keys, params)
    assert {k: v.shape[1:] for k, v in many.items()} == {k: v.shape for k, v in model.data.items()}
    mapped = jax.jit(jax.vmap(lambda data: model.loglik(params, data=data)))(many)
    one = {k: np.asarray(v[1]) for k, v in many.items()}
    assert_allclose(mapped[1], model.loglik(params, data=one), rtol=1e-11)
    assert len(set(mapped.tolist())) == 3


@pytest.mark.parametrize("name", [name for name in DESIGNS if name not in NONPARAMETRIC])
def test_the_scores_of_drawn_data_vary_as_the_information_says(name):
    fit = fitted(name)

    def score(key):
        gradient = jax.grad(fit.model.loglik)(fit.params, data=fit.model.draw(key, fit.params))
        return ravel_pytree({k: v for k, v in gradient.items() if k != "inputs"})[0]

    scores = jax.jit(jax.vmap(score))(jax.random.split(jax.random.key(1), 1000))
    sd = np.sqrt(np.diagonal(fit.information))
    assert np.abs(scores.mean(axis=0) / sd).max() < 0.12
    assert_allclose(scores.std(axis=0), sd, rtol=0.2)


@pytest.mark.parametrize("name", [name for name in DESIGNS if name != "custom"])
def test_a_quantity_is_that_of_the_fit_with_its_derivatives(name):
    fit, (_, _, quantity, arguments) = fitted(name), DESIGNS[name]
    table, function = getattr(fit, quantity)(**arguments), fit.model.quantity(quantity, **arguments)
    pd.testing.assert_frame_equal(function.keys, table.iloc[:, :-4], check_column_type=False)
    assert_allclose(jax.jit(function)(fit.params), table.estimate, rtol=1e-9)
    x, unravel = ravel_pytree(fit.params)
    step = np.random.default_rng(0).normal(size=x.size) * 1e-6
    slope = jax.jacrev(lambda x: function(unravel(x)))(x) @ step
    change = (function(unravel(x + step)) - function(unravel(x - step))) / 2
    assert_allclose(slope, change, rtol=1e-4, atol=1e-13)


def test_other_data_give_the_likelihood_of_a_model_of_those_data():
    params = fitted("prevalence").params
    other = survey().assign(cases=survey().cases + 7, n=4100)
    given = prevalence().loglik(
        params, data={"cases": other.cases.to_numpy(), "n": other.n.to_numpy()}
    )
    p = prevalence().quantity("fitted")(params)
    assert_allclose(given, stats.binom.logpmf(other.cases, other.n, p).sum(), rtol=1e-9)
    assert_allclose(given, prevalence(other).loglik(params), rtol=1e-10)

    other, more = (
        survey().assign(cases=survey().cases + 7),
        ONSETS.assign(onsets=ONSETS.onsets - 20),
    )
    given = joint().loglik(
        params, data={"survey": other.cases.to_numpy(), "onsets": more.onsets.to_numpy()}
    )
    assert_allclose(given, joint(other, more).loglik(params), rtol=1e-12)

    params, table = (
        fitted("counts").params,
        ONSETS[["age"]].assign(events=range(8), exposure=range(9, 17)),
    )
    given = counts().loglik(params, data={k: table[k].to_numpy() for k in ("events", "exposure")})
    assert_allclose(given, counts(table).loglik(params), rtol=1e-12)


@pytest.mark.parametrize("name", ["episodes", "covariate"])
def test_a_weight_of_two_is_a_person_who_is_there_twice(name):
    fit, rows = fitted(name), episodes()
    people = rows.id.unique()
    first, second = (
        fit.model.loglik(fit.params, data={"weights": 1.0 + k * (people == people[5])})
        for k in (0, 1)
    )
    own = rows[rows.id == people[5]]
    expected = 0.0
    for row in own.to_dict("records"):
        ages = np.linspace(row["start"], row["stop"], 4001)
        at = {"covariates": {"x": row["x"]}} if name == "covariate" else {}
        rates = fit.model.quantity("rate", ages, **at)
        table = rates.keys.assign(rate=rates(fit.params))
        for target, out in table[table["from"] == row["from"]].groupby("to"):
            expected += np.log(out.rate.iloc[-1]) * (target == row["to"]) - np.trapezoid(
                out.rate, ages
            )
    assert second - first == pytest.approx(expected, rel=1e-4)


def test_other_times_of_a_cohort_give_the_likelihood_of_that_cohort():
    rows = cohort().query("diseased == 1")
    longer = rows.assign(backward=1.5 * rows.backward, event=1 - rows.event)
    model, other = (ji.PrevalentCohortModel(each, "weibull") for each in (rows, longer))
    params = model.fit().params
    assert_allclose(model.loglik(params, data=other.data), other.loglik(params), rtol=1e-12)


@pytest.mark.parametrize(("build", "role"), [(prevalence, "general"), (joint, "healthy")])
def test_known_inputs_can_be_varied_and_differentiated(build, role):
    model, params = build(), fitted("prevalence").params
    assert_allclose(model.data[role], LIFE_TABLE.general)
    step = 1e-5 * np.cos(np.arange(8))

    def both(model, data=None):
        return jnp.append(
            model.quantity("prevalence", [72])(params, data), model.loglik(params, data=data)
        )

    def rebuilt(h):
        return both(
            build(
                **{role: LIFE_TABLE.assign(general=LIFE_TABLE.general + h * step)},
                ratio=2 + h / 1e3,
            )
        )

    def given(h):
        return both(
            model, {role: model.data[role] + h * step, "ratio": model.data["ratio"] + h / 1e3}
        )

    assert_allclose(given(100.0), rebuilt(100.0), rtol=1e-6)
    assert_allclose(jax.jacrev(given)(0.0), (rebuilt(0.1) - rebuilt(-0.1)) / 0.2, rtol=1e-5)


def test_a_known_function_and_births_are_varied_by_a_factor():
    params = fitted("prevalence").params
    doubled = prevalence(remission=lambda age: age / 5e3).loglik(params)
    assert_allclose(prevalence().loglik(params, data={"remission": 2.0}), doubled, rtol=1e-9)
    fit = fitted("register")
    expected = fit.model.quantity("project", 2005)
    assert_allclose(expected(fit.params, {"births": [1.1]}), 1.1 * fit.project(2005).estimate)


def test_an_outside_prevalence_is_a_known_input():
    model = ji.PrevalentCohortModel(cohort().query("diseased == 1"), "weibull", prevalence=0.1)
    fit, incidence = model.fit(), model.quantity("incidence")
    slope = jax.grad(lambda p: incidence(fit.params, {"prevalence": p})[0])(
        model.data["prevalence"]
    )
    assert_allclose(slope, 1 / fit.mean_duration().estimate[0])


def test_a_quantity_can_be_asked_for_inside_a_traced_function():
    model, fit = prevalence(), fitted("prevalence")
    found = jax.jit(lambda params: model.quantity("prevalence", age=[60])(params))(fit.params)
    assert_allclose(found, fit.prevalence([60]).estimate)


def test_a_model_that_only_a_prior_identifies_still_has_quantities():
    model = prevalence(survey().assign(cases=0))
    params = {"incidence": {"intercept": np.log(0.01), "slope": 0.0}}
    assert_allclose(model.quantity("incidence", [50])(params), 0.01)


def test_a_smaller_joint_model_has_its_own_data():
    model = joint()
    assert "onsets" in model.data and "onsets" not in model.without("onsets").data


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, p: m.loglik(p, data={"case": 1}), "no 'case'. It has: cases, n, "),
        (lambda m, p: m.loglik(p, data={"cases": np.ones((3, 8))}), r"shape \(8,\).*jax.vmap"),
        (lambda m, p: m.loglik(p, data=survey()), "must be a dict"),
        (lambda m, p: m.quantity("risk"), "name must be one of fitted, incidence, prevalence"),
        (lambda m, p: m.quantity("incidence", covariates={"sex": "male"}), "not a covariate"),
    ],
)
def test_a_slip_is_explained(call, message):
    with pytest.raises(ji.InputError, match=message):
        call(fitted("prevalence").model, fitted("prevalence").params)


def test_all_of_them_refuse_float32():
    model, params = fitted("prevalence").model, fitted("prevalence").params
    with jax.enable_x64(False):
        incidence = model.quantity("incidence")
        for call in (incidence, model.loglik, lambda p: model.draw(jax.random.key(0), p)):
            with pytest.raises(ji.JaxincError, match="needs float64"):
                call(params)


def test_a_known_function_may_be_written_with_jax():
    params = fitted("prevalence").params
    model = prevalence(remission=lambda age: jnp.exp(-age) + age / 5e3)
    doubled = prevalence(remission=lambda age: 2 * (np.exp(-age) + age / 5e3)).loglik(params)
    assert_allclose(
        jax.jit(lambda data: model.loglik(params, data=data))({"remission": 2.0}), doubled
    )
