"""Revising, appending and dropping give what a new fit would."""

import datetime

import numpy as np
import pandas as pd
import pytest
from distributed import get_task_stream
from hypothesis import given
from hypothesis import strategies as st

import tvpdist
from tests import oracle
from tests.compare import assert_close, assert_same_results, assert_same_run
from tests.kalman import in_statsmodels
from tests.simulate import cases, labelled_case, run
from tvpdist import InputError, StoreError

SYSTEM = labelled_case(missing=0.1)
JOBS = ["filter", "smooth", 8]
HOLIDAYS = pd.to_datetime(["2023-12-25", "2024-01-01", "2024-01-15"])
TRADING_DAYS = pd.bdate_range("2023-12-04", periods=33).difference(HOLIDAYS)


@pytest.mark.parametrize("job", ["filter", "smooth"])
@pytest.mark.parametrize("last", [1, 7, 30])
def test_revise_gives_the_smoothed_last_periods(job, last):
    original = run(SYSTEM.model(), job, SYSTEM.noise())
    revised, (params, bse) = original.revise(last=last), oracle.path(*SYSTEM[:4], "smooth")
    assert revised.params.index.equals(SYSTEM.time[-last:])
    assert_close(revised.params, params[-last:])
    assert_close(revised.bse, bse[-last:])
    assert_close(revised.resid, SYSTEM.model().smooth(SYSTEM.noise()).resid[-last:])
    assert_close(revised.standardized_forecasts_error, original.standardized_forecasts_error[-last:])
    assert_close(revised.cov_params(0), oracle.gls(*SYSTEM[:4], 30 - last).cov)
    assert_close(revised.state.params, params[-1])
    assert revised.llf == original.llf
    assert revised.to_xarray().sizes["time"] == last
    assert f"the last {last} period" in revised.summary()


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("stored", [False, True])
def test_append_to_trading_days_matches_columns_by_name(job, stored, tmp_path):
    """Hard case 13."""
    system = labelled_case(time=TRADING_DAYS, missing=0.1)
    store = tmp_path / "run.zarr" if stored else None
    first = run(system.model(slice(18)), job, system.noise(), store=store)
    before = first.params.copy()
    y, x = system.labelled(slice(18, None))
    longer = first.append(y.iloc[:, ::-1], {name: x[name].iloc[:, ::-1] for name in reversed(x)})
    assert longer.params.index.equals(TRADING_DAYS)
    assert_close(longer.params, oracle.path(*system[:4], job)[0])
    assert_same_run(longer, run(system.model(), job, system.noise()))
    assert_close(first.params, before)
    if stored:
        assert_same_run(tvpdist.load(store), longer)
        assert_same_run(first.append(y, x), longer)
        with pytest.raises(StoreError, match="load it again"):
            first.append(y + 1, x)


@pytest.mark.parametrize("stored", [False, True])
def test_appending_other_values_for_an_earlier_date_is_refused_and_changes_nothing(stored, tmp_path):
    """Hard case 13."""
    system = labelled_case(time=TRADING_DAYS)
    results = system.model(slice(18)).filter(system.noise(), store=tmp_path / "run" if stored else None)
    files = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    y, x = system.labelled(slice(14, None))
    with pytest.raises(InputError, match="2023-12-28.*2023-12-22"):
        results.append(y + 1, x)
    assert files == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    assert_same_run(results.append(*system.labelled(slice(18, None))), system.model().filter(system.noise()))


def test_append_period_by_period_with_plain_arrays():
    results = tvpdist.TVPSUR(SYSTEM.y[:1], [x[:1] for x in SYSTEM.x], prior=(0.0, 4.0)).filter(SYSTEM.noise())
    for t in range(1, 12):
        results = results.append(SYSTEM.y[t : t + 1], [x[t : t + 1] for x in SYSTEM.x])
    expected = oracle.path(SYSTEM.y[:12], *SYSTEM[1:4], "filter", (np.zeros(6), 4 * np.eye(6)))
    assert_close(results.params, expected[0])
    assert results.params.index.tolist() == list(range(12))


