"""Many separate regressions with a common start, in vector lanes, against a dense Kalman filter."""

import logging
import math

import numpy as np
import pytest
from scipy.linalg import block_diag

from tests import oracle
from tests.compare import assert_close
from tests.simulate import covariance, run
from tvpdist import TVPSUR, Noise, load
from tvpdist.methods import choice
from tvpdist.methods.factor import common_start, coordinator
from tvpdist.store.checkpoints import StoredSink

PERIODS, EQUATIONS, WIDTH = 7, 70, 2
PATHS = ("params", "bse", "fittedvalues", "forecasts_error", "standardized_forecasts_error", "llf_obs")


class Panel:
    def __init__(self, leverage=1.0):
        rng = np.random.default_rng(0)
        self.x = rng.normal(size=(PERIODS, EQUATIONS, WIDTH))
        self.x[3, 5] *= leverage
        self.y = 3 * self.x.sum(axis=2) + rng.normal(size=(PERIODS, EQUATIONS))
        self.y[rng.random(self.y.shape) < 0.1] = np.nan
        self.y[:4, 0] = np.nan
        self.sigma = rng.uniform(0.5, 2, EQUATIONS)
        self.scale = rng.uniform(0.5, 2, self.y.shape)
        self.drift = [0.05 * covariance(rng, WIDTH) for _ in range(EQUATIONS)]
        own = [covariance(rng, WIDTH) for _ in range(EQUATIONS)]
        common = 100 * covariance(rng, WIDTH)
        self.prior = rng.normal(size=EQUATIONS * WIDTH), own, common
        self.whole_prior = self.prior[0], block_diag(*own) + np.tile(common, (EQUATIONS, EQUATIONS))

    def run(self, job, periods=slice(None), whole=False, **options):
        model = TVPSUR(self.y[periods], self.x[periods], prior=self.whole_prior if whole else self.prior)
        return run(model, job, Noise(self.sigma, self.drift, self.scale[periods]), **options)

    def gls(self, job, at):
        sigmas = np.eye(EQUATIONS) * (self.sigma * self.scale**2)[:, None]
        x = list(self.x.swapaxes(0, 1))
        return oracle.gls(self.y, x, sigmas, self.drift, at, oracle.span(job, at, PERIODS), self.whole_prior)


@pytest.fixture(autouse=True)
def general_steps(monkeypatch):
    """Counts the runs of the factor method's own steps. That method is chosen however small the model is."""
    runs = []
    original = coordinator.Coordinator.run
    monkeypatch.setattr(choice, "least_seconds", lambda *_: math.inf)
    monkeypatch.setattr(coordinator.Coordinator, "run", lambda self: runs.append(1) or original(self))
    return runs


def assert_same(results, expected, tolerance=1e-8):
    for name in PATHS:
        assert_close(getattr(results, name), getattr(expected, name), tolerance, name)
    assert_close(results.state.cov_params(), expected.state.cov_params(), tolerance)
    assert_close(results.state.params, expected.state.params, tolerance)


@pytest.mark.parametrize("job", ["filter", "smooth"])
def test_it_is_gls(job, general_steps, caplog):
    panel = Panel()
    caplog.set_level(logging.INFO, "tvpdist")
    results = panel.run(job)
    assert "in vector lanes" in caplog.text
    for at in (0, 3, PERIODS - 1):
        fit = panel.gls(job, at)
        assert_close(results.params.iloc[at], fit.params, 1e-8)
        assert_close(results.bse.iloc[at], fit.bse, 1e-8)
    assert_close(results.llf, fit.llf, 1e-9)
    assert_close(results.state.cov_params(), fit.cov, 1e-8)
    assert_same(results, panel.run(job, whole=True))
    assert not general_steps


@pytest.mark.parametrize("job", ["filter", "smooth"])
def test_on_workers_in_a_store_and_appended(job, client, tmp_path):
    panel = Panel()
    expected = panel.run(job, whole=True)
    assert_same(panel.run(job, client=client), expected)
    later = {"y": panel.y[4:], "x": panel.x[4:], "scale": panel.scale[4:]}
    assert_same(panel.run(job, slice(4)).append(**later), expected)
    panel.run(job, slice(4), store=tmp_path / "run", stripes=2).append(**later)
    assert_same(load(tmp_path / "run"), expected)


@pytest.mark.parametrize("commits", [1, 4])
def test_a_run_that_was_stopped_in_either_pass_goes_on(commits, tmp_path, monkeypatch):
    panel = Panel()
    options = {"store": tmp_path / "run", "stripes": 3, "checkpoint_every": 1}
    seen = []
    commit = StoredSink.commit

    def stopping(sink, checkpoint):
        commit(sink, checkpoint)
        seen.append(checkpoint.algorithm)
        if len(seen) == commits:
            raise KeyboardInterrupt

    monkeypatch.setattr(StoredSink, "commit", stopping)
    with pytest.raises(KeyboardInterrupt):
        panel.run("smooth", **options)
    assert_same(panel.run("smooth", **options), panel.run("smooth", whole=True))
    assert seen.count(common_start.ALGORITHM) == 6


def test_the_general_steps_take_over_if_a_regression_leaves_its_lane(general_steps):
    panel = Panel(leverage=1e9)
    results = panel.run("smooth")
    assert general_steps
    assert_close(results.params, panel.run("smooth", whole=True).params, 1e-5)
