"""Further groups, and new data of the same shape, compile nothing and owe nothing to padding."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxinc as ji
from jaxinc.inference.padding import shared_capacities

WINDOW = ["--window", "2000,2010"]


def register(size, oldest, seed=0):
    """Patients with exact times. A fifth were ill before the window, and have no onset."""
    random = np.random.default_rng(seed)
    onset, age = random.uniform(1997.5, 2010, size), random.uniform(30, oldest, size).round(2)
    exit = np.maximum(onset, 2000) + random.exponential(6, size)
    birth, onset = onset - age, np.where(onset < 2000, np.nan, onset)
    return pd.DataFrame({"birth": birth, "onset": onset, "exit": exit, "dead": 1})


def onsets(size, oldest, seed=0):
    return register(size, oldest, seed).dropna()[["birth", "onset"]]


def cohort(size, oldest, seed=0):
    law = stats.gamma(3, scale=oldest / 50)
    people = ji.simulate_prevalent_cohort(size, 0.03, law, follow_up=30, seed=seed)
    rows = np.arange(size)
    return people.round(2).assign(town=rows % (size // 40), w=1 + rows % 3, x=np.sin(rows))


def episodes(size, oldest, seed=0):
    random = np.random.default_rng(seed)
    stop, to = random.uniform(31, oldest, size), random.choice(["ill", "dead", ""], size)
    return pd.DataFrame(
        {"id": np.arange(size), "start": 30, "stop": stop, "from": "well", "to": to}
    )


BOOTSTRAP = ["--bootstrap", 20]


@pytest.mark.parametrize(
    ("table", "arguments"),
    [
        (onsets, ["cases", *WINDOW, "--births", 900, "--project", 2015, *BOOTSTRAP]),
        (onsets, ["cases", *WINDOW]),
        (onsets, ["cases", *WINDOW, "--births", 900, "--onset", "constant", *BOOTSTRAP]),
        (register, ["cases", *WINDOW, "--births", 900, "--duration", "weibull"]),
        (cohort, ["prevalent-cohort", "--product-limit", *BOOTSTRAP]),
        (cohort, ["prevalent-cohort", "--duration", "exponential", "--covariates", "x",
                  "--weights", "w", "--clusters", "town", *BOOTSTRAP]),
    ],
    ids=["births", "efron-petrosian", "smooth", "duration", "vardi", "survey"],
)  # fmt: skip
def test_further_groups_compile_nothing(compiled_by_group, tmp_path, table, arguments):
    """The large register has its ages pooled, so the small one has more cells."""
    groups = [table(2000, 75).assign(g="large"), table(700, 90, 1).assign(g="small")]
    pd.concat(groups).to_csv(tmp_path / "rows.csv", index=False)
    _, compiled = compiled_by_group(
        arguments[0], tmp_path / "rows.csv", *arguments[1:], "--by", "g"
    )
    assert compiled[1:] == [[]]


@pytest.mark.parametrize(
    ("table", "arguments"),
    [(onsets, ["cases", *WINDOW, "--births", 900]), (cohort, ["prevalent-cohort"])],
    ids=["births", "vardi"],
)
def test_a_group_equals_itself_alone(cli, tmp_path, table, arguments):
    small = table(700, 90, 1).assign(g="small")
    pd.concat([table(2000, 75).assign(g="large"), small]).to_csv(tmp_path / "both.csv", index=False)
    small.to_csv(tmp_path / "one.csv", index=False)
    options = [*arguments[1:], *BOOTSTRAP, "--by", "g", "--format", "csv"]
    among, alone = (
        pd.read_csv(io.StringIO(cli(arguments[0], tmp_path / name, *options).stdout))
        for name in ("both.csv", "one.csv")
    )
    among = among[among.g == "small"].reset_index(drop=True)
    pd.testing.assert_frame_equal(among, alone, rtol=1e-9)


def test_the_aalen_johansen_estimate_owes_nothing_to_an_earlier_table(compilations):
    def analyse(rows):
        fit = ji.MultistateModel(rows).nonparametric()
        return pd.concat([fit.cumulative_rate(), fit.bootstrap(20).cumulative_risk("ill")])

    with shared_capacities():
        analyse(episodes(900, 75))
        with compilations() as names:
            among = analyse(episodes(300, 90, 1))
    assert names == []
    pd.testing.assert_frame_equal(among, analyse(episodes(300, 90, 1)), rtol=1e-9)


@pytest.mark.parametrize(
    "analyse",
    [
        lambda seed: ji.PrevalentCohortModel(cohort(700, 90, seed)).fit().incidence(),
        lambda seed: (
            ji.CasesModel(onsets(900, 90, seed).head(600), (2000, 2010), 900).fit().mean_age()
        ),
    ],
    ids=["vardi", "births"],
)
def test_new_data_of_the_same_shape_compile_nothing(compilations, analyse):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ji.JaxincWarning)
        first = analyse(1)
        with compilations() as names:
            second = analyse(2)
    assert names == [] and second.estimate[0] != first.estimate[0]
