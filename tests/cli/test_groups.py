"""Further --by groups, and new data of one shape, compile nothing, and padding shows nowhere."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxinc as ji
from jaxinc.inference.padding import shared_capacities

pytestmark = pytest.mark.filterwarnings("ignore::jaxinc.JaxincWarning")

RATES = {"well->ill": 0.04, "well->dead": lambda age: np.exp(-9 + 0.08 * age), "ill->dead": 0.1}
CUTS = "--cuts 50,60,70,inf"


def survey(seed, first=20, last=90, years=None):
    cuts = range(first, last, 5)
    return ji.simulate_prevalence(
        cuts, 900, lambda a: np.exp(-8 + 0.07 * a), years=years, seed=seed
    )


def episodes(seed, people=600, entry=(50, 85)):
    rows = ji.simulate_multistate(people, RATES, entry=entry, seed=seed)
    person, random = pd.factorize(rows.id)[0], np.random.default_rng(seed)
    sex, x = random.choice(["f", "m"], people), random.normal(size=people)
    return rows.assign(id=person + 10**6 * seed, sex=sex[person], x=x[person])


def surveys(years=None):
    return [survey(1, years=years), survey(2, 25, 80, years), survey(3, 20, 60, years)]


def cohorts():
    """The last has fewer ages, and nobody who is ill dies before 60."""
    last = episodes(3, 150, (52, 72))
    spared = (last["from"] == "ill") & (last.stop <= 60)
    return [episodes(1), episodes(2, 350, (50, 78)), last.assign(to=last.to.mask(spared))]


def counts():
    tables = [ji.MultistateModel(rows, cuts=range(50, 101, 5)).counts() for rows in cohorts()]
    return [
        table.assign(age=[f"{age:g}-{age + 4:g}" for age in table.age])
        .drop(columns="age_end")
        .query("exposure > 0")
        for table in tables
    ]


def competing():
    """States are listed by how common they are, so these two differ in their order."""

    def cohort(people, stroke, cancer):
        rates = {"well->stroke": stroke, "well->cancer": cancer}
        rates |= {"stroke->dead": 0.2, "cancer->dead": 0.3}
        rows = ji.simulate_multistate(people, rates, entry=50)
        return rows.assign(id=rows.id + 1000 * people)

    tables = [cohort(300, 0.06, 0.02), cohort(200, 0.02, 0.06)]
    assert len({ji.MultistateModel(rows).transitions for rows in tables}) == 2
    return tables


def with_a_continuous_covariate():
    """The first has too many values of it for a table, and the last alone has not."""
    return [episodes(1, 1500), episodes(3, 100)]


RUNS = {
    "survey": ("prevalence", surveys, "--incidence constant --band average --bootstrap 20"),
    "two surveys": ("prevalence", lambda: surveys([2000, 2005]), "--incidence constant"),
    "plug-in": ("prevalence", surveys, "--plug-in 1 --remission 0.01"),
    "bands": ("multistate", cohorts, f"{CUTS} --bootstrap 20 --ages 60,70"),
    "comparison": ("multistate", cohorts, f"{CUTS} --compare ill:dead,well:dead --standard pooled"),
    "smooth": ("multistate", cohorts, "--rates gompertz --covariates sex --risk ill"),
    "counts": ("multistate", counts, "--rates constant --errors overdispersed --bootstrap 20"),
    "by episode": (
        "multistate",
        with_a_continuous_covariate,
        "--rates gompertz --transitions well:dead --covariates x --bootstrap 20",
    ),
    "competing": ("multistate", competing, "--cuts 50,55,60"),
    "blocks": (
        "multistate",
        lambda: [episodes(1, 30_000), episodes(2, 21_000)],
        "--cuts 50,70,inf --bootstrap 20",
    ),
}


@pytest.mark.parametrize("run", RUNS)
def test_a_further_group_compiles_nothing_and_equals_itself_alone(
    run, cli, compiled_by_group, tmp_path
):
    command, groups, options = RUNS[run]
    tables = groups()
    assert len({len(table) for table in tables}) == len(tables)
    rows = pd.concat(table.assign(region=f"r{k}") for k, table in enumerate(tables))
    rows.to_csv(tmp_path / "data.csv", index=False)
    arguments = (command, tmp_path / "data.csv", *options.split(), "--format", "csv")

    result, compiled = compiled_by_group(*arguments, "--by", "region")
    assert compiled[1:] == [[]] * (len(tables) - 1)
    last = rows.region.iloc[-1]
    together = pd.read_csv(io.StringIO(result.stdout)).query("region == @last")
    alone = pd.read_csv(io.StringIO(cli(*arguments, "--where", f"region={last}").stdout))
    # The pooled standard is that of all the groups.
    together, alone = (
        each.query("quantity != 'standardised_rate'").reset_index(drop=True)
        for each in (together, alone)
    )
    pd.testing.assert_frame_equal(
        together[alone.columns].reset_index(drop=True), alone, rtol=1e-7, atol=0, check_dtype=False
    )


def test_new_episodes_of_one_shape_compile_nothing(compilations):
    """They have other numbers of people, events and distinct values."""

    def analyse(seed):
        rows = episodes(seed).head(600)
        plain = ji.MultistateModel(rows, cuts=[50, 65, np.inf])
        plain.fit(errors="sandwich").bootstrap(10).rate()
        ji.MultistateModel(rows, cuts=[50, np.inf], covariates="x").fit().rate_ratio()
        return rows.id.nunique(), rows.to.count()

    with compilations() as first:
        seen = {analyse(1)}
    with compilations() as later:
        seen |= {analyse(seed) for seed in range(2, 7)}
    assert len(seen) == 6
    assert "jit(replicate_batch)" in first
    assert later == []


def test_a_new_survey_of_one_shape_compiles_nothing(compilations):
    ji.PrevalenceModel(survey(1), ji.Constant()).fit().prevalence()
    with compilations() as later:
        ji.PrevalenceModel(survey(2), ji.Constant()).fit().prevalence()
    assert later == []


@pytest.mark.parametrize(
    ("build", "large", "small"),
    [
        (lambda rows: ji.PrevalenceModel(rows, ji.Constant()), survey(1), survey(2, 20, 50)),
        (lambda rows: ji.MultistateModel(rows, ji.Gompertz()), episodes(1), episodes(2, 90, 60)),
    ],
    ids=["prevalence", "multistate"],
)
def test_the_terms_of_a_padded_likelihood_are_the_datas_own(build, large, small, x64):
    alone = build(small)
    with shared_capacities():
        build(large)
        model = build(small)
    params = model.initial_params()
    every = jax.eval_shape(model._likelihood.terms, params).size
    weights = np.random.default_rng(0).random(alone._own_terms.size)
    assert weights.size < every
    assert_allclose(model.loglik(params, weights), alone.loglik(params, weights), rtol=1e-12)
    assert_allclose(model.loglik(params), alone.loglik(params), rtol=1e-12)
    (predicted,), (expected,) = model._predictive(), alone._predictive()
    assert jax.eval_shape(predicted.expected, params).size == len(expected.labels)
