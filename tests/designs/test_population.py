import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxinc as ji
from jaxinc.designs.population import AgeDistribution

PEOPLE = pd.DataFrame({"age": ["0-39", "40-59", "60-84", "85+"], "population": [400, 300, 200, 9]})
EDGES = np.array([0.0, 40, 60, 85])


def read(frame, group=None, *arguments, **options):
    return AgeDistribution.read(ji.read_table(frame), group or {}, *arguments, **options)


@given(st.integers(0, 999), st.booleans())
def test_people_between_edges_are_those_counted_year_by_year(seed, exposed):
    random = np.random.default_rng(seed)
    lower = random.integers(0, 40, 6)
    upper, people = lower + random.integers(1, 20, 6), random.uniform(0, 100, 6)
    edges = np.sort(random.choice(60, 5, replace=False))
    exposure = random.uniform(1, 9, 4) if exposed else np.diff(edges)
    years = np.arange(edges[0], edges[-1])
    interval = np.searchsorted(edges, years, "right") - 1
    expected = np.zeros(4)
    for start, end, size in zip(lower, upper, people, strict=True):
        own = (start <= years) & (years < end)
        if own.any():
            weights = np.bincount(interval, own * (exposure / np.diff(edges))[interval])
            expected += size * own.sum() / (end - start) * weights / weights.sum()
    found = AgeDistribution(1.0 * lower, 1.0 * upper, people)
    assert_allclose(found.between(edges, exposure if exposed else None), expected)


def test_an_open_band_counts_whole():
    assert_allclose(read(PEOPLE).between(np.array([50.0, 85, 90, 100])), [350, 3, 6])


def test_many_bands_and_edges_need_no_matrix_of_both():
    ends = np.linspace(0, 100, 200_001)
    people = AgeDistribution(ends[:-1], ends[1:], np.ones(200_000))
    assert_allclose(people.between(np.linspace(0, 100, 150_001)), 4 / 3, rtol=1e-6)


def test_quadrature_and_quantiles_follow_the_people():
    ages, people = read(PEOPLE).quadrature(np.array([20.0, 60]))
    assert_allclose([people.sum(), people @ ages], [500, 200 * 30 + 300 * 50])
    assert_allclose(read(PEOPLE).quantiles(20, 60, np.array([0.2, 0.4, 0.7])), [30, 40, 50])


def test_a_gap_is_found():
    people = read(PEOPLE.drop(index=[0, 2]))
    assert people.gap(30, 50) == (30, 40)
    assert people.gap(40, 70) == (60, 70)
    assert people.gap(40, 60) is None


def test_groups_are_matched_or_added_without_their_total():
    women, men = PEOPLE.assign(sex="F"), PEOPLE.assign(sex="M", population=2 * PEOPLE.population)
    both = pd.concat([women, men], ignore_index=True)
    assert_allclose(read(both, {"sex": "male"}).between(EDGES), [800, 600, 400])
    assert_allclose(read(both).between(EDGES), [1200, 900, 600])
    areas = pd.concat([PEOPLE.assign(area=name) for name in ("a", "b", "Total")], ignore_index=True)
    with pytest.warns(ji.JaxincWarning, match="the total over area"):
        assert_allclose(read(areas).between(EDGES), [800, 600, 400])


def test_years_are_interpolated_and_never_added():
    later = PEOPLE.assign(year=2010, population=3 * PEOPLE.population)
    both = pd.concat([PEOPLE.assign(year=2000), later], ignore_index=True)
    assert_allclose(read(both, {}, 2005.5).between(EDGES), [800, 600, 400])
    with pytest.raises(ji.InputError, match=r"has the years 2000, 2010. Choose one"):
        read(both)


def test_overlapping_bands_are_refused():
    with pytest.raises(ji.InputError, match="overlaps"):
        read(PEOPLE.assign(age=["0-39", "40-59", "50-84", "85+"]))


@pytest.mark.parametrize(
    ("ages", "people", "least", "most"),
    [
        (["83", "84", "85+"], [50, 45, 220], 88.5, 90),
        (["75-79", "80-84", "85+"], [300, 250, 220], 88.5, 90),
        (["55-59", "60-64", "65+"], [600, 550, 1900], 74, 77),
        (["50-54", "55-59", "60+"], [600, 600, 2400], 70, 74),
        (["50-54", "55-59", "60+"], [600, 500, 200], 62.5, 62.5),
    ],
)
def test_an_open_band_s_mean_age_does_not_follow_the_band_before(ages, people, least, most):
    table = pd.DataFrame({"age": ages, "population": people})
    with pytest.warns(ji.JaxincWarning, match="Pass open_age="):
        found = read(table, below=np.inf)
    assert least <= (found.lower[-1] + found.upper[-1]) / 2 <= most
    stated = read(table, {}, None, 91, below=np.inf)
    assert (stated.lower[-1] + stated.upper[-1]) / 2 == 91
