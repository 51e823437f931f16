"""Forecasts that iterate lags of y: of VARs, and of formulas."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import VARMAX

import tvpdist
from tests.compare import assert_close
from tests.report.test_var import GROWTH, ORDINARY, SIGMA, fit
from tvpdist import TVPSUR, InputError, Noise


def test_with_known_coefficients_a_conditional_forecast_is_a_kalman_smoothers():
    model = TVPSUR.from_var(GROWTH, 2, prior=(ORDINARY.params.T.ravel(), 0.0))
    given = pd.DataFrame(
        {"realinv": [2.0, np.nan, -1.0, 0.5]}, pd.period_range("2009Q4", periods=4, freq="Q")
    )
    forecast = model.filter(Noise(SIGMA, 0.0)).forecast(given=given)
    root = np.linalg.cholesky(SIGMA)[np.tril_indices(3)]
    parameters = np.r_[ORDINARY.params[0], ORDINARY.params[1:].T.ravel(), root]
    theirs = VARMAX(pd.concat([GROWTH, given]).to_numpy(), order=(2, 0)).smooth(parameters, cov_type="none")
    assert_close(forecast.mean, theirs.smoothed_state[:3, -4:].T, 1e-7)
    assert_close(forecast.cov(2), theirs.smoothed_state_cov[:3, :3, -3], 1e-7)


def test_sums_and_conditions_agree_with_futures_drawn_from_the_model():
    drift, draws, steps = np.outer(SIGMA.diagonal(), [2e-2, *[4e-4, 4e-4, 2e-5] * 2]).ravel(), 100_000, 6
    results, rng = fit(GROWTH.iloc[:100], drift), np.random.default_rng(0)
    beta = rng.multivariate_normal(results.state.params, results.state.cov_params(), draws)
    rows = np.tile(np.r_[1, GROWTH.iloc[99], GROWTH.iloc[98]], (draws, 1))
    futures = np.empty((draws, steps, 3))
    for step in range(steps):
        beta += np.sqrt(drift) * rng.normal(size=beta.shape)
        futures[:, step] = np.einsum("dik,dk->di", beta.reshape(draws, 3, 7), rows)
        futures[:, step] += rng.multivariate_normal(np.zeros(3), SIGMA, draws)
        rows = np.c_[rows[:, :1], futures[:, step], rows[:, 1:4]]
    forecast = results.forecast(steps=steps)
    for found, drawn in (
        (forecast.total(), futures.sum(axis=2, keepdims=True)),
        (forecast.cumulative(), futures.cumsum(axis=1)),
    ):
        errors = (drawn - found.mean.to_numpy()) / found.se.to_numpy()
        np.testing.assert_allclose(errors.std(axis=0), 1, atol=0.06)
        np.testing.assert_allclose((abs(errors) < 1.96).mean(axis=0), 0.95, atol=0.01)
    value = forecast.mean.iloc[2, 1] + forecast.se.iloc[2, 1]
    near = futures[abs(futures[:, 2, 1] - value) < 0.1 * forecast.se.iloc[2, 1]]
    given = results.forecast(steps=steps, given={"realcons": [np.nan, np.nan, value]})
    errors = (near - given.mean.to_numpy())[:, :, ::2] / given.se.to_numpy()[:, ::2]
    np.testing.assert_allclose(errors.mean(axis=0), 0, atol=0.12)
    np.testing.assert_allclose(errors.std(axis=0), 1, atol=0.1)


def test_a_state_takes_several_rows_of_a_var():
    state, whole = fit(GROWTH[:-3], 1e-4).state, fit(GROWTH, 1e-4).forecast(steps=2)
    for rows in (GROWTH[-3:], GROWTH[-3:].to_numpy(), GROWTH[-3:].iloc[::-1, ::-1]):
        pd.testing.assert_frame_equal(state.update(rows).forecast(steps=2).mean, whole.mean)


def test_a_dropped_value_is_still_a_lag(tmp_path):
    results = fit(drift=1e-4)
    results.drop(-1, "realinv", store=tmp_path / "run")
    for dropped in (
        results.drop(-1),
        results.drop([-2, -1], "realgdp").drop(-1),
        tvpdist.load(tmp_path / "run"),
    ):
        coefficients = dropped.state.params.to_numpy().reshape(3, 7)
        assert_close(
            dropped.forecast().mean.iloc[0], coefficients @ np.r_[1, GROWTH.iloc[-1], GROWTH.iloc[-2]]
        )
    later = fit(GROWTH[:-2], 1e-4).drop(-1).append(GROWTH[-2:])
    assert_close(later.forecast(steps=2).mean, results.drop(-3).forecast(steps=2).mean)


TABLE = (
    GROWTH.set_axis(["y", "c", "x"], axis=1)
    .assign(level=lambda t: np.exp(t.y))
    .rename_axis("date")
    .reset_index()
)[:64]
PAST, LATER = TABLE[:60], TABLE[60:]


@pytest.mark.parametrize(
    ("formula", "series", "lags"),
    [
        ("y ~ lag(y) + x", ["y"], 1),
        ("y ~ y.shift(2) + x + lag(y)", ["y"], 2),
        ("np.log(level) ~ np.log(lag(level)) + x", ["y"], 1),
        ("y + c ~ lag(y) + lag(c) + x", ["y", "c"], 1),
        ({"a": "y ~ lag(c) + lag(y) + x", "b": "c ~ x + lag(y) + lag(c)"}, ["y", "c"], 1),
    ],
)
def test_a_formula_with_lags_of_y_is_iterated_as_a_var_is(formula, series, lags):
    noise = Noise(np.eye(len(series)) + 0.5, 1e-3)
    var = TVPSUR.from_var(PAST[["date", "x", *series]], lags, x=["x"], time="date").filter(noise)
    results = TVPSUR.from_formula(formula, PAST, time="date").filter(noise)
    expected = var.forecast(LATER[["date", "x"]], x_cov={"x": 2.0})
    for later in (LATER[["date", "x"]], LATER):
        found = results.forecast(later, x_cov={"x": 2.0})
        assert_close((found.mean, found.se), (expected.mean, expected.se), 1e-7)
        assert_close(found.total().cumulative().se, expected.total().cumulative().se, 1e-7)


def test_each_entity_iterates_its_own_lags():
    long = TABLE.melt(["date", "x"], ["y", "c"], "who", "v")
    past, later = long[long.date < LATER.date.iloc[0]], long[long.date >= LATER.date.iloc[0]]
    results = TVPSUR.from_formula("v ~ lag(v) + x", past, "who", "date").filter(Noise([1.0, 1.0], 1e-3))
    found = results.forecast(later)
    for name in ("y", "c"):
        alone = TVPSUR.from_var(PAST[["date", "x", name]], x=["x"], time="date").filter(Noise([1.0], 1e-3))
        expected = alone.forecast(LATER[["date", "x"]])
        assert_close((found.mean[name], found.se[name]), (expected.mean[name], expected.se[name]), 1e-7)


@pytest.mark.parametrize("term", ["I(lag(y, 2) ** 2)", "lag(y, 2):x", "I(lag(y, 2) < -0.5)"])
def test_other_functions_of_y_are_forecast_only_while_they_are_known(term):
    results = TVPSUR.from_formula(f"y ~ {term} + x", PAST, time="date").filter(Noise([1.0], 0.0))
    whole = TVPSUR.from_formula(f"y ~ {term} + x", TABLE, time="date")._panel.read()[1]
    assert_close(results.forecast(LATER[:2].drop(columns="y")).mean["y"], whole[60:62] @ results.state.params)
    with pytest.raises(InputError, match="only 2 steps can be forecast"):
        results.forecast(LATER)


@pytest.mark.parametrize(
    "formula", ["I(y - c) ~ I(x - c)", "I(y - c) ~ lag(c)", {"a": "y ~ c", "b": "c ~ x"}]
)
def test_a_regressor_that_is_also_on_the_left_is_read(formula):
    model, whole = (TVPSUR.from_formula(formula, data, time="date") for data in (PAST, TABLE))
    results = model.filter(Noise(np.ones(len(model._panel.layout.equations)), 0.0))
    expected = whole._panel.read()[1][60:, :2] @ results.state.params[:2]
    assert_close(results.forecast(LATER).mean.iloc[:, 0], expected)