def test_append_continues_the_scale():
    scale = np.random.default_rng(1).uniform(0.5, 2, (30, 3))
    first = SYSTEM.model(slice(20)).smooth(tvpdist.Noise(SYSTEM.sigma, SYSTEM.drift, scale[:20]))
    with pytest.raises(InputError, match="scale"):
        first.append(*SYSTEM.labelled(slice(20, None)))
    longer = first.append(*SYSTEM.labelled(slice(20, None)), scale=scale[20:])
    assert_close(longer.params, in_statsmodels(SYSTEM, scale).smoothed_state.T)


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize(
    ("arguments", "cells"),
    [
        ({"periods": ["1993Q1", pd.Period("1995Q2")]}, np.s_[[12, 21], :]),
        ({"periods": datetime.date(1993, 2, 1)}, np.s_[12, :]),
        ({"periods": [0, -1]}, np.s_[[0, 29], :]),
        ({"periods": 12, "equations": ["west", "north"]}, np.s_[12, [0, 2]]),
        ({"periods": slice("1993Q1", "1993Q3"), "equations": 1}, np.s_[12:15, 1]),
        ({"periods": slice(27, 30)}, np.s_[27:, :]),
        ({"periods": SYSTEM.time.year == 1994}, np.s_[16:20, :]),
        ({"periods": []}, np.s_[:0, :]),
    ],
)
def test_drop_equals_a_fit_with_those_values_missing(job, arguments, cells):
    y = SYSTEM.y.copy()
    y[cells] = np.nan
    original = run(SYSTEM.model(), job, SYSTEM.noise())
    smaller = original.drop(**arguments)
    assert_close(smaller.params, oracle.path(y, *SYSTEM[1:4], job)[0])
    assert_same_run(smaller, run(SYSTEM._replace(y=y).model(), job, SYSTEM.noise()))
    assert_same_run(original, run(SYSTEM.model(), job, SYSTEM.noise()))


def test_dropping_an_equation_leaves_the_others_as_if_it_had_never_been():
    with pytest.warns(UserWarning, match="equation 'west'"):
        smaller = SYSTEM.model().smooth(SYSTEM.noise()).drop(equations="west")
    params, _ = oracle.path(SYSTEM.y[:, :2], SYSTEM.x[:2], SYSTEM.sigma[:2, :2], SYSTEM.drift[:2], "smooth")
    assert_close(smaller.params[["north", "south"]], params)
    assert smaller.params["west"].isna().all(axis=None)


@pytest.mark.parametrize(
    ("first", "number", "position"), [(1935, 1940, 5), (1935, 5, 5), (1, 5, 4), (1, -1, 29)]
)
def test_a_whole_number_is_a_date_where_it_could_be_one(first, number, position):
    system = labelled_case(time=pd.Index(np.arange(first, first + 30)))
    smaller = system.model().filter(system.noise()).drop(number)
    assert np.flatnonzero(smaller.resid["south"].isna()).tolist() == [position]


def test_drop_leaves_a_store_as_it_is_and_can_write_another(tmp_path):
    results = SYSTEM.model().smooth(SYSTEM.noise(), store=tmp_path / "all")
    results.drop(12, "west", store=tmp_path / "fewer")
    assert_same_run(tvpdist.load(tmp_path / "all"), SYSTEM.model().smooth(SYSTEM.noise()))
    assert_same_run(tvpdist.load(tmp_path / "fewer"), results.drop(12, "west"))


@pytest.mark.filterwarnings("ignore:.*not identified")
@given(cases(), st.sampled_from(["filter", "smooth", 5]), st.data())
def test_any_chain_of_changes_equals_dense_gls(case, job, data):
    count, equations = case.y.shape
    known, period = data.draw(st.integers(1, count)), data.draw(st.integers(0, count - 1))
    equation = data.draw(st.integers(0, equations - 1))
    results = run(case._replace(y=case.y[:known], x=[x[:known] for x in case.x]).model(), job, case.noise())
    if known < count:
        results = results.append(case.y[known:], [x[known:] for x in case.x])
    results = results.drop(period, equation)
    case.y[period, equation] = np.nan
    assert_close((results.params, results.bse), case.path(job), 1e-8)
    assert_close(results.state.params, case.path(job)[0][-1], 1e-8)
    assert_same_results(results, run(case.model(), job, case.noise()), 1e-8)
    if job != 5:
        assert_close(results.revise(known).params, case.path("smooth")[0][-known:], 1e-8)


@pytest.mark.parametrize("job", JOBS)
def test_changes_by_the_factor_route_equal_the_dense_route(job):
    rng, count = np.random.default_rng(4), 80
    y, x = rng.normal(size=(12, count)), rng.normal(size=(12, count, 2))
    sigma = tvpdist.FactorCovariance(rng.normal(size=(count, 1)), np.ones(count))
    results = (
        run(tvpdist.TVPSUR(y[:9], x[:9]), job, tvpdist.Noise(sigma, 0.05)).append(y[9:], x[9:]).drop(6, 3)
    )
    y[6, 3] = np.nan
    expected = run(tvpdist.TVPSUR(y, x), job, tvpdist.Noise(np.asarray(sigma), 0.05))
    assert_same_results(results, expected, 1e-8)
    if job != 8:
        assert_same_results(results.revise(4), expected.revise(4), 1e-8)


def test_changes_run_on_the_workers_of_the_original_job(client):
    system = labelled_case(6)
    first = system.model(slice(5)).filter(system.noise(), client=client)
    with get_task_stream(client) as tasks:
        longer = first.append(*system.labelled(slice(5, None)))
    assert tasks.data
    assert_close(longer.revise(2).bse, oracle.path(*system[:4], "smooth")[1][-2:])
    assert_close(longer.drop(5, client=None).llf, oracle.gls(*system[:4], 4, range(5)).llf)
