"""A program written against release 0.1.0 keeps working. Additions pass, and removals fail.

`release/0.1.0.json` was written by running this file with that release first on PYTHONPATH, and
`release/0.1.0-report.zip` by its `jaxinc prevalence miners.csv --incidence gompertz --out report`.
Models and results are reached by public calls, so their classes are free to move.
"""

import csv
import dataclasses
import enum
import hashlib
import inspect
import io
import json
import tempfile
import typing
import warnings
import zipfile
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

import jaxinc as ji
from jaxinc.cli import app

pytestmark = pytest.mark.filterwarnings("ignore::jaxinc.JaxincWarning")

FOLDER = Path(__file__).parent / "release"
AGES = [f"{age}-{age + 9}" for age in range(40, 80, 10)]
WINDOW = (2000, 2010)


@cache
def episodes():
    rates = {"well->ill": 0.05, "well->dead": 0.03, "ill->dead": 0.2}
    return ji.simulate_multistate(300, rates, entry=(50, 60), seed=1)


@cache
def patients():
    return ji.simulate_cases(WINDOW, 100, 0.005, 0.02, diseased_mortality=0.1, oldest=90, seed=1)


def onsets():
    return patients()[["birth", "onset"]].query("2000 <= onset < 2010 and onset - birth < 50")


def prevalent():
    return ji.simulate_prevalent_cohort(1000, 0.02, 5.0, follow_up=5, seed=1)


def joint():
    survey = pd.DataFrame({"age": AGES, "year": 2004, "cases": [40, 50, 60, 70], "n": 1000})
    new = pd.DataFrame({"age": AGES, "year": 2004, "onsets": 2, "exposure": 1000})
    return ji.JointModel(ji.Constant(), {"healthy": 0.01, "ratio": 2}, survey=survey, onsets=new)


def exponential(params, data):
    return params["log_rate"] - jnp.exp(params["log_rate"]) * data["time"]


def tabulated():
    with tempfile.TemporaryDirectory() as folder:
        episodes().to_csv(Path(folder) / "episodes.csv", index=False)
        return ji.tabulate(Path(folder) / "episodes.csv")


MODELS = {
    "prevalence": lambda: ji.PrevalenceModel(ji.datasets.coal_miners(), ji.Gompertz()),
    "multistate": lambda: ji.MultistateModel(episodes()),
    "cases": lambda: ji.CasesModel(onsets(), WINDOW, 100),
    "smooth-cases": lambda: ji.CasesModel(onsets(), WINDOW, 100, ji.Spline(df=3)),
    "duration": lambda: ji.DurationModel(patients(), WINDOW, 100),
    "vardi": lambda: ji.PrevalentCohortModel(prevalent()),
    "weibull-cohort": lambda: ji.PrevalentCohortModel(prevalent(), "weibull"),
    "joint": joint,
    "custom": lambda: ji.CustomModel(exponential, {"log_rate": 0}, {"time": np.arange(1.0, 30)}),
}
COHORT = {"age": AGES, "onsets": [5, 9, 20, 31], "deaths": [4, 8, 30, 60], "exposure": 900}
OTHERS = {
    "table": lambda: ji.read_table(ji.datasets.coal_miners()),
    "tabulated": tabulated,
    "plug-in": lambda: found("prevalence").plug_in(),
    "aalen-johansen": lambda: found("multistate").nonparametric(),
    "follow-up": lambda: found("cases").follow_up(COHORT),
    "duration-by-age": lambda: found("duration").nonparametric(),
    "product-limit": lambda: found("vardi").product_limit(),
}
WEIGHTED = ["aalen-johansen", "follow-up", "duration-by-age", "product-limit", "cases", "vardi"]
FITS = [*(f"{name}.fit" for name in MODELS), "plug-in", *WEIGHTED[:4]]
OWNERS = [
    *MODELS,
    *("table", "tabulated", *FITS),
    *(f"{name.removesuffix('.fit')}.bootstrap" for name in FITS),
    *(f"{name}.sample" for name in dict.fromkeys([*MODELS, *WEIGHTED])),
]

