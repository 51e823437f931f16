"""The options of `estimate_noise`, and panels that are wide, gappy, short or in odd units."""

import logging

import numpy as np
import pytest

import tvpdist
from tests import oracle
from tests.simulate import (
    dense,
    drifting_case,
    panel_of,
)
from tvpdist import FactorCovariance, InputError, Noise
from tvpdist.estimation import estimate_noise
from tvpdist.estimation.ml import separate
from tvpdist.estimation.partitions import EstimationTask, Runtime
from tvpdist.parallel.executor import Executor
from tvpdist.progress import Progress
from tvpdist.store.estimates import Estimates

SIGMAS = ["diagonal", "shrinkage", "factor", "full"]


def correlations(sigma):
    sigma = dense(sigma)
    return sigma / np.sqrt(np.outer(sigma.diagonal(), sigma.diagonal()))


def factor_panel(equations, periods, factors, missing, seed=0):
    rng = np.random.default_rng(seed)
    loadings, specific = rng.normal(size=(equations, factors)) * 0.7, rng.uniform(0.5, 1, equations)
    y = (
        rng.normal(size=(periods, factors)) @ loadings.T
        + rng.normal(size=(periods, equations)) * specific**0.5
    )
    y[rng.random(y.shape) < missing] = np.nan
    return panel_of(y, [np.ones((periods, 1))] * equations), FactorCovariance(loadings, specific)


@pytest.mark.parametrize("drift", ["diagonal", "full"])
@pytest.mark.parametrize("sigma", SIGMAS)
def test_units_change_only_the_units(sigma, drift):
    """Hard case 2."""
    y, x = drifting_case([3, 3, 3], 100, drift=0.05, missing=0.05)[:2]
    of_y, of_x = np.array([1e-4, 1, 1e6]), np.array([[1, 1e-8, 1e8], [1e5, 1, 1], [1, -1e-6, 1]])
    plain = estimate_noise(panel_of(y, x), sigma, drift)
    scaled = estimate_noise(panel_of(y * of_y, list(np.array(x) * of_x[:, None])), sigma, drift)
    np.testing.assert_allclose(dense(scaled.sigma) / np.outer(of_y, of_y), dense(plain.sigma), atol=2e-6)
    units = of_y[:, None] / of_x
    np.testing.assert_allclose(scaled.drift / (units[:, :, None] * units[:, None]), plain.drift, atol=2e-7)


def test_a_whole_fit_changes_only_its_units():
    y, x = drifting_case([2, 2], 80, drift=0.05)[:2]
    plain = tvpdist.TVPSUR(y, x).fit()
    scaled = tvpdist.TVPSUR(y * [1e-4, 1], [x[0], x[1] * [1, 1e8]]).fit()
    units = np.array([1e-4, 1e-4, 1, 1e-8])
    np.testing.assert_allclose(scaled.params / units, plain.params, atol=1e-7)
    np.testing.assert_allclose(scaled.bse / units, plain.bse, rtol=1e-7)


@pytest.mark.parametrize("sigma", ["diagonal", "full"])
def test_the_recorded_likelihood_is_the_filters(sigma):
    model = tvpdist.TVPSUR(*drifting_case([2, 3], 60, missing=0.1)[:2])
    noise = model.estimate_noise(sigma)
    assert model.filter(noise).llf == pytest.approx(noise.estimation.llf, abs=1e-8)


@pytest.mark.parametrize("drift", ["diagonal", "scalar", "full"])
@pytest.mark.parametrize("sigma", SIGMAS)
def test_constant_regressors_do_not_drift(sigma, drift):
    y, x = drifting_case([3, 3, 1], 200, drift=0.1)[:2]
    noise = estimate_noise(panel_of(y, x), sigma, drift, constant=["r1", ("e1", "r0")])
    first, second, third = noise.drift
    assert not first[1].any() and not first[:, 1].any()
    assert np.flatnonzero(second).tolist() == [8]
    assert min(first[0, 0], first[2, 2], third[0, 0]) > 0
    assert (first[0, 2] != 0) == (drift == "full")
    assert np.isclose(first[0, 0], first[2, 2], rtol=1e-12) == (drift == "scalar")
    of_sigma = 3 if sigma == "diagonal" else 6
    assert noise.estimation.parameters == of_sigma + {"diagonal": 4, "scalar": 3, "full": 5}[drift]


