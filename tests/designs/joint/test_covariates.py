"""Both sexes in one joint model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import jaxinc as ji

pytestmark = pytest.mark.filterwarnings("ignore:The rates are assumed to be in a steady state")

AGES = np.arange(32.5, 90, 5)
# For men over women: incidence, the mortality of the healthy, and the mortality ratio.
RATIOS = np.array([1.4, 1.6, 0.8])
BY_SEX = ji.Gompertz(covariates="sex")
FREE = {"healthy": BY_SEX, "ratio": ji.Constant(covariates="sex")}


def rates(age, male):
    factors = RATIOS**male
    return factors * [0.001 * np.exp(0.03 * age), np.exp(-10 + 0.09 * age), 2.5]


def tables(sex):
    """The expected counts, from SciPy's solution of the prevalence equation."""

    def slope(age, p):
        incidence, healthy, ratio = rates(age, sex == "male")
        return (1 - p) * (incidence - p * healthy * (ratio - 1))

    p = integrate.solve_ivp(slope, (0, 90), [0.0], t_eval=AGES, rtol=1e-11, atol=1e-13).y[0]
    incidence, healthy, ratio = np.transpose([rates(age, sex == "male") for age in AGES])
    rows = pd.DataFrame({"sex": sex, "age": AGES, "year": 2005})
    return {
        "survey": rows.assign(cases=2e4 * p, n=2e4),
        "onsets": rows.assign(onsets=5e4 * (1 - p) * incidence, exposure=5e4),
        "deaths": rows.assign(deaths=5e4 * healthy * (1 + p * (ratio - 1)), exposure=5e4),
    }


@pytest.fixture(scope="module")
def sources():
    women, men = tables("female"), tables("male")
    return {kind: pd.concat([women[kind], men[kind]], ignore_index=True) for kind in women}


@pytest.fixture(scope="module")
def fit(sources):
    return ji.JointModel(BY_SEX, FREE, **sources).fit()


def test_expected_counts_give_back_the_true_ratios_and_rates(fit, sources):
    table = fit.rate_ratio()
    assert list(table.rate) == ["incidence", "healthy", "ratio"] and set(table.term) == {
        "sex[male]"
    }
    assert_allclose(table.estimate, RATIOS, rtol=1e-5)
    assert_allclose(fit.prevalence(AGES).estimate, sources["survey"].cases / 2e4, rtol=1e-5)
    men = fit.incidence([50], covariates={"sex": "male"})
    assert list(men.columns[:2]) == ["sex", "age"]
    assert_allclose(men.estimate, rates(50, True)[0], rtol=1e-5)


def test_rates_that_share_nothing_are_those_of_separate_fits(sources):
    """Constant rates with an effect of sex are a rate for each sex, and so are life tables."""
    life = pd.DataFrame(
        {"sex": np.repeat(["F", "M"], 10), "age": np.tile(np.arange(0.5, 100, 10), 2)}
    )
    life["rate"] = [rates(row.age, row.sex == "M")[1] for row in life.itertuples()]

    def fitted(family, sources):
        model = ji.JointModel(
            family,
            {"healthy": ji.Known(life), "ratio": family},
            survey=sources["survey"],
            onsets=sources["onsets"],
        )
        with pytest.warns(ji.JaxincWarning):  # Constant rates do not fit.
            return model.fit()

    both = fitted(ji.Constant(covariates="sex"), sources)
    apart = [fitted(ji.Constant(), tables(sex)) for sex in ("female", "male")]
    assert both.loglik == pytest.approx(sum(each.loglik for each in apart), abs=1e-5)
    for name in ("incidence", "prevalence", "mortality"):
        expected = pd.concat(getattr(each, name)([45, 80]) for each in apart)
        assert_allclose(
            getattr(both, name)([45, 80]).iloc[:, -4:], expected.iloc[:, -4:], rtol=2e-4
        )
    expected = pd.concat(each.years_lost(50, until=85) for each in apart)
    assert_allclose(both.years_lost(50, until=85).iloc[:, -4:], expected.iloc[:, -4:], rtol=2e-4)