FRAMES = {
    "prevalence.priors": lambda: found("prevalence").priors(),
    "prevalence.diagnostics": lambda: found("prevalence.sample").diagnostics(),
    "prevalence.summary": lambda: found("prevalence.fit").summary(),
    "prevalence.incidence": lambda: found("prevalence.fit").incidence([40]),
    "prevalence.mean_incidence": lambda: found("prevalence.fit").mean_incidence([30, 60]),
    "prevalence.fitted": lambda: found("prevalence.fit").fitted(),
    "prevalence.goodness_of_fit": lambda: found("prevalence.fit").goodness_of_fit(),
    "multistate.attrition": lambda: found("multistate").attrition(),
    "multistate.counts": lambda: found("multistate").counts(),
    "multistate.rate": lambda: found("multistate.fit").rate(),
    "tabulated.frame": lambda: found("tabulated").frame,
    "cases.mean_age": lambda: found("cases.fit").mean_age(),
    "duration.mean_duration": lambda: found("duration.fit").mean_duration(),
    "weibull-cohort.survival": lambda: found("weibull-cohort.fit").survival([2]),
    "joint.incidence": lambda: found("joint.fit").incidence([50]),
    "simulate_multistate": episodes,
    "simulate_cases": patients,
    "simulate_prevalent_cohort": prevalent,
}
COMMANDS = {
    "prevalence": (ji.datasets.coal_miners, "--incidence", "gompertz"),
    "multistate": (episodes,),
    "cases": (onsets, "--window", "2000,2010", "--births", "100"),
    "prevalent-cohort": (prevalent, "--duration", "weibull"),
}


@cache
def found(owner):
    """A model or a result, by its name in `OWNERS`."""
    name, _, step = owner.partition(".")
    if not step:
        return {**MODELS, **OTHERS}[name]()
    if step == "fit":
        return found(name).fit()
    fit = found(f"{name}.fit" if name in MODELS else name)
    if step == "bootstrap":
        return fit.bootstrap(10)
    return fit.sample(10) if name in WEIGHTED else found(name).sample(10, method="laplace")


def spelled(value):
    """A default as text. A rate family shows only what differs from its own defaults."""
    if not dataclasses.is_dataclass(value):
        return repr(getattr(value, "value", str(value) if isinstance(value, Path) else value))
    fields = [
        each for each in dataclasses.fields(value) if getattr(value, each.name) != each.default
    ]
    stated = ", ".join(f"{each.name}={spelled(getattr(value, each.name))}" for each in fields)
    return f"{type(value).__name__}({stated})"


def signature(function):
    """Each argument as `name` or `name=default`, led by a mark unless it is of the usual kind."""
    kinds = inspect.Parameter
    marks = {
        kinds.POSITIONAL_ONLY: "/",
        kinds.KEYWORD_ONLY: ":",
        kinds.VAR_POSITIONAL: "*",
        kinds.VAR_KEYWORD: "**",
    }
    return [
        marks.get(each.kind, "")
        + name
        + ("" if each.default is each.empty else f"={spelled(each.default)}")
        for name, each in inspect.signature(function).parameters.items()
    ]


def breaks(old, new):
    """Why some call that suited the signature `old` would not suit `new`, or would mean more."""

    def parsed(arguments):
        parts = [text.partition("=") for text in arguments]
        return {head.lstrip("/:"): (head[0], default) for head, _, default in parts}

    def by_position(arguments):
        return [name for name, (mark, _) in arguments.items() if mark not in ":*"]

    before, now = parsed(old), parsed(new)
    reasons = [f"{name} is gone" for name in before if name not in now]
    if by_position(now)[: len(by_position(before))] != by_position(before):
        reasons.append("the positions differ")
    for name, (mark, default) in now.items():
        if name not in before:
            reasons += [f"{name} is new and required"] * (not default and mark != "*")
        elif before[name][1] not in ("", default):
            reasons.append(f"{name} defaulted to {before[name][1]}")
        elif mark == "/" != before[name][0]:
            reasons.append(f"{name} is no longer a keyword")
    return reasons


def member(owner, name):
    """A method's signature, or None for an attribute, which is not evaluated."""
    static = inspect.getattr_static(owner, name)
    return signature(getattr(owner, name)) if inspect.isroutine(static) else None


