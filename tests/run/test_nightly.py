"""Updates as they come night after night: repeated, restated, and with series that come and go."""

import logging
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import linalg

import tvpdist
from tests import oracle
from tests.compare import assert_close, assert_same_run
from tests.run.market import DAYS, LISTED, SAMPLE, SMALL, WIDE, afresh
from tvpdist import TVPSUR, InputError, Noise
from tvpdist.store.tiles import StoredSource

#: The market, the kind of sigma, the job, and its options.
ROUTES = {
    "dense": (SMALL, "dense", "filter", {}),
    "stripes": (SMALL, "dense", "filter", {"stripes": 2}),
    "blocks": (SMALL, "diagonal", "filter", {}),
    "partitions": (SMALL, "diagonal", "filter", {"stripes": 2}),
    "lanes": (WIDE, "diagonal", "filter", {}),
    "factor": (WIDE, "factor", "filter", {"tolerance": 1e-11}),
    "smoother": (SMALL, "dense", "smooth", {}),
    "lanes smoother": (WIDE, "diagonal", "smooth", {}),
    "factor smoother": (WIDE, "factor", "smooth", {"tolerance": 1e-11}),
    "window": (SMALL, "dense", "rolling", {"window": 6}),
    "factor window": (WIDE, "factor", "rolling", {"window": 6}),
}
_IN_MEMORY = ("dense", "lanes", "factor", "smoother", "window")
on_every_route = pytest.mark.parametrize(
    ("route", "store"),
    [*((route, "disk") for route in ROUTES), *((route, "memory") for route in _IN_MEMORY)],
    indirect=["store"],
)


@pytest.fixture(params=["memory", "disk"])
def store(request, tmp_path):
    return tmp_path / "run.zarr" if request.param == "disk" else None


def run(route, table, store=None):
    market, kind, job, options = ROUTES[route]
    return getattr(TVPSUR.from_wide(table, x="mkt"), job)(market.noise(kind), **options, store=store)


def assert_same_state(state, other):
    pd.testing.assert_index_equal(state.params.index, other.params.index)
    assert_close([state.params, state.bse], [other.params, other.bse])


@on_every_route
def test_rows_that_are_there_are_skipped_and_restated_ones_give_a_fresh_run(route, store):
    market = ROUTES[route][0]
    results = run(route, market.days(0, SAMPLE), store)
    for day in (SAMPLE, SAMPLE + 1):
        results = results.append(market.days(day - 3, day + 1))
    assert_same_run(results.append(market.days(0, SAMPLE + 2)), run(route, market.days(0, SAMPLE + 2)))
    table = market.days(0, SAMPLE + 3).copy()
    for day, value in ((SAMPLE + 1, 0.5), (11, np.nan), (0, 0.25)):
        table.iloc[day, 2] = value
        with pytest.raises(InputError, match=f"'s2' at {DAYS[day].date()} was .*restate=True"):
            results.append(table.iloc[day:])
        results = results.append(table.iloc[[day, -1]], restate=True)
        fresh = run(route, table)
        assert_same_run(results, fresh)
    assert_same_state(results.state, fresh.state)


@on_every_route
def test_series_join_as_if_they_had_been_unobserved(route, store):
    market, _, job, _ = ROUTES[route]
    before = run(route, market.days(0, SAMPLE), store)
    earlier = before.params
    results = before.append(market.days(SAMPLE, 21, new=True), add_equations=True)
    assert list(results.fittedvalues) == [*market.old, "new"]
    results = results.append(market.days(21, 25, new=True), add_equations=True)
    results = results.append(market.days(25, new=True))
    for name, day in LISTED.items():
        for path in (results.params, results.bse, results.fittedvalues):
            assert path[name][:day].isna().all(axis=None) and path[name][day:].notna().all(axis=None)
    if job != "smooth":
        np.testing.assert_array_equal(results.params[market.old][:SAMPLE], earlier)
    assert_same_run(results, afresh(results))

    table = market.days(0, new=True).copy()
    table.iloc[18, 0] += 1
    restated = results.append(table.iloc[[18]], restate=True)
    assert_same_run(restated, afresh(restated))
    if store:
        np.testing.assert_array_equal(xarray.open_zarr(store).params, restated.params)


