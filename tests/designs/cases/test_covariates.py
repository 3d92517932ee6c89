"""A register whose groups have births of their own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxinc as ji

WINDOW, RATIO = (2000, 2010), 1.5
YEARS = np.arange(1900, 2011)
# The births of one area rise and those of the other fall, so their total would mislead.
BIRTHS = pd.concat(
    pd.DataFrame({"area": area, "year": YEARS, "births": 3000 * np.exp(slope * (YEARS - 1960))})
    for area, slope in (("east", -0.01), ("west", 0.012))
)


def density(age):
    """Of the onsets in the east, per birth."""
    return 0.0005 * np.exp(0.02 * age)


@pytest.fixture(scope="module")
def cases():
    """Drawn person by person, with nothing of jaxinc."""
    random, parts = np.random.default_rng(3), []
    for row in BIRTHS.itertuples():
        size = random.poisson(row.births * (RATIO if row.area == "west" else 1) * density(80) * 80)
        birth, age = row.year + random.random(size), 80 * random.random(size)
        seen = (random.random(size) < density(age) / density(80)) & (abs(birth + age - 2005) < 5)
        parts.append(pd.DataFrame({"area": row.area, "birth": birth, "onset": birth + age})[seen])
    return pd.concat(parts, ignore_index=True)


def model(cases, family=ji.Spline(df=3, covariates="area"), births=BIRTHS):  # noqa: B008
    return ji.CasesModel(cases, WINDOW, births, family, age_range=(0, 80))


@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.parametrize("trend", [False, True])
def test_the_ratio_and_the_risks_are_the_true_ones(cases, rounded, trend):
    rows = cases.assign(birth=cases.birth // 1, onset=cases.onset // 1) if rounded else cases
    family = ji.Spline(df=3, covariates="area", trend=trend)
    fit = ji.CasesModel(rows, WINDOW, BIRTHS, family, age_range=(0, 81 if rounded else 80)).fit()
    ratio, risk = fit.risk_ratio(level=0.99), fit.cumulative_risk(60, level=0.99)
    assert list(ratio.term) == ["area[west]"] and ratio.lower[0] < RATIO < ratio.upper[0]
    truth = np.array([1, RATIO]) * (density(60) - density(0)) / 0.02
    assert list(risk.area) == ["east", "west"]
    assert np.all((risk.lower < truth) & (truth < risk.upper))


def test_constant_densities_are_those_of_separate_fits(cases):
    both = model(cases, ji.Constant(covariates="area")).fit()
    apart = [model(rows, ji.Constant()).fit() for _, rows in cases.groupby("area")]
    for ask in (lambda fit: fit.lifetime_risk(), lambda fit: fit.cumulative_risk([30, 50])):
        expected = pd.concat(map(ask, apart)).iloc[:, -4:]
        assert_allclose(ask(both).iloc[:, -4:], expected, rtol=1e-6)
    each = pd.concat(fit.project([2005, 2020]) for fit in apart)
    asked = both.project([2005, 2020], covariates={"area": ["east", "west"]})
    assert_allclose(asked.iloc[:, -4:], each.iloc[:, -4:], rtol=1e-6)
    assert_allclose(both.project([2005, 2020]).estimate, each.groupby("year").estimate.sum())
    assert both.loglik == pytest.approx(sum(fit.loglik for fit in apart))


def test_the_bootstrap_the_posterior_and_the_report_agree_with_the_fit(cases, tmp_path):
    fit = model(cases).fit()
    posterior = fit.model.sample(method="laplace")
    for other in (fit.bootstrap(400), posterior):
        assert_allclose(other.risk_ratio().se, fit.risk_ratio().se, rtol=0.12)
    predicted = posterior.to_arviz(log_likelihood=False).posterior_predictive["cases"]
    assert_allclose(
        predicted.mean(("chain", "draw")).values.reshape(2, -1).sum(axis=1),
        cases.groupby("area").size(),
        rtol=0.01,
    )
    page = ji.write_report(fit, tmp_path).read_text(encoding="utf-8")
    assert "proportional effects of area" in page and "Risk ratio, the same at all ages" in page


def test_the_command_takes_covariates(cases, cli, tmp_path):
    cases.to_csv(tmp_path / "cases.csv", index=False)
    BIRTHS.to_csv(tmp_path / "births.csv", index=False)
    options = "--window 2000,2010 --covariates area --onset spline:3 --age-range 0,80 --format csv"
    done = cli(
        "cases", tmp_path / "cases.csv", "--births", tmp_path / "births.csv", *options.split()
    )
    row = next(line for line in done.stdout.splitlines() if line.startswith("risk_ratio"))
    assert float(row.split(",")[-4]) == pytest.approx(model(cases).fit().risk_ratio().estimate[0])


@pytest.mark.parametrize(
    "births", [3000, "constant", BIRTHS.groupby("year", as_index=False).births.sum()]
)
def test_births_that_are_not_by_group_are_refused(cases, births):
    with pytest.raises(ji.InputError, match="each group of area needs its own births"):
        model(cases, births=births)


def test_a_group_without_births_is_refused(cases):
    with pytest.raises(ji.InputError, match="no rows for area = west"):
        model(cases, births=BIRTHS.query("area == 'east'"))
