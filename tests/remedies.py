"""Checks every error and warning of every test: an option that it names must exist there."""

import inspect
import re
import warnings
from functools import cache
from types import SimpleNamespace

import pytest
import typer

import jaxinc as ji
from jaxinc import errors
from jaxinc.cli import app

FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*")
KEYWORD = re.compile(r"(?<![\w/'\"-])([a-z_]+)=(?!=)")
FLAG_WITH_VALUE = re.compile(r"--[a-z-]+ \S+=\S*")


@cache
def flags_of(name):
    command = typer.main.get_command(app).commands[name.replace("_", "-")]
    return {flag for each in command.params for flag in (*each.opts, *each.secondary_opts)}


def keywords_of(*functions):
    return {
        name for each in functions if callable(each) for name in inspect.signature(each).parameters
    }


def entry_point():
    """The outermost call into the package."""
    frame, found = inspect.currentframe(), None
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if module == "jaxinc.cli.common" and frame.f_code.co_name == "wrapper":
            return frame
        if module.startswith("jaxinc.") and frame.f_code.co_name not in ("wrapper", "inner"):
            found = frame
        frame = frame.f_back
    return found


def missing_remedies(message, frame):
    local, name = frame.f_locals, frame.f_code.co_name
    if frame.f_globals["__name__"] == "jaxinc.cli.common" and name == "wrapper":
        prose = FLAG_WITH_VALUE.sub("", message)
        python = (
            [] if "Python" in message else re.findall(r"\b[a-z_]+(?:=[\"{(A-Z]|=\W|\(\))", prose)
        )
        flags = set(FLAG.findall(message)) - flags_of(local["command"].__name__)
        return [*python, *(() if "dask" in message else flags)]
    owner = local.get("self")
    model = getattr(owner, "model", owner) if name != "__init__" else owner
    if name in ji.__all__:
        known = keywords_of(getattr(ji, name))
        model = getattr(local.get("result", local.get("source")), "model", None)
    elif type(model).__name__ in ji.__all__ and (name == "__init__" or name[0] != "_"):
        known = keywords_of(getattr(type(owner), name, None))
    else:
        return []
    if name == "quantity":  # It takes the arguments of the method that it names.
        known |= keywords_of(getattr(model._result_type, local["name"], None))
    if model is not None:
        known |= keywords_of(type(model), getattr(type(model), "fit", None))
    for word in set(re.findall(r"\w+", message)):  # It may say to which call the option belongs.
        for home in (ji, type(owner), type(model)):
            if home is not ji or word in ji.__all__:
                member = getattr(home, word, None)
                known |= keywords_of(member) if inspect.isroutine(member) or home is ji else set()
    flags = [] if re.search("command line|dask|jaxinc ", message) else FLAG.findall(message)
    return [*flags, *set(KEYWORD.findall(FLAG_WITH_VALUE.sub("", message))) - known]


@pytest.fixture(autouse=True)
def remedies_exist(monkeypatch):
    wrong = {}

    def check(message):
        frame = entry_point()
        if frame is not None and (missing := missing_remedies(str(message), frame)):
            wrong[str(message)] = frame.f_code.co_qualname, missing

    def raising(self, *arguments):
        Exception.__init__(self, *arguments)
        check(self)

    def warning(message, category, stacklevel):
        check(message)
        warnings.warn(message, category, stacklevel=stacklevel + 1)

    for kind in (errors.InputError, errors.FitError):
        monkeypatch.setattr(kind, "__init__", raising)
    monkeypatch.setattr(errors, "warnings", SimpleNamespace(warn=warning))
    yield wrong
    assert not wrong, f"These messages name options that do not exist where they appear: {wrong}"
