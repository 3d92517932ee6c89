import jax
import numpy as np
import pandas as pd
import polars
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxinc as ji

MINERS = ji.datasets.coal_miners()


def changed(column, row, value):
    table = MINERS.astype({column: object})
    table.loc[row, column] = value
    return table


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (changed("cases", 5, 9999), {}, r"row 5: cases \(9999\) is greater than n \(2393\)"),
        (changed("cases", 2, -1), {}, r"row 2: cases \(-1\) is negative"),
        (changed("n", 3, None), {}, "row 3: n is empty"),
        (changed("n", 3, "many"), {}, "row 3: n .*not a number"),
        (changed("age", 1, "23-29"), {}, "row 1: age 23-29 overlaps age 20-24 in row 0"),
        (changed("age", 1, "20-24"), {}, "row 1: age 20-24 overlaps"),
        (MINERS.assign(age=range(20, 65, 5)), {}, "starts of bands or their midpoints"),
        (MINERS, {"start_age": 30}, "row 0: age 20-24 does not lie above the start age"),
        (MINERS.rename(columns={"cases": "casse"}), {}, "Did you mean 'casse'"),
        (MINERS, {"columns": {"size": "n"}}, "'size' is not a role"),
        (MINERS, {"incidence": ji.Spline}, r"Call the class: Spline\(\)"),
        (MINERS, {"incidence": ji.Spline(trend=True)}, "incidence.trend cannot be identified"),
        (MINERS, {"incidence": ji.Spline(covariates=["n"])}, "'n' cannot be a covariate"),
        (MINERS, {"incidence": ji.Spline(df=12)}, "needs 12 distinct ages"),
        (MINERS, {"incidence": ji.Piecewise(np.arange(20, 65, 0.001))}, "the limit is 500"),
        (MINERS, {"uncertainty": {"ratio": 0.1}}, "uncertainty names 'ratio'"),
        (ji.datasets.denmark_prevalence_2010(), {}, "differ in 'sex'.*--by sex"),
    ],
)
def test_bad_input_is_named(table, options, message):
    with pytest.raises(ji.InputError, match=message):
        ji.PrevalenceModel(table, **options)


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (MINERS.iloc[::-1], {}),
        (MINERS.assign(note=list("abcdefghi"), country="Wales"), {}),
        (polars.from_pandas(MINERS), {}),
        (MINERS.assign(age=range(20, 65, 5)), {"age_labels": "start"}),
        (MINERS.assign(age=np.arange(22.5, 65, 5)), {}),
        (changed("age", 8, "60+"), {"open_age": 62.5}),
        (MINERS.rename(columns={"cases": "ill"}), {"columns": {"cases": "ill"}}),
        (
            MINERS.assign(prevalence=100 * MINERS.cases / MINERS.n).drop(columns="cases"),
            {"prevalence_per": 100},
        ),
    ],
)
def test_other_forms_of_one_table_give_its_fit(table, options):
    assert_allclose(ji.PrevalenceModel(table, ji.Gompertz(), **options).fit().loglik, -36.6428343)


def test_an_open_band_s_assumed_age_is_stated():
    with pytest.warns(ji.JaxincWarning, match="row 8: the open band 60\\+.*mean age of 62.5"):
        ji.PrevalenceModel(changed("age", 8, "60+"))


def test_a_proportion_with_an_interval_stands_for_its_sample():
    p = MINERS.cases / MINERS.n
    half = stats.norm.ppf(0.975) / np.sqrt(MINERS.n * p * (1 - p))
    lower, upper = (special.expit(special.logit(p) + side * half) for side in (-1, 1))
    table = pd.DataFrame({"age": MINERS.age, "prevalence": p, "lower": lower, "upper": upper})
    assert_allclose(ji.PrevalenceModel(table, ji.Gompertz()).fit().loglik, -36.6428343)
    table.loc[0, ["prevalence", "lower", "upper"]] = [0, 0, stats.beta.ppf(0.975, 1, 1952)]
    assert_allclose(ji.PrevalenceModel(table).sample_size, MINERS.n.sum())
    with pytest.raises(ji.InputError, match="prevalence_per=100"):
        ji.PrevalenceModel(table.assign(prevalence=100 * p))
    with pytest.raises(ji.InputError, match=r"row 0: prevalence .* is not between"):
        ji.PrevalenceModel(table.assign(prevalence=p))


def test_empty_full_and_caseless_bands_have_finite_derivatives(x64):
    table = MINERS.copy()
    table.loc[0, "cases"] = 0
    table.loc[3, ["cases", "n"]] = 0
    table.loc[8, "cases"] = table.n[8]
    model = ji.PrevalenceModel(table, ji.Gompertz())
    params = model.initial_params()
    for function in (model.loglik, jax.grad(model.loglik), jax.hessian(model.loglik)):
        assert np.isfinite(ravel_pytree(jax.jit(function)(params))[0]).all()


def test_an_empty_band_changes_nothing():
    table = MINERS.copy()
    table.loc[3, ["cases", "n"]] = 0
    kept, dropped = (ji.PrevalenceModel(t, ji.Gompertz()).fit() for t in (table, MINERS.drop(3)))
    assert_allclose(kept.goodness_of_fit(), dropped.goodness_of_fit(), rtol=1e-5)


FALLING = pd.DataFrame({"age": [60, 70], "cases": [100, 80], "n": 1000})


