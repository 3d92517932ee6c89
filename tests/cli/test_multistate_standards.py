"""--by groups are standardised with the same weights, as strata are."""

import io

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxinc as ji

CUTS = "--cuts 50,60,70,inf"


@pytest.fixture
def standardised(cli, tmp_path):
    def run(rows, options):
        rows.to_csv(tmp_path / "rows.csv", index=False)
        result = cli("multistate", tmp_path / "rows.csv", *options.split(), "--format", "csv")
        assert result.exit_code == 0, result.stderr
        table = pd.read_csv(io.StringIO(result.stdout)).query("quantity == 'standardised_rate'")
        return table.sort_values("sex")[["age", "age_end", "estimate", "se"]]

    return run


@pytest.fixture(scope="module")
def episodes():
    """The women are older, and some reach ages that no man does."""
    rates = {"alive->dead": lambda age: 0.04 * 1.07 ** (age - 70)}
    women = ji.simulate_multistate(500, rates, entry=(55, 85), seed=1)
    men = ji.simulate_multistate(400, rates, entry=(50, 70), seed=2)
    return pd.concat([women.assign(sex="F"), men.assign(sex="M", id=men.id + 1000)])


@pytest.mark.parametrize("how", ["--by", "--strata"])
def test_equal_rates_by_age_have_equal_standardised_rates(standardised, how):
    table = pd.DataFrame({"sex": list("FFMM"), "age": ["50-69", "70-89"] * 2, "from": "h"})
    table = table.assign(to="dead", events=[10, 300, 30, 100], exposure=[1000, 3000, 3000, 1000])
    assert_allclose(standardised(table, f"{how} sex --standard pooled").estimate, 0.055)


@pytest.mark.parametrize("standard", ["pooled", "europe"])
def test_groups_with_other_open_bands_are_standardised_on_those_they_share(standardised, standard):
    ages = ["80-84", "85+", "80-84", "85-89", "90+"]
    table = pd.DataFrame({"sex": list("FFMMM"), "age": ages, "from": "h", "to": "dead"})
    table = table.assign(events=[5, 20, 5, 10, 12], exposure=[100, 100, 100, 70, 30])
    assert_allclose(standardised(table, f"--by sex --standard {standard}").estimate, [0.125, 0.135])


@pytest.mark.parametrize(
    "options",
    [
        f"{CUTS} --standard pooled",
        f"{CUTS} --standard europe",
        f"{CUTS} --standard pooled --stream",
        f"{CUTS} --standard europe --stream",
        "--rates gompertz --standard europe",
        "--cuts 50,55,70,85,inf --standard pooled",
        "--rates piecewise:70,85 --standard pooled",
    ],
)
def test_by_equals_strata(standardised, episodes, options):
    strata = standardised(episodes, f"{options.removesuffix('--stream')} --strata sex")
    assert_allclose(standardised(episodes, f"{options} --by sex"), strata, rtol=1e-5)
    assert strata.estimate.isna().tolist() == ["55" in options, "85" in options]


def test_without_bands_the_command_names_its_own_options(cli, tmp_path, episodes):
    episodes.to_csv(tmp_path / "rows.csv", index=False)
    for options in ("--standard europe", "--by sex --standard pooled", "--risk dead"):
        refused = cli("multistate", tmp_path / "rows.csv", *options.split())
        assert refused.exit_code == 2
        assert (
            "--cuts, or --rates spline" in refused.stderr and "--rates constant" in refused.stderr
        )
