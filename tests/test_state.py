"""States: updating, saving, and forecasting from known regressors."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import tvpdist
from tests import oracle
from tests.compare import assert_close
from tests.kalman import in_statsmodels
from tests.simulate import NAMES, labelled_case
from tvpdist import InputError

SYSTEM = labelled_case(missing=0.1)

GO_ON = """
import sys, numpy as np, tvpdist
from pathlib import Path
for folder in map(Path, sys.argv[1:]):
    new = np.load(folder / "new.npz")
    state = tvpdist.load(folder / "state").update(new["y"], [new[name][0] for name in "abc"])
    forecast = state.forecast([new[name][1:] for name in "abc"])
    np.savez(folder / "out.npz", params=state.params, bse=state.bse, mean=forecast.mean, se=forecast.se)
"""


def predicted(system, known, scale=None):
    """statsmodels' mean and standard error of y after the first `known` periods."""
    y = system.y.copy()
    y[known:] = np.nan
    theirs = in_statsmodels(system._replace(y=y), scale)
    return theirs.forecasts.T[known:], np.sqrt(theirs.forecasts_error_cov.diagonal())[known:]


def test_a_saved_state_goes_on_in_a_new_process_and_does_not_grow(tmp_path):
    """Hard case 14."""
    systems = {
        tmp_path / str(known): labelled_case(known + 4, time=pd.RangeIndex(known + 4))
        for known in (500, 5000)
    }
    for folder, system in systems.items():
        folder.mkdir()
        system.model(slice(-4)).filter(system.noise()).state.save(folder / "state")
        np.savez(
            folder / "new.npz", y=system.y[-4], **{n: x[-4:] for n, x in zip("abc", system.x, strict=True)}
        )
    assert len({(folder / "state").stat().st_size for folder in systems}) == 1
    subprocess.run([sys.executable, "-c", GO_ON, *systems], check=True, timeout=300)
    for folder, system in systems.items():
        out, unbroken = np.load(folder / "out.npz"), system.model(slice(-3)).filter(system.noise())
        assert_close(out["params"], unbroken.params.iloc[-1])
        assert_close(out["bse"], unbroken.bse.iloc[-1])
        assert_close((out["mean"], out["se"]), predicted(system, len(system.y) - 3))


def test_updates_follow_the_filter_from_before_identification():
    with pytest.warns(UserWarning, match="not identified"):
        state = first = SYSTEM.model(slice(1)).filter(SYSTEM.noise()).state
    before, (params, bse) = first.params, oracle.path(*SYSTEM[:4], "filter")
    for t in range(1, 30):
        state = state.update(SYSTEM.y[t], SYSTEM.rows(t))
        assert_close(state.params, params[t])
        assert_close(state.bse, bse[t])
    assert_close(state.cov_params(), oracle.gls(*SYSTEM[:4], 29).cov)
    assert_close(first.params, before)
    assert repr(state) == "<State at 1997Q2: G = 3, K = 6>"


def test_a_dated_update_counts_skipped_periods_and_refuses_earlier_ones():
    y, x = SYSTEM.labelled()
    state = SYSTEM.model(slice(20)).filter(SYSTEM.noise()).state
    later = state.update(y.iloc[23][::-1], {name: table.iloc[23] for name, table in x.items()})
    assert_close(later.cov_params(), oracle.gls(*SYSTEM[:4], 23, [*range(20), 23]).cov)
    with pytest.raises(InputError, match="1994Q4.*1994Q4"):
        state.update(y.iloc[19], SYSTEM.rows(19))


def test_afresh_gives_any_period_but_only_the_last_goes_on(tmp_path):
    model = SYSTEM.model(slice(29))
    middle, expected = model.afresh(SYSTEM.noise(), at=10), oracle.gls(*SYSTEM[:4], 10, range(29))
    assert_close(middle.params, expected.params)
    assert_close(middle.cov_params("west"), expected.cov[3:, 3:])
    middle.save(tmp_path / "state")
    with pytest.raises(InputError, match="1992Q3 has already seen later periods"):
        tvpdist.load(tmp_path / "state").update(SYSTEM.y[11], SYSTEM.rows(11))
    last = model.afresh(SYSTEM.noise()).update(SYSTEM.y[29], SYSTEM.rows(29))
    assert_close(last.params, oracle.gls(*SYSTEM[:4], 29).params)


@pytest.mark.parametrize("job", ["filter", "smooth"])
def test_forecasts_equal_statsmodels(job, tmp_path):
    results, (mean, se) = getattr(SYSTEM.model(slice(25)), job)(SYSTEM.noise()), predicted(SYSTEM, 25)
    results.state.save(tmp_path / "state")
    for source in (results, tvpdist.load(tmp_path / "state")):
        for x in (SYSTEM.labelled(slice(25, None))[1], [x[25:] for x in SYSTEM.x]):
            forecast = source.forecast(x)
            assert_close(forecast.mean, mean)
            assert_close(forecast.se, se)
            assert forecast.mean.index.equals(SYSTEM.time[25:])
            assert list(forecast.se.columns) == NAMES
    assert_close(forecast.conf_int(0.2)["south"].T, stats.norm.interval(0.8, mean[:, 1], se[:, 1]))


