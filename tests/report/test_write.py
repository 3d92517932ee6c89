"""The words of a report must be true of its own result. Plots are tested with their designs."""

import hashlib
import html
import json
import re

import numpy as np
import pandas as pd
import pytest

import jaxinc as ji

pytestmark = pytest.mark.filterwarnings("ignore::jaxinc.errors.JaxincWarning")

MINERS = ji.datasets.coal_miners()


@pytest.fixture(autouse=True)
def without_plots(monkeypatch):
    monkeypatch.setattr("jaxinc.report.write.pictures", lambda _: [])


@pytest.fixture
def says(tmp_path):
    def check(result, present, absent=(), **options):
        page = ji.write_report(result, tmp_path, **options).read_text(encoding="utf-8")
        text = html.unescape(re.sub("<[^>]*>", " ", page.partition('id="record"')[0]))
        assert [words for words in present if words not in text] == [], text
        assert [words for words in absent if words in text] == [], text

    return check


@pytest.fixture(scope="module")
def miners():
    return ji.PrevalenceModel(MINERS, ji.Gompertz())


def test_one_survey(says, miners):
    present = ["steady state", "at age 20", "Gompertz", "delta method", "observed information"]
    present += ["2,427 prevalent cases among 18,282", "not to affect mortality", "PLoS One"]
    says(miners.fit(), present, ["bootstrap", "first survey", "Wood", "prior"])
    says(
        miners.fit(errors="overdispersed"), ["Pearson dispersion and t quantiles"], ["observed in"]
    )


def test_two_surveys_with_uncertain_mortality(says):
    both = pd.concat([MINERS.assign(year=2000), MINERS.assign(year=2005)])
    deaths = {"general": 0.01, "ratio": 2}
    fit = ji.PrevalenceModel(both, ji.Gompertz(), deaths, uncertainty={"ratio": 0.1}).fit()
    present = ["2 surveys", "first survey's prevalence", "general mortality", "stated uncertainty"]
    says(fit, present, ["steady state", "not to affect mortality"])


def test_the_plug_in_estimator(says, miners):
    fit = miners.plug_in(1, method="least_squares")
    says(fit, ["plug-in", "least squares", "degree 1"], ["Gompertz", "Nobody has the disease"])


def test_a_posterior(says, miners):
    posterior = miners.sample(100, seed=3, method="laplace")
    present = ["posterior medians", "400 draws by the Laplace approximation (seed 3)", "Priors"]
    says(posterior, present, ["confidence interval", "maximising", "chain"])


def test_a_rate_is_not_said_to_have_the_cuts_of_another(says, tmp_path):
    episodes = ji.simulate_multistate(200, {"well->ill": 0.05, "well->dead": 0.05})
    episodes.to_parquet(tmp_path / "episodes.parquet")
    counts = ji.tabulate(tmp_path / "episodes.parquet", cuts=[50, 70, 110])
    fit = ji.MultistateModel(counts, {"well->ill": ji.Piecewise([70])}, cuts=[]).fit()
    says(fit, ["to dead was modelled as a constant", "to ill was modelled as a step function"], [])


def test_follow_up(says):
    counts = ji.datasets.aok_dementia()
    present = [f"{counts.events.sum():,} events in a table of counts", "step function", "Attrition"]
    says(ji.MultistateModel(counts).fit(), present, ["rate ratios", "Aalen"])

    posterior = ji.MultistateModel(counts).sample(100, method="laplace")
    says(posterior, ["random-walk prior", "posterior medians"], ["maximising", "hierarchical"])

    episodes = ji.simulate_multistate(200, {"well->dead": 0.05})
    estimate = ji.MultistateModel(episodes).nonparametric()
    present = ["Aalen-Johansen", "percentiles of 20 bootstrap replicates", "each person"]
    says(estimate.bootstrap(20), present, ["delta method", "likelihood"])
    says(estimate.sample(20), ["20 draws by the Bayesian bootstrap"], ["Poisson(1)", "medians"])


