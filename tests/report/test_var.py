"""TVP-VARs. Without drift they are ordinary VARs, which statsmodels fits."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.datasets import macrodata
from statsmodels.tsa.api import VAR, VARMAX

import tvpdist
from tests.compare import assert_close, assert_same_run
from tvpdist import InputError

LEVELS = macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]]
GROWTH = 100 * np.log(LEVELS.set_axis(pd.period_range("1959Q1", periods=203, freq="Q"))).diff().iloc[1:]
ORDINARY = VAR(GROWTH.to_numpy()).fit(2)
SIGMA = ORDINARY.sigma_u


def fit(data=GROWTH, drift=0.0, scale=None):
    return tvpdist.TVPSUR.from_var(data, lags=2).filter(tvpdist.Noise(SIGMA, drift, scale))


def test_without_drift_forecasts_are_those_of_an_ordinary_var():
    results = fit()
    assert_close(results.params.iloc[-1], ORDINARY.params.T.ravel())
    forecast = results.forecast(steps=8)
    assert_close(forecast.mean, ORDINARY.forecast(GROWTH.to_numpy()[-2:], 8))
    assert forecast.mean.index.equals(pd.period_range("2009Q4", periods=8, freq="Q"))
    row = np.r_[1, GROWTH.iloc[-1], GROWTH.iloc[-2]]
    leverage = row @ np.linalg.solve(ORDINARY.endog_lagged.T @ ORDINARY.endog_lagged, row)
    assert_close(forecast.se.iloc[0] ** 2, SIGMA.diagonal() * (1 + leverage))


def test_with_known_coefficients_the_errors_are_those_of_an_ordinary_var():
    model = tvpdist.TVPSUR.from_var(GROWTH, lags=2, prior=(ORDINARY.params.T.ravel(), 0.0))
    forecast = model.filter(tvpdist.Noise(SIGMA, 0.0)).forecast(steps=8)
    assert_close(forecast.se**2, ORDINARY.mse(8).diagonal(axis1=1, axis2=2))


def test_intervals_allow_for_estimation_and_drift():
    """Against futures drawn from the model itself. Intervals from the errors alone cover far less."""
    drift, draws, steps = np.outer(SIGMA.diagonal(), [2e-2, *[4e-4, 4e-4, 2e-5] * 2]).ravel(), 100_000, 6
    results, rng = fit(GROWTH.iloc[:100], drift), np.random.default_rng(0)
    forecast = results.forecast(steps=steps)
    beta = rng.multivariate_normal(results.state.params, results.state.cov_params(), draws)
    rows = np.tile(np.r_[1, GROWTH.iloc[99], GROWTH.iloc[98]], (draws, 1))
    for step in range(steps):
        beta += np.sqrt(drift) * rng.normal(size=beta.shape)
        y = np.einsum("dik,dk->di", beta.reshape(draws, 3, 7), rows)
        y += rng.multivariate_normal(np.zeros(3), SIGMA, draws)
        rows = np.c_[rows[:, :1], y, rows[:, 1:4]]
        errors = (y - forecast.mean.to_numpy()[step]) / forecast.se.to_numpy()[step]
        np.testing.assert_allclose(errors.std(axis=0), 1, atol=0.04)
        np.testing.assert_allclose((abs(errors) < 1.96).mean(axis=0), 0.95, atol=0.01)
    assert (forecast.se.iloc[-1] ** 2 > 1.25 * ORDINARY.mse(steps)[-1].diagonal()).all()


def test_a_var_goes_on_from_its_own_series(tmp_path):
    data = GROWTH.copy()
    data.iloc[-5, 1] = np.nan
    first, whole = fit(data.iloc[:-8], 1e-4), fit(data, 1e-4)
    assert_same_run(first.append(data.iloc[-8:]), whole)
    first.state.save(tmp_path / "state")
    state = tvpdist.load(tmp_path / "state")
    for t in range(-8, 0):
        state = state.update(data.iloc[t][::-1])
    pd.testing.assert_frame_equal(state.forecast(steps=3).mean, whole.forecast(steps=3).mean)
    assert_close(state.forecast(steps=3).se, whole.forecast(steps=3).se)
    with pytest.raises(InputError, match="'realcons' is missing"):
        fit(data.assign(realcons=data.realcons.where(np.arange(202) < 50))).forecast(steps=2)
    with pytest.raises(InputError, match="makes its own regressors"):
        whole.forecast(np.ones((1, 7)))


def test_impulse_responses_at_a_date_are_those_of_the_var_up_to_it():
    results, theirs = fit(), VAR(GROWTH.loc[:"1985Q1"].to_numpy()).fit(2).irf(10).irfs
    plain = results.impulse_responses(10, at="1985Q1", orthogonalized=False)
    assert_close(plain["realcons"], theirs[:, :, 1])
    assert plain.columns.names == ["impulse", "response"]
    assert_close(results.impulse_responses(10), ORDINARY.irf(10).orth_irfs.mT.reshape(11, 9))
    with pytest.raises(InputError, match="at 1960Q1 needs every coefficient"):
        results.impulse_responses(at=1)


def test_shocks_and_forecasts_follow_the_scale():
    scale = np.tile([1.0, 2.0, 3.0], (200, 1))
    scaled = fit(drift=1e-4, scale=scale)
    plain = tvpdist.TVPSUR.from_var(GROWTH, 2).filter(
        tvpdist.Noise(SIGMA * np.outer(scale[0], scale[0]), 1e-4)
    )
    assert_close(scaled.impulse_responses(4, at=100), plain.impulse_responses(4, at=100))
    assert_close(scaled.forecast(steps=4, scale=scale[:4]).se, plain.forecast(steps=4).se)


def test_a_shock_whose_variance_was_estimated_as_zero_is_pointed_out():
    rates = macrodata.load_pandas().data[["infl", "unemp", "tbilrate"]].iloc[1:]
    results = tvpdist.TVPSUR.from_var(rates, lags=2).fit(drift="scalar")
    with pytest.warns(UserWarning, match="variance of 'tbilrate' was estimated as zero"):
        assert results.impulse_responses(4)["tbilrate"].abs().max(axis=None) < 1e-3


EXOGENOUS = pd.DataFrame(
    {"crisis": 1.0 * (np.arange(202) % 40 > 30), "trend": np.arange(202) / 100}, GROWTH.index
)


@pytest.mark.parametrize("intercept", [True, False])
def test_exogenous_regressors_and_their_forecasts_equal_statsmodels(intercept, tmp_path):
    data, w = GROWTH.join(EXOGENOUS), EXOGENOUS.to_numpy()
    theirs = VAR(GROWTH.to_numpy()[:198], exog=w[:198]).fit(2, trend="c" if intercept else "n")
    model = tvpdist.TVPSUR.from_var(data[:194], 2, x=list(EXOGENOUS), intercept=intercept)
    first = model.filter(tvpdist.Noise(SIGMA, 0.0))
    first.state.save(tmp_path / "state")
    state = tvpdist.load(tmp_path / "state").update(data.iloc[194]).update(GROWTH.iloc[195], w[195])
    expected = theirs.forecast(GROWTH.to_numpy()[196:198], 4, w[198:])
    results = first.append(data[194:198])
    for source in (results, first.append(GROWTH[194:198], EXOGENOUS[194:198]), state.update(data[196:198])):
        for x in (EXOGENOUS[198:].iloc[::-1, ::-1], data[198:].reset_index(), w[198:]):
            assert_close(source.forecast(x).mean, expected)
    assert_close(results.impulse_responses(5, orthogonalized=False), theirs.irf(5).irfs.mT.reshape(6, 9))
    for x, message in (
        (None, "future values of 'crisis', 'trend'"),
        (EXOGENOUS[200:], "'crisis', 'trend' is missing"),
    ):
        with pytest.raises(InputError, match=message):
            results.forecast(x)


@pytest.mark.parametrize("absent", [{-1: [0]}, {-1: [0, 1, 2]}, {-3: [1], -2: [1], -1: [1, 2]}, {-2: [2]}])
def test_a_ragged_edge_is_bridged_as_a_kalman_filter_bridges_it(absent):
    data = GROWTH.copy()
    for row, columns in absent.items():
        data.iloc[row, columns] = np.nan
    model = tvpdist.TVPSUR.from_var(data, 2, prior=(ORDINARY.params.T.ravel(), 0.0))
    forecast = model.filter(tvpdist.Noise(SIGMA, 0.0)).forecast(steps=3)
    root = np.linalg.cholesky(SIGMA)[np.tril_indices(3)]
    parameters = np.r_[ORDINARY.params[0], ORDINARY.params[1:].T.ravel(), root]
    theirs = VARMAX(data.to_numpy(), order=(2, 0)).filter(parameters, cov_type="none").get_forecast(3)
    assert_close((forecast.mean, forecast.se), (theirs.predicted_mean, theirs.se_mean), 1e-7)
    assert str(forecast.mean.index[0]) == "2009Q4"


def test_a_forecast_may_be_identified_though_a_coefficient_is_not():
    model = tvpdist.TVPSUR.from_var(GROWTH.assign(rate=0.25), 2)
    forecast = model.filter(tvpdist.Noise([*SIGMA.diagonal(), 1e-12], 0.0)).forecast(steps=4)
    without = (
        tvpdist.TVPSUR.from_var(GROWTH, 2).filter(tvpdist.Noise(SIGMA.diagonal(), 0.0)).forecast(steps=4)
    )
    assert_close(forecast.mean, without.mean.assign(rate=0.25))
    assert_close(forecast.se.iloc[:, :3], without.se)
    unseen = tvpdist.TVPSUR.from_var(GROWTH.assign(war=0.0), x="war").filter(tvpdist.Noise(SIGMA, 0.0))
    assert unseen.forecast({"war": [0, 0]}).mean.notna().all(axis=None)
    with pytest.raises(InputError, match="not identified .*'war'"):
        unseen.forecast({"war": [0, 1]})
