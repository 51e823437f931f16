"""Estimates are maxima of the dense oracle's likelihood, and match published ones."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize
from statsmodels import datasets

from tests import oracle
from tests.simulate import (
    dense,
    drifting_case,
    panel_of,
)
from tvpdist import InputError
from tvpdist.estimation import estimate_noise
from tvpdist.noise import checked_prior


def oracle_llf(y, x, sigma, drift, prior=None):
    return oracle.gls(np.reshape(y, (len(y), -1)), x, dense(sigma), list(drift), 0, prior=prior).llf


def assert_no_better_neighbour(y, x, noise, kind, prior=None):
    """Small feasible moves, each way, in random directions of the parameters that `kind` frees."""
    rng, sigma = np.random.default_rng(1), dense(noise.sigma)
    best = oracle_llf(y, x, sigma, noise.drift, prior)
    assert noise.estimation.llf == pytest.approx(best, abs=1e-8)
    for _ in range(6):
        mix = rng.normal(size=sigma.shape) * (np.eye(len(sigma)) if noise.sigma.ndim == 1 else 1)
        turns = [
            rng.normal(size=q.shape if kind == "full" else len(q) if kind == "diagonal" else 1)
            for q in noise.drift
        ]
        turns = [
            turn if kind == "full" else turn * np.eye(len(q))
            for turn, q in zip(turns, noise.drift, strict=True)
        ]
        for step in (1e-3, -1e-3):
            moves = [np.eye(len(turn)) + step * turn for turn in (mix, *turns)]
            moved = [move @ value @ move.T for move, value in zip(moves, (sigma, *noise.drift), strict=True)]
            assert oracle_llf(y, x, moved[0], moved[1:], prior) < best + 1e-8
    assert oracle_llf(y, x, sigma, [q + 1e-6 * np.eye(len(q)) for q in noise.drift], prior) < best + 1e-8


def test_nile():
    flow = datasets.nile.load_pandas().data["volume"].to_numpy()
    noise = estimate_noise(panel_of(flow, [np.ones((100, 1))]))
    assert noise.sigma[0] == pytest.approx(15098.52, abs=0.02)
    assert noise.drift[0][0, 0] == pytest.approx(1469.18, abs=0.02)
    assert noise.estimation.llf == pytest.approx(-633.46456, abs=1e-5)
    assert noise.estimation.converged


def test_information_criteria_are_statsmodels():
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    flow = datasets.nile.load_pandas().data["volume"].to_numpy()
    noise = estimate_noise(panel_of(flow, [np.ones((100, 1))]))
    theirs = UnobservedComponents(flow, "llevel", use_exact_diffuse=True).filter(
        [*noise.sigma, noise.drift[0].item()]
    )
    assert (noise.estimation.aic, noise.estimation.bic) == pytest.approx((theirs.aic, theirs.bic), rel=1e-10)


@pytest.mark.parametrize("sigma", ["auto", "full"])
def test_kim_and_nelson(shared_data, sigma):
    table = pd.read_csv(shared_data / "kim_nelson_tvp.csv")
    y, x = table["m1"].to_numpy(), [np.c_[np.ones(len(table)), table[["dint", "inf", "surpl", "m1lag"]]]]
    noise = estimate_noise(panel_of(y, x), sigma)
    assert oracle_llf(y, x, noise.sigma, noise.drift) >= -107.98065


@pytest.mark.parametrize("with_prior", [False, True])
@pytest.mark.parametrize("drift", ["diagonal", "scalar", "full"])
@pytest.mark.parametrize("sigma", ["diagonal", "full"])
def test_the_estimate_is_a_maximum(sigma, drift, with_prior):
    y, x = drifting_case([2, 1, 3], 45, drift=0.05, missing=0.1)[:2]
    panel = panel_of(y, x)
    cov = linalg.block_diag([[1e4, 0], [0, 1e-3]], 2.0, np.eye(3) + 0.5)
    prior = (np.ones(6), cov + 0.1 * (sigma == "full")) if with_prior else None
    noise = estimate_noise(panel, sigma, drift, prior=checked_prior(prior, panel.layout))
    assert noise.estimation.converged
    assert_no_better_neighbour(y, x, noise, drift, prior)


def test_a_vague_prior_gives_the_diffuse_estimate():
    y, x = drifting_case([2, 2], 60, drift=0.05)[:2]
    panel = panel_of(y + 1e5, x)
    vague = estimate_noise(panel, "full", prior=checked_prior((0.0, 1e18), panel.layout))
    diffuse = estimate_noise(panel, "full")
    np.testing.assert_allclose(vague.sigma, diffuse.sigma, rtol=1e-4)
    np.testing.assert_allclose(vague.drift, diffuse.drift, rtol=1e-4)


@pytest.mark.parametrize("sigma", ["diagonal", "full"])
def test_late_absent_and_tied_regressors(sigma):
    y, x = drifting_case([2, 2], 50, drift=0.05)[:2]
    late, impulse = np.arange(50.0) >= 20, np.arange(50) == 30
    x = [np.c_[x[0], late, np.zeros(50), impulse], np.c_[x[1], late, ~late]]
    noise = estimate_noise(panel_of(y, x), sigma)
    assert_no_better_neighbour(y, x, noise, "diagonal")
    assert {("e0", "r3"), ("e0", "r4")} <= set(noise.estimation.zero_drift)


@pytest.mark.parametrize("seed", range(4))
def test_the_maximum_does_not_depend_on_the_start(seed):
    """Hard case 16: with regressors far from zero, any coefficient can imitate the intercept's drift."""
    rng, periods = np.random.default_rng(seed), 80
    x = np.c_[np.ones(periods), rng.normal([10, 5], size=(periods, 2))]
    y = (x * np.cumsum(rng.normal(size=x.shape) * np.sqrt([0.1, 1e-3, 1e-3]), axis=0)).sum(axis=1)
    y += rng.normal(size=periods)
    noise = estimate_noise(panel_of(y, [x]))

    steps, contrasts = np.minimum.outer(np.arange(periods), np.arange(periods)), linalg.null_space(x.T)
    shapes = contrasts.T @ np.array([np.eye(periods), *(steps * np.outer(c, c) for c in x.T)]) @ contrasts

    def deviance(deviations):
        omega = np.tensordot(deviations**2, shapes, 1)
        inverse = np.linalg.inv(omega)
        u = inverse @ contrasts.T @ y
        slope = 2 * deviations * np.tensordot(shapes, inverse - np.outer(u, u))
        return np.linalg.slogdet(omega)[1] + y @ contrasts @ u, slope

    found = deviance(np.sqrt([*noise.sigma, *noise.drift[0].diagonal()]))[0]
    for start in 10 ** rng.uniform(-3, 0, size=(8, 4)):
        assert found <= optimize.minimize(deviance, start, jac=True).fun + 1e-6
    zeros = [("e0", f"r{j}") for j in np.flatnonzero(noise.drift[0].diagonal() < 1e-9)]
    assert list(noise.estimation.zero_drift) == zeros


