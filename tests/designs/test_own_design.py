"""The design of docs/architecture.md, which is written outside the package."""

import contextlib
import re
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxinc as ji

PAGE = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text(encoding="utf-8")
(CODE,) = re.findall(r"^```python\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    names = {"__name__": __name__}
    with contextlib.chdir(tmp_path_factory.mktemp("design")):
        exec(CODE, names)
        return SimpleNamespace(**names | {"page": names["page"].resolve()})


def test_it_is_short_and_uses_nothing_private():
    assert len(CODE.splitlines()) <= 100
    assert not re.search(r"\._[a-z]|from jaxinc\.", CODE)


def test_the_fit_is_that_of_scipy(own):
    rows = own.donors

    def loss(x):
        hazard = np.exp(x[0]) * (np.exp(x[1] * rows.second) - np.exp(x[1] * rows["first"])) / x[1]
        return -stats.binom.logpmf(rows.converted, rows.n, -np.expm1(-hazard)).sum()

    best = optimize.minimize(loss, [-4, -0.05], method="Nelder-Mead", tol=1e-11)
    assert own.fit.loglik == pytest.approx(-best.fun, abs=1e-7)
    assert_allclose(own.fit.incidence([40]).estimate, np.exp(best.x @ [1, 40]), rtol=1e-5)


def test_the_bootstrap_the_posterior_and_the_study_agree_with_the_fit(own):
    for other in (own.bootstrap, own.posterior):
        assert_allclose(other.risk().estimate, own.fit.risk().estimate, rtol=0.01)
        assert_allclose(other.risk().se, own.fit.risk().se, rtol=0.1)
    assert_allclose(own.study.coverage, 0.95, atol=0.02)
    assert_allclose(own.study.sd, own.fit.incidence([30, 50]).se, rtol=0.1)


def test_the_report_has_its_words_tables_and_plots(own):
    text = own.page.read_text(encoding="utf-8")
    for words in ("Incidence among repeat donors", "88,000 donors", "Risk of infection from age"):
        assert words in text
    assert set(pd.read_csv(own.page.parent / "results.csv").quantity) == {"incidence", "risk"}
    assert len(list(own.page.parent.rglob("*.png"))) == 2


def test_other_families_errors_and_the_pure_functions_come_with_it(own, x64):
    smooth = own.RetestModel(own.donors, ji.Spline()).fit(errors="sandwich").incidence([30, 50])
    truth = 0.02 * np.exp(-0.05 * smooth.age)
    assert (abs(smooth.estimate - truth) < 3 * smooth.se).all()
    data = own.model.draw(jax.random.key(0), own.fit.params)
    again = own.RetestModel(pd.DataFrame(data), ji.Gompertz())
    assert_allclose(own.model.loglik(own.fit.params, data=data), again.loglik(own.fit.params))
    risk = own.model.quantity("risk", [60])(own.fit.params)
    assert_allclose(risk, own.fit.risk([60]).estimate)
