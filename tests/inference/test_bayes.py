"""Posteriors against numerical integration and closed forms."""

import sys

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

import jaxinc as ji
from jaxinc.errors import on_command_line
from jaxinc.inference.bayes.posterior import Sampling
from jaxinc.inference.bayes.priors import priors_for
from jaxinc.inference.bayes.sample import Chains, diagnose, sample_posterior
from jaxinc.inference.space import Space
from jaxinc.likelihoods.base import Likelihood
from jaxinc.rates.family import bind
from jaxinc.rates.parameter import Parameter, exchangeable, random_walk, ratios
from jaxinc.rates.terms import Domain

GRID = np.linspace(-25, 5, 30_001)


def poisson(params, data):
    return data["events"] * params["log_rate"] - data["years"] * jnp.exp(params["log_rate"])


def model_of(events, years=100.0):
    return ji.CustomModel(poisson, {"log_rate": -4}, {"events": [events], "years": [years]})


def quantiles(log_density):
    cumulative = np.cumsum(np.exp(log_density - log_density.max()))
    return np.interp([0.5, 0.025, 0.975], cumulative / cumulative[-1], GRID)


@pytest.mark.parametrize(
    ("events", "prior", "log_prior"),
    [
        (0.0, None, stats.norm(-4, 2.5).logpdf),
        (3.0, (0.001, 0.01), stats.norm(np.log(1e-5) / 2, np.log(10) / 3.919928).logpdf),
        (8.0, dist.StudentT(2.0, -5.0, 0.2), stats.t(2, -5, 0.2).logpdf),
    ],
    ids=["no events", "a range", "heavy tails"],
)
def test_nuts_gives_the_exact_posterior(events, prior, log_prior):
    posterior = model_of(events).sample(4000, priors=prior and {"log_rate": prior})
    truth = quantiles(events * GRID - 100 * np.exp(GRID) + log_prior(GRID))
    row = posterior.summary().iloc[0]
    assert_allclose([row.estimate, row.lower, row.upper], truth, atol=0.15 * row.se)
    assert posterior.divergences == 0


def test_laplace_is_right_with_much_data_and_warns_when_it_is_not():
    row = model_of(1e4).sample(method="laplace").summary().iloc[0]
    assert_allclose([row.estimate, row.se], [np.log(100), 0.01], atol=5e-4)

    def ring(params, data):
        return -(((params["x"] ** 2).sum() - data["size"]) ** 2) * 20

    model = ji.CustomModel(ring, {"x": np.ones(3)}, {"size": [4.0]})
    with pytest.warns(ji.JaxincWarning, match="far from normal"):
        model.sample(method="laplace")