def test_the_errors_behind_the_correlations_are_one_step_errors():
    y, x = drifting_case([2], 30, drift=0.1, missing=0.1)[:2]
    x = [np.c_[x[0], np.arange(30) >= 12]]
    request = EstimationTask(panel_of(y, x), "diagonal", np.ones(3, bool), None, None)
    fits = separate.fit_separately(request, True, Runtime(Executor(), None, Progress(False), Estimates()))
    sigma, expected = fits.equations["variance"][None], np.full(30, np.nan)
    for t in range(2, 30):
        past, used = oracle.gls(y, x, sigma, [fits.drift], t, range(t)), x[0][t] != 0
        row, cov = x[0][t, used], past.cov[np.ix_(used, used)]
        expected[t] = (y[t, 0] - row @ past.params[used]) / np.sqrt(sigma.item() + row @ cov @ row)
    np.testing.assert_allclose(fits.errors[:, 0], expected, atol=1e-8)


def test_a_long_sample_recovers_the_noise():
    y, x = drifting_case([2] * 3, 4000, drift=0.002, correlation=0.6)[:2]
    noise = estimate_noise(panel_of(y, x))
    assert noise.estimation.sigma == "shrinkage" and noise.estimation.shrinkage < 0.01
    np.testing.assert_allclose(noise.sigma, 0.6 + 0.4 * np.eye(3), atol=0.08)
    np.testing.assert_allclose(np.diagonal(noise.drift, axis1=1, axis2=2), 0.002, rtol=0.6)


@pytest.mark.parametrize("sigma", ["shrinkage", "factor"])
@pytest.mark.parametrize("missing", [0.0, 0.4])
def test_sigma_is_sound_with_more_equations_than_periods(sigma, missing):
    panel, truth = factor_panel(80, 40, 2, missing)
    panel.source.y[:20, :10] = panel.source.y[20:, 10:20] = np.nan  # pairs that are never seen together
    found, truth = correlations(estimate_noise(panel, sigma, constant="r0").sigma), correlations(truth)
    assert np.linalg.eigvalsh(found)[0] > 0.01
    assert np.linalg.norm(found - truth) < 0.8 * np.linalg.norm(np.eye(80) - truth)


def test_independent_errors_are_shrunk_almost_wholly():
    y, x = drifting_case([1] * 40, 30, correlation=0.0)[:2]
    assert estimate_noise(panel_of(y, x), "shrinkage").estimation.shrinkage > 0.85


@pytest.mark.parametrize(("equations", "periods", "factors"), [(300, 100, 1), (300, 100, 4), (20, 700, 2)])
def test_the_number_of_factors_and_their_correlations_are_found(equations, periods, factors):
    panel, truth = factor_panel(equations, periods, factors, missing=0.2)
    noise = estimate_noise(panel, "factor")
    assert noise.sigma.loadings.shape == (equations, factors)
    assert np.sqrt(np.mean((correlations(noise.sigma) - correlations(truth)) ** 2)) < 1.1 / np.sqrt(periods)
    assert estimate_noise(panel, factors=3).sigma.loadings.shape == (equations, 3)


def test_auto_takes_factors_for_a_wide_panel_and_says_so(caplog):
    with caplog.at_level(logging.INFO, "tvpdist"):
        noise = estimate_noise(factor_panel(120, 50, 2, 0.0)[0], progress=Progress())
    assert isinstance(noise.sigma, FactorCovariance)
    assert "2 factors (chosen automatically)" in caplog.text


