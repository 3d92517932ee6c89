"""A new kind of term is written once, and then works in every design."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxinc as ji
from jaxinc.rates.family import Family
from jaxinc.rates.parameter import Parameter
from jaxinc.rates.terms import Term

pytestmark = pytest.mark.filterwarnings("ignore::jaxinc.JaxincWarning")


class Bend(Term):
    def __call__(self, params, at):
        return params["bend"] * (at.age / 50) ** 2

    def parameters(self, domain):
        return {"bend": Parameter(0.0, (50 / domain.upper) ** 2)}

    def depends_on(self):
        return {"age"}


@dataclass(frozen=True, eq=False)
class Bent(Family):
    def _shape(self, domain):
        return ji.Constant()._shape(domain)

    def _terms(self, domain):
        return [*super()._terms(domain), Bend()]


def by_hand(params, age):
    return jnp.exp(params["log_rate"] + params["bend"] * (age / 50) ** 2)


def episodes():
    rows = ji.simulate_multistate(
        500, {"well->ill": 0.05, "well->dead": 0.03}, entry=(30, 70), seed=1
    )
    return rows.assign(sex=np.resize(["female", "male"], len(rows)))


MINERS = ji.datasets.coal_miners()
MODELS = {
    "prevalence": lambda family: ji.PrevalenceModel(MINERS, family),
    "joint": lambda family: ji.JointModel(
        family, {"healthy": 0.01, "ratio": 2}, survey=MINERS, start_age=20
    ),
    "follow-up": lambda family: ji.MultistateModel(episodes(), family, covariates="sex"),
    "register": lambda family: ji.CasesModel(
        pd.DataFrame({"age": range(10, 60), "count": range(50, 100)}), (2000, 2010), 5000, family
    ),
    "duration": lambda family: ji.DurationModel(
        ji.simulate_cases((2000, 2010), 200, 0.005, 0.02, diseased_mortality=0.1, seed=1),
        (2000, 2010),
        200,
        mortality=family,
    ),
    "cohort": lambda family: ji.PrevalentCohortModel(
        ji.simulate_prevalent_cohort(2000, 0.02, 5.0, follow_up=6, seed=1), family
    ),
}


@pytest.mark.parametrize("design", MODELS)
def test_a_sum_of_terms_is_the_rate_that_is_written_out(design):
    custom = ji.Custom(by_hand, {"log_rate": -4.0, "bend": 0.0})
    summed, written = (MODELS[design](family).fit() for family in (Bent(), custom))
    assert summed.loglik == pytest.approx(written.loglik, abs=1e-4)
    assert_allclose(summed.summary().iloc[:, 1:], written.summary().iloc[:, 1:], rtol=1e-4)
