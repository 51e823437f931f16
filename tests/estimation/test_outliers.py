"""Outliers lose weight, jobs are exact given the weights, and no forecast knows of them."""

import warnings

import numpy as np
import pandas as pd
import pytest

import tvpdist
from tests.compare import assert_close, assert_same_run
from tests.simulate import dense, labelled_case
from tvpdist import TVPSUR, InputError, Noise, StoreError
from tvpdist.estimation import standard
from tvpdist.estimation.bayes.robust import degrees_of_freedom

PAST = 60


def weights_by_hand(case, limit):
    """The rule of docs/outliers.md, with each one-step error from dense GLS on its series' earlier values."""
    weights = np.ones(case.y.shape)
    times = np.arange(len(weights))
    for y, x, drift, variance, own in zip(
        case.y.T, case.x, case.drift, dense(case.sigma).diagonal(), weights.T, strict=True
    ):
        k = x.shape[1]
        recent = 0.0
        walk = x @ drift @ x.T * np.minimum.outer(times, times)
        for t in np.flatnonzero(np.isfinite(y))[k:]:
            past = np.flatnonzero(np.isfinite(y[:t]))
            omega = walk[np.ix_(past, past)] + np.diag(variance / own[past])
            target = np.r_[walk[past, t], x[t]]
            solution = np.linalg.solve(np.block([[omega, x[past]], [x[past].T, np.zeros((k, k))]]), target)
            error = y[t] - solution[: len(past)] @ y[past]
            explained = walk[t, t] - solution @ target
            needed = (error / (limit * 2 ** max(recent - 2, 0))) ** 2
            own[t] = variance / max(needed - explained, variance)
            recent = recent + 1 if own[t] < 1 else max(recent - 0.25, 0)
    return weights


def sample(periods=100, equations=6, seed=0):
    """Regressions on a constant and one regressor, with errors of variance 1; and the true paths."""
    random = np.random.default_rng(seed)
    time = pd.period_range("2001-01", periods=periods, freq="M")
    x = pd.DataFrame({"const": 1.0, "u": random.normal(size=periods)}, time)
    paths = 1 + np.cumsum(0.05 * random.normal(size=(periods, equations, 2)), axis=0)
    y = (paths * x.to_numpy()[:, None]).sum(axis=2) + random.normal(size=(periods, equations))
    return pd.DataFrame(y, time).add_prefix("s"), x, paths.reshape(periods, -1)


def noise_for(y, x, kind):
    if kind == "given":
        return Noise(0.3 + 0.7 * np.eye(y.shape[1]), 0.0025, outliers="auto")
    options = {"volatility": 0.95} if kind == "bayes" else {"outliers": "auto"}
    return TVPSUR(y[:PAST], x[:PAST]).estimate_noise(estimator=kind, **options)


@pytest.fixture(scope="module", params=["bayes", "ml", "given"])
def dirty(request):
    """A sample with a wild value before the noise's estimation ends, and one after."""
    y, x, paths = sample()
    y.iloc[30, 0] += 1e4
    y.iloc[80, 1] -= 50
    return y, x, paths, noise_for(y, x, request.param)


def test_the_weights_of_a_given_noise_are_those_of_dense_gls():
    case = labelled_case(40, missing=0.1)
    case.y[12, 0] = 40.0
    case.y[20:, 1] += 30.0
    weights = case.model().filter(Noise(case.sigma, case.drift, outliers=2.5)).weights
    assert_close(weights, weights_by_hand(case, 2.5), 1e-7)
    assert weights.iloc[12, 0] < 0.05


@pytest.mark.parametrize("components", [{}, {"trend": True}, {"reverting": ["u"]}])
def test_a_value_is_judged_by_the_one_step_error_that_the_job_states(components):
    y, x, _ = sample(50, 2)
    y.iloc[30, 0] += 20
    model = TVPSUR(y, x).with_components(**components) if components else TVPSUR(y, x)
    moves = {"persistence": 0.7} if "reverting" in components else {} if components else {"forgetting": 0.9}
    results = model.filter(Noise([1.0, 2.0], 0.0 if "forgetting" in moves else 1e-3, outliers=4, **moves))
    error = results.forecasts_error.iloc[30, 0]
    spread = (error / results.standardized_forecasts_error.iloc[30, 0]) ** 2
    # The job knows a reverting coefficient's start, and the filter that judges does not.
    tolerance = 1e-2 if "reverting" in components else 1e-9
    assert 1 / results.weights.iloc[30, 0] == pytest.approx((error / 4) ** 2 - spread + 1, rel=tolerance)


