import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxinc as ji


def cohort():
    duration = stats.weibull_min(2.5, scale=6)
    return ji.simulate_prevalent_cohort(12_000, 0.014, duration, follow_up=5, seed=2)


def register():
    return pd.DataFrame({"age": np.arange(40, 80), "count": 300})


@pytest.mark.parametrize(
    ("command", "table", "options"),
    [
        ("prevalence", ji.datasets.coal_miners, "--incidence gompertz"),
        ("multistate", lambda: ji.datasets.aok_dementia()[8:16], ""),
        ("cases", register, "--window 2000,2010 --births 9000 --ages 50,70"),
        ("prevalent-cohort", cohort, "--times 4,6"),
    ],
)
def test_bayes_gives_the_fit_s_table_where_data_are_plenty(cli, tmp_path, command, table, options):
    table().to_csv(tmp_path / "data.csv", index=False)
    arguments = [command, tmp_path / "data.csv", *options.split(), "--format", "csv"]
    fitted, drawn = (
        pd.read_csv(io.StringIO(cli(*arguments, *more).stdout)) for more in ([], ["--bayes"])
    )
    pd.testing.assert_frame_equal(drawn.iloc[:, :-4], fitted.iloc[:, :-4])
    assert not np.allclose(drawn.se, fitted.se, rtol=1e-6, atol=0)
    assert_allclose((drawn.estimate - fitted.estimate) / fitted.se, 0, atol=0.2)
    assert_allclose(drawn.se, fitted.se, rtol=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--plug-in 1", "plug-in estimator has no posterior"),
        ("--incidence gompertz --errors overdispersed", "cannot have overdispersed errors"),
    ],
)
def test_what_has_no_posterior_is_refused(cli, tmp_path, options, message):
    ji.datasets.coal_miners().to_csv(tmp_path / "data.csv", index=False)
    result = cli("prevalence", tmp_path / "data.csv", "--bayes", *options.split())
    assert result.exit_code == 2
    assert message in result.stderr
