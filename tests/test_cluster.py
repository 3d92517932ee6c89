"""Dask, with real schedulers and workers on the loopback address."""

import os
import pickle
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxinc as ji
from jaxinc.cluster import _Payload, connected, distribute
from jaxinc.errors import collect_notes, on_command_line, option, warn
from jaxinc.installation import PACKAGE

distributed = pytest.importorskip("distributed")
# Workers cannot import this file, so its functions travel by value.
pytest.importorskip("cloudpickle").register_pickle_by_value(sys.modules[__name__])

COUNTS = pd.DataFrame(
    {"age": ["50-59", "60-69", "70-79"], "from": "a", "to": "b", "events": [9, 30, 55]}
).assign(exposure=900)
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
WORKER = (*LOOPBACK, "--nthreads", "1", "--no-nanny")


@pytest.fixture(scope="module")
def fit():
    return ji.MultistateModel(COUNTS).fit()


@pytest.fixture(params=["threads", "Dask"])
def anywhere(request):
    return None if request.param == "threads" else request.getfixturevalue("dask_client")


@pytest.fixture
def empty_cluster():
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", scheduler_kwargs=quiet) as cluster:
        yield cluster


@pytest.fixture
def silent_port():
    """It takes connections and never answers."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield server


@contextmanager
def dask(*arguments):
    """One of Dask's own commands, in a process that ends with the block."""
    command = [sys.executable, "-m", "dask", *map(str, arguments)]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_results_come_in_order_and_in_float64(anywhere):
    def slow_first(k):
        time.sleep(0.1 * (k == 0))
        return k, jnp.ones(1).dtype

    assert list(distribute(slow_first, range(30), anywhere)) == [(k, np.float64) for k in range(30)]
    assert list(distribute(slow_first, [], anywhere)) == []


def test_errors_and_warnings_arrive_as_if_raised_here(anywhere):
    def complain(k):
        warn(f"row {k} is odd")
        raise ji.InputError(f"Pass {option('open_age')}.") if k else KeyError("a fault")

    token = on_command_line.set(True)
    with (
        collect_notes() as notes,
        pytest.warns(ji.JaxincWarning, match="row 1 is odd"),
        pytest.raises(ji.InputError, match=r"^Pass --open-age\.$"),
    ):
        list(distribute(complain, [1], anywhere))
    on_command_line.reset(token)
    assert notes == ["row 1 is odd"]
    with collect_notes(quiet=True), pytest.raises(KeyError, match="a fault"):
        list(distribute(complain, [0], anywhere))


def test_few_items_are_in_hand_and_an_interruption_cancels_them(dask_client):
    items = iter(range(1000))
    with pytest.raises(KeyboardInterrupt), closing(distribute(abs, items, dask_client)) as results:
        for k in results:
            if k == 5:
                raise KeyboardInterrupt
    assert next(items) == 5 + 2 * 4
    until(lambda: not dask_client.cluster.scheduler.tasks)
    assert dask_client.status == "running"


def test_shared_data_travel_once_and_are_unpacked_once_on_every_worker(dask_client):
    packed = []

    class Shared:
        def __reduce__(self):
            packed.append(1)
            return os.urandom, (8,)

    def work(shared, large, k):
        time.sleep(0.01)
        return os.getpid(), shared

    found = set(distribute(partial(work, Shared(), np.ones(2_000_000)), range(40), dask_client))
    assert packed == [1]
    assert len(found) == len(dict(found)) == 2


def test_a_second_copy_of_the_work_on_a_worker_is_not_unpacked_again():
    class Shared:
        def __reduce__(self):
            return os.urandom, (8,)

    def twice(name):
        sent = pickle.dumps(_Payload(name, partial(lambda shared, _: shared, Shared())))
        return {pickle.loads(sent)(pickle.dumps(0)) for _ in range(2)}

    first, second = twice("first"), twice("second")
    assert len(first) == len(second) == 1
    assert first != second


def test_a_client_opened_from_an_address_is_closed(dask_client):
    address = dask_client.scheduler.address
    with pytest.raises(ZeroDivisionError), connected(address) as opened:
        list(distribute(lambda k: 1 / k, [1, 0], opened))
    assert opened.status == "closed"
    with pytest.raises(ji.InputError, match="client is closed"):
        list(distribute(abs, [1], opened))


