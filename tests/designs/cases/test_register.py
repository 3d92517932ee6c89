import numpy as np
import pandas as pd
import pytest

import jaxinc as ji

WINDOW = (2000, 2010)
BIRTHS = pd.DataFrame({"year": np.arange(1950, 2010), "births": 100})


def mean_age(cases, window=WINDOW, **options):
    return ji.CasesModel(cases, window, 100, **options).fit().mean_age().estimate[0]


@pytest.mark.parametrize(
    ("cases", "age"),
    [
        ({"birth": ["2000-03-01"], "onset": ["2001-03-01"]}, 1),
        ({"birth": pd.to_datetime(["1960-03-01"]), "onset": pd.to_datetime(["2001-03-01"])}, 41),
        ({"birth": ["1960-03"], "onset": ["2001-09"]}, 41.5),
        ({"birth": [1960.25], "onset": [2001.5]}, 41.25),
        ({"birth": [1960], "onset": [2001]}, 41),
        ({"birth": [1960], "onset": ["2001-05-05"]}, 41),
        ({"birth": [2001], "onset": [2001]}, 0.5),
        ({"birth": [1960], "onset": [2001], "age": [40]}, 40.5),
        ({"birth": ["1960-1969"], "onset": [2001]}, 36.5),
        ({"age": [41]}, 41.5),
        ({"age": [41.25], "birth": [1960]}, 41.25),
        ({"age": ["40-44"], "year": [2003]}, 42.5),
    ],
)
def test_each_form_of_a_case(cases, age):
    assert mean_age(cases) == pytest.approx(age)


def test_a_case_on_its_birthday_counts_at_that_age():
    cases = {"birth": [1960.1, 1961.3], "onset": [2000.1, 2001.3]}
    fit = ji.CasesModel(cases, ("2000-01-01", "2010-01-01"), 100).fit()
    np.testing.assert_allclose(fit.cumulative_risk([39.999, 40]).estimate, [0, 0.002])


def test_whole_ages_in_wide_steps_need_a_word():
    cases = {"age": [40, 45, 50], "count": [1, 1, 1]}
    with pytest.raises(ji.InputError, match="age_labels"):
        mean_age(cases)
    assert mean_age(cases, age_labels="start") == pytest.approx(47.5)
    assert mean_age(cases, age_labels="midpoint") == pytest.approx(45)
    assert mean_age({"age": [3, 17, 46]}) == pytest.approx(22.5)


@pytest.mark.parametrize(
    ("ages", "count"), [([0, 1, 5, 10, 15], 1), ([0, 6, 13, 19], 40), ([18, 25, 35, 45], 2)]
)
def test_starts_of_uneven_bands_are_not_taken_for_single_years(ages, count):
    with pytest.raises(ji.InputError, match="age_labels"):
        mean_age({"age": ages, "count": count})


def test_an_open_band_states_its_mean_age():
    cases = {"age": ["80-84", "85+"], "count": [1, 1]}
    assert mean_age(cases, open_age=88) == pytest.approx(85.25)
    with pytest.warns(ji.JaxincWarning, match="taken to be 90"):
        assert mean_age(cases) == pytest.approx(86.25)


def test_ages_without_cases_need_no_births():
    cases = {"age": np.arange(100), "count": np.arange(100) < 50}
    assert ji.CasesModel(cases, WINDOW, BIRTHS).sample_size == 50


def test_a_window_wider_than_the_data_is_doubted():
    with pytest.warns(ji.JaxincWarning, match="only from 2002 to 2010"):
        ji.CasesModel({"age": [5] * 8, "onset": range(2002, 2010), "count": 20}, WINDOW, BIRTHS)


def test_a_projection_says_when_it_guesses_births():
    fit = ji.CasesModel({"age": [10.5, 45.5]}, WINDOW, BIRTHS).fit()
    with pytest.warns(ji.JaxincWarning, match="50% of the projection for 1980"):
        fit.project(1980)


@pytest.mark.parametrize(
    ("cases", "message"),
    [
        ({"age": [30.5, 55.5, 70.5]}, "row 1: age 55.5 .* cover 1929 to 1980.* row 2"),
        ({"age": [49, 50]}, "row 1: age 50 to 51"),
        ({"birth": [1960.5] * 3, "onset": [2005.5, 2010.0, 1999.9]}, "row 1: .* window.* row 2"),
        ({"age": [5, 6], "year": [2009, 2010]}, "row 1: year .* outside the window"),
        ({"age": [5], "onset": ["1995-2004"]}, "outside the window"),
        ({"birth": [2006.5], "onset": [2005.5]}, "before birth"),
        ({"birth": [2006], "onset": [2005]}, "before birth"),
        ({"birth": [1960], "onset": [2005], "age": [20]}, "fits this row"),
        ({"birth": [1960], "age": [20.5]}, "fits this row"),
        ({"birth": [60.5], "onset": [2005.5]}, "would be 1945"),
        ({"birth": ["-1909", "1960-1969"], "onset": [2005] * 2}, "row 0: .* closed period"),
        ({"birth": [1960.5, None], "onset": [2005.5] * 2}, "row 1: birth is empty"),
        ({"age": [-1.5]}, "negative"),
        ({"age": [1, 2], "count": [1, -1]}, "row 1: count"),
        ({"age": [1, 2], "count": [0, 0]}, "no cases"),
        ({"age": [1, 2], "cases": [5, 7]}, 'columns={"count": "cases"}'),
        ({"born": [1960.5]}, "needs a column age, or columns birth and onset"),
        ({"age": [5], "lower": [6], "upper": [9]}, "outside its limits"),
        ({"age": [5], "lower": [1], "upper": [9]}, "own limits"),
    ],
)
def test_bad_cases_are_named(cases, message):
    with pytest.raises(ji.InputError, match=message):
        ji.CasesModel(cases, WINDOW, BIRTHS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": None}, r"window=\(1993, 2004\)"),
        ({"window": 2000}, "two years or dates"),
        ({"window": (2010, 2000)}, "end after it starts"),
        ({"births": 0}, "greater than 0"),
        ({"births": BIRTHS.assign(births=BIRTHS.year // 2000)}, "nobody was born"),
        ({"births": 100, "deaths": (1, 10)}, "only one"),
        ({"deaths": (10, 1)}, "larger number"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ji.InputError, match=message):
        ji.CasesModel({"age": [30.5]}, **{"window": WINDOW, **options})
