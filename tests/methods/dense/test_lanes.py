"""Many separate regressions in vector lanes: against dense GLS, and against the dense steps for what GLS
does not define."""

import logging

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

from tests import oracle
from tests.compare import assert_close
from tests.simulate import covariance, run
from tvpdist import TVPSUR, Noise, load
from tvpdist.methods.dense.lanes import costs, solve

PERIODS = 22
WINDOW = 8
PATHS = ("params", "bse", "fittedvalues", "forecasts_error", "standardized_forecasts_error", "llf_obs")


def awkward(y, x):
    """The first regressions, all with four coefficients, get one trouble each."""
    y[:9, 0] = np.nan  # starts late
    y[-6:, 1] = np.nan  # ends early
    x[2][:12, 1] = 0.0  # a dummy that sleeps
    x[3][:9, 2] = 2.7  # a price that stands still
    x[4][:, 3] = 0.0  # never identified
    x[5][5, 2] = np.nan
    y[:, 6] = np.nan
    x[7][:, 1] *= 1e9
    x[8][:3] = 0.0
    x[9][:, 3] = 3 * x[9][:, 1]
    y[:, 10] = 4.0


def leaving(x):
    """These have to leave their lanes."""
    x[11][14, 1:3] = 1e8
    x[12][:6, 2] = x[12][:6, 1] * (1 + 1e-9 * np.arange(6))


class Panel:
    def __init__(self, prior=False, drift=0.05, scale=False, forgetting=None, leave=True):
        rng = np.random.default_rng(0)
        widths = [4] * 14 + [1, 2, 3, 2] * 14
        self.x = [np.c_[np.ones(PERIODS), rng.normal(size=(PERIODS, k - 1))] for k in widths]
        self.y = rng.normal(size=(PERIODS, len(widths)))
        self.y[rng.random(self.y.shape) < 0.05] = np.nan
        awkward(self.y, self.x)
        self.sigma = rng.uniform(0.5, 2, len(widths))
        self.drift = [drift * covariance(rng, k, rank=k - i % 2) for i, k in enumerate(widths)]
        self.drift[7] = drift * np.diag([1, 1e-18, 1, 0])
        self.prior = None
        if prior:
            self.prior = rng.normal(size=sum(widths)), [covariance(rng, k) for k in widths]
            self.prior[0][29] = 0.0
            self.prior[1][7] = np.diag([1, 1e-18, 1, 1])
        if leave:
            leaving(self.x)
        if leave and drift:
            self.sigma[13] = 0.0
        self.scale = rng.uniform(0.5, 2, self.y.shape) if scale else None
        self.offsets = np.append(0, np.cumsum(widths))
        self.model = TVPSUR(self.y, self.x, prior=self.prior)
        self.noise = Noise(self.sigma, self.drift, self.scale, forgetting=forgetting)

    def gls(self, i, job, at):
        own = slice(self.offsets[i], self.offsets[i + 1])
        sigma = self.sigma[i] * (1.0 if self.scale is None else self.scale[:, i, None, None] ** 2)
        prior = self.prior and (self.prior[0][own], self.prior[1][i])
        periods = oracle.span(job, at, PERIODS)
        return own, oracle.gls(self.y[:, [i]], [self.x[i]], sigma, [self.drift[i]], at, periods, prior)


@pytest.fixture
def left(monkeypatch):
    """The regressions that leave their lanes in the test's jobs."""
    found = set()
    solve_batch = solve.solve_batch

    def watched(task, regressions):
        llf, after = solve_batch(task, regressions)
        found.update(after.columns[after.left, 0].tolist())
        return llf, after

    monkeypatch.setattr(solve, "solve_batch", watched)
    return found


