"""Back-tests several steps ahead, their baselines and joint scores, who votes, and going on from a store."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg, stats
from statsmodels.tsa.ar_model import AutoReg

from tests.compare import assert_close
from tests.evaluation.test_backtest import GRUNFELD
from tests.report.test_var import GROWTH, SIGMA
from tests.simulate import drifting_case, labelled_case
from tests.store.processes import tvpdist_here
from tvpdist import TVPSUR, FactorCovariance, InputError, Noise, StoreError
from tvpdist.evaluation import refits
from tvpdist.evaluation.scores import diebold_mariano

CASE = labelled_case(40)
SERIES = GROWTH[:60]


def forecaster(backtest, name):
    return backtest._forecasters[name]


@pytest.mark.parametrize(
    "sigma", [CASE.sigma, FactorCovariance([1.0, 0.5, -1.0], [1.0, 2.0, 0.5]), [1.0, 2.0, 3.0]]
)
def test_each_horizon_has_the_forecasts_and_joint_densities_of_its_origins(sigma):
    scale = np.linspace(1, 2, 40)
    outcome = CASE.model().backtest(30, noise=Noise(sigma, CASE.drift, scale), horizon=3)
    densities, covered = [], []
    for origin in range(30, 38):
        past = CASE.model(slice(origin)).filter(Noise(sigma, CASE.drift, scale[:origin]))
        y, x = CASE.labelled(slice(origin, origin + 3))
        forecast = past.forecast(x, scale=scale[origin : origin + 3])
        for h in (1, 2, 3):
            date = y.index[h - 1]
            assert_close(outcome.at(h).errors.loc[date], (y - forecast.mean).loc[date])
            assert_close(outcome.at(h).errors_se.loc[date], forecast.se.loc[date])
        densities.append(stats.multivariate_normal.logpdf(y.iloc[2], forecast.mean.iloc[2], forecast.cov(3)))
        lower, upper = forecast.total().conf_int().iloc[2]
        covered.append(lower <= y.iloc[2].sum() <= upper)
    own = outcome.at(3).scores.loc["overall", "model"]
    assert_close(own[["joint_log_score", "total_coverage"]], [np.mean(densities) / 3, np.mean(covered)])
    plain = CASE.model().backtest(30, noise=Noise(sigma, CASE.drift, scale))
    assert_close(outcome.scores, plain.scores)
    past = CASE.model().filter(Noise(sigma, CASE.drift, scale))
    assert_close(plain.scores["joint_log_score"].iloc[0], past.llf_obs[30:].mean() / 3)


def test_least_squares_keeps_the_coefficients_of_its_origin():
    found = forecaster(CASE.model().backtest(30, noise=CASE.noise(), horizon=4).at(4), "expanding")
    fit = sm.OLS(CASE.y[:32, 2], CASE.x[2][:32]).fit()
    assert_close(found.errors[2, 2], CASE.y[35, 2] - CASE.x[2][35] @ fit.params)
    assert_close(found.deviations[2, 2] / fit.get_prediction(CASE.x[2][[35]]).se_obs[0], 1.0, 0.02)


def test_a_var_and_its_baselines_are_iterated():
    noise = Noise(SIGMA, 1e-4)
    outcome = TVPSUR.from_var(SERIES, 2).backtest(50, noise=noise, horizon=4).at(4)
    forecast = TVPSUR.from_var(SERIES[:53], 2).filter(noise).forecast(steps=4)
    assert_close(outcome.errors.iloc[1], SERIES.iloc[56] - forecast.mean.iloc[3])
    assert_close(outcome.errors_se.iloc[1], forecast.se.iloc[3])
    theirs = AutoReg(SERIES.to_numpy()[:53, 1], 2).fit().get_prediction(53, 56)
    found = forecaster(outcome, "expanding")
    assert_close(found.errors[1, 1], SERIES.iloc[56, 1] - theirs.predicted_mean[3])
    assert_close(found.deviations[1, 1] / theirs.se_mean[3], 1.07, 0.05)


def test_the_bvar_is_least_squares_with_dummy_observations_at_the_best_tightness():
    found = forecaster(
        TVPSUR.from_var(SERIES, 2).backtest(50, noise=Noise(SIGMA, 0.0), horizon=2).at(2), "bvar"
    )
    values = SERIES.to_numpy()
    y, x = values[2:52], np.c_[np.ones(50), values[1:51], values[:50]]
    units = np.array([np.sqrt(sm.OLS(y[:, i], x[:, [0, 1 + i]]).fit().scale) for i in range(3)])
    fits = {}
    for tightness in np.geomspace(0.01, 5.0, 40):
        dummies = np.diag(np.r_[1e-7, units / tightness, 2 * units / tightness])
        rows, targets = np.r_[x, dummies], np.r_[y, np.zeros((7, 3))]
        coefficients = np.linalg.lstsq(rows, targets)[0]
        residuals = targets - rows @ coefficients
        evidence = -1.5 * (np.linalg.slogdet(rows.T @ rows)[1] - 2 * np.log(dummies.diagonal()).sum())
        evidence -= (49 + 5) / 2 * np.linalg.slogdet(np.diag(units**2) + residuals.T @ residuals)[1]
        fits[evidence + stats.gamma.logpdf(tightness, 1.6404, scale=0.3123)] = coefficients
    one = np.r_[1, values[51], values[50]] @ fits[max(fits)]
    assert_close(found.errors[0], values[53] - np.r_[1, one, values[51]] @ fits[max(fits)], 1e-7)


def long_panel(periods=48):
    rng = np.random.default_rng(0)
    time = pd.period_range("2000-01", periods=periods, freq="M")
    x = rng.normal(size=(periods, 4)).cumsum(axis=0)
    y = (
        2 * x
        + 5 * np.tile(rng.normal(size=12), periods // 12)[:, None]
        + rng.normal(size=x.shape).cumsum(axis=0)
    )
    columns = {"time": time.repeat(4), "who": np.tile(list("abcd"), periods), "y": y.ravel(), "x": x.ravel()}
    return pd.DataFrame(columns), y, x


def test_a_panel_meets_pooled_differences_and_last_seasons_value():
    table, y, x = long_panel()
    table.loc[4 * 39, "y"] = y[39, 0] = np.nan
    outcome = TVPSUR.from_long(table, "who", "time", "y", ["x"]).backtest(
        36, noise=Noise(np.ones(4), 0.1), horizon=3
    )
    changes = sm.add_constant(np.diff(x[:40], axis=0).ravel())
    common, slope = sm.OLS(np.diff(y[:40], axis=0).ravel(), changes, missing="drop").fit().params
    last = np.array([38, 39, 39, 39])
    expected = y[last, range(4)] + common * (42 - last) + slope * (x[42] - x[last, range(4)])
    assert_close(forecaster(outcome.at(3), "differences").errors[4], y[42] - expected)
    seasonal = forecaster(outcome.at(3), "seasonal")
    assert_close(seasonal.errors[4], y[42] - y[30])
    assert_close(seasonal.deviations[4, 1:] ** 2, np.mean((y[12:40] - y[:28]) ** 2, axis=0)[1:])
    assert f"best baseline, {outcome.scores['mse']['overall'][1:].idxmin()}:" in outcome.summary()
    assert max(map(len, outcome.summary().splitlines())) <= 100
    unseasonal = TVPSUR.from_long(table, "who", "time", "x").backtest(36, noise=Noise(np.ones(4), 0.1))
    assert "seasonal" not in unseasonal.scores.loc["overall"].index


def test_no_forecaster_reads_a_later_y_through_a_formulas_lag():
    table = long_panel()[0]
    changed = table.assign(y=table.y + 100.0 * (table.time == "2003-06"))
    one, other = (
        TVPSUR.from_formula("y ~ lag(y) + x", each, "who", "time")
        .backtest("2003-01", noise=Noise(np.ones(4), 0.01), horizon=3)
        .at(3)
        for each in (table, changed)
    )
    assert len(one._forecasters) == 6
    for name in one._forecasters:
        assert_close(forecaster(other, name).errors[4:6], forecaster(one, name).errors[4:6], name=name)
        assert_close(forecaster(other, name).deviations[:6], forecaster(one, name).deviations[:6], name=name)


@pytest.mark.parametrize(("periods", "horizon"), [(60, 4), (120, 12), (300, 12)])
def test_the_test_keeps_its_level_with_overlapping_errors(periods, horizon):
    shocks = np.random.default_rng(0).normal(size=(2, periods + horizon - 1, 4000))
    errors = linalg.convolution_matrix(np.ones(horizon), shocks.shape[1], "valid") @ shocks
    gains = errors[0] ** 2 - errors[1] ** 2
    assert 0.02 < (diebold_mariano(gains, np.ones(gains.shape), horizon)[1] < 0.05).mean() < 0.065
    assert (diebold_mariano(gains, np.ones(gains.shape))[1] < 0.05).mean() > 0.1


def test_a_var_that_explodes_is_called_worse():
    data = GROWTH[:100].copy()
    data.iloc[70:72] = np.outer([5, 40], np.ones(3))
    outcome = TVPSUR.from_var(data, 1).backtest(60, noise=Noise(SIGMA, 0.02), horizon=8)
    assert outcome.at(8).scores["dm_mse_p"]["overall", "bvar"] > 0.05
    assert "At 8 steps  WORSE than" in outcome.summary()
    assert "8 steps ahead" in outcome.at(8).summary()
    both = outcome.compare(
        TVPSUR.from_var(data, 1).backtest(60, noise=Noise(SIGMA, 0.0), horizon=8), "constant"
    )
    assert both.at(8).scores["mse_ratio"]["overall"].idxmax() == "model"
    for call, message in (
        (lambda: outcome.at(9), "horizons up to 8"),
        (lambda: outcome.at(2).compare(outcome.at(3)), "same periods"),
        (lambda: TVPSUR.from_var(data, 1).backtest(-3, horizon=4), "only 3 periods follow"),
    ):
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize("kind", ["constant", "zero", "exact"])
def test_series_that_stand_still_or_are_fitted_exactly_have_no_vote(kind):
    case = drifting_case([2, 2, 3, 3, 3], 80, drift=0.3)
    y = case.y.copy()
    y[:, 2:] = {"constant": 7.0, "zero": 0.0, "exact": np.dstack(case.x[2:]).sum(axis=1)}[kind]
    outcome = TVPSUR(y, case.x).backtest(50, noise=Noise(np.ones(5), 0.3))
    expected = TVPSUR(y[:, :2], case.x[:2]).backtest(50, noise=Noise(np.ones(2), 0.3))
    assert_close(outcome.scores.loc["overall"], expected.scores.loc["overall"][:4])
    assert "no vote" in outcome.summary() and "left out" not in outcome.summary()
    with pytest.raises(InputError, match="each series is constant, or fitted to rounding error"):
        TVPSUR(y[:, 2:], case.x[2:]).backtest(50, noise=Noise(np.ones(3), 0.3))


def test_a_series_that_wakes_does_not_decide_the_log_score():
    case = drifting_case([2, 2], 80)
    case.y[:60, 0] = 7.0
    assert (case.model().backtest(50, noise=case.noise()).scores["log_score"] > -1000).all()


def test_a_stopped_back_test_goes_on_from_its_store(tmp_path, monkeypatch):
    options, model = {"refit_every": 4, "horizon": 2, "drift": "scalar"}, CASE.model()
    expected, estimate, calls = model.backtest(30, **options), refits.estimate_noise, []

    def counted(panel, **settings):
        calls.append(len(panel))
        if calls == [30, 34]:
            raise KeyboardInterrupt
        return estimate(panel, **settings)

    monkeypatch.setattr(refits, "estimate_noise", counted)
    with pytest.raises(KeyboardInterrupt):
        model.backtest(30, **options, store=tmp_path / "test")
    for _ in range(2):
        resumed = model.backtest(30, **options, store=tmp_path / "test")
        assert_close(resumed.at(2).scores, expected.at(2).scores)
        assert resumed.summary() == expected.summary()
        (tmp_path / "test" / "forecasts-34.npz").write_bytes(b"damaged")
    assert calls == [30, 34, 34, 38]
    with pytest.raises(StoreError, match="differs in its data"):
        CASE._replace(y=CASE.y + 1).model().backtest(30, **options, store=tmp_path / "test")
    with pytest.raises(StoreError, match="differs in its noise or estimation"):
        model.backtest(30, **options, sigma="diagonal", store=tmp_path / "test")
    with pytest.raises(StoreError, match="is not a back-test"):
        model.backtest(30, **options, store=tmp_path)


def test_refits_and_baselines_are_spread_over_workers(client):
    options = {"refit_every": 4, "horizon": 2, "drift": "scalar"}
    options |= {"window": 20, "decay": 0.9}
    expected = CASE.model().backtest(30, **options)
    found = CASE.model().backtest(30, **options, client=client)
    assert_close(found.at(2).scores, expected.at(2).scores, 1e-6)
    assert_close(found.scores, expected.scores)


def test_an_outlier_is_scored_in_full_and_with_heavy_tails():
    y = CASE.y.copy()
    y[33, 0] += 200
    wild, calm = (
        each.model().backtest(30, estimator="bayes", horizon=2) for each in (CASE._replace(y=y), CASE)
    )
    for h in (1, 2):
        assert_close(wild.at(h).errors_se[:4], calm.at(h).errors_se[:4])
    assert wild.errors.iloc[3, 0] > 190


def test_the_command_writes_every_horizon(tmp_path):
    columns = ["--entity", "firm", "--time", "year", "--y", "invest", "--x", "value", "--forgetting", "0.9"]
    options = [
        "--start",
        "1948",
        "--horizon",
        "2",
        "--store",
        tmp_path / "test",
        "--scores",
        tmp_path / "s.csv",
    ]
    assert tvpdist_here("backtest", GRUNFELD, *columns, *options).exit_code == 0
    expected = TVPSUR.from_long(GRUNFELD, "firm", "year", "invest", ["value"]).backtest(
        1948, forgetting=0.9, horizon=2
    )
    assert_close(pd.read_csv(tmp_path / "s.csv", index_col=[0, 1, 2]).loc[2], expected.at(2).scores)
    assert (tmp_path / "test" / "forecasts-13.npz").exists()


def test_a_model_with_components_and_lags_is_back_tested_as_it_forecasts():
    table, noise = long_panel()[0], Noise(np.eye(4) + 0.5, 0.01)
    whole, past = (
        TVPSUR.from_formula("y ~ lag(y) + x", rows, "who", "time").with_components(True, {12: 2})
        for rows in (table, table[: 4 * 40])
    )
    outcome, forecast = (
        whole.backtest(36, noise=noise, horizon=3).at(3),
        past.filter(noise).forecast(table[160:172]),
    )
    assert_close(outcome.errors.iloc[4], table.y[168:172].to_numpy() - forecast.mean.iloc[2], 1e-7)
    assert_close(outcome.errors_se.iloc[4], forecast.se.iloc[2], 1e-7)
    assert len(outcome._forecasters) == 6


@pytest.mark.parametrize("prior", [None, (0.0, 4.0)])
def test_a_constrained_model_is_back_tested_as_it_forecasts(prior, tmp_path):
    order = ["west", "north", "south"]
    scale = pd.DataFrame(np.linspace([1, 2, 3], [3, 2, 1], 40), CASE.time, order)
    noise = Noise(pd.Series([1.0, 2.0, 3.0], order), 0.1, scale)
    whole, past = (CASE.model(slice(stop), prior).constrain(common=["price"]) for stop in (40, 35))
    outcome = whole.backtest(33, noise=noise, horizon=2, store=tmp_path / "given").at(2)
    y, x = CASE.labelled(slice(35, 37))
    forecast = past.filter(noise).forecast(x, scale=scale[35:37])
    assert_close(outcome.errors.iloc[2], (y - forecast.mean).iloc[1], 1e-7)
    assert_close(outcome.errors_se.iloc[2], forecast.se.iloc[1], 1e-7)
    assert_close(np.diag(forecast.cov(2)), forecast.se.iloc[1] ** 2)
    estimated = whole.backtest(33, drift="scalar", store=tmp_path / "estimated")
    assert_close(estimated.errors, whole.filter(estimated.noise).forecasts_error[33:])
    with pytest.raises(StoreError, match="differs"):
        CASE.model(prior=prior).backtest(33, drift="scalar", store=tmp_path / "estimated")