def test_wild_values_leave_the_paths_alone(dirty):
    y, x, paths, noise = dirty
    results = TVPSUR(y, x).smooth(noise)
    assert results.weights.iloc[30, 0] < 1e-5 and results.weights.iloc[80, 1] < 0.01
    assert (results.weights == 1).mean(axis=None) > 0.98 and (results.weights > 0).all(axis=None)
    assert np.sqrt(((results.params - paths) ** 2).mean()).max() < 0.5
    assert results.volatility.max(axis=None) < 2


def test_going_on_equals_one_pass(dirty, tmp_path):
    y, x, _, noise = dirty
    whole = TVPSUR(y, x).filter(noise)
    for store in (None, tmp_path / "run"):
        longer = TVPSUR(y[:81], x[:81]).filter(noise, store=store).append(y[81:], x[81:])
        assert_same_run(longer, whole)
        assert_close(longer.weights, whole.weights)
    assert_close(tvpdist.load(tmp_path / "run").weights, whole.weights)
    TVPSUR(y[:78], x[:78]).filter(noise).state.save(tmp_path / "state")
    state = tvpdist.load(tmp_path / "state")
    for t in range(78, 84):
        state = state.update(y[t : t + 1], x[t : t + 1])
    assert_close(state.params, whole.params.iloc[83])
    assert_close(state.bse, whole.bse.iloc[83])


def test_no_weight_reaches_a_forecast(dirty):
    y, x, _, noise = dirty
    expected = TVPSUR(y[:80], x[:80]).filter(noise).forecast(x[80:81])
    results = TVPSUR(y[:81], x[:81]).smooth(noise)
    stated = results.forecasts_error / results.standardized_forecasts_error
    for found in (stated.iloc[-1], results.to_xarray()["errors_se"][-1]):
        assert_close(found, expected.se.iloc[0])
    filtered = TVPSUR(y[:81], x[:81]).filter(noise)
    assert_close(filtered.revise(2).standardized_forecasts_error, results.standardized_forecasts_error[-2:])
    assert (results.forecast(x[81:82]).se < 1.5 * expected.se.to_numpy()).all(axis=None)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        backtest = TVPSUR(y, x).backtest(80, noise=noise)
    assert_close(backtest.errors_se.iloc[0], expected.se.iloc[0])


def test_partitions_on_workers_give_the_same_weights(dirty, client, monkeypatch):
    import dask.array

    y, x, _, noise = dirty
    expected = TVPSUR(y, x).filter(noise)
    monkeypatch.setattr(standard, "_PARTITION_VALUES", 700)
    lazy = TVPSUR(dask.array.from_array(y.to_numpy(), (50, 2)), x.to_numpy()).filter(noise, client=client)
    assert_close(lazy.weights, expected.weights)
    assert_close(lazy.params, expected.params, 1e-8)


def test_an_outlier_does_not_sway_the_estimated_noise():
    y, x, _ = sample()
    clean = TVPSUR(y, x).estimate_noise(estimator="bayes")
    y.iloc[30, 0] = 1e8
    noise = TVPSUR(y, x).estimate_noise(estimator="bayes")
    assert np.asarray(noise.sigma)[0, 0] == pytest.approx(np.asarray(clean.sigma)[0, 0], rel=0.3)
    assert np.diagonal(noise.drift[0]) == pytest.approx(np.diagonal(clean.drift[0]), rel=0.5)


@pytest.mark.parametrize("kind", ["bayes", "given"])
def test_a_lasting_break_is_followed(kind):
    y, x, _ = sample(160)
    y.iloc[PAST:, 0] += 20
    if kind == "given":
        found, plain = (TVPSUR(y, x).filter(Noise(np.ones(6), 0.01, outliers=limit)) for limit in (3, 1e9))
    else:
        found, plain = (TVPSUR(y, x).fit(estimator="bayes", outliers=limit) for limit in (3, False))
    assert found.weights.iloc[PAST + 6 : PAST + 20, 0].mean() > 0.8
    misses = [abs(results.resid.iloc[PAST + 20 :, 0].mean()) for results in (found, plain)]
    assert misses[0] < 2 * misses[1] + 0.1


