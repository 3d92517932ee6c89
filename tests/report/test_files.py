import json
import os
import signal
import sys

import pytest

import jaxinc as ji
from jaxinc.report import files
from jaxinc.report.write import record_bytes


def report(folder, contents, inputs=()):
    """Write these files with their record, as a report does."""
    contents = {**contents, "run.json": record_bytes({"format": files.FORMAT}, contents)}
    stale = files.check_folder(folder, contents, inputs)
    files.warn_of_leftovers(folder, [*contents, *stale])
    files.write_files(folder, contents, stale)


def held(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != "run.json"}


OLD, NEW = {"a.png": b"old a", "b.png": b"old b"}, {"a.png": b"new a", "c.png": b"new c"}


@pytest.fixture
def folder(tmp_path):
    report(tmp_path / "out", OLD)
    return tmp_path / "out"


def test_a_second_run_removes_its_own_stale_files_and_no_others(folder):
    (folder / "mine.png").write_bytes(b"mine")
    report(folder, NEW)
    assert held(folder) == {**NEW, "mine.png": b"mine"}


def test_a_stale_file_that_was_edited_is_kept_and_named(folder):
    (folder / "b.png").write_bytes(b"edited")
    with pytest.warns(ji.JaxincWarning, match=r"keeps b\.png from an earlier run"):
        report(folder, NEW)
    assert held(folder) == {**NEW, "b.png": b"edited"}


@pytest.mark.parametrize(
    ("name", "why"),
    [("a.png", "has been changed"), ("c.png", "is not from"), ("run.json", "is not from")],
)
def test_a_file_that_is_not_ours_is_not_replaced(folder, name, why):
    (folder / name).write_bytes(b"[1]")
    before = held(folder)
    with pytest.raises(ji.InputError, match=why):
        report(folder, {"c.png": b""} if name == "c.png" else {"a.png": b""})
    assert held(folder) == before


def test_an_input_is_kept_even_if_an_earlier_run_wrote_it(folder, tmp_path):
    (tmp_path / "link").symlink_to(folder / "a.png")
    with pytest.raises(ji.InputError, match="is an input"):
        report(folder, NEW, [tmp_path / "link"])
    with pytest.warns(ji.JaxincWarning, match=r"keeps b\.png"):
        report(folder, NEW, [folder / "b.png"])
    assert held(folder)["b.png"] == OLD["b.png"]


def test_a_record_cannot_name_a_file_outside_its_folder(folder, tmp_path):
    (tmp_path / "outside").write_bytes(OLD["b.png"])
    record = json.loads((folder / "run.json").read_text())
    record["files"]["../outside"] = record["files"]["b.png"]
    (folder / "run.json").write_text(json.dumps(record))
    report(folder, NEW)
    assert (tmp_path / "outside").exists()


def at_move(monkeypatch, number, happen):
    replace, moves = os.replace, iter(range(100))

    def move(source, target):
        if next(moves) == number:
            happen()
        replace(source, target)

    monkeypatch.setattr(os, "replace", move)


def full_disk():
    raise OSError(28, "No space left on device")


@pytest.mark.parametrize("move", range(6))
def test_a_failure_at_any_step_leaves_the_earlier_report(folder, monkeypatch, move):
    record = (folder / "run.json").read_bytes()
    at_move(monkeypatch, move, full_disk)
    with pytest.raises(ji.InputError, match="No space left"):
        report(folder, NEW)
    assert (held(folder), (folder / "run.json").read_bytes()) == (OLD, record)


def test_a_failure_leaves_no_new_folder(tmp_path, monkeypatch):
    at_move(monkeypatch, 1, full_disk)
    with pytest.raises(ji.InputError):
        report(tmp_path / "new" / "deeper", NEW)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("move", range(6))
def test_ctrl_c_at_any_step_leaves_the_whole_new_report(folder, monkeypatch, move):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    at_move(monkeypatch, move, lambda: signal.raise_signal(signal.SIGINT))
    try:
        with pytest.raises(KeyboardInterrupt):
            report(folder, NEW)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert held(folder) == NEW
    assert set(json.loads((folder / "run.json").read_text())["files"]) == set(NEW)


def test_trying_a_folder_leaves_no_trace(tmp_path):
    files.check_writable(tmp_path)
    files.check_writable(tmp_path / "new" / "deeper")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.skipif(sys.platform != "linux", reason="these are Linux's limits")
def test_what_permissions_do_not_show_is_found_by_trying(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "unmounted")
    for name, reason in {"link/out": "a link to nothing", f"{'x' * 300}/out": "too long"}.items():
        with pytest.raises(ji.InputError, match=reason):
            files.check_folder(tmp_path / name, files.ALWAYS, [])
    assert [path.name for path in tmp_path.iterdir()] == ["link"]


def test_a_file_in_place_of_the_folder_is_refused(folder):
    with pytest.raises(ji.InputError, match="is a file"):
        report(folder / "a.png" / "out", NEW)
