"""Trends, seasons and mean reversion, against statsmodels' exactly diffuse filters and published values."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import SARIMAX, UnobservedComponents

from tests.compare import assert_close
from tvpdist import TVPSUR, Noise

PERIODS, AHEAD = 90, 7
RNG = np.random.default_rng(0)
MONTHS = pd.date_range("2001-01-01", periods=PERIODS + AHEAD, freq="MS")
STEPS = np.arange(len(MONTHS))
TABLE = pd.DataFrame({"x": RNG.normal(size=len(MONTHS))}, MONTHS)
TABLE["y"] = 0.1 * STEPS + np.sin(np.pi * STEPS / 6) + 0.5 * TABLE.x + 0.5 * RNG.normal(size=len(MONTHS))
TABLE.iloc[[1, 20, 21, 22, 50], 1] = np.nan
SAMPLE, FUTURE = TABLE[:PERIODS], TABLE[PERIODS:]
STRUCTURAL = Noise([0.3], {"const": 0.02, "x": 0.0, "slope": 1e-4, "seasonal": 1e-3})
#: Every route that one equation can take, with the Σ that leads to it.
ROUTES = {"default": {}, "orthogonal": {"arithmetic": "orthogonal"}}


def model_of(table=SAMPLE, **components):
    return TVPSUR.from_wide(table, "y", ["x"]).with_components(**components)


def assert_like_statsmodels(model, noise, expected, states, **options):
    """`states` has statsmodels' place of each coefficient that the two have in common."""
    ours, theirs = [("y", name) for name in states], list(states.values())
    smoothed = model.smooth(noise, **options)
    assert_close(smoothed.params[ours], expected.smoothed_state[theirs].T, 1e-7)
    assert_close(smoothed.bse[ours] ** 2, expected.smoothed_state_cov[theirs, theirs].T, 1e-7)
    filtered = model.filter(noise, **options)
    assert_close(filtered.params[ours][30:], expected.filtered_state[theirs].T[30:], 1e-7)
    assert_close(filtered.bse[ours][30:] ** 2, expected.filtered_state_cov[theirs, theirs].T[30:], 1e-7)
    assert_close([smoothed.llf, filtered.llf], [expected.llf_obs.sum()] * 2, 1e-7)
    forecast = smoothed.forecast(FUTURE[["x"]])
    their_forecast = expected.get_forecast(
        AHEAD, exog=FUTURE[["x"]].assign(const=1.0)[expected.model.exog_names]
    )
    assert_close(forecast.mean.y, their_forecast.predicted_mean, 1e-7)
    assert_close(forecast.se.y, their_forecast.se_mean, 1e-7)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("period", [12, 12.5])
def test_a_trend_and_a_season_are_unobserved_components(period, route):
    referee = UnobservedComponents(
        SAMPLE.y,
        "local linear trend",
        freq_seasonal=[{"period": period, "harmonics": 2}],
        exog=SAMPLE[["x"]],
        mle_regression=False,
        use_exact_diffuse=True,
    )
    expected = referee.smooth([0.3, 0.02, 1e-4, 1e-3])
    model = model_of(trend=True, seasonal={period: 2})
    assert_like_statsmodels(model, STRUCTURAL, expected, {"const": 0, "slope": 1, "x": 6}, **ROUTES[route])


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("variance", [0.0, 0.2])
def test_a_reverting_intercept_is_a_regression_with_ar_errors(variance, route):
    exog = SAMPLE[["x"]].assign(const=1.0)
    referee = SARIMAX(
        SAMPLE.y, exog, (1, 0, 0), measurement_error=True, mle_regression=False, use_exact_diffuse=True
    )
    expected = referee.smooth([0.8, variance, 0.4])
    noise = Noise([variance], {"const": 0.4, "x": 0.0}, persistence=0.8)
    model = model_of(reverting="const")
    assert_like_statsmodels(model, noise, expected, {"x": 1, "const.mean": 2}, **ROUTES[route])
