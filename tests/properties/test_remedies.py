"""The check of messages, which runs in every test, notices an option that does not exist."""

import pytest

import jaxinc as ji
from jaxinc.errors import option, warn


@pytest.mark.parametrize(("name", "exists"), [("start_age", True), ("screened", False)])
def test_a_remedy_is_checked_where_it_appears(
    name, exists, remedies_exist, monkeypatch, cli, tmp_path
):
    def advise(*_, **__):
        warn(f"Pass {option(name, 1)}.")
        raise ji.InputError("That is all.")

    monkeypatch.setattr("jaxinc.designs.prevalence.model.Survey", advise)
    ji.datasets.coal_miners().to_csv(tmp_path / "miners.csv", index=False)
    with pytest.warns(ji.JaxincWarning), pytest.raises(ji.InputError):
        ji.PrevalenceModel(tmp_path / "miners.csv")
    assert cli("prevalence", tmp_path / "miners.csv").exit_code == 2
    assert len(remedies_exist) == (0 if exists else 2)
    remedies_exist.clear()