def public(name):
    value = ji
    for part in name.split("."):
        value = getattr(value, part)
    if inspect.isclass(value) and issubclass(value, Exception):
        return {"bases": [base.__name__ for base in value.__mro__[1:-1]]}
    return {"signature": signature(value)}


def choices(annotation):
    if isinstance(annotation, enum.EnumType):
        return [each.value for each in annotation]
    return [choice for part in typing.get_args(annotation) for choice in choices(part)]


def flags():
    """What each spelling of each option means, by command. Arguments go by their position."""
    root, described = typer.main.get_command(app), {}
    for name, command in {"jaxinc": root, **root.commands}.items():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        annotated = inspect.signature(command.callback).parameters
        for each in command.params:
            facts = {
                "default": None if each.required else spelled(each.default),
                "required": each.required,
                "repeatable": each.multiple or each.nargs == -1,
                "switch": getattr(each, "is_flag", False),
                "variable": each.envvar,
                "choices": choices(annotated[each.name].annotation),
            }
            spellings = [*each.opts, *each.secondary_opts]
            for flag in [f"#{arguments.index(each)}"] if each in arguments else spellings:
                own = {fact: value for fact, value in facts.items() if value and value != "None"}
                described.setdefault(name, {})[flag] = own
    return described


def parameters(fit):
    leaves = jax.tree.flatten_with_path(fit.model.initial_params())[0]
    paths = [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in leaves]
    return {"params": paths, "terms": list(fit.covariance.columns)}


def printed(command):
    table, *options = COMMANDS[command]
    with tempfile.TemporaryDirectory() as folder:
        table().to_csv(path := Path(folder) / "table.csv", index=False)
        as_csv, as_json = (
            CliRunner().invoke(app, [command, str(path), *options, "--format", kind])
            for kind in ("csv", "json")
        )
    assert as_csv.exit_code == as_json.exit_code == 0, as_csv.stderr
    rows = json.loads(as_json.stdout)
    return {
        "csv": next(csv.reader(io.StringIO(as_csv.stdout))),
        "json": list(rows[0]),
        "quantities": list(dict.fromkeys(row["quantity"] for row in rows)),
    }


def frame(name):
    return FRAMES[name]() if name in FRAMES else getattr(ji.datasets, name)()