def test_a_bootstrap_equals_that_of_one_process(fit, dask_client):
    here = fit.bootstrap(1234, seed=5, batch_size=16)
    for client in (dask_client, dask_client.scheduler.address):
        there = fit.bootstrap(1234, seed=5, batch_size=16, client=client, device=jax.devices("cpu"))
        assert_array_equal(there.draws["a->b"]["log_rate"], here.draws["a->b"]["log_rate"])


def test_a_users_lambda_travels(dask_client):
    rate = ji.Custom(lambda params, age: jnp.exp(params["level"] + 0.08 * age), {"level": -9.0})
    fit = ji.MultistateModel(COUNTS, rate).fit()
    here, there = (fit.bootstrap(100, seed=2, client=client) for client in (None, dask_client))
    # The tests compile with fewer optimisations than the workers do.
    assert_allclose(there.draws["a->b"]["level"], here.draws["a->b"]["level"], rtol=1e-12)


def test_a_bayesian_bootstrap_equals_that_of_one_process(dask_client):
    people = ji.simulate_prevalent_cohort(600, 0.02, 5.0, follow_up=5, seed=1)
    with collect_notes(quiet=True):
        fit = ji.PrevalentCohortModel(people).product_limit()
        here, there = (fit.sample(50, client=c).survival([3]) for c in (None, dask_client))
    pd.testing.assert_frame_equal(there, here, rtol=1e-12)


def new_counts(seed):
    events = np.random.default_rng(seed).poisson(COUNTS.events)
    return ji.MultistateModel(COUNTS.assign(events=events)).fit()


def rates(result):
    return result.rate()


