"""Estimating a trend's drift, a season's drift and a persistence, by both estimators."""

import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

from tests.compare import assert_close
from tvpdist import TVPSUR, InputError


def model_of(y, x=None, **components):
    """Of y (T, G) on an intercept, and on one more regressor x (T, G) if there is one."""
    columns = {"const": np.ones(y.shape)} | ({} if x is None else {"x": x})
    names = [f"y{i}" for i in range(y.shape[1])]
    designs = {
        name: pd.DataFrame({key: part[:, i] for key, part in columns.items()}) for i, name in enumerate(names)
    }
    return TVPSUR(pd.DataFrame(y, columns=names), designs).with_components(**components)


def drifts(noise):
    return np.array([block.diagonal() for block in noise.drift])


def autoregression(rng, shape, persistence):
    """With steps of variance 1, from its stationary distribution."""
    values = rng.normal(size=shape)
    values[0] /= np.sqrt(1 - persistence**2)
    for t in range(1, len(values)):
        values[t] += persistence * values[t - 1]
    return values


def season(rng, shape, period, step):
    """Two harmonics, whose coefficients start alike in every equation and take steps of this deviation."""
    angles = 2 * np.pi * np.outer(np.arange(shape[0]), [1, 2]) / period
    waves = np.hstack([np.sin(angles), np.cos(angles)])
    coefficients = [2.0, -1.0, 1.0, 0.5] + step * rng.normal(size=(*shape, 4)).cumsum(axis=0)
    return np.einsum("tgk,tk->tg", coefficients, waves)