def write_record():
    datasets = [
        name
        for name, value in vars(ji.datasets).items()
        if inspect.isfunction(value) and value.__module__ == "jaxinc.datasets" and name[0] != "_"
    ]
    names = [*(set(ji.__all__) - {"datasets"}), *(f"datasets.{name}" for name in datasets)]
    members = {}
    for owner in OWNERS:
        own = ["frame", "name"] if owner == "table" else dir(found(owner))
        for name in (name for name in own if name[0] != "_"):
            members.setdefault(json.dumps([name, member(found(owner), name)]), []).append(owner)
    options = {}
    for command, own in flags().items():
        for each in own.items():
            options.setdefault(json.dumps(each), []).append(command)
    likelihoods = [name for name in FITS if hasattr(found(name), "covariance")]
    record = {
        "names": [[name, public(name)] for name in sorted(names)],
        "members": [[*json.loads(each), " ".join(who)] for each, who in sorted(members.items())],
        "flags": [[*json.loads(each), " ".join(who)] for each, who in sorted(options.items())],
        "parameters": [[name, parameters(found(name))] for name in likelihoods],
        "frames": [[name, list(frame(name).columns)] for name in [*FRAMES, *datasets]],
        "printed": [[command, printed(command)] for command in COMMANDS],
    }
    parts = (
        f'"{key}": [\n' + ",\n".join(map(json.dumps, rows)) + "\n]" for key, rows in record.items()
    )
    (FOLDER / f"{ji.__version__}.json").write_text("{\n" + ",\n".join(parts) + "\n}\n", "utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ji.JaxincWarning)
    raise SystemExit(write_record())

RELEASE = json.loads((FOLDER / "0.1.0.json").read_text("utf-8"))


def recorded(part):
    return pytest.mark.parametrize(("name", "old"), RELEASE[part], ids=dict(RELEASE[part]))


def in_order(old, new):
    return [each for each in new if each in old] == old


@recorded("names")
def test_a_public_name_takes_the_same_calls(name, old):
    assert name.partition(".")[0] in ji.__all__
    if "bases" in old:
        assert in_order(old["bases"], public(name)["bases"])
    else:
        assert breaks(old["signature"], public(name)["signature"]) == []


@pytest.mark.parametrize("owner", OWNERS)
def test_a_model_or_result_keeps_its_members(owner):
    members = {name: old for name, old, who in RELEASE["members"] if owner in who.split()}
    assert members
    assert set(members) - set(dir(found(owner))) == set()
    for name, old in members.items():
        new = member(found(owner), name)
        assert (old is None) == (new is None), name
        assert breaks(old or [], new or []) == [], name


def test_every_flag_means_the_same():
    now = flags()
    for flag, old, commands in RELEASE["flags"]:
        for command in commands.split():
            assert flag in now[command], command
            new, where = now[command][flag], f"{command} {flag}"
            assert old.get("switch") == new.get("switch"), where
            assert old.get("required") or old.get("default") == new.get("default"), where
            assert all(new.get(fact) == old[fact] for fact in {"repeatable", "variable"} & {*old})
            if "choices" in new:
                assert {*old.get("choices", ["anything"])} <= {*new["choices"]}, where
    required = {
        (c, f) for f, old, who in RELEASE["flags"] for c in who.split() if "required" in old
    }
    commands = {command for *_, who in RELEASE["flags"] for command in who.split()}
    assert {(c, f) for c in commands for f, new in now[c].items() if "required" in new} <= required


@recorded("parameters")
def test_parameters_keep_their_names(name, old):
    assert parameters(found(name)) == old


@recorded("frames")
def test_a_frame_keeps_its_columns(name, old):
    assert in_order(old, frame(name).columns)


@recorded("printed")
def test_a_command_keeps_its_columns_and_quantities(name, old):
    new = printed(name)
    assert all(in_order(old[part], new[part]) for part in old), new


@pytest.mark.parametrize(
    ("new", "reason"),
    [
        (["a", "b=1", ":c=2", ":d=3"], None),
        (["a=0", "b=1", "c=2", "**more"], None),
        (["a", "b=1"], "c is gone"),
        (["a", "d=0", "b=1", ":c=2"], "the positions differ"),
        (["a", ":b=1", ":c=2"], "the positions differ"),
        (["/a", "b=1", ":c=2"], "a is no longer a keyword"),
        (["a", "b=1", ":c=3"], "c defaulted to 2"),
        (["a", "b", ":c=2"], "b defaulted to 1"),
        (["a", "b=1", ":c=2", ":d"], "d is new and required"),
    ],
)
def test_only_a_change_that_breaks_a_call_is_noticed(new, reason):
    assert breaks(["a", "b=1", ":c=2"], new) == ([reason] if reason else [])


@pytest.fixture
def old_report(tmp_path):
    with zipfile.ZipFile(FOLDER / "0.1.0-report.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


def test_a_report_of_the_release_is_replaced_whole(old_report):
    old = json.loads((old_report / "run.json").read_bytes())
    assert old["versions"]["jaxinc"] == "0.1.0"
    ji.write_report({"a": found("prevalence.fit"), "b": found("prevalence.fit")}, old_report)

    new = json.loads((old_report / "run.json").read_bytes())
    others = [path for path in old_report.iterdir() if path.name != "run.json"]
    assert {p.name: hashlib.sha256(p.read_bytes()).hexdigest() for p in others} == new["files"]
    assert "incidence.png" in old["files"].keys() - new["files"].keys()
    assert (new["format"], new["format_version"]) == (old["format"], old["format_version"])
    assert old.keys() <= new.keys()
    assert all(old[part][0].keys() <= new[part][0].keys() for part in ("inputs", "results"))


def test_a_changed_file_in_a_report_of_the_release_is_still_protected(old_report):
    (old_report / "results.csv").write_text("mine")
    with pytest.raises(ji.InputError, match="has been changed since it was written"):
        ji.write_report(found("prevalence.fit"), old_report)
