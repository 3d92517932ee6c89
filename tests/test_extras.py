import sys
import tomllib
from pathlib import Path

import pytest

import jaxinc as ji
from jaxinc.extras import EXTRAS


def test_the_oldest_versions_are_those_that_pip_is_told():
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text("utf-8"))
    declared = project["project"]["optional-dependencies"]
    assert {name: each for name, each in declared.items() if name != "dev"} == {
        extra: [f"{name}>={oldest}" for name, oldest in packages.items()]
        for extra, packages in EXTRAS.items()
    }


@pytest.mark.parametrize(
    ("version", "message"),
    [
        ("0.9.2", r'numpyro 0\.21 or later, but 0\.9\.2 is installed.*install "numpyro>=0\.21"'),
        ("0.100", "numpyro, which is installed but cannot be imported: cannot import name 'gone'"),
    ],
)
def test_a_library_that_is_old_or_broken_is_not_called_missing(
    tmp_path, monkeypatch, version, message
):
    (tmp_path / "numpyro.py").write_text("from jax import gone")
    (about := tmp_path / f"numpyro-{version}.dist-info").mkdir()
    (about / "METADATA").write_text(f"Name: numpyro\nVersion: {version}\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "numpyro", raising=False)
    model = ji.CustomModel(lambda params, data: params["a"] * data["x"], {"a": 0}, {"x": [1.0]})
    with pytest.raises(ji.InputError, match=message):
        model.sample()