def test_workers_and_lazy_data_give_the_same_estimate(client):
    import dask.array as da

    y, x = drifting_case([2] * 21, 40, missing=0.1)[:2]
    x = np.stack(x, axis=1)
    here = tvpdist.TVPSUR(y, x).estimate_noise(constant=[("y5", "x1")])
    lazy = tvpdist.TVPSUR(da.from_array(y, (20, 7)), da.from_array(x, (20, 7, 2)))
    there = lazy.estimate_noise(constant=[("y5", "x1")], client=client)
    np.testing.assert_allclose(there.sigma, here.sigma, rtol=1e-6)
    np.testing.assert_allclose(there.drift, here.drift, rtol=1e-6)


@pytest.mark.parametrize("sigma", ["diagonal", "shrinkage", "factor"])
def test_short_empty_and_exact_series_do_not_spoil_a_panel(sigma):
    y, x = drifting_case([2] * 6, 40)[:2]
    y[:, 0], y[2:, 1], y[4:, 2], y[:, 3] = np.nan, np.nan, np.nan, 7.0
    with pytest.warns(RuntimeWarning, match="too few observations.*'e0', 'e1', 'e2'"):
        noise = estimate_noise(panel_of(y, x), sigma)
    variances = dense(noise.sigma).diagonal()
    assert noise.estimation.too_short == ("e0", "e1", "e2") and "e3" in noise.estimation.zero_sigma
    assert noise.estimation.converged and not np.any(noise.drift[:4])
    assert variances[2] == pytest.approx(np.linalg.lstsq(x[2][:4], y[:4, 2])[1].item() / 2)
    assert variances[0] == pytest.approx(np.median(variances[[2, 4, 5]]))
    assert np.linalg.eigvalsh(correlations(noise.sigma))[0] > 0


def test_the_record_survives_a_file(tmp_path):
    noise = estimate_noise(panel_of(*drifting_case([2, 3], 40, drift=0.0)[:2]), "full", constant="r2")
    noise.save(tmp_path / "noise.json")
    assert noise.estimation.zero_drift
    assert Noise.load(tmp_path / "noise.json").estimation == noise.estimation


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": "sparse"}, "sigma must be one of.*'sparse'"),
        ({"drift": 0.1}, "drift must be one of"),
        ({"constant": ["beta"]}, "'beta'.*'r0', 'r1'"),
        ({"constant": [("e9", "r0")]}, "no equation 'e9'"),
        ({"factors": 0}, "1 or more"),
        ({"factors": 1.5}, "whole number"),
        ({"factors": 3}, "fewer than both the 3 equations"),
        ({"sigma": "diagonal", "factors": 1}, "goes with sigma='factor'"),
        ({"scale": np.ones(7)}, r"scale must have shape \(20, 3\)"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        estimate_noise(panel_of(*drifting_case([2] * 3, 20)[:2]), **options)


def test_too_few_periods_are_refused():
    with pytest.raises(InputError, match="cannot be estimated from 2 periods"):
        estimate_noise(panel_of(*drifting_case([2, 3], 2)[:2]))


def test_a_memory_limit_cuts_the_panel_finer_or_refuses():
    panel = panel_of(*drifting_case([2, 3] * 5, 30)[:2])
    whole, cut = estimate_noise(panel, "diagonal"), estimate_noise(panel, "diagonal", memory=20_000)
    np.testing.assert_allclose(cut.sigma, whole.sigma, rtol=1e-6)
    with pytest.raises(InputError, match="needs 15.2 kB.*sigma='factor'"):
        estimate_noise(panel, "shrinkage", memory=10_000)


def test_the_search_compiled_for_one_width_agrees(monkeypatch):
    panel = panel_of(*drifting_case([4, 2, 4], 50, missing=0.1)[:2])
    general = estimate_noise(panel, "diagonal")
    monkeypatch.setattr(separate, "_MANY_EQUATIONS", 2)
    unrolled = estimate_noise(panel, "diagonal")
    assert unrolled.estimation.llf == pytest.approx(general.estimation.llf, abs=1e-9)
    np.testing.assert_allclose(unrolled.drift[2], general.drift[2], rtol=1e-5)