def test_a_newcomer_starts_from_the_others_and_then_follows_dense_least_squares():
    before = SMALL.model(prior=(0.0, 4.0)).filter(SMALL.noise("dense"))
    results = before.append(SMALL.days(SAMPLE, new=True), add_equations=True)
    prior = results._run.given.prior
    drift = results.noise.drift
    betas = before.state.params.xs("mkt", level=1)
    errors = before.state.bse.xs("mkt", level=1)
    assert prior.mean[-1] == pytest.approx(betas.mean())
    expected = betas.var(ddof=0) * 8 / 4 + (errors**2).mean()
    assert prior.blocks[-1, 1] + LISTED["newer"] * drift[-1][1, 1] == pytest.approx(expected)

    table = SMALL.days(0, new=True)
    x = [np.column_stack([np.ones(len(table)), table.mkt])] * 9
    start = prior.mean, linalg.block_diag(*prior.blocks.reshape(-1, 2, 2))
    y = table.drop(columns="mkt").to_numpy()
    truth = np.array(oracle.path(y, x, results.noise.sigma, linalg.block_diag(*drift), "filter", start))
    assert_close([results.params[22:], results.bse[22:]], truth[:, 22:])


NOISES = {
    "dense": lambda: (SMALL, SMALL.model(), SMALL.noise("dense")),
    "factor": lambda: (WIDE, WIDE.model(), WIDE.noise("factor")),
    "forgetting": lambda: (SMALL, SMALL.model(), SMALL.noise("dense", forgetting=0.9)),
    "common drift": lambda: (WIDE, WIDE.model(), WIDE.noise("factor", common_drift={"mkt": 1e-3})),
    "outliers": lambda: (SMALL, SMALL.model(), SMALL.noise("diagonal", outliers=2)),
    "bayes": lambda: (SMALL, model := SMALL.model(), model.estimate_noise(estimator="bayes")),
    "bayes factor": lambda: (WIDE, model := WIDE.model(), model.estimate_noise(estimator="bayes")),
    "moving correlations": lambda: (
        SMALL,
        model := SMALL.model(),
        model.estimate_noise(estimator="bayes", correlation_decay=0.9),
    ),
    "components": lambda: (
        SMALL,
        SMALL.model().with_components(reverting=["const"], seasonal={5: 1}),
        Noise(np.full(7, 0.2), 1e-3, persistence=0.5),
    ),
}


@pytest.mark.parametrize("name", NOISES)
def test_a_state_takes_newcomers_as_a_stored_run_does(name, tmp_path):
    market, model, noise = NOISES[name]()
    results = model.filter(noise, store=tmp_path / "run.zarr", tolerance=1e-11)
    results.state.save(tmp_path / "state")
    later = market.days(SAMPLE, new=True)
    state = tvpdist.load(tmp_path / "state").update(later, add_equations=True)
    results = results.append(later, add_equations=True)
    assert_same_run(results, afresh(results))
    state.save(tmp_path / "state")
    state = tvpdist.load(tmp_path / "state")
    assert_same_state(state, results.state)
    ahead = pd.DataFrame({"mkt": [1.0, -0.5]})
    assert_close(*([each.mean, each.se] for each in (state.forecast(ahead), afresh(results).forecast(ahead))))


@pytest.mark.parametrize("sigma", ["shrinkage", "diagonal", "factor"])
def test_a_night_reads_no_earlier_day(sigma, tmp_path, monkeypatch):
    market = SMALL if sigma == "shrinkage" else WIDE
    model = market.model()
    results = model.filter(model.estimate_noise(sigma, estimator="bayes"), store=tmp_path / "run.zarr")
    monkeypatch.setattr("tvpdist.store.run.SMALL", 0)
    read = StoredSource.read
    starts = []

    def reading(source, layout, periods, equations):
        starts.append(periods.start)
        return read(source, layout, periods, equations)

    monkeypatch.setattr(StoredSource, "read", reading)
    results = results.append(market.days(SAMPLE, 23, new=True), add_equations=True)
    results.forecast(pd.DataFrame({"mkt": [1.0]}))
    assert not starts


