"""No kernel gives LAPACK a batch of matrices, on which jaxlib's threads can wait for ever."""

import json
import re
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from jaxinc.inference.lapack import unbatched_lapack

RANDOM = np.random.default_rng(0)
SQUARES = RANDOM.normal(size=(2, 3, 4, 4))
POSITIVE = SQUARES @ SQUARES.mT + np.eye(4)


def batch_axes(function, *arguments):
    """How many batch axes each call of LAPACK has."""
    text = eqx.filter_jit(function).lower(*arguments).as_text()
    return {int(count) for count in re.findall(r'@lapack_.*num_batch_dims = "(\d+)"', text)}


def log_determinant(a):
    return jnp.linalg.slogdet(a)[1]


def in_control_flow(a):
    def step(total, _):
        return total + jax.lax.cond(a.sum() > 0, jnp.linalg.inv, jnp.negative, a), None

    return jax.lax.scan(jax.checkpoint(step), 0 * a, length=2)[0]


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (jnp.linalg.cholesky, np.linalg.cholesky),
        (jnp.linalg.eigvalsh, np.linalg.eigvalsh),
        (lambda a: jnp.sort(jnp.linalg.eigvals(a).real), np.linalg.eigvalsh),
        (jnp.linalg.pinv, np.linalg.inv),
        (lambda a: jnp.matmul(*jnp.linalg.qr(a)), lambda a: a),
        (lambda a: jnp.linalg.solve(a, SQUARES), lambda a: np.linalg.solve(a, SQUARES)),
        (jax.vmap(jax.vmap(jax.grad(log_determinant))), np.linalg.inv),
        (in_control_flow, lambda a: 2 * np.linalg.inv(a)),
    ],
    ids=["cholesky", "eigh", "eig", "svd", "qr", "solve", "derivative", "control flow"],
)
def test_a_batch_is_factorised_one_matrix_at_a_time(x64, function, expected):
    assert max(batch_axes(function, POSITIVE)) > 0
    assert batch_axes(unbatched_lapack(function), POSITIVE) == {0}
    found = eqx.filter_jit(unbatched_lapack(function))(POSITIVE)
    assert_allclose(found, expected(POSITIVE), atol=1e-12)


def test_a_gpu_keeps_its_batches(x64):
    exported = jax.export.export(jax.jit(unbatched_lapack(jnp.linalg.eigh)), platforms=["cuda"])
    assert "while" not in exported(POSITIVE).mlir_module()


# In a process of its own, so that a deadlock ends the test and not the suite.
CORRELATED = """
import json, sys, warnings
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np

import jaxinc as ji

warnings.simplefilter("ignore")

def terms(params, data):
    covariance = jnp.exp(-data["apart"] * jnp.exp(params["log_decay"])) + jnp.eye(8) / 2
    distance = jnp.sum(data["y"] * jnp.linalg.solve(covariance, data["y"][..., None])[..., 0], 1)
    root = jnp.linalg.cholesky(covariance)
    return -distance / 2 - jnp.sum(jnp.log(jnp.diagonal(root, axis1=1, axis2=2)), 1)

model = ji.CustomModel(terms, {"log_decay": -0.5}, dict(np.load(sys.argv[1])))
fit = model.fit()
with ThreadPoolExecutor(4) as pool:
    laplace = list(pool.map(lambda seed: model.sample(10, seed=seed, method="laplace"), range(4)))
results = [fit, fit.bootstrap(8), laplace[0], model.sample(20, warmup=30)]
tables = [fit.summary(interval="profile"), *(each.summary() for each in results)]
print(json.dumps([[table.estimate[0], table.se[0]] for table in tables]))
"""


def test_a_likelihood_that_factorises_many_matrices_is_fitted_and_sampled(tmp_path):
    random = np.random.default_rng(0)
    times = np.sort(random.uniform(0, 10, (2000, 8)), axis=1)
    apart = np.abs(times[:, :, None] - times[:, None])

    def root(log_decay):
        return np.linalg.cholesky(np.exp(-apart * np.exp(log_decay)) + np.eye(8) / 2)

    def deviance(log_decay):
        deviates = np.linalg.solve(root(log_decay), y)
        return np.log(root(log_decay).diagonal(0, 1, 2)).sum() - stats.norm.logpdf(deviates).sum()

    y = root(np.log(0.5)) @ random.normal(size=(2000, 8, 1))
    np.savez(tmp_path / "data.npz", apart=apart, y=y[..., 0])
    command = [sys.executable, "-c", CORRELATED, tmp_path / "data.npz"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr

    estimates, errors = np.transpose(json.loads(done.stdout))
    best = optimize.minimize_scalar(deviance, (-1, 0)).x
    assert_allclose(estimates[:3], best, atol=1e-5)
    assert_allclose(estimates[3:], best, atol=errors[0])
