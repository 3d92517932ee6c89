import gc
import os
import runpy
from contextlib import contextmanager
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings
from typer.testing import CliRunner

from jaxinc.cli import app
from jaxinc.report.analysis import warning_for

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent
remedies_exist = runpy.run_path(str(ROOT / "tests" / "remedies.py"))["remedies_exist"]

# Most of the suite's time is compilation, and many tests compile the same programs.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".pytest_cache" / "jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
# These save about a third of it. XLA aborts on a flag that it lacks, and later versions lack one.
# The examples run in processes of their own, with XLA's defaults.
if jax.__version__.startswith("0.10.") and "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = (
        "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false "
        "--xla_cpu_multi_thread_eigen=false --xla_cpu_parallel_codegen_split_count=1"
    )
    jax.block_until_ready(jax.jit(abs)(0))
    del os.environ["XLA_FLAGS"]


@pytest.fixture(scope="module", autouse=True)
def room_for_compiled_code():
    """Each program takes hundreds of memory maps, of which Linux allows a process about 65,000."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    """For tests of pure JAX functions. All others run with JAX's default, as users' code does."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def cli():
    """Runs the command line in this process. The result has exit_code, stdout and stderr."""
    return lambda *arguments: CliRunner().invoke(
        app, list(map(str, arguments)), catch_exceptions=False
    )


@pytest.fixture
def compilations():
    """`with compilations() as names:` lists the programs that JAX compiles, or loads from disk."""

    @contextmanager
    def listening():
        names = []

        def note(event, duration, fun_name="", **_):
            if event == "/jax/core/compile/backend_compile_duration":
                names.append(fun_name)

        jax.monitoring.register_event_duration_secs_listener(note)
        try:
            yield names
        finally:
            jax.monitoring.unregister_event_duration_listener(note)

    return listening


@pytest.fixture
def compiled_by_group(cli, compilations, monkeypatch):
    """Runs a command with --by. Gives its result, and what each group compiled, largest first."""

    def run(*arguments):
        groups = []

        @contextmanager
        def counting(group):
            with warning_for(group), compilations() as names:
                groups.append(names)
                yield

        with monkeypatch.context() as patch:
            patch.setattr("jaxinc.cli.run.warning_for", counting)
            result = cli(*arguments)
        assert result.exit_code == 0, result.stderr
        return result, groups

    return run


@pytest.fixture(scope="session")
def dask_client():
    """A client of two worker processes on this machine, with two threads each. Leave them alive."""
    distributed = pytest.importorskip("distributed")
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "scheduler_kwargs": quiet, "threads_per_worker": 2}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="session")
def person_level_file():
    """The path of a file of person-level data that is not distributed with the project."""
    folder = Path(os.environ.get("JAXINC_REFERENCE_DATA", ROOT.parent / "shared" / "data"))

    def find(name):
        if not (folder / name).exists():
            pytest.skip(f"{name} is not distributed; name its folder in JAXINC_REFERENCE_DATA")
        return folder / name

    return find
