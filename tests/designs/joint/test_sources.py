import pandas as pd
import pytest

import jaxinc as ji

SURVEY = pd.DataFrame({"age": ["40-49", "50-59", "60-69"], "cases": [2, 5, 9], "n": 100})
DEATHS = pd.DataFrame({"age": ["40-49", "50-59"], "deaths": [2, 5], "exposure": 1000})
FIGURE = pd.DataFrame(
    {"quantity": ["ratio"], "age": "60-69", "estimate": 2.0, "lower": 1.5, "upper": 2.7}
)
COUNTS = pd.DataFrame(
    {"age": ["60-69"], "from": "healthy", "to": "ill", "events": 3, "exposure": 100}
)
CASES = pd.DataFrame({"onset_age": [60.2, 70.1], "backward": 2.0, "forward": 1.0, "event": 1})


def test_sources_are_named_by_key_number_or_kind(quietly):
    model = quietly(
        survey={"north": SURVEY, "south": SURVEY.to_dict("list")},
        deaths=DEATHS.to_dict("list"),
        published=[FIGURE, FIGURE],
    )
    assert model.sources == ("north", "south", "deaths", "published 1", "published 2")
    assert model.sample_size == 16 + 16 + 7 + 2
    assert model.without("south").sample_size == 16 + 7 + 2
    with pytest.raises(ji.InputError, match="must be one of north, south"):
        model.without("west")


def test_a_steady_state_is_said_aloud():
    with pytest.warns(ji.JaxincWarning, match="steady state"):
        ji.JointModel(survey=SURVEY)


FIRST, SECOND = SURVEY.assign(year=2000), SURVEY.assign(year=2005)
ONSETS = DEATHS.rename(columns={"deaths": "onsets"}).assign(year=2002)
NATIONAL = {"onsets": ONSETS, "deaths": DEATHS.assign(year=2002), "start_year": 2000}
RISING = {"incidence": ji.Gompertz(trend=True), "mortality": {"healthy": 0.01, "ratio": 2}}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"survey": FIRST, "deaths": DEATHS}, "incidence, the mortality of the healthy and the m"),
        ({"survey": FIRST, "deaths": DEATHS, "published": FIGURE}, ""),
        ({"survey": FIRST, **NATIONAL}, "the mortality of the healthy and the mortality ratio"),
        ({"survey": [FIRST, SECOND], **NATIONAL}, ""),
        ({"survey": FIRST, **RISING}, "the trend in incidence"),
        ({"survey": [FIRST, SECOND], **RISING}, ""),
        ({"survey": [FIRST, SECOND], "start_year": 2000, **RISING}, "the trend in incidence"),
        ({"survey": FIRST, **RISING, "remission": ji.Constant()}, "incidence and remission"),
    ],
)
def test_what_the_kinds_of_source_leave_open(quietly, arguments, words):
    found = quietly(**arguments)._undetermined()
    assert found.startswith(words)
    assert bool(found) == bool(words)


def test_those_screened_without_the_disease_are_counted(quietly):
    screened = pd.concat([CASES.assign(diseased=1), pd.DataFrame({"diseased": [0, 0, 0]})])
    with pytest.warns(ji.JaxincWarning, match="the 3 rows without the disease are not used"):
        quietly(prevalent=screened.reset_index(drop=True))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "at least one source"),
        ({"survey": SURVEY.assign(n=4)}, "'survey', row 1: cases .5. is greater than n"),
        ({"survey": {"a": SURVEY}, "deaths": {"a": DEATHS}}, "Two sources are called 'a'"),
        ({"survey": pd.concat([SURVEY.assign(area=k) for k in "ab"])}, "make area a covariate"),
        ({"survey": SURVEY.assign(sex="F"), "deaths": DEATHS.assign(sex="men")}, "differ in sex"),
        ({"survey": SURVEY, "incidence": ji.Gompertz(trend=True)}, "no column 'year'"),
        ({"survey": SURVEY, "incidence": ji.Known(lambda age, year: age + year)}, "no column 'ye"),
        ({"survey": SURVEY, "incidence": ji.Gompertz(covariates="sex")}, "no column 'sex'"),
        ({"survey": SURVEY, "mortality": {"general": 0.1, "ratio": 2}}, "General mortality is a"),
        ({"survey": SURVEY, "start_age": 45}, "row 0: age 40 is below the start age"),
        ({"survey": SURVEY.assign(year=1999), "start_year": 2000}, "before the start year"),
        ({"survey": SURVEY, "start_year": 2000, "remission": 0.1}, "combined with remission"),
        ({"deaths": DEATHS.assign(exposure=0)}, "deaths but no exposure"),
        ({"deaths": DEATHS.assign(age=[400.5, 500.5])}, "ages in years"),
        ({"published": FIGURE.assign(quantity="odds")}, "must be one of incidence"),
        ({"published": FIGURE.assign(lower=2.5)}, "lower < estimate < upper"),
        ({"published": FIGURE.assign(quantity="incidence", estimate=2.5)}, "per person-year"),
        ({"published": FIGURE.assign(quantity="remission")}, "no remission"),
        ({"follow_up": COUNTS.assign(**{"from": "alive", "to": "dead"})}, "Rename them"),
        ({"follow_up": COUNTS.assign(**{"from": "ill", "to": "healthy"})}, "people recover"),
        ({"follow_up": COUNTS.assign(age="85+")}, "Pass its mean age"),
        ({"prevalent": CASES, "remission": 0.1}, "only without remission"),
        ({"prevalent": CASES.assign(year=2001), "start_year": 2000}, "back to each cohort's birth"),
        ({"prevalent": CASES.drop(columns="onset_age")}, "no column 'onset_age'"),
        ({"cases": SURVEY}, "takes a CasesModel"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ji.InputError, match=message):
        ji.JointModel(**arguments)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.remission(), "no remission"),
        (lambda fit: fit.incidence(-1), "Ages must lie between"),
        (lambda fit: fit.prevalence(50, 5), "calendar year"),
        (lambda fit: fit.lifetime_risk(50, 2005, birth=1950), "not both"),
        (lambda fit: fit.years_lost(50, until=40), "must lie above every age"),
        (lambda fit: fit.model.fit(errors="overdispersed"), "each person in follow_up, prevalent"),
        (lambda fit: fit.model.without(*fit.model.sources), "At least one"),
    ],
)
def test_bad_questions_are_refused(joint_fit, ask, message):
    with pytest.raises(ji.InputError, match=message):
        ask(joint_fit)