def reference_maximum(y, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        reference = UnobservedComponents(y, use_exact_diffuse=True, **options)
        return reference.fit(
            reference.fit(disp=False).params, method="nm", xtol=1e-7, maxiter=2000, disp=False
        )


def test_maximum_likelihood_of_a_trend_and_a_season_is_that_of_statsmodels():
    rng, shape = np.random.default_rng(0), (120, 1)
    slope = 0.1 * rng.normal(size=shape).cumsum(axis=0)
    y = (slope + 0.5 * rng.normal(size=shape)).cumsum(axis=0) + season(rng, shape, 7.5, 0.15)
    y += rng.normal(size=shape)
    y[[20, 21, 60]] = np.nan
    results = model_of(y, trend=True, seasonal={7.5: 2}).fit()
    expected = reference_maximum(y, level="lltrend", freq_seasonal=[{"period": 7.5, "harmonics": 2}])
    (drift,), record = drifts(results.noise), results.noise.estimation
    assert np.ptp(drift[2:]) == 0 and record.parameters == 4
    assert_close(np.r_[results.noise.sigma, drift[:3]], expected.params, 1e-4)
    assert_close(record.llf, results.llf, 1e-7)
    assert_close(record.llf, expected.llf, 1e-7)


def test_maximum_likelihood_of_a_reverting_intercept_is_that_of_statsmodels():
    rng, shape = np.random.default_rng(1), (200, 1)
    x = 5 + rng.normal(size=shape)
    y = 3 + 2 * x + autoregression(rng, shape, 0.8) + rng.normal(size=shape)
    results = model_of(y, x, reverting=["const"]).fit(constant="x")
    expected = reference_maximum(y, level="dconstant", autoregressive=1, exog=x, mle_regression=False)
    noise = results.noise
    assert_close(np.r_[noise.sigma, drifts(noise)[0, 0], noise.persistence], expected.params, 1e-4)
    assert_close(noise.estimation.llf, results.llf, 1e-7)
    assert_close(noise.estimation.llf, expected.llf, 1e-7)


@pytest.mark.parametrize("options", [{}, {"drift": "scalar"}, {"constant": ["const", "seasonal"]}])
def test_the_likelihood_that_is_maximised_is_the_jobs(options):
    rng, shape = np.random.default_rng(2), (60, 2)
    x = 100 + 20 * rng.normal(size=shape)
    y = x * autoregression(rng, shape, 0.7) / 100 + rng.normal(size=shape).cumsum(axis=0).cumsum(axis=0) / 5
    y += 2 * rng.normal(size=shape)
    y[:7, 1] = np.nan
    model = model_of(y, x, trend=True, seasonal={4: 2}, reverting=["x"])
    results = model.fit("diagonal", scale=rng.uniform(0.8, 1.2, shape), **options)
    assert_close(results.noise.estimation.llf, results.llf, 1e-7)
    assert not drifts(results.noise)[:, -1].any()
    assert not ("constant" in options and drifts(results.noise)[:, [0, 3, 4, 5]].any())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": "full"}, "sigma='full' cannot be estimated with a trend"),
        ({"drift": "full"}, "drift='full' cannot be estimated with a trend"),
        ({"forgetting": 0.9}, "forgetting cannot be combined with a trend"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        model_of(np.random.default_rng(0).normal(size=(20, 2)), trend=True).estimate_noise(**options)


def test_bayes_pools_the_drift_of_slopes_and_seasons():
    rng, shape = np.random.default_rng(3), (80, 12)
    slope = 0.5 + 0.1 * rng.normal(size=shape).cumsum(axis=0)
    y = slope.cumsum(axis=0) + season(rng, shape, 12, 0.1) + rng.normal(size=shape)
    results = model_of(y, trend=True, seasonal={12: 2}).fit(estimator="bayes")
    found = drifts(results.noise)
    assert_close(np.ptp(found[:, 2:], axis=1), 0.0)
    assert (abs(np.log(found[:, 1:].mean(axis=0) / 0.1**2)) < 0.5).all()
    assert results.noise.common_drift is None and "seasonal(12)" in results.noise.estimation.shared_start
    errors = results.params.xs("slope", axis=1, level=1).to_numpy()[:-1] - slope[1:]
    assert 0.9 < np.mean(abs(errors) < 1.96 * results.bse.xs("slope", axis=1, level=1)[:-1]) < 0.99


def test_bayes_finds_a_common_slope_and_a_common_season():
    rng, shape = np.random.default_rng(4), (60, 10)
    slope = 0.1 * rng.normal(size=(60, 1)).cumsum(axis=0)
    y = slope.cumsum(axis=0) + season(rng, (60, 1), 6, 0.2) + rng.normal(size=shape)
    noise = model_of(y, trend=True, seasonal={6: 2}).estimate_noise(estimator="bayes")
    assert {"slope", "seasonal(6)"} <= set(noise.estimation.shared_drift)
    common = noise.common_drift.to_numpy().diagonal()
    assert (abs(np.log(common[1:] / np.r_[0.1, [0.2] * 4] ** 2)) < 1.2).all()
    assert (drifts(noise)[:, 1:] < common[1:] / 5).all()


@pytest.mark.parametrize("reverting", ["const", "x"])
def test_bayes_pools_the_persistence_as_far_as_it_is_alike(reverting):
    rng, shape = np.random.default_rng(5), (150, 10)
    x = 2 + 2 * rng.normal(size=shape)
    for truth in (np.full(10, 0.8), np.repeat([0.5, 0.95], 5)):
        deviations = autoregression(rng, shape, truth)
        y = 3 + x + deviations * (x if reverting == "x" else 1) + 0.7 * rng.normal(size=shape)
        model = model_of(y, x, reverting=[reverting])
        found = model.estimate_noise(estimator="bayes").persistence.to_numpy()
        assert abs(found - truth).mean() < (0.04 if np.ptp(truth) == 0 else 0.1)


def test_volatility_and_weights_follow_the_trend():
    """The filters that find them would take a steep trend for ever larger errors without the slope."""
    rng, shape = np.random.default_rng(6), (80, 2)
    y = 20.0 * np.arange(80)[:, None] + rng.normal(size=shape)
    y[50, 0] += 15
    results = model_of(y, trend=True).fit(estimator="bayes", volatility=0.95)
    assert results.volatility.stack().between(0.5, 2).all()
    assert results.weights.iloc[50, 0] < 0.1 and (results.weights < 0.5).sum(axis=None).sum() == 1


@pytest.mark.filterwarnings("ignore:too few observations", "ignore:maximum likelihood gave")
@pytest.mark.parametrize("estimator", ["ml", "bayes"])
def test_short_still_and_empty_series_leave_the_others_alone(estimator):
    rng, shape = np.random.default_rng(7), (40, 10)
    x = rng.normal(size=shape)
    y = np.arange(40.0)[:, None] + x + season(rng, shape, 5, 0.0) + rng.normal(size=shape)
    y[:, 0], y[:37, 1], y[:, 2], y[:, 3] = np.nan, np.nan, 7.0, np.arange(40)
    results = model_of(y, x, trend=True, seasonal={5: 2}, reverting=["x"]).fit(estimator=estimator)
    assert_close(results.params.xs("slope", axis=1, level=1).iloc[20, 3:].to_numpy(), 1.0, 0.1)
    assert 0.7 < results.standardized_forecasts_error.iloc[15:, 4:].stack().std() < 1.4
