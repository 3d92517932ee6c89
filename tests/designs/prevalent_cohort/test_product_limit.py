import numpy as np
import pytest

import jaxinc as ji

TIMES = [120, 240, 360]


def estimate(*rows, start=0.0):
    table = dict(zip(["entry", "exit", "event"], np.transpose(rows), strict=True))
    return ji.PrevalentCohortModel(table).product_limit(start)


def test_channing_matches_r(channing):
    model = ji.PrevalentCohortModel(channing)
    fit = model.product_limit()
    table = fit.survival(TIMES)
    np.testing.assert_allclose(table.estimate, [0.844727742, 0.492952858, 0.12747014], rtol=1e-8)
    # survfit(Surv(backward, backward + forward, event) ~ 1, id = id, robust = TRUE)
    np.testing.assert_allclose(table.se, [0.04406511769, 0.03807595073, 0.03017031458], rtol=1e-8)
    np.testing.assert_allclose(fit.bootstrap(1000).survival(TIMES).se, table.se, rtol=0.1)
    later = model.product_limit(start=120).survival(TIMES)
    np.testing.assert_allclose(later.estimate, table.estimate / table.estimate[0])
    assert "ProductLimitFit" in repr(fit)


def test_an_entrant_is_not_yet_at_risk_and_the_end_is_unknown():
    table = estimate((0, 2, 1), (0, 5, 0), (2, 5, 0)).survival([2, 5, 6])
    np.testing.assert_allclose(table.estimate, [0.5, 0.5, np.nan])


def test_the_variance_is_0_once_survival_is():
    table = estimate((0, 1, 0), (0, 2, 1), (1, 3, 1)).survival([2, 3, 4])
    assert table.iloc[1:, 1:].eq(0).all(axis=None) and table.se[0] > 0


def test_thin_risk_sets_are_reported():
    rows = (60, 61, 1), (70, 75, 1), (70, 80, 0)
    with pytest.warns(ji.JaxincWarning, match="at risk at 61 dies.*2 enter later"):
        estimate(*rows)
    assert estimate(*rows, start=70).survival(75).estimate[0] == pytest.approx(0.5)
    with pytest.warns(ji.JaxincWarning, match="nobody is at risk from 61 to 70"):
        estimate((60, 61, 0), *rows[1:])
    with pytest.warns(ji.JaxincWarning, match="death comes at recruitment in 1 row"):
        estimate((70, 70, 1), *rows[1:])
    with pytest.raises(ji.InputError, match="no deaths after"):
        estimate(*rows, start=76)