@pytest.mark.parametrize("sigma", ["diagonal", "full"])
def test_variances_at_zero_are_exact_and_reported(sigma):
    """Errors that alternate in sign argue against any drift, and a smooth wave against any error."""
    rng, time = np.random.default_rng(0), np.arange(60)
    y = np.c_[(-1.0) ** time + 0.3 * rng.normal(size=60), np.sin(time / 5)]
    noise = estimate_noise(panel_of(y, [np.ones((60, 1))] * 2), sigma)
    assert noise.drift[0] == 0
    assert noise.estimation.zero_drift == (("e0", "r0"),)
    assert "e0: r0" in str(noise.estimation)
    if sigma == "diagonal":
        assert noise.sigma[0] == pytest.approx(y[:, 0].var(ddof=1))
        assert noise.drift[1].item() == pytest.approx(np.mean(np.diff(y[:, 1]) ** 2))
        assert noise.estimation.zero_sigma == ("e1",)
        assert 0 < noise.sigma[1] < 1e-7 * noise.drift[1].item()


def test_without_drift_the_full_sigma_of_shared_regressors_is_the_residual_covariance():
    y, x = drifting_case([3] * 4, 50, drift=0.0)[:2]
    noise = estimate_noise(panel_of(y, [x[0]] * 4), "full", constant=["r0", "r1", "r2"])
    residuals = y - x[0] @ np.linalg.lstsq(x[0], y)[0]
    np.testing.assert_allclose(noise.sigma, residuals.T @ residuals / 47, rtol=1e-5)


def test_a_known_scale_is_allowed_for():
    y, x = drifting_case([2], 60, drift=0.05)[:2]
    scale = np.linspace(0.5, 3, 60)
    noise = estimate_noise(panel_of(y, x), scale=scale)
    weighted = oracle_llf(y / scale[:, None], [x[0] / scale[:, None]], noise.sigma, noise.drift)
    assert noise.estimation.llf == pytest.approx(weighted - np.log(scale).sum(), abs=1e-8)
    np.testing.assert_array_equal(noise.scale.ravel(), scale)


@pytest.mark.parametrize("case", ["wide", "late", "shares", "exact"])
def test_an_unbounded_likelihood_is_refused(case):
    """Hard case 17, and the other ways to the same end."""
    y, x = drifting_case([2] * 30, 25)[:2] if case == "wide" else drifting_case([2] * 3, 40)[:2]
    if case == "late":
        y[:36, 1] = np.nan
    elif case == "shares":
        y[:, 2], x = 1 - y[:, 0] - y[:, 1], [x[0]] * 3
    elif case == "exact":
        y[:, 0] = x[0] @ [1.0, 2.0]
    with pytest.raises(InputError, match="unbounded.*shrinkage.*factor"):
        estimate_noise(panel_of(y, x), "full")
