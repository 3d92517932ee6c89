import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxinc as ji


def draw(result, kind, **options):
    return ji.plot(result, kind, ax=Figure().subplots(), **options)


@pytest.fixture(scope="module")
def aok():
    return ji.MultistateModel(ji.datasets.aok_dementia()).fit()


def test_rates_are_drawn_as_steps_in_the_unit_of_the_axis(aok):
    ax = draw(aok, "rates")
    assert "per 1,000" in ax.get_ylabel()
    np.testing.assert_allclose(ax.lines[0].get_xydata()[:2], [[x, 128 / 95.939] for x in (50, 55)])


def test_the_comparison_is_against_the_first_state(aok):
    line = draw(aok, "comparison").lines[0]
    assert line.get_label().startswith("stroke → dementia / healthy → dementia")
    assert line.get_ydata()[0] == pytest.approx(12.911, abs=1e-3)


def test_the_states_are_stacked_to_100_percent():
    episodes = ji.simulate_multistate(500, {"well->ill": 0.05, "ill->dead": 0.2}, entry=50)
    model = ji.MultistateModel(episodes)
    for result in (model.fit(), model.nonparametric()):
        layers = draw(result, "states").collections
        assert [layer.get_label() for layer in layers] == ["well", "ill", "dead"]
        assert layers[-1].get_paths()[0].vertices[:, 1].max() == pytest.approx(100)


@pytest.fixture(scope="module")
def sexes():
    rates = {"well->ill": 0.05, "well->dead": 0.03, "ill->dead": 0.2}
    covariates = {"sex": ["female", "male"] * 2, "smokes": ["no", "no", "yes", "yes"]}
    return ji.simulate_multistate(600, rates, entry=(50, 70), covariates=covariates)


def test_the_states_of_every_stratum_are_drawn(sexes):
    fit = ji.MultistateModel(sexes, cuts=[50, 65, 80], strata="sex").fit()
    ax = draw(fit, "states", start_age=60)
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert legend == ["female", "male", "well", "ill", "dead"]
    ends = np.array([line.get_xydata()[-1] for line in ax.lines[:6]])
    np.testing.assert_allclose(
        ends[:, 1], 100 * fit.probabilities(ends[0, 0], start_age=60).estimate
    )


def test_a_reports_plots_answer_the_question_of_its_tables(cli, sexes, tmp_path):
    sexes.to_csv(tmp_path / "rows.csv", index=False)
    options = "--cuts 50,65,80 --strata sex --covariates smokes --at smokes=yes --start-age 60 "
    options += "--state ill --risk dead --compare well:ill --between sex=female,male"
    run = cli("multistate", tmp_path / "rows.csv", *options.split(), "--out", tmp_path / "out")
    assert run.exit_code == 0, run.stderr
    states, rates, comparison = (
        (tmp_path / "out" / f"{kind}.svg").read_text("utf-8")
        for kind in ("states", "rates", "comparison")
    )
    assert "States of those in ill at 60" in states and ">male<" in states and ">female<" in states
    assert "well → ill sex female / male" in comparison
    assert all(">smokes yes<" in each for each in (states, rates, comparison))