def test_registers(says):
    cases = ji.datasets.fyn_cases().query("sex == 'female'")
    fit = ji.CasesModel(cases, (1993, 2004), 3000).fit()
    says(fit, ["past births", "known without error", "same risk", "Risk differs"], ["Efron"])
    says(fit.bootstrap(20, total="fixed"), ["total number of cases was held fixed", "too narrow"])
    fit = ji.CasesModel(cases, (1993, 2004), deaths=(10, 100)).fit()
    says(fit, ["share of deaths (10 of 100)", "Clopper", "steady state"], ["known without error"])


def test_a_joint_model(says):
    published = {"quantity": "incidence", "age": [50.5, 60.5], "estimate": [0.01, 0.02]}
    published |= {"lower": [0.008, 0.016], "upper": [0.0125, 0.025]}
    onsets = {"age": ["40-49", "50-59", "60-69"], "onsets": [70, 140, 240], "exposure": 10_000}
    model = ji.JointModel(
        ji.Gompertz(),
        {"healthy": 0.01, "ratio": 2},
        onsets=onsets,
        published=published,
        start_age=40,
    )
    present = ["'onsets' and 'published'", "the given value 2", "sources are independent"]
    says(
        model.fit(), present, ["estimated log-linear"], quantities=lambda r: {"i": r.incidence(50)}
    )


def test_your_own_likelihood_and_tables(says, tmp_path):
    model = ji.CustomModel(
        lambda p, d: -((d["x"] - p["mean"]) ** 2) / 2, {"mean": 0}, {"x": [1, 2, 6]}
    )
    fit = model.fit()
    says(fit, ["written for this analysis", "3 units"], ["References"])
    says(fit, ["tables that you gave"], quantities={"twice": fit.derive(lambda p: 2 * p["mean"])})
    row = pd.read_csv(tmp_path / "results.csv").iloc[0]
    assert (row.quantity, row.estimate, row.se) == (
        "twice",
        *map(pytest.approx, [6, 2 / np.sqrt(3)]),
    )


def test_groups_share_what_is_true_of_all(says, miners):
    fits = {"plain": miners.fit(), "wide": miners.fit(errors="overdispersed")}
    says(fits, ["For group = wide: Rows are independent"], ["For group = wide: Nobody recovers"])


def test_a_frame_is_summed_as_it_was_when_the_model_was_built(tmp_path):
    frame = MINERS.copy()
    fit = ji.PrevalenceModel(frame, ji.Gompertz()).fit()
    frame.loc[0, "cases"] = 0
    ji.write_report(fit, tmp_path)
    (read,) = json.loads((tmp_path / "run.json").read_text(encoding="utf-8"))["inputs"]
    text = MINERS.to_csv(index=False, lineterminator="\n")
    assert (read["kind"], read["sha256"]) == ("frame", hashlib.sha256(text.encode()).hexdigest())


def test_an_input_is_never_overwritten(tmp_path):
    MINERS.to_csv(tmp_path / "results.csv", index=False)
    fit = ji.PrevalenceModel(ji.read_table(tmp_path / "results.csv"), ji.Gompertz()).fit()
    with pytest.raises(ji.InputError, match="is an input"):
        ji.write_report(fit, tmp_path)
    assert pd.read_csv(tmp_path / "results.csv").cases.equals(MINERS.cases)


def test_bad_arguments_write_nothing(miners, tmp_path):
    fit = miners.fit()
    for result, options, message in [
        (miners, {}, "got a PrevalenceModel"),
        ({}, {}, "one or more results"),
        (fit, {"level": 95}, "level"),
        (fit, {"quantities": fit.incidence()}, "must be a dict"),
        (fit, {"quantities": {"x": MINERS}}, "must be a table with estimate"),
        ({"a": fit}, {"quantities": {"x": fit.incidence()}}, "must be a function"),
    ]:
        with pytest.raises(ji.InputError, match=message):
            ji.write_report(result, tmp_path / "out", **options)
    assert list(tmp_path.iterdir()) == []