def without_lanes(panel, job, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(costs, "FEWEST", 10**6)
        return run(panel.model, job, panel.noise, **options)


def assert_same(results, expected, tolerance=1e-9, paths=PATHS):
    for name in paths:
        np.testing.assert_allclose(
            getattr(results, name), getattr(expected, name), rtol=tolerance, atol=tolerance, err_msg=name
        )


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("prior", [False, True])
@pytest.mark.parametrize(("job", "drift"), [("filter", 0.05), ("smooth", 0.05), (WINDOW, 0.05), (WINDOW, 0)])
def test_lanes_are_gls_and_ordinary_troubles_stay_in_them(job, drift, prior, scale, left, caplog):
    panel = Panel(prior, drift, scale, leave=False)
    caplog.set_level(logging.INFO, "tvpdist")
    results = run(panel.model, job, panel.noise)
    assert "in vector lanes" in caplog.text
    assert left <= {9}
    params = results.params.to_numpy()
    bse = results.bse.to_numpy()
    for i in (0, 1, 2, 3, 4, 5, 8, 9, 10, 14, 15, 68, 69):
        for at in (1, 4, 11, PERIODS - 1):
            own, fit = panel.gls(i, job, at)
            assert_close(params[at, own], fit.params, 1e-8, f"params of {i} at {at}")
            assert_close(bse[at, own], fit.bse, 1e-8, f"bse of {i} at {at}")
    assert_same(results, without_lanes(panel, job))


@pytest.mark.parametrize(
    ("job", "settings"),
    [
        ("filter", {}),
        ("smooth", {"scale": True}),
        ("smooth", {"drift": 0, "forgetting": 0.9}),
        ("filter", {"drift": 0, "forgetting": 0.9, "prior": True}),
        (WINDOW, {"drift": 0, "scale": True}),
        (WINDOW, {}),
    ],
)
def test_a_regression_leaves_its_lane_alone(job, settings, left):
    panel = Panel(**settings)
    results = run(panel.model, job, panel.noise)
    assert {11} <= left <= {9, 11, 12, 13}
    expected = without_lanes(panel, job)
    assert_same(results, expected, 1e-6)
    assert_close(results.cov_params(equation=20), expected.cov_params(equation=20), 1e-10)
    assert_same(results.state, expected.state, 1e-6, ("params", "bse"))


@pytest.mark.parametrize("job", ["filter", "smooth", WINDOW])
def test_lanes_on_workers_in_a_store_and_appended(job, client, tmp_path):
    panel = Panel()
    expected = run(panel.model, job, panel.noise)
    assert_same(run(panel.model, job, panel.noise, client=client), expected, 1e-6)

    early = TVPSUR(panel.y[:10], [x[:10] for x in panel.x])
    later = panel.y[10:], [x[10:] for x in panel.x]
    assert_same(run(early, job, panel.noise).append(*later), expected, 1e-6)
    run(early, job, panel.noise, store=tmp_path / "run", stripes=2).append(*later)
    assert_same(load(tmp_path / "run"), expected, 1e-6)


def test_lanes_go_on_from_a_state_of_the_dense_steps():
    panel = Panel(leave=False)
    expected = panel.model.filter(panel.noise)
    panel.model = TVPSUR(panel.y[:7], [x[:7] for x in panel.x])
    results = without_lanes(panel, "filter").append(panel.y[7:], [x[7:] for x in panel.x])
    assert_same(results, expected)


def test_revising_and_means_alone():
    panel = Panel()
    expected = panel.model.smooth(panel.noise)
    revised = panel.model.filter(panel.noise).revise(5)
    pd.testing.assert_frame_equal(revised.params, expected.params.iloc[-5:], rtol=1e-6)
    assert_same(panel.model.smooth(panel.noise, se=False), expected, 1e-6, ("params", "llf_obs"))


def test_shared_regressors_on_two_threads_in_any_units():
    rng = np.random.default_rng(1)
    x = np.c_[np.ones(500), rng.normal(size=500)]
    y = rng.normal(size=(500, 450))
    units = 10.0 ** rng.uniform(-40, 40, 450)
    with threadpool_limits(2):
        results = TVPSUR(y * units, x).smooth(Noise(units**2, 0.0))
    expected = np.linalg.lstsq(x, y)[0].T.ravel()
    assert_close(results.params.iloc[100] / units.repeat(2), expected, 1e-10)
    residuals = y - x @ expected.reshape(-1, 2).T
    llf = -0.5 * (y.size * np.log(2 * np.pi) + (residuals**2).sum() + 450 * np.linalg.slogdet(x.T @ x)[1])
    assert_close(results.llf, llf - 498 * np.log(units).sum(), 1e-10)
