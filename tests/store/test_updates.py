"""Updates that restate and add series: killed, on workers, in an object store, and of earlier formats."""

import shutil
import signal
import uuid

import numpy as np
import pytest
import xarray

import tvpdist
from tests.compare import assert_close, assert_same_run
from tests.compat.cases import FIRMS
from tests.compat.frozen import SECOND_RELEASE, unpack
from tests.compat.second_cases import ROUTES, SYSTEMS
from tests.run.market import SAMPLE, SMALL, WIDE, afresh
from tests.store.processes import Command, Fault, tvpdist_here
from tests.store.test_faults import moments


def two_nights(market, sigma, store=None, **options):
    model = market.model()
    noise = market.noise(sigma, outliers=2)
    return model.filter(noise, store=store, tolerance=1e-11, **options).append(
        market.days(SAMPLE, SAMPLE + 1)
    )


def corrected(market):
    """The last of those nights with another value, and later days with new series."""
    table = market.days(SAMPLE, 25, new=True).copy()
    table.iloc[0, 0] = np.nan
    return table


@pytest.fixture
def low_chunks(monkeypatch):
    """Chunks of four periods, which each partition writes for itself."""
    monkeypatch.setattr("tvpdist.run.stored.chunk_sides", lambda *_: (4, 20, 10))


def test_a_killed_update_that_restates_and_adds_leaves_the_old_run_or_the_new(tmp_path):
    store, before = tmp_path / "run.zarr", tmp_path / "before"
    old = two_nights(SMALL, "dense")
    new = old.append(corrected(SMALL), add_equations=True, restate=True)
    two_nights(SMALL, "dense", store)
    shutil.copytree(store, before)
    corrected(SMALL).to_csv(tmp_path / "new.csv")
    words = ["update", str(store), str(tmp_path / "new.csv"), "--add-equations", "--restate"]
    lengths = set()
    for moment in moments(words, 4, seed=0):
        shutil.rmtree(store)
        shutil.copytree(before, store)
        assert Command(words, Fault(signal.SIGKILL, count=moment)).wait() == -signal.SIGKILL
        left = tvpdist.load(store)
        lengths.add(len(left.params))
        assert_same_run(left, old if len(left.params) == len(old.params) else new)
        assert tvpdist_here(*words).exit_code == 0
        assert_same_run(tvpdist.load(store), new)
        assert_close(xarray.open_zarr(store, chunks=None).params, new.params)
    assert len(lengths) == 2


@pytest.mark.parametrize(("market", "sigma"), [(SMALL, "dense"), (WIDE, "diagonal"), (WIDE, "factor")])
@pytest.mark.parametrize("place", ["workers", "object store"])
def test_such_an_update_gives_the_same_anywhere(market, sigma, place, tmp_path, request):
    if place == "workers":
        results = two_nights(market, sigma, tmp_path, client=request.getfixturevalue("client"), stripes=2)
    else:
        results = two_nights(market, sigma, f"memory://{uuid.uuid4().hex}/run.zarr")
    results = results.append(corrected(market), add_equations=True, restate=True)
    assert len(results.fittedvalues.columns) == len(market.old) + 2
    assert_same_run(results, afresh(results))


def test_a_long_run_gains_no_files_but_chunks_and_leaves_the_old_chunks_alone(tmp_path, low_chunks):
    def files():
        found = (path for path in tmp_path.rglob("*") if path.is_file() and "previous" not in path.parts)
        return {path.relative_to(tmp_path).as_posix(): path.stat().st_ctime_ns for path in found}

    results = WIDE.model().filter(WIDE.noise("diagonal"), store=tmp_path, stripes=2)
    counts = []
    for day in range(SAMPLE, SAMPLE + 7):
        held = files()
        results = results.append(WIDE.days(day, day + 1))
        now = files()
        assert all(now[f"params/c/{band}/0"] == held[f"params/c/{band}/0"] for band in range(day // 4))
        counts.append(sum("/c/" not in name for name in now))
    assert len(set(counts[3:])) == 1


def test_a_whole_chunk_can_be_restated_as_missing(tmp_path, low_chunks):
    noise = WIDE.noise("diagonal")
    results = WIDE.model().filter(noise, store=tmp_path, stripes=2)
    table = WIDE.days(0, SAMPLE).copy()
    table.iloc[8:12, :20] = np.nan
    assert_same_run(
        results.append(table, restate=True), tvpdist.TVPSUR.from_wide(table, x="mkt").filter(noise)
    )


@pytest.mark.parametrize("name", ["covariance-filter", "factor-filter", "volatility-filter", "window"])
def test_a_run_and_a_state_of_format_2_take_such_updates(name, tmp_path):
    unpack(f"runs/{name}", tmp_path, SECOND_RELEASE)
    system = SYSTEMS[ROUTES[name].system]
    y, x = system.later()
    y = y.copy().assign(new=[0.5, -0.5])
    x["new"] = x["e0"]
    results = tvpdist.load(tmp_path / "finished").append(y, x, add_equations=True)
    assert_close(results.params, afresh(results).params, 1e-8)
    assert results.params["new"][:-2].isna().all(axis=None) and results.params["new"][-1:].notna().all(
        axis=None
    )

    state = tvpdist.load(tmp_path / "state")
    rows = {name: table.iloc[0] for name, table in x.items()}
    assert state.update(y.iloc[0], rows, add_equations=True).params.index.equals(results.params.columns)

    y, x = system.rows(slice(-4, -3))
    results = results.append(y + 1, x, restate=True)
    assert_close((results.fittedvalues + results.resid).iloc[-4, :-1], y.iloc[0] + 1)
    assert_close(results.params, afresh(results).params, 1e-8)


def test_a_run_of_format_1_takes_such_updates(tmp_path):
    results = tvpdist.load(unpack("runs/updated.finished", tmp_path))
    table = FIRMS.table.query("year >= 2000").replace({"firm": {"e2": "new"}})
    results = results.append(table, add_equations=True, restate=True)
    assert results.params["new"].loc[2001:].notna().all(axis=None)
    assert_same_run(results, afresh(results))