def test_a_filter_that_must_go_back_finds_the_earlier_volatility(tmp_path):
    """Stripes cannot go on from a state of separate blocks."""
    model = SMALL.model()
    noise = model.estimate_noise("diagonal", estimator="bayes", volatility=0.8, shared=False)
    results = model.filter(noise, store=tmp_path / "run.zarr")
    with mock.patch("tvpdist.methods.dense.separate.plan", return_value=None):
        assert_same_run(results.append(SMALL.days(SAMPLE), stripes=2), SMALL.model(None).filter(noise))


def test_new_series_are_named_with_the_option_that_adds_them():
    wide = SMALL.model().filter(SMALL.noise("dense"))
    later = SMALL.days(SAMPLE, new=True)
    with pytest.warns(UserWarning, match="'new', 'newer'.*add_equations=True"):
        assert_same_run(wide.append(later), wide.append(SMALL.days(SAMPLE)))
    with pytest.raises(InputError, match="'new', 'newer'.*add_equations=True"):
        wide.append(later.drop(columns="mkt"), later[["mkt"]])
    long = TVPSUR.from_long(SMALL.long(0, SAMPLE), "stock", "date", "ret", "mkt").filter(SMALL.noise("dense"))
    for goes_on in (long.append, long.state.update):
        with pytest.raises(InputError, match="'new', 'newer'.*add_equations=True"):
            goes_on(SMALL.long(SAMPLE, new=True))
    joined = wide.append(later, add_equations=True)
    by_arrays = wide.append(later.drop(columns="mkt"), later[["mkt"]], add_equations=True)
    assert_same_run(by_arrays, joined)
    assert_same_state(long.append(SMALL.long(SAMPLE, new=True), add_equations=True).state, joined.state)


def test_a_column_that_the_first_table_had_is_no_news(recwarn):
    model = TVPSUR.from_wide(SMALL.days(0, SAMPLE), y=SMALL.old[:5], x="mkt")
    model.filter(Noise(np.ones(5), 0.01)).append(SMALL.days(SAMPLE))
    assert not recwarn


@pytest.mark.parametrize("form", ["wide", "long", "arrays", "by equation", "one period"])
def test_a_series_that_has_left_is_unobserved(form, caplog):
    noise = SMALL.noise("dense")
    table = SMALL.days(0, SAMPLE + 1).copy()
    table.iloc[-1, 0] = np.nan
    later = table[-1:].drop(columns="s0")
    y = later.drop(columns="mkt")
    given = {
        "wide": (later,),
        "long": (SMALL.long(SAMPLE, SAMPLE + 1).query("stock != 's0'"),),
        "arrays": (y, later[["mkt"]]),
        "by equation": (y, dict.fromkeys(y, later[["mkt"]])),
        "one period": (y.iloc[0], later[["mkt"]].iloc[0]),
    }[form]
    long = TVPSUR.from_long(SMALL.long(0, SAMPLE), "stock", "date", "ret", "mkt")
    results = (long if form == "long" else SMALL.model()).filter(noise)
    expected = TVPSUR.from_wide(table, x="mkt").filter(noise).state
    with caplog.at_level(logging.INFO, "tvpdist"):
        assert_same_state(results.append(*given).state, expected)
        assert_same_state(results.state.update(*given), expected)
    assert caplog.text.count("without 's0'") == 2


def test_one_restated_row_of_a_long_table_leaves_the_others(store):
    def model(table):
        return TVPSUR.from_long(table, "stock", "date", "ret", "mkt")

    noise = SMALL.noise("dense")
    table = SMALL.long(0, SAMPLE)
    results = model(table).filter(noise, store=store)
    table.loc[table.index[50], ["ret", "mkt"]] = 0.5
    assert_same_run(results.append(table.iloc[[50]], restate=True), model(table).filter(noise))


