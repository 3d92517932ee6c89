"""A death rate that is a spline in the time since onset."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import jaxinc as ji

TIMES = np.linspace(0, 80, 80_001)


def hazard(time):
    """A hump, which no Weibull has."""
    return 0.12 + 0.3 * np.exp(-(((time - 4) / 2) ** 2))


CUMULATIVE = integrate.cumulative_trapezoid(hazard(TIMES), TIMES, initial=0)


def survey(seed, onsets=60_000):
    """Those alive at time 0, of onsets that came evenly over the 80 years before it."""
    random = np.random.default_rng(seed)
    ago, male = 80 * random.random(onsets), random.random(onsets) < 0.5
    life = np.interp(random.exponential(size=onsets) / np.where(male, 1.5, 1), CUMULATIVE, TIMES)
    rows = pd.DataFrame({"backward": ago, "forward": np.minimum(life - ago, 8), "male": 1 * male})
    return rows.assign(event=1 * (life - ago < 8))[life > ago]


def true_mean(ratio):
    return np.trapezoid(np.exp(-ratio * CUMULATIVE), TIMES)


@pytest.fixture(scope="module")
def fit():
    return ji.PrevalentCohortModel(survey(0), ji.Spline(covariates="male"), screened=50_000).fit()


def test_it_recovers_a_hump_that_a_weibull_misses(fit):
    def covers(table, truth):
        return np.all((table.lower < truth) & (truth < table.upper))

    times = np.array([1, 2, 4, 6, 10])
    truth = np.exp(-np.outer([1, 1.5], np.interp(times, TIMES, CUMULATIVE))).ravel()
    assert covers(fit.survival(times, level=0.99), truth)
    assert covers(fit.mean_duration(level=0.99), [true_mean(1), true_mean(1.5)])
    assert covers(fit.hazard_ratio(level=0.99), 1.5)
    assert covers(fit.incidence(level=0.99), 60_000 / 80 / 50_000)
    weibull = ji.PrevalentCohortModel(
        survey(0), "weibull", covariates="male", screened=50_000
    ).fit()
    assert not covers(weibull.survival(times, level=0.99), truth)
    assert fit.aic < weibull.aic - 50
    with pytest.raises(ji.InputError, match="no constant time ratio"):
        fit.time_ratio()


@pytest.mark.parametrize("growth", [0.0, 0.03])
def test_the_likelihood_is_the_integral_that_it_stands_for(growth, x64):
    rows, knots, values = survey(1, 2000), [0, 3, 9, 20], np.log([0.1, 0.4, 0.2, 0.1])
    model = ji.PrevalentCohortModel(rows, ji.Spline(knots=knots), growth=growth)
    from scipy.interpolate import CubicSpline

    total, grid = rows.backward + rows.forward, np.linspace(0, 400, 400_001)
    spline = CubicSpline(knots, values, bc_type="natural")
    held = np.minimum(grid, total.max())
    log_rate = spline(np.minimum(held, 20)) + spline(20, 1) * np.maximum(held - 20, 0)
    cumulative = integrate.cumulative_trapezoid(np.exp(log_rate), grid, initial=0)
    flow = np.exp(-growth * np.minimum(grid, 2 * rows.backward.max()))
    seen = rows.event * np.interp(total, grid, log_rate) - np.interp(total, grid, cumulative)
    expected = np.sum(
        seen - growth * rows.backward - np.log(np.trapezoid(np.exp(-cumulative) * flow, grid))
    )
    params = jax.tree.map(np.asarray, {"duration": {"log_rate": values}})
    assert model.loglik(params) == pytest.approx(expected, abs=1e-3)


def test_every_kind_of_interval_has_about_one_width(fit, tmp_path):
    others = (
        fit.bootstrap(400),
        fit.model.fit(errors="sandwich"),
        fit.model.sample(method="laplace"),
    )
    for other in others:
        for ask in (lambda result: result.survival([2, 6]), lambda result: result.incidence()):
            assert_allclose(ask(other).se, ask(fit).se, rtol=0.15)
    page = ji.write_report(fit, tmp_path).read_text(encoding="utf-8")
    assert "natural cubic spline in time since onset" in page and "stay as it was" in page


def test_the_command_takes_a_spline(cli, tmp_path, fit):
    survey(0).to_csv(path := tmp_path / "cohort.csv", index=False)
    done = cli(
        "prevalent-cohort",
        path,
        "--duration",
        "spline",
        "--covariates",
        "male",
        "--screened",
        50_000,
        "--format",
        "csv",
    )
    row = next(line for line in done.stdout.splitlines() if line.startswith("hazard_ratio"))
    assert float(row.split(",")[-4]) == pytest.approx(fit.hazard_ratio().estimate[0])