def test_a_seed_fixes_the_draws():
    first, again, other = (model_of(3.0).sample(seed=seed).draws["log_rate"] for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert not np.allclose(first, other)
    assert not np.allclose(first[:1000], first[1000:2000])


class Groups(Likelihood):
    """Normal observations of five groups, the first of which is the reference."""

    observed: np.ndarray
    se: np.ndarray

    def terms(self, params):
        return (
            -(((params["level"] + jnp.append(0, params["effects"]) - self.observed) / self.se) ** 2)
            / 2
        )


LABELS = [f"region[{name}]" for name in "bcde"]
GROUPS = Space.of(
    {
        "level": Parameter(0.0, width=100.0),
        "effects": ratios(
            np.ones(4), "", labels=LABELS, penalties=[exchangeable("region", np.arange(4))]
        ),
    }
)


def test_pooling_is_the_hierarchical_normal_model(x64):
    observed, se = np.array([0.9, 0.1, -0.2, 0.5, 0.0]), np.array([0.5, 0.1, 0.2, 0.3, 0.15])
    how = Sampling(3000, 0, 4, 150, "nuts", None, ["region"], False)
    sample = sample_posterior(Groups(observed, se), GROUPS, [], how)

    tau = np.linspace(1e-4, 3, 3000)[:, None]
    precision = 1 / (se**2 + tau**2)
    mean = np.average(np.broadcast_to(observed, precision.shape), 1, precision, keepdims=True)
    log_weight = (np.log(precision) - precision * (observed - mean) ** 2).sum(1) / 2
    weight = np.exp(log_weight - np.log(precision.sum(1)) / 2) * stats.halfnorm(0, 0.5).pdf(
        tau[:, 0]
    )
    shrunk = np.average(mean + tau**2 * precision * (observed - mean), 0, weight)

    drawn = sample.draws["level"][:, None] + np.pad(sample.draws["effects"], ((0, 0), (1, 0)))
    assert_allclose(drawn.mean(axis=0), shrunk, atol=0.012)
    spread = sample.sigmas["effects[region].spread"]
    assert_allclose(spread.mean(), np.average(tau[:, 0], weights=weight), atol=0.012)


def test_draws_from_the_prior_have_its_printed_ranges(x64):
    walk = random_walk(3, np.arange(2))
    space = Space.of({"log_rate": Parameter(np.zeros(3), penalties=walk), "k": Parameter(1.0, 3.0)})
    priors = priors_for(space, {"log_rate": (0.01, 0.1), "log_rate.step": (0.1, 0.4)}, [])
    table = priors.table.set_index("term")[["lower", "upper"]]
    assert_allclose(table, [[1 - 14.69973, 1 + 14.69973], [0.01, 0.1], [0.1, 0.4]], rtol=1e-6)
    keys = jax.random.split(jax.random.key(0), 20_000)
    x, log_sigma = map(np.asarray, jax.jit(jax.vmap(lambda key: priors.prior.draw(key)))(keys))
    drawn = [3 * x[:, 0], np.exp(x[:, 1:].mean(axis=1)), np.exp(log_sigma[:, 0])]
    assert_allclose(np.quantile(drawn, [0.025, 0.975], axis=1).T, table, rtol=0.04)
    assert_allclose(np.std(np.diff(x[:, 1:]) / np.exp(log_sigma)), 1, rtol=0.02)
    assert len(priors_for(space, {"log_rate.step": None}, []).sigma_names) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"lograte": (1, 2)}}, "Did you mean 'log_rate'"),
        ({"priors": {"log_rate": (0, 2)}}, "two numbers above 0"),
        ({"priors": {"log_rate": dist.HalfNormal(1.0)}}, "unconstrained"),
        ({"pool": "region"}, "'region' cannot be pooled"),
        ({"method": "gibbs"}, "method must be one of nuts, laplace"),
        ({"draws": 10**9}, "draws must be a whole number"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ji.InputError, match=message):
        model_of(3.0).sample(**options)


def test_trouble_is_reported_in_plain_words():
    random = np.random.default_rng(0)
    x = random.standard_normal((4, 500, 2))
    x[0, :, 1] += 1
    diverging = random.random((4, 500)) < 0.01
    with pytest.warns(ji.JaxincWarning) as said:
        diagnose(Chains(x, np.empty((4, 500, 0)), {"diverging": diverging}), ["a", "b"])
    first, second, third = (str(warning.message) for warning in said)
    assert f"diverged in {diverging.sum()} of 2,000 draws" in first
    assert "chains disagree about b" in second
    assert "draws of b are worth only" in third


def test_a_command_is_advised_only_what_it_can_do():
    x = np.random.default_rng(0).standard_normal((4, 50, 1)).cumsum(axis=1)
    token = on_command_line.set(True)
    try:
        with pytest.warns(ji.JaxincWarning) as said:
            diagnose(Chains(x, x[..., :0], {"diverging": np.ones(1)}), ["a"])
    finally:
        on_command_line.reset(token)
    advice = [str(warning.message).rpartition(". ")[2] for warning in said]
    assert advice == ["Use --bootstrap in place of --bayes."] * 3


def test_sampling_needs_no_standard_error(monkeypatch):
    expected = model_of(3.0).sample().draws["log_rate"]
    monkeypatch.setattr(sys, "stderr", None)
    assert_array_equal(model_of(3.0).sample().draws["log_rate"], expected)


def test_the_effective_sample_size_of_an_autoregression():
    noise = np.random.default_rng(0).standard_normal((4, 30_000, 1))
    x = signal.lfilter([1], [1, -0.5], noise, axis=1)
    table = diagnose(Chains(x, x[..., :0], {"diverging": np.zeros(1)}), ["a"])
    assert_allclose(table.ess, 120_000 * (1 - 0.5) / (1 + 0.5), rtol=0.05)
    assert_allclose(table.r_hat, 1, atol=1e-3)


