"""Back-tests, against statsmodels' regressions and the filter run by hand."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.tsa.ar_model import AutoReg

from tests.compare import assert_close
from tests.simulate import NAMES, drifting_case, labelled_case
from tests.store.processes import tvpdist_here
from tvpdist import TVPSUR, InputError, Noise
from tvpdist.evaluation.baselines import baselines
from tvpdist.evaluation.scores import diebold_mariano

CASE = labelled_case(60, missing=0.05)
GRUNFELD = Path(__file__).parents[2] / "examples" / "grunfeld.csv"


@pytest.fixture(scope="module")
def outcome():
    return CASE.model().backtest(30, window=20, decay=0.9)


def test_the_baselines_are_least_squares_on_earlier_periods():
    found = baselines(CASE.model()._panel, 30, 20, 0.9)
    for t, i in [(30, 0), (41, 1), (59, 2)]:
        y, x, ages = CASE.y[:t, i], CASE.x[i][:t], np.arange(t)[::-1]
        weights = {"expanding": np.ones(t), "rolling": 1.0 * (ages < 20), "weighted": 0.9**ages}
        for name, weight in weights.items():
            fit = sm.WLS(y, x, weight, missing="drop").fit()
            assert_close(found[name][0].errors[t - 30, i], CASE.y[t, i] - CASE.x[i][t] @ fit.params)
        prediction = sm.OLS(y, x, missing="drop").fit().get_prediction(CASE.x[i][[t]])
        assert_close(found["expanding"][0].deviations[t - 30, i], prediction.se_obs[0])


def test_the_recent_baselines_follow_the_error_variance():
    y = np.random.default_rng(0).normal(size=(300, 200)) * np.repeat([1.0, 3.0], 150)[:, None]
    found = baselines(TVPSUR(y, np.ones((300, 1)))._panel, 299, 40, 0.95)
    spreads = [np.sqrt(np.mean(each[0].deviations ** 2)) for each in found.values()]
    np.testing.assert_allclose(spreads, [np.sqrt(5), 3, 3], rtol=0.04)


def test_a_vars_baseline_is_each_series_own_autoregression():
    table = labelled_case(40).labelled()[0].reset_index(drop=True)
    found = baselines(TVPSUR.from_var(table, 2, x=["west"])._panel, 37)["expanding"][0]
    for i, name in enumerate(NAMES[:2]):
        fit = AutoReg(table[name][:39], 2, exog=table[["west"]][:39]).fit()
        assert_close(found.errors[0, i], table[name][39] - fit.forecast(1, table[["west"]][39:]).item())


def test_each_stretch_is_filtered_with_the_noise_of_the_periods_before_it():
    scale = np.linspace(1, 2, 60)
    refitted = CASE.model().backtest("1997Q3", 20, drift="scalar", scale=scale)
    for origin in (30, 50):
        past = CASE.model(slice(origin)).estimate_noise(drift="scalar", scale=scale[:origin])
        results, span = CASE.model().filter(Noise(past.sigma, past.drift, scale)), CASE.time[origin:][:20]
        assert_close(refitted.errors.loc[span], results.forecasts_error.loc[span])
        standardised = (refitted.errors / refitted.errors_se).loc[span]
        assert_close(standardised, results.standardized_forecasts_error.loc[span])
    assert refitted.errors.index.equals(CASE.time[30:])
    assert "2 times" in refitted.summary()


def test_later_periods_change_no_forecast(outcome):
    y = CASE.y.copy()
    y[45:] += 100
    changed = CASE._replace(y=y).model().backtest(30, window=20, decay=0.9)
    for name, forecaster in outcome._forecasters.items():
        assert_close(changed._forecasters[name].errors[:15], forecaster.errors[:15])
        assert_close(changed._forecasters[name].deviations[:16], forecaster.deviations[:16])


def test_scores(outcome):
    scores, errors, se = outcome.scores, outcome.errors, outcome.errors_se
    own = scores.xs("model", level="forecaster")
    assert own.index.tolist() == ["overall", *NAMES]
    densities = pd.DataFrame(stats.norm.logpdf(errors, 0, se))
    assert_close(own["mse"][1:], (errors**2).mean())
    assert_close(own["mse"]["overall"], stats.gmean((errors**2).mean(), weights=errors.count()))
    assert_close(own["log_score"], [np.nanmean(densities), *densities.mean()])
    assert_close(own["coverage"][1:], (errors.abs() < 1.959964 * se).sum() / errors.count())
    assert_close(own["mse_ratio"], own["mse"] / scores.xs("expanding", level="forecaster")["mse"])
    better = scores["mse"].loc["north"] > own["mse"]["north"]
    assert ((scores["dm_mse"].loc["north"] > 0) == better).all()


@pytest.mark.parametrize(("periods", "lags"), [(6, 0), (200, 3)])
def test_diebold_mariano_is_a_t_test_with_newey_and_wests_variance(periods, lags):
    gains = np.convolve(np.random.default_rng(0).normal(0.1, 1, periods + 1), [1, 0.6], "valid")
    options = {"maxlags": lags, "use_correction": True}
    fit = sm.OLS(gains, np.ones(periods)).fit(cov_type="HAC", cov_kwds=options, use_t=True)
    assert_close(diebold_mariano(gains[:, None], np.ones((periods, 1))), [fit.tvalues, fit.pvalues])


def test_copies_of_one_series_are_no_more_evidence_than_it():
    case = drifting_case([2], 60)
    one = case.model().backtest(30, noise=case.noise()).scores.loc["overall"]
    copies = TVPSUR(case.y * [1, 10, 100], case.x[0])
    noise = Noise.relative([1.0, 1e2, 1e4], [case.drift[0]] * 3)
    many, same = (
        copies.backtest(30, noise=noise).scores.loc["overall"].drop("differences"),
        ["mse_ratio", "dm_mse", "dm_log_score_p"],
    )
    assert_close(many[same], one[same])


def test_the_summary_gives_the_verdict():
    case = drifting_case([2] * 15, 160, drift=0.3)
    good, bad = (case.model().backtest(60, noise=Noise(case.sigma, drift)) for drift in (0.3, 0.0))
    assert good.summary().count("BETTER than the best baseline") == 2
    assert bad.summary().count("WORSE than the best baseline") == 2
    assert "best and worst 6 of 15" in good.summary()
    assert max(map(len, good.summary().splitlines())) <= 100
    both = good.compare(bad, "constant").scores.loc["overall", "constant"]
    assert_close(both["mse"], bad.scores["mse"].iloc[0])
    assert both["dm_mse"] > 3


def test_only_like_is_compared_with_like(outcome):
    with pytest.raises(InputError, match="same periods"):
        outcome.compare(CASE.model().backtest(31, noise=CASE.noise()))
    with pytest.raises(InputError, match="different values of y"):
        outcome.compare(CASE._replace(y=2 * CASE.y).model().backtest(30, noise=CASE.noise()))
    with pytest.raises(InputError, match="name must be text other than model"):
        outcome.compare(outcome, "rolling")


def test_a_late_entrant_and_an_absent_series_are_scored_where_they_can_be():
    y = CASE.y.copy()
    y[:40, 0], y[30:, 1] = np.nan, np.nan
    late = CASE._replace(y=y).model().backtest(30, noise=CASE.noise())
    assert late.scores["nobs"]["north"].tolist() == [np.isfinite(y[:, 0]).sum() - 3] * 4
    assert late.scores.loc["south"].drop(columns="nobs").isna().all(axis=None)
    assert np.isfinite(late.scores.loc["overall"][1:]).all(axis=None)
    assert "not 3 values" in late.summary()


def test_baselines_that_cannot_be_fitted_are_left_out():
    case = drifting_case([12], 10)
    wide = case.model(prior=(0.0, 1.0)).backtest(5, noise=case.noise())
    assert wide.scores.index.tolist() == [("overall", "model"), (wide.errors.columns[0], "model")]
    assert "left out" in wide.summary()


def test_a_noise_that_has_seen_the_future_is_pointed_out():
    with pytest.warns(UserWarning, match="scores are too good"):
        CASE.model().backtest(30, noise=CASE.model().estimate_noise())


@pytest.mark.parametrize(
    ("time", "starts"),
    [
        (CASE.time, [40, -20, "2000", 2000, "2000Q1", pd.Period("2000Q1")]),
        (pd.bdate_range("2024-01-01", periods=60), ["2024-02-24", datetime.date(2024, 2, 26)]),
        (pd.RangeIndex(1950, 2010), [1990, "1990", 40]),
    ],
)
def test_start_is_a_date_or_a_position(time, starts):
    model = CASE._replace(time=time).model()
    for start in starts:
        assert model.backtest(start, noise=CASE.noise()).errors.index[0] == time[40], start


@pytest.mark.parametrize(
    ("start", "options", "message"),
    [
        (0, {}, "some periods to learn from"),
        ("1950Q1", {}, "some periods to learn from"),
        *(
            (start, {}, "start must be a date of the sample")
            for start in (60, "2050", "soon", 0.5, None, True)
        ),
        (30, {"refit_every": 0}, "refit_every must be a whole number"),
        (30, {"window": 2}, "window must be a whole number, 3 or more"),
        (30, {"memory": "10kB"}, "scoring the forecasts"),
        (30, {"decay": 1.5}, "decay must be a number"),
        (30, {"noise": 1.0}, "expected a Noise"),
        (30, {"noise": CASE.noise(), "sigma": "full"}, "does not go with sigma"),
        (30, {"noise": CASE.noise(), "refit_every": 5}, "does not go with refit_every"),
    ],
)
def test_refusals(start, options, message):
    with pytest.raises(InputError, match=message):
        CASE.model().backtest(start, **options)


def test_an_unknown_option_is_named():
    with pytest.raises(TypeError, match="unknown option 'stor'"):
        CASE.model().backtest(30, stor="run.zarr")


def test_the_summary_of_many_series_passes_over_one_that_stands_still():
    case = drifting_case([2] * 15, 40)
    case.y[:, 3] = 7.0
    assert "best and worst 6 of 14" in case.model().backtest(30, noise=case.noise()).summary()


def test_the_command_chooses_harmonics_from_the_periods_before_the_start(tmp_path):
    months = np.arange(96)
    y = np.sin(2 * np.pi * months / 12) + 0.1 * np.random.default_rng(0).normal(size=96)
    y[48:] += 20 * np.sin(6 * np.pi * months[48:] / 12)
    pd.DataFrame({"month": pd.period_range("2000-01", periods=96, freq="M"), "y": y}).to_csv(
        tmp_path / "y.csv", index=False
    )
    command = ["backtest", tmp_path / "y.csv", "--start", "2004-01", "--forgetting", "0.98", "--seasonal"]
    left_open = tvpdist_here(*command, "12")
    assert "3 coefficients" in left_open.stdout
    assert left_open.stdout == tvpdist_here(*command, "12:1").stdout


def test_the_command(tmp_path):
    columns = ["--entity", "firm", "--time", "year", "--y", "invest", "--x", "value", "--sigma", "diagonal"]
    tables = ["--scores", tmp_path / "scores.csv", "--errors", tmp_path / "errors.csv"]
    done = tvpdist_here("backtest", GRUNFELD, *columns, "--start", "1948", "--refit-every", "4", *tables)
    model = TVPSUR.from_long(GRUNFELD, "firm", "year", "invest", ["value"])
    with pytest.warns(RuntimeWarning, match="error variance is zero") as caught:
        expected = model.backtest(1948, 4, sigma="diagonal")
    assert [warning.filename for warning in caught] == [__file__]
    assert done.exit_code == 0 and done.stdout == expected.summary() + "\n"
    assert_close(pd.read_csv(tmp_path / "scores.csv", index_col=[0, 1]), expected.scores)
    assert_close(pd.read_csv(tmp_path / "errors.csv", index_col=0), expected.errors)
    refused = tvpdist_here("backtest", GRUNFELD, *columns, "--start", "1990")
    assert refused.exit_code == 2 and "1935 to 1954" in refused.stderr
