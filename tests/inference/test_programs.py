"""A kept program must give the numbers of a fresh one, and never stand in for another."""

import pickle
import shutil

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxinc as ji
from jaxinc.inference import programs
from jaxinc.inference.programs import Program, keep_programs
from jaxinc.inference.replicates import replicate_batch
from jaxinc.inference.space import Layout
from jaxinc.likelihoods.aalen_johansen import running_sum

X = np.arange(1.0, 4)
TRACES = []


def scaled(x, how=1, more=None):
    TRACES.append(how)
    return {"value": how(x) if callable(how) else x * how, "how": repr(type(how)), "more": more}


@pytest.fixture
def run(tmp_path, x64):
    """`run(x, ...)` calls a program as a new process would, and says whether it was traced."""

    def call(*arguments, **options):
        keep_programs(tmp_path / "programs")
        TRACES.clear()
        return Program(scaled)(*arguments, **options), bool(TRACES)

    yield call
    keep_programs(None)


@pytest.fixture
def files(tmp_path):
    return lambda: sorted((tmp_path / "programs").glob("*"))


def test_a_later_run_traces_nothing_and_uses_its_own_numbers(run):
    assert run(X, 2)[1]
    result, traced = run(X + 1, 2)
    assert not traced
    assert result["value"].tolist() == [4, 6, 8]
    assert result["how"] == "<class 'int'>"


def test_whatever_tracing_sees_gets_a_program_of_its_own(run, files):
    def layout(names, inputs=0):
        return Layout(X, jax.tree.structure(dict.fromkeys(names, 0)), ((3,),), inputs)

    calls = [
        *((X, how, {}) for how in (1, 1.0, True, 2, 0.0, -0.0, np.float64(1), jnp.asarray(1.0))),
        *((x, 1, {}) for x in (X[:2], X[None], X.astype(int), X.astype(np.float32))),
        *((X, 1, {"more": each}) for each in (None, "a", "b", (), [], {"a": X}, {"b": X})),
        *((X, 1, {"more": each}) for each in (layout("a"), layout("b"), layout("a", 1))),
        *((X, function, {}) for function in (abs, running_sum)),
    ]
    for first in (True, False):
        for x, how, options in calls:
            result, traced = run(x, how, **options)
            expected = scaled(jnp.asarray(x), how)["value"]
            assert result["value"].dtype == expected.dtype
            assert np.asarray(result["value"]).tobytes() == np.asarray(expected).tobytes()
            assert eqx.tree_equal(jax.device_get(result["more"]), options.get("more"))
            assert traced == first
    assert len(files()) == len(calls)


def test_jax_settings_are_part_of_the_key(run):
    single = X.astype(np.float32)
    run(single)
    with jax.enable_x64(False):
        assert run(single)[1]
    with jax.default_matmul_precision("highest"):
        assert run(single)[1]


def test_other_peoples_code_is_never_kept(run, files):
    class Own(eqx.Module):
        def __call__(self, x):
            return 2 * x

    for how in (lambda x: 2 * x, Own(), eqx.Partial(lambda by, x: by * x, 2)):
        assert run(X, how)[0]["value"].tolist() == [2, 4, 6]
    # These can be pickled, but their pickles do not say what they do.
    for more in (shutil.copy, object()):
        assert run(X, 2, more=more)[0]["more"] is more
    assert files() == []
    with pytest.raises(TypeError, match="by its name"):
        Program(lambda x: x)


def test_a_change_of_source_or_of_a_library_ends_every_program(run, files, tmp_path, monkeypatch):
    source = tmp_path / "package" / "rate.py"
    source.parent.mkdir()
    source.write_text("RATE = 1")
    monkeypatch.setattr(programs, "_PACKAGE", source.parent)
    assert [run(X)[1], run(X)[1]] == [True, False]
    source.write_text("RATE = 2")
    assert [run(X)[1], run(X)[1]] == [True, False]
    monkeypatch.setattr(programs.metadata, "version", lambda name: "99")
    assert [run(X)[1], run(X)[1]] == [True, False]

    before = files()
    keep_programs(tmp_path / "programs")
    source.write_text("RATE = 3")  # While a command runs.
    assert Program(scaled)(X[:1], -1)["value"] == -1
    assert files() == before


def test_a_damaged_or_misplaced_file_is_replaced(run, files):
    run(X, 2)
    (double,) = files()
    run(X, 3)
    (triple,) = set(files()) - {double}
    whole = triple.read_bytes()
    for content in (b"", whole[:-1], whole[:99] + b"x" + whole[100:], double.read_bytes()):
        triple.write_bytes(content)
        result, traced = run(X, 3)
        assert traced
        assert result["value"].tolist() == [3, 6, 9]
        assert not run(X, 3)[1]


def test_a_folder_that_cannot_be_written_costs_only_time(run, tmp_path):
    (tmp_path / "programs").write_text("a file")
    assert run(X, 2)[0]["value"].tolist() == [2, 4, 6]


def test_derivatives_and_errors_pass_through(run):
    assert jax.grad(lambda x: run(x, 3)[0]["value"].sum())(X).tolist() == [3, 3, 3]
    with pytest.raises(TypeError, match="incompatible shapes"):
        run(X, X[:2])


def test_a_program_travels_by_name():
    assert pickle.loads(pickle.dumps(replicate_batch)) is replicate_batch


@pytest.mark.filterwarnings("ignore:With one survey")
def test_a_kept_fit_equals_a_fresh_one_on_new_data(run, files, tmp_path):
    def table(survey):
        fit = ji.PrevalenceModel(survey, ji.Gompertz()).fit()
        return np.vstack([fit.incidence(), fit.bootstrap(50).incidence()])

    miners = ji.datasets.coal_miners()
    other = miners.assign(cases=miners.cases + 3)
    fresh = table(other)
    keep_programs(tmp_path / "programs")
    table(miners)
    kept = files()
    keep_programs(tmp_path / "programs")
    np.testing.assert_allclose(table(other), fresh, rtol=1e-12)
    assert files() == kept != []