def test_spelling_totals_and_separate_tables_change_nothing(fit, sources):
    total = sources["onsets"].groupby(["age", "year"], as_index=False).sum(numeric_only=True)
    onsets = pd.concat(
        [total.assign(sex="Total"), sources["onsets"].replace({"female": "F", "male": "M"})]
    )
    deaths = {
        sex: rows.rename(columns={"sex": "Sex"}) for sex, rows in sources["deaths"].groupby("sex")
    }
    with pytest.warns(ji.JaxincWarning, match="the total over sex"):
        model = ji.JointModel(BY_SEX, FREE, survey=sources["survey"], onsets=onsets, deaths=deaths)
    assert_allclose(model.fit().rate_ratio().iloc[:, -4:], fit.rate_ratio().iloc[:, -4:], rtol=1e-5)


def test_a_projection_counts_each_sex_at_its_own_prevalence(fit, sources):
    people = sources["survey"][["sex", "age", "year"]].assign(population=np.arange(24.0) + 100)
    table = fit.project(people, by=["sex", "year"]).query("quantity == 'cases'")
    expected = (people.population * sources["survey"].cases / 2e4).groupby(people.sex).sum()
    assert_allclose(table.estimate, expected, rtol=1e-5)
    assert fit.project(people).query("quantity == 'cases'").estimate.item() == pytest.approx(
        expected.sum(), rel=1e-5
    )
    with pytest.raises(ji.InputError, match="no column 'sex'"):
        fit.project(people.query("sex == 'male'").drop(columns="sex"))


@pytest.mark.filterwarnings("ignore:The sources begin")
def test_each_sex_has_a_first_prevalence_of_its_own(sources):
    surveys = pd.concat([sources["survey"], sources["survey"].assign(year=2000)])
    fit = ji.JointModel(BY_SEX, FREE, **sources | {"survey": surveys}, start_year=2000).fit()
    first = fit.prevalence(AGES, 2000)
    assert (abs(first.estimate - sources["survey"].cases / 2e4) < first.se).all()
    assert_allclose(fit.rate_ratio().estimate, RATIOS, rtol=0.02)


def test_a_register_of_both_sexes_is_divided_with_its_births():
    years = np.arange(1900, 2011)
    births = pd.concat(
        pd.DataFrame({"sex": sex, "year": years, "births": size})
        for sex, size in (("female", 900), ("male", 300))
    )
    cases = pd.concat(
        ji.simulate_cases((2000, 2010), size, rate, 0.01, oldest=80, seed=size).assign(sex=sex)
        for sex, size, rate in (("female", 900, 0.002), ("male", 300, 0.004))
    )

    def fitted(family, rows, born=births):
        return ji.JointModel(
            family, {"healthy": 0.01, "ratio": 1}, cases=ji.CasesModel(rows, (2000, 2010), born)
        ).fit()

    both = fitted(ji.Constant(covariates="sex"), cases).incidence([50])
    apart = pd.concat(
        fitted(ji.Constant(), rows).incidence([50]) for _, rows in cases.groupby("sex")
    )
    assert_allclose(both.iloc[:, -4:], apart.iloc[:, -4:], rtol=1e-5)
    with pytest.raises(ji.InputError, match="needs its own births"):
        fitted(ji.Constant(covariates="sex"), cases, 1200)


def test_the_bootstrap_the_posterior_and_the_report_follow(fit, tmp_path):
    for other in (fit.bootstrap(400), fit.model.sample(method="laplace")):
        assert_allclose(other.rate_ratio().se, fit.rate_ratio().se, rtol=0.15)
    assert "with proportional effects of sex" in ji.write_report(fit, tmp_path).read_text("utf-8")
    assert [line.get_label() for line in ji.plot(fit).lines] == ["female", "male"]


def test_a_sex_that_lacks_a_source_is_named(sources):
    lacking = sources | {"deaths": sources["deaths"].query("sex == 'female'")}
    assert ji.JointModel(BY_SEX, FREE, **lacking)._undetermined().endswith("for sex = male")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda rows: rows.query("sex == 'male'").drop(columns="sex"),
            "every source must give its rows",
        ),
        (
            lambda rows: rows.query("sex == 'male'").assign(sex="Both sexes"),
            "needs each group's own rows",
        ),
        (lambda rows: rows.assign(sex=rows.sex.where(rows.index > 0)), "sex is empty"),
    ],
)
def test_a_source_that_is_not_by_group_is_refused(sources, change, message):
    with pytest.raises(ji.InputError, match=message):
        ji.JointModel(BY_SEX, FREE, **sources | {"deaths": change(sources["deaths"])})