def test_a_forecast_drifts_through_the_dates_that_it_skips():
    results = SYSTEM.model(slice(25)).filter(SYSTEM.noise())
    forecast = results.forecast(SYSTEM.labelled([26, 29])[1])
    assert_close(forecast.se, predicted(SYSTEM, 25)[1][[1, 4]])
    assert forecast.se.index.equals(SYSTEM.time[[26, 29]])
    scenario = results.forecast(SYSTEM.labelled(slice(3, 5))[1])
    pd.testing.assert_frame_equal(scenario.se, results.forecast([x[3:5] for x in SYSTEM.x]).se)


def test_a_forecast_is_nan_only_where_a_regressor_or_its_coefficient_is_unknown():
    x = np.c_[np.ones(10), np.zeros(10)]
    with pytest.warns(UserWarning, match="not identified"):
        results = tvpdist.TVPSUR(np.arange(10.0), x).filter(tvpdist.Noise(1.0, 0.0))
    forecast = results.forecast(np.array([[1, 0], [1, 1], [np.nan, 0]]))
    assert_close(forecast.mean.iloc[:, 0], [4.5, np.nan, np.nan])
    assert_close(forecast.se.iloc[:, 0], [1.1**0.5, np.nan, np.nan])


def test_the_scale_of_future_errors_is_given_or_carried_on(tmp_path):
    scale = np.random.default_rng(2).uniform(0.5, 2, (30, 3))
    noise, x = tvpdist.Noise(SYSTEM.sigma, SYSTEM.drift, scale[:24]), [x[25:] for x in SYSTEM.x]
    state = SYSTEM.model(slice(24)).filter(noise).state.update(SYSTEM.y[24], SYSTEM.rows(24), scale=scale[24])
    state.save(tmp_path / "state")
    state = tvpdist.load(tmp_path / "state")
    named = pd.DataFrame(scale[25:], columns=NAMES).iloc[:, ::-1]
    assert_close(state.forecast(x, scale=named).se, predicted(SYSTEM, 25, scale)[1])
    scale[25:] = scale[24]
    with pytest.warns(UserWarning, match="the last one is used") as caught:
        assert_close(state.forecast(x).se, predicted(SYSTEM, 25, scale)[1])
    assert caught[0].filename == __file__


@pytest.mark.parametrize("structure", ["diagonal", "blocks", "factors"])
def test_states_and_forecasts_of_a_structured_sigma(structure, tmp_path):
    rng, count = np.random.default_rng(3), 40
    y, x = rng.normal(size=(10, count)), list(rng.normal(size=(count, 10, 2)))
    groups = np.arange(count) % 7
    sigma = {
        "diagonal": np.diag(rng.uniform(1, 2, count)),
        "blocks": np.eye(count) + (groups[:, None] == groups),
        "factors": tvpdist.FactorCovariance(rng.normal(size=(count, 1)), np.ones(count)),
    }[structure]
    results = tvpdist.TVPSUR(y[:9], [block[:9] for block in x]).smooth(tvpdist.Noise(sigma, 0.05))
    expected = oracle.gls(y, x, sigma, 0.05 * np.eye(2 * count), 9, range(9))
    design, forecast = linalg.block_diag(*[block[9] for block in x]), results.forecast([b[9:] for b in x])
    assert_close(forecast.mean.iloc[0], design @ expected.params)
    assert_close(forecast.se.iloc[0] ** 2, np.diag(design @ expected.cov @ design.T + np.asarray(sigma)))
    results.state.save(tmp_path / "state")
    later = tvpdist.load(tmp_path / "state").update(y[9], [block[9] for block in x])
    assert_close(later.cov_params(), oracle.gls(y, x, sigma, 0.05 * np.eye(2 * count), 9).cov)


@pytest.mark.parametrize("shape", ["long", "wide"])
def test_a_forecast_reads_a_table_like_the_models_own(shape, tmp_path):
    rng, quarters = np.random.default_rng(5), SYSTEM.time.astype(str)
    table = pd.DataFrame(SYSTEM.y, columns=NAMES).assign(quarter=quarters, price=rng.normal(size=30))
    x = np.c_[np.ones(30), table["price"]]
    if shape == "long":
        table = table.melt(["quarter", "price"], var_name="region", value_name="sales")
        model = tvpdist.TVPSUR.from_long(table[table.quarter < "1996"], "region", "quarter", "sales", "price")
    else:
        model = tvpdist.TVPSUR.from_wide(table[table.quarter < "1996"], x="price", time="quarter")
    system = SYSTEM._replace(x=[x] * 3, drift=[0.01 * np.eye(2)] * 3)
    model.filter(system.noise()).state.save(tmp_path / "state")
    future = table[table.quarter > "1996"].drop(columns=[*NAMES, "sales"], errors="ignore")
    forecast = tvpdist.load(tmp_path / "state").forecast(future[::-1])
    assert_close((forecast.mean, forecast.se), predicted(system, 24))
    assert forecast.mean.index.equals(SYSTEM.time[24:])
