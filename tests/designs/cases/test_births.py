import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxinc as ji
from jaxinc.designs.cases.births import births_for
from jaxinc.process.births import Births

YEARS = np.arange(1990, 2010)
MONTHS = pd.period_range("1990-01", "2009-12", freq="M")
BY_MONTH = np.arange(240.0) + 100


def test_share_is_interpolated_at_mid_year_and_held_outside():
    births = {"year": YEARS, "births": np.full(20, 1000)}
    census = {"year": [1995, 2005], "local": [10, 30], "national": [100, 150]}
    scaled = ji.scale_births(births, census).set_index("year").births
    np.testing.assert_allclose(scaled[[1990, 1995, 1999, 2005, 2009]], [100, 100, 140, 200, 200])


def test_extension_is_linear_back_and_constant_forward_in_each_group():
    births = pd.concat(
        pd.DataFrame({"sex": sex, "year": YEARS, "births": 1000 + slope * np.minimum(YEARS, 2000)})
        for sex, slope in (("female", 1), ("male", 2))
    )
    longer = ji.extend_births(births, 1980, 2015).set_index(["sex", "year"]).births
    assert len(longer) == 70
    np.testing.assert_allclose(longer["male"][[1980, 1995, 2014]], [4960, 4990, 5000])
    assert longer["female", 1985] == pytest.approx(2985)


def test_a_line_may_not_take_births_below_zero():
    births = {"year": YEARS, "births": 10 * (YEARS - 1985)}
    with pytest.raises(ji.InputError, match="below zero"):
        ji.extend_births(births, 1970)
    assert ji.extend_births(births, 1970, backward="constant").births[0] == 50


@pytest.mark.parametrize(
    "when",
    [
        {"year": MONTHS.year, "month": MONTHS.month},
        {"year": MONTHS.astype(str)},
        {"year": MONTHS.to_timestamp()},
        {"year": MONTHS.to_timestamp(how="end").strftime("%Y-%m-%d")},
        {"year": np.round(1990 + np.arange(240) / 12, 3)},
        {"year": 1990 + (np.arange(240) + 0.5) / 12},
    ],
)
def test_months_in_any_spelling(when):
    births = births_for(pd.DataFrame({**when, "births": BY_MONTH}).iloc[::-1], None)
    assert (births.start, births.stop) == (1990, 2010)
    np.testing.assert_allclose(births.rates / 12, BY_MONTH)


def test_monthly_births_go_on_at_the_last_years_level():
    births = {"year": MONTHS.year, "month": MONTHS.month, "births": BY_MONTH}
    fit = ji.CasesModel({"age": [0.25], "count": [100]}, (2005, 2009), births).fit()
    risk = 100 / BY_MONTH[177:225].sum()
    assert fit.project(2020).estimate[0] == pytest.approx(risk * BY_MONTH[-12:].sum())
    assert ji.extend_births(births, stop=2011).births[240:].sum() == pytest.approx(
        BY_MONTH[-12:].sum()
    )


def test_periods_spread_over_their_years():
    births = births_for({"year": ["1990-1994", "1995-1996"], "births": [50, 40]}, None)
    np.testing.assert_allclose(births.rates, [10] * 5 + [20] * 2)


def test_births_follow_the_groups_among_the_cases():
    births = pd.DataFrame(
        {
            "sex": np.repeat(["female", "male"], 20),
            "year": [*YEARS] * 2,
            "births": [10] * 20 + [30] * 20,
        }
    )

    def risk(sexes):
        model = ji.CasesModel({"age": [1.5, 2.5], **sexes}, (2000, 2010), births)
        return model.fit().lifetime_risk().estimate[0]

    assert risk({"sex": ["male", "male"]}) == pytest.approx(2 / 300)
    assert risk({"sex": ["male", "female"]}) == pytest.approx(2 / 400)
    with pytest.raises(ji.InputError, match="differ in 'sex'"):
        risk({})


@pytest.mark.parametrize(
    ("births", "message"),
    [
        ({"year": [1990, 1992], "births": [1, 1]}, "row 1: births are missing"),
        ({"year": [1990, 1990], "births": [1, 1]}, "row 1: .* must appear once"),
        ({"year": [1990, 1991], "births": [1, -1]}, "row 1: .* negative"),
        ({"year": [1990, 1990], "month": [1, 13], "births": [1, 1]}, "row 1: .* 1 to 12"),
    ],
)
def test_bad_births(births, message):
    with pytest.raises(ji.InputError, match=message):
        births_for(births, None)


def test_a_percentage_is_not_a_share():
    with pytest.raises(ji.InputError, match="at most 1"):
        ji.scale_births({"year": YEARS, "births": YEARS}, 9.5)


@given(st.lists(st.floats(1, 100), min_size=12, max_size=12), st.floats(0, 5), st.floats(0.5, 7))
def test_rule_is_exact_for_a_quadratic(rates, start, width):
    births = Births(np.arange(13.0), np.array(rates))
    times, weights = births.rule(np.array([start]), np.array([start + width]), 2)
    cubes = np.diff(np.clip(births.edges, start, start + width) ** 3) / 3
    assert np.sum(weights * times**2) == pytest.approx(births.rates @ cubes)
