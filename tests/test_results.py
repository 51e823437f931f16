"""What results hold, against dense GLS and statsmodels."""

import contextlib
import dataclasses
import logging
import pickle
import warnings

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import stats

import tvpdist
from tests import oracle
from tests.compare import assert_close, assert_same_run
from tests.kalman import in_statsmodels
from tests.simulate import NAMES, labelled_case, run
from tvpdist import InputError

SYSTEM = labelled_case(missing=0.1)
JOBS = ["filter", "smooth", 8]


@pytest.mark.parametrize("job", JOBS)
def test_paths_are_labelled_and_equal_dense_gls(job):
    results = run(SYSTEM.model(), job, SYSTEM.noise())
    params, bse = oracle.path(*SYSTEM[:4], job)
    assert_close(results.params, params)
    assert_close(results.bse, bse)
    assert results.params.index.equals(SYSTEM.time)
    assert results.params.columns.names == ["equation", "regressor"]
    assert_close(results.params["west"]["price"], params[:, 4])
    fitted = np.add.reduceat(np.hstack(SYSTEM.x) * params, [0, 2, 3], axis=1)
    assert_close(results.fittedvalues[3:], fitted[3:])
    assert_close(results.resid[3:], (SYSTEM.y - fitted)[3:])
    assert list(results.resid.columns) == NAMES


@pytest.mark.parametrize("job", ["filter", "smooth"])
def test_likelihood_and_one_step_errors_equal_statsmodels(job):
    results, theirs = run(SYSTEM.model(), job, SYSTEM.noise()), in_statsmodels(SYSTEM)
    assert_close(results.llf, theirs.llf_obs.sum())
    assert_close(results.llf_obs[3:], theirs.llf_obs[3:])
    design, state, cov = theirs.design, theirs.predicted_state[:, :-1], theirs.predicted_state_cov[..., :-1]
    errors = SYSTEM.y - np.einsum("ikt,kt->ti", design, state)
    variances = np.einsum("ikt,klt,ilt->ti", design, cov, design) + SYSTEM.sigma.diagonal()
    assert_close(results.forecasts_error[3:], errors[3:])
    assert_close(results.standardized_forecasts_error[3:], (errors / np.sqrt(variances))[3:])
    assert results.forecasts_error.isna().iloc[:3].sum().tolist() == [2, 1, 3]


@pytest.mark.parametrize(("job", "periods"), [("filter", range(13)), ("smooth", None), (8, range(5, 13))])
def test_covariance_at_a_position_or_a_date(job, periods):
    results = run(SYSTEM.model(), job, SYSTEM.noise())
    expected = oracle.gls(*SYSTEM[:4], 12, periods).cov
    assert_close(results.cov_params(12), expected)
    assert_close(results.cov_params("1993Q1", equation="west"), expected[3:, 3:])
    assert_close(results.cov_params(-18).loc["north", "west"], expected[:2, 3:])
    assert_close(np.sqrt(np.diag(results.cov_params())), results.bse.iloc[-1])


def test_intervals_are_normal_and_labelled():
    results = SYSTEM.model().smooth(SYSTEM.noise())
    bands = results.conf_int(0.1)
    lower, upper = stats.norm.interval(0.9, results.params, results.bse)
    assert_close(bands.xs("lower", axis=1, level="bound"), lower)
    with warnings.catch_warnings(action="error"):
        assert_close(bands["west", "wage"], np.c_[lower[:, 5], upper[:, 5]])


@pytest.mark.parametrize("copied", [0, 1000])
def test_results_cannot_be_changed(monkeypatch, copied):
    monkeypatch.setattr("tvpdist.results._CHEAP_TO_COPY", copied)
    y, x = SYSTEM.labelled()
    results = tvpdist.TVPSUR(y, x).filter(SYSTEM.noise())
    before, residuals = results.params.to_numpy().copy(), results.resid
    with pytest.raises(dataclasses.FrozenInstanceError):
        results.params = None
    table = results.params
    table["north", "const"] = 0.0
    table.index = range(len(table))
    with contextlib.suppress(ValueError):  # before pandas 3, a large table is read-only
        table.iloc[:, 3] = 0.0
    y.iloc[:] = 0.0
    assert_close(results.params, before)
    assert_close(results.resid, residuals)
    assert results.params.index.equals(SYSTEM.time)


def test_results_survive_pickling(client):
    results = SYSTEM.model().filter(SYSTEM.noise(), client=client)
    assert_same_run(pickle.loads(pickle.dumps(results)), results)


def test_without_standard_errors_the_estimates_stand():
    results = SYSTEM.model().smooth(SYSTEM.noise(), se=False)
    assert_close(results.params, oracle.path(*SYSTEM[:4], "smooth")[0])
    assert results.bse.isna().all(axis=None)
    with pytest.raises(InputError, match="se=False"):
        results.conf_int()


