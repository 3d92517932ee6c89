import json
import subprocess
import sys
from unittest.mock import Mock

import jax
import numpy as np
import pytest

import jaxinc as ji
from jaxinc.inference.replicates import Execution, Replicator, all_replicates

# JAX fixes the number of its CPU devices at the first operation, so this needs a new process.
ON_FOUR_DEVICES = """
import json
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_num_cpu_devices", 4)

import jaxinc as ji
from jaxinc.inference import replicates
from jaxinc.inference.replicates import Execution
from jaxinc.inference.replicates import Replicator, run_replicates

kernel, used = replicates.replicate_batch, []

def watched(*arguments):
    found = kernel(*arguments)
    used.extend(device.id for device in found[1].devices())
    return found

replicates.replicate_batch = watched
table = {"age": ["50-59", "60-69"], "from": "a", "to": "b", "events": [9, 30], "exposure": 900}
fit, seen = ji.MultistateModel(table).fit(), {}

def run(name, device):
    used.clear()
    draws = fit.bootstrap(190, seed=3, batch_size=16, device=device).draws["a->b"]["log_rate"]
    seen[name] = {"used": sorted(used), "draws": draws.tolist()}

for device in (None, "cpu", "cpu:0", "CPU:2"):
    run(str(device), device)
run("objects", jax.devices()[1::2])
with jax.default_device(jax.devices()[3]):
    run("default", None)

class Factorising(Replicator):
    matrix: np.ndarray

    def __call__(self, key):
        root = jnp.linalg.cholesky(self.matrix * (1 + jax.random.uniform(key)))
        return {"square": root[0, 0] ** 2}, jnp.asarray(True)

def squares(device):
    how = Execution(256, device=device)
    return run_replicates(Factorising(np.eye(40)), 4000, 1, how).draws["square"].mean()

with ThreadPoolExecutor(6) as pool:
    means = list(pool.map(squares, [None, "cpu:1"] * 3))
print(json.dumps({"runs": seen, "means": means}))
"""


@pytest.fixture(scope="module")
def four_devices():
    command = [sys.executable, "-c", ON_FOUR_DEVICES]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    ("device", "ids"),
    [
        ("None", [0, 1, 2, 3]),
        ("cpu", [0, 1, 2, 3]),
        ("CPU:2", [2]),
        ("objects", [1, 3]),
        ("default", [3]),
    ],
)
def test_devices_share_the_batches_and_change_no_number(four_devices, device, ids):
    runs = four_devices["runs"]
    assert runs["cpu:0"]["used"] == [0] * 12
    assert runs[device]["used"] == np.repeat(ids, 12 // len(ids)).tolist()
    assert runs[device]["draws"] == runs["cpu:0"]["draws"]
    assert np.shape(runs[device]["draws"]) == (190, 2)


def test_kernels_with_lapack_run_side_by_side_on_threads_and_devices(four_devices):
    """With their batches they would deadlock in XLA's thread pool."""
    assert four_devices["means"] == [pytest.approx(1.5, abs=0.02)] * 6
    assert len(set(four_devices["means"])) == 1


@pytest.fixture(scope="module")
def model():
    rows = ji.simulate_multistate(50, {"well->dead": 0.1}, entry=(50, 60), seed=1)
    return ji.MultistateModel(rows)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="this machine has a GPU")
@pytest.mark.parametrize(
    ("device", "message"),
    [
        ("gpu", "device is gpu, but JAX finds no GPU.*pip install"),
        ("gpu:1", "finds no GPU"),
        ("cpu:999", "finds only cpu:0"),
        *((bad, "must be cpu, gpu") for bad in ("tpu", "gpu:", "cpu:-1", "", 0, [], [None])),
    ],
)
def test_a_missing_device_is_refused_at_once(model, device, message):
    for call in (model.fit().bootstrap, model.nonparametric().bootstrap):
        with pytest.raises(ji.InputError, match=message):
            call(device=device)


class Large(Replicator):
    def __call__(self, key):
        raise NotImplementedError

    def working_size(self):
        return 2**15


def test_a_gpu_is_chosen_by_number_and_gets_larger_batches(monkeypatch):
    cards, local = [Mock(platform="gpu"), Mock(platform="gpu")], jax.local_devices
    monkeypatch.setattr(
        jax, "local_devices", lambda backend: cards if backend == "gpu" else local()
    )

    def plan(replicator, seed, size, devices):
        raise LookupError(size, devices)

    monkeypatch.setattr("jaxinc.inference.replicates._Batches", plan)
    for device, expected in {
        "cpu:0": (64, local()[:1]),
        "gpu": (1024, cards),
        "gpu:1": (1024, cards[1:]),
    }.items():
        with pytest.raises(LookupError) as caught:
            all_replicates(Large(), 5000, 0, Execution(device=device), "")
        assert caught.value.args == expected
    with pytest.raises(ji.InputError, match="finds only gpu:0, gpu:1"):
        Execution(device="gpu:2")
    with pytest.raises(ji.InputError, match="of one kind"):
        Execution(device=["cpu", "gpu"])
