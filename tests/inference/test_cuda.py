"""Every kernel must lower for a GPU, and must never call back into Python."""

import re
from functools import cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxinc as ji
from jaxinc.inference.replicates import replicate_batch

pytestmark = pytest.mark.filterwarnings("ignore::jaxinc.JaxincWarning")

RATES = {"well->ill": 0.05, "well->dead": 0.03, "ill->dead": 0.2}
AGES = np.array([f"{age}-{age + 9}" for age in range(40, 80, 10)])
WINDOW = (2000, 2010)


def miners():
    return ji.PrevalenceModel(ji.datasets.coal_miners(), ji.Constant(), {"excess": 0.01})


@cache
def episodes(people=300):
    rows = ji.simulate_multistate(people, RATES, entry=(50, 60), seed=1)
    return rows.assign(x=np.sin(rows.id))


def multistate(people=300, **options):
    return ji.MultistateModel(episodes(people), **options)


def by_episode():
    model = multistate(rates=ji.Gompertz(), covariates="x", transitions="well->ill")
    assert model._frame.table is None
    return model


def counts():
    table = {"age": AGES, "from": "well", "to": "ill", "events": [5, 9, 20, 31], "exposure": 900}
    return ji.MultistateModel(table)


@cache
def patients():
    return ji.simulate_cases(WINDOW, 100, 0.005, 0.02, diseased_mortality=0.1, oldest=90, seed=1)


def cases(onset=None, births=100):
    return ji.CasesModel(
        patients()[["birth", "onset"]].query("2000 <= onset < 2010 and onset - birth < 50"),
        WINDOW,
        births,
        onset,
    )


def followed():
    table = {"age": AGES, "onsets": [5, 9, 20, 31], "deaths": [4, 8, 30, 60], "exposure": 900}
    return cases().follow_up(table)


def cohort(duration=None):
    people = ji.simulate_prevalent_cohort(1000, 0.02, 5.0, follow_up=5, seed=1)
    return ji.PrevalentCohortModel(people, duration)


def joint():
    survey = pd.DataFrame({"age": AGES, "year": 2004, "cases": [40, 50, 60, 70], "n": 1000})
    onsets = pd.DataFrame({"age": AGES, "year": 2004, "onsets": 2, "exposure": 1000})
    return ji.JointModel(ji.Constant(), {"healthy": 0.01, "ratio": 2}, survey=survey, onsets=onsets)


def custom():
    def terms(params, data):
        return params["log_rate"] - jnp.exp(params["log_rate"]) * data["time"]

    return ji.CustomModel(terms, {"log_rate": 0}, {"time": np.arange(1.0, 30)})


KERNELS = {
    "prevalence": lambda: miners().fit().bootstrap(),
    "prevalence, plug-in spline": lambda: miners().plug_in(errors="overdispersed").bootstrap(),
    "multistate, closed form": lambda: multistate().fit().bootstrap(),
    "multistate, closed form in blocks": lambda: multistate(30_000).fit().bootstrap(),
    "multistate, counts": lambda: counts().fit().bootstrap(),
    "multistate, refit": lambda: multistate(rates=ji.Gompertz()).fit().bootstrap(),
    "multistate, by episode": lambda: by_episode().fit().bootstrap(),
    "multistate, nonparametric": lambda: multistate().nonparametric().bootstrap().probabilities(),
    "multistate, Bayesian": lambda: multistate().nonparametric().sample().cumulative_rate(),
    "cases, nonparametric": lambda: cases().fit().bootstrap(),
    "cases, fixed total": lambda: cases().fit().bootstrap(total="fixed"),
    "cases, Bayesian": lambda: cases().fit().sample(),
    "cases, smooth": lambda: cases(ji.Spline(df=3)).fit().bootstrap(),
    "cases, Efron-Petrosian": lambda: cases(births=None).fit().bootstrap(),
    "cases, follow-up": lambda: followed().bootstrap(),
    "duration, Weibull": lambda: ji.DurationModel(patients(), WINDOW, 100).fit().bootstrap(),
    "duration, mortality": lambda: (
        ji.DurationModel(patients(), WINDOW, 100, mortality=ji.Gompertz()).fit().bootstrap()
    ),
    "duration, by age": lambda: (
        ji.DurationModel(patients(), WINDOW, 100).nonparametric().bootstrap()
    ),
    "cohort, Vardi": lambda: cohort().fit().bootstrap(),
    "cohort, parametric": lambda: cohort("weibull").fit().bootstrap(),
    "cohort, product limit": lambda: cohort().product_limit().bootstrap(),
    "joint": lambda: joint().fit().bootstrap(),
    "custom": lambda: custom().fit().bootstrap(),
    "simulation study": lambda: ji.simulation_study(miners().fit(), lambda f: f.incidence([50])),
}


class Handed(BaseException):
    """Carries the replicator out of the public call that built it."""


def for_cuda(replicator):
    arrays, rest = eqx.partition(replicator, eqx.is_array)
    leaves, tree = jax.tree.flatten(arrays)

    def kernel(leaves, seed, numbers):
        return replicate_batch(eqx.combine(jax.tree.unflatten(tree, leaves), rest), seed, numbers)

    with jax.enable_x64(True):
        export = jax.export.export(jax.jit(kernel), platforms=["cuda"])
        return export(leaves, np.asarray(1), np.arange(8, dtype=np.uint32))


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_lowers_for_cuda_without_a_host_callback(name, monkeypatch):
    def hand_over(replicator, *_):
        raise Handed(replicator)

    monkeypatch.setattr("jaxinc.inference.replicates.batches_of", hand_over)
    with pytest.raises(Handed) as caught:
        KERNELS[name]()
    exported = for_cuda(caught.value.args[0])
    assert exported.platforms == ("cuda",)
    calls = set(re.findall(r"custom_call @(\w+)", exported.mlir_module()))
    # Only CUDA's libraries, and XLA's own way to make an empty array on the device.
    assert [call for call in calls if not re.match(r"cu|AllocateBuffer$", call)] == []


def test_a_host_callback_would_be_noticed():
    def calling_back(key):
        value = jax.random.uniform(key)
        return jax.pure_callback(np.sin, value, value, vmap_method="sequential")

    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        for_cuda(calling_back)