def test_falling_prevalence_is_reported_as_a_conflict():
    with pytest.warns(ji.JaxincWarning, match="row 1: prevalence goes from 0.1 .* conflict"):
        model = ji.PrevalenceModel(FALLING, ji.Piecewise([60]), age_labels="exact", start_age=0)
    with pytest.warns(ji.JaxincWarning, match=r"rate of zero for incidence.log_rate\[60 to 70\]"):
        table = model.fit().incidence([30, 65])
    assert_allclose(table.estimate, [-np.log(1 - 0.09) / 60, 0], rtol=1e-6)
    assert table.se[0] > 0
    assert table.loc[1, ["se", "upper"]].isna().all()
    with pytest.warns(ji.JaxincWarning, match="negative at age 65"):
        plug_in = model.plug_in(1).incidence(65)
    logits = special.logit([0.1, 0.08])
    assert_allclose(plug_in.estimate, special.expit(logits.mean()) * np.diff(logits) / 10)


def test_a_slow_fall_over_many_ages_is_a_conflict_too():
    women = ji.datasets.denmark_prevalence_2010().query("sex == 'female'")
    with pytest.warns(ji.JaxincWarning, match="conflict"):
        ji.PrevalenceModel(women)


def test_excess_mortality_resolves_the_conflict():
    model = ji.PrevalenceModel(
        FALLING, ji.Constant(), {"excess": 0.1}, age_labels="exact", start_age=0
    )
    assert not any("conflict" in note for note in model.fit().notes)


@pytest.mark.parametrize("start_age", [None, 45])
def test_a_start_age_at_which_many_are_ill_is_reported(start_age):
    with pytest.warns(ji.JaxincWarning, match="taken to be 0 at age 45.*start_age"):
        ji.PrevalenceModel(MINERS[5:], start_age=start_age)


PERSONS = pd.DataFrame({"age": np.repeat([40, 41], 4), "cases": [0, 0, 0, 1, 0, 0, 1, 1]})


@pytest.mark.parametrize(
    "table",
    [
        PERSONS.assign(n=1, weight=np.arange(8) * 310.2),
        PERSONS,
        PERSONS.assign(diabetes=np.where(PERSONS.cases, "Yes", "No")).drop(columns="cases"),
    ],
)
def test_a_row_for_each_person_gets_advice_that_works(table):
    with pytest.raises(
        ji.InputError, match=r"row for each person.*Add up.*lower and upper"
    ) as said:
        ji.PrevalenceModel(table)
    assert "--by" not in str(said.value)
    counts = PERSONS.groupby("age", as_index=False).cases.agg(cases="sum", n="size")
    assert ji.PrevalenceModel(counts, start_age=0).sample_size == 8


def test_single_people_s_weights_are_not_ignored_silently():
    with pytest.warns(ji.JaxincWarning, match="weight is not used"):
        ji.PrevalenceModel(PERSONS.assign(age=np.arange(8) + 0.5, n=1, weight=range(8)))


def test_a_weighted_prevalence_beside_the_counts_is_used_once_it_is_named():
    table = MINERS.assign(cases=MINERS.cases // 2, prevalence=MINERS.cases / MINERS.n)
    with pytest.warns(ji.JaxincWarning, match='not cases / n.*{"prevalence": .prevalence.}'):
        ji.PrevalenceModel(table)
    named = ji.PrevalenceModel(table, ji.Gompertz(), columns={"prevalence": "prevalence"})
    assert_allclose(named.fit().loglik, -36.6428343)
    percent = MINERS.assign(prevalence=(100 * MINERS.cases / MINERS.n).round(1))
    assert_allclose(ji.PrevalenceModel(percent, ji.Gompertz()).fit().loglik, -36.6428343)


@pytest.mark.parametrize(
    ("table", "incidence", "message"),
    [
        (MINERS, ji.Piecewise([40, 63]), r"cannot identify incidence.log_rate\[63 to 65\]"),
        (MINERS, ji.Piecewise([43, 44, 45]), r"cannot identify .*43 to 44.*44 to 45"),
        (MINERS[:1], ji.Gompertz(), r"cannot identify incidence.intercept, incidence.slope"),
        (MINERS.assign(cases=0), ji.Gompertz(), "has no cases"),
        (MINERS.assign(cases=MINERS.n), ji.Gompertz(), r"cannot identify incidence.intercept"),
    ],
)
@pytest.mark.filterwarnings("ignore:Prevalence is taken")
def test_an_unidentified_parameter_is_named(table, incidence, message):
    with pytest.raises(ji.FitError, match=message):
        ji.PrevalenceModel(table, incidence).fit()


def test_a_fall_among_very_many_ages_is_found_without_comparing_every_pair():
    """Every pair of these rows would take 30 GB. Near rows do not show the fall."""
    age = np.linspace(20.001, 80, 45_000)
    survey = {"age": age, "n": 10_000, "cases": np.interp(age, [20, 50, 80], [0, 3000, 2000])}
    with pytest.warns(ji.JaxincWarning) as said:
        ji.PrevalenceModel(survey, ji.Gompertz(), start_age=20)
    assert any("it would take a negative incidence" in str(each.message) for each in said)


@pytest.mark.filterwarnings("ignore::jaxinc.JaxincWarning")
def test_mean_incidence_weighs_ages_by_the_disease_free_and_skips_gaps():
    survey = MINERS.drop(index=[3, 4])  # Ages 35 to 44.
    fit = ji.PrevalenceModel(survey, ji.Gompertz()).fit()
    ages = np.arange(22.005, 52, 0.01)
    well = (survey.n - survey.cases).reindex((ages - 20) // 5, fill_value=0)
    expected = np.average(fit.incidence(ages).estimate, weights=well)
    assert_allclose(fit.mean_incidence([22, 52]).estimate, expected, rtol=1e-6)
    with pytest.raises(ji.InputError, match="nobody disease-free from 36 to 44"):
        fit.mean_incidence([30, 36, 44])
