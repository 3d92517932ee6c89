"""All tables describe one population, in the units that the model takes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxinc as ji

pytestmark = pytest.mark.filterwarnings("ignore:The rates are assumed")

AGES = ["40-44", "45-49", "50-54"]
SURVEY = pd.DataFrame({"age": AGES, "cases": [2, 5, 9], "n": 100})
DEATHS = pd.DataFrame({"age": AGES, "deaths": [2, 5, 7], "exposure": 1000})
LIFE = pd.DataFrame({"age": ["0-39", "40-59"], "rate": [0.001, 0.02]})


def by_sex(table, column):
    men = table.assign(gender="M", **{column: 2 * table[column]})
    return pd.concat([men, table.assign(gender="F")], ignore_index=True)


def test_the_rows_of_the_stated_group_are_taken_from_other_sources():
    with pytest.warns(ji.JaxincWarning, match="left out 3 rows .* sex = women"):
        model = ji.JointModel(survey=SURVEY.assign(sex="women"), deaths=by_sex(DEATHS, "deaths"))
    assert model._fingerprint() == ji.JointModel(survey=SURVEY, deaths=DEATHS)._fingerprint()


def test_a_known_table_is_matched_too(means):
    def expected(life):
        mortality = {"healthy": ji.Known(life), "ratio": 1}
        model = ji.JointModel(ji.Constant(), mortality, deaths=DEATHS.assign(sex="female"))
        return means(model, incidence={"log_rate": -5.0})

    assert_allclose(expected(by_sex(LIFE, "rate")), 20)
    with pytest.raises(ji.InputError, match="no rows for sex = female"):
        expected(LIFE.assign(sex="male"))


@pytest.mark.parametrize(
    ("column", "one", "other"), [("area", "Leeds", "York"), ("sex", "F", "Total")]
)
def test_sources_of_different_groups_are_refused(column, one, other):
    survey, deaths = SURVEY.assign(**{column: one}), DEATHS.assign(**{column: other})
    for first, second in (
        (survey, deaths),
        (SURVEY.assign(**{column: other}), DEATHS.assign(**{column: one})),
    ):
        with pytest.raises(ji.InputError, match=f"differ in {column}"):
            ji.JointModel(survey=first, deaths=second)


def test_labels_that_name_no_other_group_change_nothing():
    plain = ji.JointModel(survey=SURVEY, deaths=DEATHS)
    survey = SURVEY.assign(area="LEEDS", source="interviews", wealth=[1, 2, 3])
    labelled = ji.JointModel(survey=survey, deaths=DEATHS.assign(Area="Leeds", source="register"))
    assert labelled._fingerprint() == plain._fingerprint()


def test_people_of_both_sexes_go_with_a_table_of_their_total():
    people = {"id": [1, 2], "start": 40, "stop": 50, "from": "diseased", "to": "dead"}
    model = ji.JointModel(survey=SURVEY.assign(sex="both"), follow_up=people | {"sex": ["F", "M"]})
    assert model.sample_size == 16 + 2


def test_a_register_and_published_figures_must_be_of_one_group():
    register = ji.CasesModel({"age": [40.5, 50.5], "sex": ["F", "M"]}, (2000, 2005), 100)
    with pytest.raises(ji.InputError, match="'cases' holds other cases too"):
        ji.JointModel(survey=SURVEY.assign(sex="F"), cases=register)
    figures = {"quantity": "ratio", "age": 60.5, "sex": ["F", "M"], "estimate": 2}
    figures |= {"lower": 1.5, "upper": 2.7}
    with pytest.raises(ji.InputError, match=r'where={"sex": "F"} to read_table'):
        ji.JointModel(published=figures)
    assert ji.JointModel(published=ji.read_table(figures, where={"sex": "F"})).sample_size == 1


def test_percentages_are_read_once_their_unit_is_stated():
    percent = SURVEY.rename(columns={"cases": "prevalence"})
    with pytest.raises(ji.InputError, match="prevalence_per=100"):
        ji.JointModel(survey=percent)
    cells = ji.JointModel(survey=[percent, SURVEY], prevalence_per=100)._data.cells
    assert_allclose(cells.observed, np.tile(SURVEY.cases, 2))


@pytest.mark.parametrize("unit", [None, 100_000])
def test_a_download_is_divided_by_its_unit_once(unit):
    download = {"measure": "Prevalence", "metric": "Rate", "age": AGES, "val": [2000, 5000, 9000]}
    download |= {"lower": [1500, 4000, 8000], "upper": [2600, 6200, 10_100]}
    cells = ji.JointModel(survey=download, prevalence_per=unit)._data.cells
    assert_allclose(cells.observed / cells["size"], [0.02, 0.05, 0.09])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"healthy": ji.Known(LIFE.assign(rate=1000 * LIFE.rate))}, "it is too high. Give it per"),
        ({"healthy": ji.Known(LIFE.assign(rate=LIFE.rate / 1e5))}, "it is too low. Give it per"),
        ({"healthy": 8.5}, "must be per person-year"),
    ],
)
def test_known_mortality_in_another_unit_is_refused(arguments, message):
    with pytest.raises(ji.InputError, match=message):
        ji.JointModel(mortality=arguments | {"ratio": 2}, survey=SURVEY)


EPISODES = {"id": [1], "start": 30, "stop": 50, "from": "diseased", "to": "dead"}
YEARS = {"survey": SURVEY.assign(year=2004), "deaths": DEATHS.assign(year=4)}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"deaths": DEATHS.assign(exposure=1.0)}, "not in thousands"),
        ({"survey": SURVEY, "start_age": 45}, "before which nobody falls ill"),
        ({"survey": SURVEY, "follow_up": EPISODES, "start_age": 40}, "before which nobody falls"),
        ({"deaths": DEATHS, "start_age": 45}, "or remove the row"),
        ({**YEARS, "incidence": ji.Gompertz(trend=True)}, "all sources need calendar years"),
        ({"survey": SURVEY, "band": "middle"}, "band must be one of"),
    ],
)
def test_what_would_mislead_is_refused(arguments, message):
    with pytest.raises(ji.InputError, match=message):
        ji.JointModel(**arguments)


def test_start_year_is_advised_only_where_it_is_allowed():
    with pytest.warns(ji.JaxincWarning, match=r"Give the rates trends\.$"):
        ji.JointModel(survey=SURVEY, remission=0.1)
