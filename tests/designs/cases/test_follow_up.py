import numpy as np
import pandas as pd
import pytest

import jaxinc as ji


@pytest.fixture(scope="module")
def model():
    return ji.CasesModel({"age": [20.5, 50.5]}, (2000, 2010), 1000)


def persons(*rows):
    return pd.DataFrame(rows, columns=["start", "stop", "event"])


def test_tied_causes_share_the_risk(model):
    fit = model.follow_up(persons((0, 1, "onset"), (0, 1, "dead"), (0, 2, None)))
    table = fit.cumulative_risk([0.5, 1])
    np.testing.assert_allclose(table.estimate, [0, 1 / 3])
    assert table.se[1] == pytest.approx(np.sqrt(2 / 27))


def test_matches_rs_survfit_with_ties_and_delayed_entry(model):
    k = np.arange(1, 31)
    start = k * 7 % 5 * (k % 2)
    cohort = {"start": start, "stop": start + 1 + k * 11 % 9, "event": k * 5 % 7 % 3}
    table = model.follow_up(cohort).cumulative_risk([4, 8])
    np.testing.assert_allclose(table.estimate, [0.1383219955, 0.3411477411])
    np.testing.assert_allclose(table.se, [0.0733524786, 0.1043901164])


def test_an_entrant_is_not_at_risk_on_entry_and_the_last_onset_has_no_variance(model):
    with pytest.warns(ji.JaxincWarning, match="no deaths"):
        table = model.follow_up(persons((0, 2, 1), (0, 5, 1), (2, 5, 1))).cumulative_risk([2, 5])
    np.testing.assert_allclose(table.estimate, [0.5, 1])
    assert table.se[1] == pytest.approx(0, abs=1e-12)


def test_rates_in_bands_are_integrated_exactly(model):
    counts = {"age": ["0-4", "5-9"], "onsets": [10, 50], "deaths": [0, 0], "exposure": [1000] * 2}
    with pytest.warns(ji.JaxincWarning, match="no deaths"):
        fit = model.follow_up(counts)
    table = fit.cumulative_risk([7, 10])
    np.testing.assert_allclose(table.estimate, -np.expm1([-0.15, -0.3]))
    assert table.se[1] == pytest.approx(np.exp(-0.3) * 5 * np.sqrt(60) / 1000)
    assert fit.project(2020).estimate[0] == pytest.approx(1000 * table.estimate[1])
    assert fit.bootstrap(2000).lifetime_risk().se[0] == pytest.approx(table.se[1], rel=0.06)


def test_recovers_the_registers_curve(world, model, covers):
    random, size = np.random.default_rng(0), 40_000
    start = np.maximum(random.uniform(-10, 100, size), 0)
    onset, death = (
        np.log(np.exp(slope * start) + slope * random.exponential(size=size) / rate(0)) / slope
        for slope, rate in ((0.06, world.incidence), (0.09, world.mortality))
    )
    ends = np.stack([start + 10, onset, death])
    fit = model.follow_up({"start": start, "stop": ends.min(axis=0), "event": ends.argmin(axis=0)})
    covers(fit.cumulative_risk([60, 120]), np.array([world.risk(60), world.risk()]), 0.08)


def test_reports_gaps_late_starts_and_rows_without_time(model):
    with pytest.warns(ji.JaxincWarning):
        fit = model.follow_up(persons((60, 61, 1), (70, 75, 1), (70, 80, 0), (70, 70, 1)))
    for text in ("from age 61 to 70", "nobody before age 60", "1 row(s) that stop"):
        assert text in " ".join(fit.notes)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (persons((70, 5, 1)), "row 0: stop .* not lengths"),
        (persons((0, 5, "ill")), "row 0: event"),
        (persons((0, 5, "dead")), "no onsets"),
        ({"age": [0], "onsets": [1], "deaths": [0], "exposure": [0]}, "no exposure|start"),
    ],
)
def test_bad_follow_up(model, table, message):
    with pytest.raises(ji.InputError, match=message):
        model.follow_up(table)
