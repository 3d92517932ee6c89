"""The manual against the code. These are quick, and run with the other tests."""

import importlib
import pkgutil
import re
from pathlib import Path

import pytest
from typer.main import get_command

import jaxinc as ji
import jaxinc.designs
from jaxinc.cli import app
from jaxinc.designs.base import Model
from jaxinc.inference.results import Result

ROOT = Path(__file__).parents[2]
API = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
# The word that each piece of code on the page begins with.
NAMED = set(re.findall(r"`([\w-]+)[^`]*`", API))


def descendants(kind):
    return {kind}.union(*map(descendants, kind.__subclasses__()))


def test_the_api_page_has_every_public_name():
    tables = {
        name
        for name, value in vars(ji.datasets).items()
        if name[0] != "_" and getattr(value, "__module__", "") == "jaxinc.datasets"
    }
    assert "coal_miners" in tables
    assert {*ji.__all__, *tables} - NAMED == set()


def test_the_api_page_has_every_member_of_models_and_results():
    for module in pkgutil.walk_packages(jaxinc.designs.__path__, "jaxinc.designs."):
        importlib.import_module(module.name)
    kinds = [k for k in descendants(Model) | descendants(Result) if k.__module__[:7] == "jaxinc."]
    members = {name for kind in kinds for name in dir(kind) if name[0] != "_"}
    assert {"fit", "lifetime_risk", "to_arviz"} <= members
    assert members - NAMED == set()


def test_the_api_page_has_every_command_and_shared_option():
    commands = get_command(app).commands
    assert [name for name in commands if f"`jaxinc {name}" not in API] == []
    flags = [
        {flag for option in command.params for flag in option.opts if flag[:2] == "--"}
        for name, command in commands.items()
        if name != "demo"
    ]
    assert set.intersection(*flags) - NAMED == set()


@pytest.mark.parametrize(
    ("what", "module", "name"),
    [
        ("Bootstrap replicates", "inference.replicates", "MOST_REPLICATES"),
        ("Posterior draws, over all chains", "inference.bayes.posterior", "_MOST_DRAWS"),
        ("Chains", "inference.bayes.posterior", "_MOST_CHAINS"),
        ("States", "follow_up.graph", "_MOST_STATES"),
        ("Parameters of a multistate model", "designs.multistate.data", "_MOST_PARAMETERS"),
        ("Terms of the covariates", "tables.covariates", "_MOST_TERMS"),
        ("Knots of a spline", "rates.spline", "_MOST_KNOTS"),
        (
            "Bands of a `Piecewise` rate, outside multistate models",
            "rates.piecewise",
            "_MOST_BANDS",
        ),
        ("Bands of age in a multistate model", "follow_up.specification", "_MOST_BANDS"),
        (
            "Its periods times its bands of time in state",
            "follow_up.specification",
            "_MOST_PASSES",
        ),
        (
            "Its cells of transition, stratum, period and age",
            "designs.multistate.data",
            "_MOST_CELLS",
        ),
        ("Rows of its probabilities", "designs.multistate.states", "_MOST_ROWS"),
        ("Ages in its simultaneous band", "designs.multistate.states", "_MOST_SIMULTANEOUS"),
        (
            "Derivatives behind its probabilities",
            "designs.multistate.quantities",
            "_MOST_DERIVATIVES",
        ),
        ("Rows of a result from prevalence tables", "designs.prevalence.quantities", "_MOST_ROWS"),
        ("Rows of a result from a register or a joint model", "tables.axes", "_MOST_ROWS"),
        ("Groups of a joint model's covariates", "designs.joint.populations", "_MOST_POPULATIONS"),
    ],
)
def test_the_stated_limits_are_the_real_ones(what, module, name):
    limit = getattr(importlib.import_module(f"jaxinc.{module}"), name)
    assert re.search(rf"\| {what} \| {limit:,}(,? )", API)


def test_too_many_states_are_refused():
    episodes = {"id": range(100), "start": 0, "stop": 1, "from": [f"s{k}" for k in range(100)]}
    with pytest.raises(ji.InputError, match=r"101 states .* the limit is 100"):
        ji.MultistateModel({**episodes, "to": "dead"})


def test_every_link_leads_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}

    broken = []
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
        for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {file}#{anchor}")
    assert broken == []