@pytest.mark.parametrize("estimator", ["bayes", "ml"])
@pytest.mark.parametrize(("before", "size"), [(0.0, 1.0), (2.5, 1.0), (0.0, 100.0), (np.nan, 100.0)])
def test_a_series_that_wakes_learns_its_variance_and_harms_no_other(before, size, estimator):
    y, x, _ = sample(140)
    expected = TVPSUR(y, x).filter(noise_for(y, x, estimator)).forecasts_error
    y["s0"] = np.where(np.arange(140) < 70, before, size * (y["s0"] + 5))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        noise = noise_for(y, x, estimator)
    assert noise.estimation.learning == ("s0",)
    results = TVPSUR(y, x).filter(noise)
    assert 0.6 < np.sqrt((results.standardized_forecasts_error["s0"][75:] ** 2).mean()) < 1.4
    squares = (results.forecasts_error[80:] ** 2).mean() / (expected[80:] ** 2).mean()
    assert squares.iloc[1:].max() < 1.1
    if before == before:
        assert_close(results.forecasts_error["s0"][5:70], 0.0)
        assert squares["s0"] < 4 * size**2


def test_a_series_that_seldom_moves_keeps_its_moves():
    y, x, _ = sample()
    y["s0"] = np.where(np.arange(100) % 33 == 20, 1.0, 0.0)
    results = TVPSUR(y, x).fit(estimator="bayes")
    assert (results.weights["s0"] == 1).all()
    assert results.volatility["s0"].max() > 0.1


def test_a_vars_estimates_do_not_depend_on_units():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.standard_t(5, size=(60, 6))).add_prefix("s")
    for options in ({}, {"shared": "auto", "outliers": False}):
        plain, scaled = (
            TVPSUR.from_var(table * units, 1).fit(estimator="bayes", **options).standardized_forecasts_error
            for units in (1.0, np.array([1e3, 1, 1, 1e-2, 1, 1]))
        )
        assert_close(scaled, plain, 1e-6)


def test_a_wrong_value_among_a_vars_lags_leaves_its_prior_alone():
    values = np.random.default_rng(0).normal(size=(150, 3))
    for t in range(1, 150):
        values[t] += 0.5 * values[t - 1] + 0.3 * np.roll(values[t - 1], 1)
    clean = TVPSUR.from_var(values, 1).estimate_noise(estimator="bayes").estimation.tightness
    values[70] = 500.0
    found = TVPSUR.from_var(values, 1).estimate_noise(estimator="bayes").estimation.tightness
    assert found == pytest.approx(clean, rel=0.2)


def test_tails_are_found_only_where_they_are():
    random = np.random.default_rng(0)
    assert degrees_of_freedom(random.normal(size=5000)) == np.inf
    assert degrees_of_freedom(random.standard_t(5, size=20_000) * np.sqrt(3 / 5)) == pytest.approx(5, abs=0.4)


def test_forecasts_have_the_estimated_tails():
    from scipy import stats

    y, x, _ = sample(300)
    y += np.random.default_rng(1).standard_t(3, size=y.shape) * 2
    results = TVPSUR(y[:-1], x[:-1]).fit(estimator="bayes", volatility="constant")
    freedom = results.noise.estimation.degrees_of_freedom
    assert 3 < freedom < 8
    forecast = results.forecast(x[-1:])
    upper = forecast.conf_int(0.01).xs("upper", axis=1, level=-1)
    quantile = stats.t.ppf(0.995, freedom) * np.sqrt(1 - 2 / freedom)
    assert_close((upper - forecast.mean) / forecast.se, float(quantile))


def test_limits_that_make_no_sense_are_refused_and_a_store_keeps_its_own(tmp_path):
    y, x, _ = sample(20, 2)
    for limit in ("yes", 0.05, np.nan):
        with pytest.raises(InputError, match="outliers must be 'auto', False, or a number"):
            TVPSUR(y, x).estimate_noise(outliers=limit)
    TVPSUR(y, x).filter(Noise([1, 1], 0.1, outliers=3), store=tmp_path / "given")
    with pytest.raises(StoreError, match="treatment of outliers differs"):
        TVPSUR(y, x).filter(Noise([1, 1], 0.1), store=tmp_path / "given")
    for _ in range(2):
        TVPSUR(y, x).fit(estimator="bayes", outliers=False, store=tmp_path / "estimated")
    with pytest.raises(StoreError, match="outliers was None and is now 3"):
        TVPSUR(y, x).fit(estimator="bayes", store=tmp_path / "estimated")