def assert_as_in_arviz(table, draws):
    """`draws` has a [chain, draw] array for each row of the table."""
    assert_allclose(table.ess, [az.ess(each, method="bulk") for each in draws], rtol=1e-9)
    assert_allclose(table.ess_tail, [az.ess(each, method="tail") for each in draws], rtol=1e-9)
    if len(draws[0]) > 1:  # ArviZ does not compare the halves of a single chain.
        assert_allclose(table.r_hat, [az.rhat(each) for each in draws], rtol=1e-9)


@pytest.mark.filterwarnings("ignore::jaxinc.JaxincWarning")
@pytest.mark.parametrize(("chains", "draws"), [(4, 1000), (2, 101), (1, 61), (4, 10), (3, 13)])
def test_the_diagnostics_are_those_of_arviz(chains, draws):
    noise = np.random.default_rng(draws).standard_normal((chains, draws, 6))
    x = np.dstack([signal.lfilter([1], [1, -a], noise, axis=1) for a in (-0.9, -0.3, 0, 0.6, 0.99)])
    wider, stuck = noise.copy(), noise.copy()
    wider[0], stuck[-1, 2:] = 3 * wider[0], 5.0
    x = np.dstack([x, wider, stuck, noise.round(), noise / noise[..., ::-1]])
    table = diagnose(Chains(x, noise, {"diverging": np.zeros(1)}), range(x.shape[2] + 6))
    assert_as_in_arviz(table, np.moveaxis(np.dstack([x, np.exp(noise)]), 2, 0))


def test_a_posterior_and_its_export_have_the_same_diagnostics():
    posterior = model_of(3.0).sample()
    exported = posterior.to_arviz(log_likelihood=False).posterior["log_rate"]
    assert_as_in_arviz(posterior.diagnostics(), [exported.to_numpy()])


def test_chains_that_differ_only_in_spread_are_reported():
    x = np.random.default_rng(0).standard_normal((4, 1000, 1))
    x[0] *= 3
    with pytest.warns(ji.JaxincWarning) as said:
        table = diagnose(Chains(x, x[..., :0], {"diverging": np.zeros(1)}), ["a"])
    assert table.ess[0] > 3000
    first, second = (str(warning.message) for warning in said)
    assert "chains disagree about a" in first
    assert f"worth only {table.ess_tail[0]:.0f} independent" in second


def test_chains_that_never_moved_are_reported():
    x = np.zeros((4, 200, 1))
    with pytest.warns(ji.JaxincWarning, match="R-hat inf"):
        diagnose(Chains(x, x[..., :0], {"diverging": np.zeros(1)}), ["a"])


def test_without_the_extra_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro", None)
    with pytest.raises(ji.InputError, match="`bayes` extra"):
        model_of(3.0).sample()


def test_a_line_s_prior_is_on_its_level_in_the_middle_of_the_data(x64):
    space = Space.of(bind(ji.Gompertz(), Domain(40.0, 80.0, np.arange(40, 80), 0.01))[1])
    slope = dist.Laplace(0.08, 0.01)
    priors = priors_for(space, {"slope": slope}, [])
    row = priors.table.iloc[0]
    assert (row.term, row.meaning) == ("level", "the rate at age 60")
    assert_allclose([row.lower, row.upper], 0.01 * np.exp([-4.89991, 4.89991]), rtol=1e-5)

    def truth(intercept, b):
        return stats.norm(np.log(0.01), 2.5).logpdf(intercept + 60 * b) + stats.laplace(
            0.08, 0.01
        ).logpdf(b)

    points = np.array([[-9, 0.07], [-12, 0.1]])
    density = [priors.prior.log_density(x / space.layout.scale, np.empty(0)) for x in points]
    assert_allclose(np.diff(density), np.diff(truth(*points.T)))
    keys = jax.random.split(jax.random.key(0), 20_000)
    x = (
        np.asarray(jax.jit(jax.vmap(lambda key: priors.prior.draw(key)))(keys)[0])
        * space.layout.scale
    )
    assert_allclose([np.std(x @ [1, 60]), np.std(x[:, 1])], [2.5, 0.01 * 2**0.5], rtol=0.03)
    assert priors_for(space, {"intercept": (1e-5, 1e-3)}, []).table.term[0] == "intercept"