def test_a_day_that_comes_late_is_put_in_its_place(store):
    noise = SMALL.noise("dense")
    results = TVPSUR.from_wide(SMALL.days(0, SAMPLE).drop(DAYS[17]), x="mkt").filter(noise, store=store)
    with pytest.raises(InputError, match="no period 2024-01-24; restate"):
        results.append(SMALL.days(17, 18))
    assert_same_run(results.append(SMALL.days(17, 18), restate=True), SMALL.model().filter(noise))


@pytest.mark.parametrize("row", [2, 15])
def test_a_restated_value_of_a_var_changes_its_lags_too(row, store):
    def fitted(table, **options):
        return TVPSUR.from_var(table, 2, x="mkt").filter(Noise(np.eye(2) + 0.2, 0.01), **options)

    table = SMALL.wide[["s2", "s3", "mkt"]].copy()
    results = fitted(table[:SAMPLE], store=store).append(table[:22])
    table.iloc[row, [0, 2]] += 1
    assert_same_run(results.append(table.iloc[[row]], restate=True), fitted(table[:22]))
    with pytest.raises(InputError, match="no series can join a VAR"):
        fitted(table[:22]).append(SMALL.wide[22:], add_equations=True)


def test_a_formula_skips_the_rows_that_it_has():
    def fitted(stop):
        model = TVPSUR.from_formula("ret ~ mkt + lag(mkt)", SMALL.long(0, stop), "stock", "date")
        return model.filter(Noise(np.ones(7), 0.01))

    assert_same_run(fitted(SAMPLE).append(SMALL.long(15, 25)), fitted(25))
    with pytest.raises(InputError, match="formulas cannot be restated"):
        fitted(SAMPLE).append(SMALL.long(15, 25).assign(ret=1.0), restate=True)


@pytest.mark.parametrize("name", ["dense", "bayes"])
def test_yesterdays_noise_serves_todays_series_as_an_update_does(name, store):
    _, model, noise = NOISES[name]()
    if name == "dense":
        noise = Noise(pd.DataFrame(noise.sigma, SMALL.old, SMALL.old), {"const": 0.0, "mkt": 1e-3})
    table = SMALL.days(0, new=True).drop(columns="newer")
    today = TVPSUR.from_wide(table[["new", *SMALL.old, "mkt"]], x="mkt")
    with (
        pytest.raises(InputError, match="'new'.*add_equations")
        if name == "dense"
        else pytest.warns(match="'new'.*add_equations")
    ):
        today.filter(noise)
    served = today.filter(noise, add_equations=True, store=store)
    updated = model.filter(noise).append(table[SAMPLE:], add_equations=True)
    columns = updated.params.columns
    assert_close([served.params[columns], served.bse[columns]], [updated.params, updated.bse])


def test_further_columns_of_plain_arrays_join_in_their_order():
    y = SMALL.wide.drop(columns="mkt").to_numpy()
    x = np.column_stack([np.ones(len(y)), SMALL.wide.mkt])
    noise = Noise(np.ones(7), 0.01)
    results = (
        TVPSUR(y[:SAMPLE, :7], x[:SAMPLE]).filter(noise).append(y[SAMPLE:], x[SAMPLE:], add_equations=True)
    )
    named = SMALL.model().filter(noise).append(SMALL.days(SAMPLE, new=True), add_equations=True)
    assert list(results.fittedvalues)[-2:] == ["y7", "y8"]
    assert_close(results.params, named.params)


def test_a_newcomer_has_the_populations_spread_after_long_forgetting():
    random = np.random.default_rng(0)
    x = np.column_stack([np.ones(1002), random.normal(size=1002)])
    y = x[:, 1:] * np.linspace(0.5, 1.5, 8) + random.normal(size=(1002, 8))
    before = TVPSUR(y[:1000, :7], x[:1000]).filter(Noise(np.eye(7) + 0.2, 0.0, forgetting=0.9))
    x[1000, 1] = 0.0
    results = before.append(y[1000:], x[1000:], add_equations=True)
    assert_same_run(results, afresh(results))
    slopes = before.params.iloc[-1, 1::2]
    spread = np.sqrt(2 * slopes.var(ddof=0) + (before.bse.iloc[-1, 1::2] ** 2).mean())
    assert 0.8 * spread < results.bse.iloc[1000, -1] <= spread