JOBS = {
    "bootstrap": lambda fit, **where: fit.bootstrap(1280, seed=1, batch_size=16, **where).rate(),
    "study of a fit": lambda fit, **where: ji.simulation_study(
        fit, rates, 640, seed=1, batch_size=16, **where
    ),
    "study of a function": lambda fit, **where: ji.simulation_study(
        new_counts, rates, 40, truth=COUNTS.events / 900, seed=1, **where
    ),
}
# A worker with this is killed as it begins a task, once the first twelve have been handed out.
DYING = """
import os, pathlib, signal

class Dying:
    def transition(self, key, start, finish, **_):
        if finish == "executing" and isinstance(key, tuple) and key[1] >= 12:
            pathlib.Path(__file__).with_suffix(".txt").write_text(str(key[1]))
            os.kill(os.getpid(), signal.SIGKILL)

def dask_setup(worker):
    worker.plugins["dying"] = Dying()
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
@pytest.mark.parametrize("job", JOBS)
def test_a_worker_killed_midway_changes_no_number(job, fit, dask_client, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxinc.inference.studies.loop._BATCH", 1)
    script = tmp_path / "dying.py"
    script.write_text(DYING.replace("__file__", repr(str(script))))
    with dask("worker", dask_client.scheduler.address, *WORKER, "--preload", script) as victim:
        dask_client.wait_for_workers(3, timeout=120)
        there = JOBS[job](fit, client=dask_client)
        assert victim.poll() == -signal.SIGKILL
    assert 12 <= int(script.with_suffix(".txt").read_text()) < 40
    pd.testing.assert_frame_equal(there, JOBS[job](fit), rtol=1e-11, atol=0)


def test_shared_data_outlive_the_only_worker_and_a_lost_scheduler_is_an_error(tmp_path):
    file = tmp_path / "scheduler.json"
    with dask("scheduler", *LOOPBACK, "--port", 0, "--scheduler-file", file) as scheduler:
        until(lambda: file.exists() and file.read_text().endswith("}"))
        address = pd.read_json(file, typ="series").address
        results = distribute(
            partial(lambda data, k: (data[k], os.getpid()), range(99)), range(99), address
        )
        with dask("worker", address, *WORKER) as first:
            assert next(results) == (0, first.pid)
        with dask("worker", address, *WORKER) as second:
            found = [next(results) for _ in range(9)]
            assert [value for value, _ in found] == list(range(1, 10))
            assert found[-1][1] == second.pid
            scheduler.kill()
            with pytest.raises(ji.JaxincError, match="no longer answers"):
                list(results)


def test_a_cluster_without_workers_is_refused(empty_cluster, fit, monkeypatch):
    monkeypatch.setattr("jaxinc.cluster._JOINING", 0.3)
    with pytest.raises(ji.InputError, match=r"no worker.*dask worker tcp://127\.0\.0\.1"):
        fit.bootstrap(client=empty_cluster)


def test_a_worker_without_jaxinc_or_with_another_is_refused(empty_cluster, fit, monkeypatch):
    address = empty_cluster.scheduler_address
    with dask("worker", address, *WORKER), distributed.Client(address) as client:
        client.wait_for_workers(1, timeout=120)
        client.run(exec, "import jaxinc; jaxinc.__version__ = '0.0.1'")
        with pytest.raises(ji.InputError, match=r"worker at tcp.* has jaxinc 0\.0\.1, but this"):
            fit.bootstrap(client=client)
        client.run(exec, "import sys; sys.modules['jaxinc'] = None")
        with pytest.raises(ji.InputError, match="has no jaxinc"):
            fit.bootstrap(client=client)


def test_a_worker_with_other_source_is_refused(empty_cluster, fit, tmp_path, monkeypatch):
    shutil.copytree(PACKAGE, tmp_path / "jaxinc", ignore=shutil.ignore_patterns("__pycache__"))
    source = tmp_path / "jaxinc" / "inference" / "schemes.py"
    original = source.read_bytes()
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    address = empty_cluster.scheduler_address

    @contextmanager
    def worker_with(code):
        source.write_bytes(code)
        with dask("worker", address, *WORKER), distributed.Client(address) as client:
            client.wait_for_workers(1, timeout=120)
            yield client
            client.retire_workers(list(client.nthreads()))

    refused = pytest.raises(ji.InputError, match=r"worker at tcp.* its source differs")
    with worker_with(original + b"\nOTHER = 1\n") as client, refused:
        fit.bootstrap(client=client)

    # The same source is accepted from another folder, and with the line endings of Windows.
    with worker_with(original.replace(b"\n", b"\r\n")) as client:
        assert list(distribute(abs, [-1], client)) == [1]
        source.write_bytes(original + b"\nOTHER = 1\n")
        with pytest.raises(ji.InputError, match="files have changed on a Dask worker"):
            fit.bootstrap(client=client)


def test_work_that_cannot_travel_is_refused(dask_client, monkeypatch, tmp_path):
    lock = threading.Lock()
    with pytest.raises(ji.InputError, match="cannot be sent"):
        list(distribute(lambda k: lock, [1], dask_client))
    (tmp_path / "own_rates.py").write_text("def rate(age): return age")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ji.InputError, match=r"cannot load.*own_rates"):
        list(distribute(__import__("own_rates").rate, [1], dask_client))


@pytest.mark.parametrize("client", ["", 8786, True, "http://127.0.0.1:port", "127.0.0.1:port"])
def test_what_is_no_address_is_refused(fit, client):
    with pytest.raises(ji.InputError, match="tcp://HOST:8786"):
        fit.bootstrap(client=client)


def test_without_dask_the_error_names_the_extra(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ji.InputError, match="`cluster` extra"):
        fit.bootstrap(client="an address")


def test_the_command_line_gives_the_same_table_on_a_cluster(cli, dask_client, tmp_path):
    COUNTS.to_csv(tmp_path / "counts.csv", index=False)
    command = ("multistate", tmp_path / "counts.csv", "--bootstrap", 3000, "--format", "csv")
    scheduler = dask_client.cluster.scheduler
    before = scheduler.n_tasks
    there = cli(*command, "--scheduler", scheduler.address, "--device", "cpu")
    assert (there.exit_code, there.stdout) == (0, cli(*command).stdout)
    # Two questions to each thread about its device, and three batches. Each has its payload.
    assert scheduler.n_tasks - before == 2 * (4 + 1) + 3 + 1
    if jax.default_backend() == "cpu":
        refused = cli(*command, "--scheduler", scheduler.address, "--device", "gpu")
        assert refused.exit_code == 2
        assert "On a Dask worker: --device is gpu, but JAX finds no GPU" in refused.stderr


@pytest.mark.parametrize("command", ["prevalence", "multistate", "cases", "prevalent-cohort"])
@pytest.mark.parametrize("fault", ["closed", "silent", "gpu"])
def test_a_command_fails_before_it_reads_its_file(cli, command, fault, silent_port, monkeypatch):
    monkeypatch.setattr("jaxinc.cluster._CONNECTING", 0.2)
    address = f"tcp://127.0.0.1:{silent_port.getsockname()[1]}"
    if fault == "closed":
        silent_port.close()
    where = ("--device", "gpu:99") if fault == "gpu" else ("--scheduler", address)
    result = cli(command, "missing.csv", *where)
    assert result.exit_code == 2
    said = (
        "--device is gpu:99, but" if fault == "gpu" else f"No Dask scheduler answers at {address}"
    )
    assert result.stderr.startswith(f"Error: {said}")
