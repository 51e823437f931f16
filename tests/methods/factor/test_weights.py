"""In a wide panel with factors, an outlier's weight enlarges its specific variance alone."""

import numpy as np
import pytest

from tests import oracle
from tests.compare import assert_close
from tests.simulate import dense, factor_case
from tvpdist import TVPSUR, FactorCovariance, Noise
from tvpdist.methods.factor import method as factor
from tvpdist.noise import checks


@pytest.mark.parametrize("job", ["filter", "smooth"])
def test_the_job_and_a_state_are_gls_with_the_added_variance(job, monkeypatch):
    monkeypatch.setattr(checks, "_WIDE", 3)
    monkeypatch.setattr(factor, "_FEW", 0)
    case = factor_case([2, 1, 2, 2], 14, 1)
    case.y[[8, 13], [1, 2]] += 30.0
    noise = Noise(case.sigma, case.drift, outliers=2.0)
    results = getattr(case.model(), job)(noise)
    weights = results.weights.to_numpy()
    assert weights[13, 2] < 0.5
    sigma = dense(case.sigma)
    sigmas = sigma + np.eye(4) * ((1 / weights - 1) * sigma.diagonal())[:, None]
    params, bse = oracle.path(case.y, case.x, sigmas, case.drift, job)
    assert_close(results.params, params, 1e-8)
    assert_close(results.bse, bse, 1e-8)
    state = getattr(case.head(13).model(), job)(noise).state.update(case.y[13], case.rows(13))
    assert_close(state.params, params[-1], 1e-8)
    if job == "smooth":
        assert_close(case.model().afresh(noise, 8).bse, bse[8], 1e-8)
        assert_close(results.sample(60, seed=0).to_numpy().std(axis=0).mean() / bse.mean(), 1.0, 0.05)
    else:
        assert_close(case.model().rolling(noise, 14, "orthogonal").params, params, 1e-8)


def test_weights_leave_the_intercepts_of_a_wide_panel_unbiased():
    """Scaled loadings would let the outliers decide how much of the common shocks' mean is intercept."""
    rng = np.random.default_rng(0)
    shocks = np.r_[3.0, np.full(19, -3 / 19)]
    y = 0.5 * shocks[:, None] + rng.normal(size=(20, 4000))
    noise = Noise(FactorCovariance(np.full(4000, 0.5), np.ones(4000)), 0.0, outliers=2.0)
    results = TVPSUR(y, np.ones((20, 1)), prior=(0.0, 1.0, 100.0)).smooth(noise)
    average = results.average()
    assert abs(average.mean.iloc[-1, 0]) < 0.5 * average.se.iloc[-1, 0]
    assert_close(average.se.iloc[-1, 0], 0.5 / np.sqrt(20), 0.005)
