"""How a table is written changes no result, in any design."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxinc as ji

AGES, NUMBERS = [50, 70], ["estimate", "se", "lower", "upper"]


def prevalence(population, rows):
    model = ji.PrevalenceModel(rows, ji.Gompertz(covariates="sex"), population.life_table)
    fit = model.fit()
    return fit.incidence(AGES), fit.mean_incidence([40, 60, 80])


def multistate(population, rows):
    episodes = ji.episodes_from_dates(rows, {"ill": "onset"})
    fit = ji.MultistateModel(episodes, cuts=[0, 40, 60, 80, np.inf], strata="sex").fit()
    return (
        fit.rate(),
        fit.standardised_rate("europe"),
        fit.cumulative_risk("ill", AGES, start_age=0),
    )


def cases(population, rows):
    fit = ji.CasesModel(rows, population.window, population.birth_table).fit()
    return fit.lifetime_risk(), fit.cumulative_risk(AGES), fit.mean_age()


def duration(population, rows):
    fit = ji.DurationModel(rows, population.window, population.birth_table).nonparametric()
    return fit.mean_duration(), fit.survival([5, 10])


def prevalent_cohort(population, rows):
    fit = ji.PrevalentCohortModel(rows).fit()
    return fit.incidence(), fit.mean_duration(), fit.survival([5, 10])


def joint(population, rows):
    mortality = {"healthy": ji.Gompertz(), "ratio": population.ratio}
    fit = ji.JointModel(
        ji.Gompertz(), mortality, follow_up=ji.episodes_from_dates(rows, {"ill": "onset"})
    ).fit()
    return fit.incidence(AGES), fit.prevalence(AGES)


TABLES = {
    prevalence: "survey",
    multistate: "persons",
    cases: "register",
    duration: "patients",
    prevalent_cohort: "screened",
    joint: "persons",
}


def shuffled(rows, random, folder):
    return rows.iloc[random.permutation(len(rows))]


def with_unused_columns(rows, random, folder):
    notes = random.choice(["checked", "not checked", ""], len(rows))
    return rows.assign(remark=notes, height=random.normal(170, 10, len(rows)), batch=7)


def respelled(rows, random, folder):
    spellings = {"female": ["F", "f", " F\xa0"], "male": ["M", "m\u200b"]}
    sex = [random.choice(spellings[each]) for each in rows.sex]
    return rows.assign(sex=sex).rename(columns=str.upper)


def saved_with_row_numbers(rows, random, folder):
    rows.to_csv(folder / "rows.csv", sep=";", decimal=",", encoding="utf-8-sig")
    return folder / "rows.csv"


def numbers(tables):
    return pd.concat(table[NUMBERS] for table in tables).to_numpy(dtype=float)


@pytest.fixture(scope="module", params=TABLES, ids=lambda design: design.__name__)
def design(request, population):
    """The table, a function from it to results, and those of the table as it is."""
    rows, found = getattr(population, TABLES[request.param]), {}

    def results(table=None):
        if table is not None:
            return numbers(request.param(population, table))
        return found.setdefault("plain", results(rows)) if not found else found["plain"]

    return rows, results


@pytest.mark.parametrize(
    "change", [shuffled, with_unused_columns, respelled, saved_with_row_numbers]
)
def test_the_form_of_a_table_changes_nothing(design, change, tmp_path):
    rows, results = design
    assert np.isfinite(results()[:, 0]).all()
    changed = change(rows, np.random.default_rng(1), tmp_path)
    np.testing.assert_allclose(results(changed), results(), rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("design", list(TABLES)[1:], indirect=True, ids=lambda d: d.__name__)
def test_dates_give_the_results_of_decimal_years(design):
    rows, results = design

    def dates(years):
        whole = np.floor(years)
        first, last = (pd.to_datetime(whole + k, format="%Y") for k in (0, 1))
        return (first + (last - first) * (years - whole)).dt.strftime("%d.%m.%Y")

    names = rows.columns.intersection(["birth", "onset", "entry", "recruitment", "exit", "death"])
    found = results(rows.assign(**{name: dates(rows[name]) for name in names}))
    # Times move by up to a day, which takes a few events across a cut.
    assert np.all(np.abs(found[:, 0] - results()[:, 0]) <= 0.2 * results()[:, 1] + 1e-12)


@pytest.mark.parametrize("unit", [12, 365.25])
def test_rates_follow_the_unit_of_time(population, unit):
    def results(unit):
        rows = population.persons.assign(
            start=lambda p: p.entry - p.birth, stop=lambda p: p.exit - p.birth
        )
        rows = rows.assign(id=rows.index, start=unit * rows.start, stop=unit * rows.stop)
        rows = rows[["id", "start", "stop"]].assign(
            **{"from": "alive"}, to=rows.death.map(lambda _: "dead", "ignore")
        )
        for family in (None, ji.Gompertz(), ji.Weibull()):
            cuts = unit * np.array([0, 60, 80, np.inf])
            fit = ji.MultistateModel(rows, family, cuts=cuts).fit()
            yield unit * fit.rate()[NUMBERS]
            yield fit.cumulative_risk("dead", [80 * unit], start_age=60 * unit)

        ill = population.screened.query("diseased == 1")
        times = {
            "backward": unit * (ill.recruitment - ill.onset),
            "forward": unit * (ill.exit - ill.recruitment),
        }
        for duration in (None, "weibull"):
            fit = ji.PrevalentCohortModel(
                {**times, "event": ill.event}, duration, screened=30_000
            ).fit()
            yield from (unit * fit.incidence()[NUMBERS], fit.mean_duration() / unit)

    np.testing.assert_allclose(numbers(results(unit)), numbers(results(1)), rtol=1e-5)


COMMANDS = {
    "survey": ["prevalence", "--incidence", "gompertz", "--mortality", "life_table"],
    "persons": ["multistate", "--events", "ill=onset", "--cuts", "0,40,60,80,inf"],
    "register": ["cases", "--window", "2000,2010", "--births", "birth_table", "--ages", "50,70"],
    "screened": ["prevalent-cohort", "--times", "5,10"],
}


@pytest.mark.parametrize("name", COMMANDS)
def test_by_gives_each_group_its_own_analysis(cli, population, name, tmp_path):
    def saved(word):
        if word not in (name, "life_table", "birth_table"):
            return word
        getattr(population, word).to_csv(tmp_path / f"{word}.csv", index=False)
        return tmp_path / f"{word}.csv"

    def run(*options):
        result = cli(*map(saved, [*COMMANDS[name], name]), "--format", "csv", *options)
        assert result.exit_code == 0, result.stderr
        return pd.read_csv(io.StringIO(result.stdout))

    together = run("--by", "sex")
    for sex in ("female", "male"):
        own, alone = together.query("sex == @sex"), run("--where", f"sex={sex}")
        np.testing.assert_allclose(own[NUMBERS], alone[NUMBERS], rtol=1e-5, atol=1e-12)