@pytest.mark.parametrize("lazy", [False, True])
def test_a_loaded_run_equals_the_one_in_memory(tmp_path, monkeypatch, lazy):
    if lazy:
        monkeypatch.setattr("tvpdist.run.stored.SMALL", 0)
    SYSTEM.model().smooth(SYSTEM.noise(), store=tmp_path / "run.zarr")
    loaded, expected = tvpdist.load(tmp_path / "run.zarr"), SYSTEM.model().smooth(SYSTEM.noise())
    assert_same_run(loaded, expected)
    assert loaded.summary() == expected.summary()
    assert_close(loaded.cov_params(4), expected.cov_params(4))
    assert_close(loaded.revise(3).params, expected.params[-3:])
    assert_same_run(loaded.drop("1993Q1"), expected.drop("1993Q1"))
    dataset = loaded.to_xarray()
    assert isinstance(dataset["params"].data, dask.array.Array)
    xarray.testing.assert_allclose(dataset.compute(), expected.to_xarray())
    with xarray.open_zarr(tmp_path / "run.zarr") as plain:
        for name in ("params", "bse", "equation", "regressor"):
            assert plain[name].dims == dataset[name].dims
            np.testing.assert_array_equal(plain[name], dataset[name])


@pytest.mark.parametrize("job", JOBS)
def test_one_warning_names_coefficients_that_are_never_identified(job):
    t = np.arange(20.0)
    design = pd.DataFrame({"const": 1.0, "trend": t, "odd": t % 2, "even": 1 - t % 2})
    model = tvpdist.TVPSUR(
        pd.DataFrame({"sales": 1 + 2 * t, "rent": t}), {"sales": design, "rent": design[["trend"]]}
    )
    with pytest.warns(UserWarning, match="equation 'sales': 'const', 'odd', 'even'") as caught:
        results = run(model, job, tvpdist.Noise([1.0, 1.0], 0.0))
    assert [warning.filename.endswith("simulate.py") for warning in caught] == [True]
    assert "rent" not in str(caught[0].message)
    assert_close(results.params["sales", "trend"].iloc[-1], 2.0)


def test_a_coefficient_that_some_windows_identify_raises_no_warning():
    early = np.r_[np.ones(5), np.zeros(15)]
    model = tvpdist.TVPSUR(np.arange(20.0), np.c_[np.ones(20), early])
    with warnings.catch_warnings(action="error"):
        results = model.rolling(tvpdist.Noise(1.0, 0.0), 6)
    assert results.params.iloc[-1].isna().tolist() == [False, True]


def test_a_hyperbolic_window_counts_its_rebuilds():
    x = np.tile([-1.0, 0, 1, 2], 15)
    x[0] = 1e9
    model, noise = tvpdist.TVPSUR(3 + 2 * x, np.c_[np.ones(60), x]), tvpdist.Noise(1.0, 0.0)
    results = model.rolling(noise, 20, "hyperbolic")
    assert results.rebuilds >= 1
    assert f"hyperbolic method, {results.rebuilds} rebuild" in results.summary()
    assert model.rolling(noise, 20, "orthogonal").rebuilds == 0


def test_the_plan_is_logged_first(caplog, capsys):
    with caplog.at_level(logging.INFO, "tvpdist"):
        SYSTEM.model().filter(SYSTEM.noise())
        assert caplog.messages[0].startswith("Plan: ")
        caplog.clear()
        SYSTEM.model().filter(SYSTEM.noise(), progress=False)
    assert not caplog.messages
    assert capsys.readouterr() == ("", "")


def test_fit_is_estimate_noise_and_then_smooth():
    model = labelled_case(60).model()
    noise = model.estimate_noise("diagonal", constant="price")
    assert_same_run(model.fit("diagonal", constant="price"), model.smooth(noise))
    assert_same_run(model.fit("diagonal", constant=(name for name in ["price"])), model.smooth(noise))


def test_a_stored_fit_keeps_its_scale_and_refuses_another(tmp_path):
    model, scale = SYSTEM.model(), np.linspace(1, 2, 30)
    for _ in range(2):
        assert_same_run(
            model.fit(scale=scale, store=tmp_path / "run"), model.smooth(model.estimate_noise(scale=scale))
        )
    assert_close(tvpdist.load(tmp_path / "run").noise.scale[:, 0], scale)
    for other in (scale[::-1], None):
        with pytest.raises(tvpdist.StoreError, match="estimated in another way"):
            model.fit(scale=other, store=tmp_path / "run")


def test_later_changes_to_the_callers_arrays_do_not_reach_results():
    y, x = SYSTEM.y.copy(), np.ones((30, 3, 1))
    results = tvpdist.TVPSUR(y, x).smooth(tvpdist.Noise(SYSTEM.sigma, 0.1))
    residuals, covariance = results.resid, results.cov_params(3)
    y[:], x[:] = 0.0, 2.0
    assert_close(results.resid, residuals)
    assert_close(results.cov_params(3), covariance)
