"""Stored runs through the Python interface: what they hold, what they refuse, and how they grow."""

import json
import shutil
import warnings

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray
import zarr

import tvpdist
from tests.store import system
from tests.store.damage import DAMAGES, flip_a_bit, snapshot
from tests.store.system import DRIFT, NOISE, SIGMA, X, Y
from tvpdist import TVPSUR, FactorCovariance, InputError, Noise, StoreError
from tvpdist.methods.dense.driver import Driver
from tvpdist.store import tiles


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("finished") / "run.zarr"
    system.run("filter", store=path, checkpoint_every=10)
    return path


@pytest.fixture
def large(monkeypatch):
    """Treat small runs as large ones are treated: read lazily, and cut into many chunks and tiles."""
    for module in ("tvpdist.run.stored", "tvpdist.store.run"):
        monkeypatch.setattr(f"{module}.SMALL", 0)
    monkeypatch.setattr("tvpdist.store.paths._TALLEST_CHUNK", 10)
    monkeypatch.setattr("tvpdist.store.paths._WIDEST_CHUNK", 4)
    for name, value in {"_CHUNK_COLUMNS": 1, "_CHUNK_NUMBERS": 16, "_TILE_NUMBERS": 64}.items():
        monkeypatch.setattr(tiles, name, value)


@pytest.mark.parametrize("job", system.JOBS)
def test_a_run_that_grows_twice_equals_the_oracle(store, job, large):
    first = system.run(job, 12, store=store)
    second = first.append(Y[12:20], X[12:20])
    system.assert_right(first, job, 12)
    system.assert_right(second, job, 20)
    tvpdist.load(store).append(Y[20:], X[20:])
    system.assert_right(tvpdist.load(store), job)
    np.testing.assert_array_equal(xarray.open_zarr(store).params, tvpdist.load(store).params)


def test_appending_to_a_filter_does_not_filter_the_past_again(store, monkeypatch):
    system.run("filter", 20, store=store)
    filtered, advance = [], Driver.advance
    monkeypatch.setattr(Driver, "advance", lambda *a, **k: filtered.append(a[2]) or advance(*a, **k))
    tvpdist.load(store).append(Y[20:], X[20:])
    assert filtered == [slice(20, 24)]


def test_stale_results_cannot_append_and_small_ones_outlive_their_folder(store):
    first = system.run("filter", 12, store=store)
    first.append(Y[12:20], X[12:20])
    held = snapshot(store)
    with pytest.raises(StoreError, match="has changed"):
        first.append(Y[20:], X[20:])
    assert snapshot(store) == held
    shutil.rmtree(store)
    system.assert_right(first, "filter", 12)


def test_a_loaded_run_has_its_data_prior_and_scale(store):
    model, scale = TVPSUR(Y[:20], X[:20], prior=(1.0, np.eye(6) + 1)), np.linspace(1, 2, 24)
    noise = Noise(SIGMA, DRIFT, scale[:20])
    model.filter(noise, store=store)
    plain, loaded = model.filter(noise), tvpdist.load(store)
    system.assert_same(loaded.drop(periods=[7]), plain.drop(periods=[7]))
    np.testing.assert_allclose(loaded.revise(5).params, plain.revise(5).params, rtol=1e-9)
    system.assert_same(*(results.append(Y[20:], X[20:], scale=scale[20:]) for results in (loaded, plain)))


@pytest.mark.parametrize("sigma", [np.diag(SIGMA), FactorCovariance([[0.5], [1.0], [0.2]], [1.0, 2.0, 1.0])])
def test_partitions_written_by_workers_grow_too(store, sigma, client):
    noise = Noise(sigma, DRIFT)
    system.run("smooth", 20, noise, store=store, client=client, stripes=2).append(Y[20:], X[20:])
    system.assert_same(tvpdist.load(store), system.run("smooth", noise=noise))


def test_lazy_data_are_copied_in_and_compared_by_tiles(store, large):
    def lazy(y):
        return TVPSUR(dask.array.from_array(y, (12, 3)), dask.array.from_array(X, (12, 3, 2)))

    lazy(Y).smooth(NOISE, store=store)
    system.assert_right(system.run("smooth", store=store), "smooth")
    with pytest.raises(StoreError, match="other data"):
        lazy(np.where(np.arange(24)[:, None] == 23, 0.0, Y)).smooth(NOISE, store=store)


@pytest.mark.parametrize(
    ("time", "seen"),
    [
        (pd.RangeIndex(1990, 2014), np.arange(1990, 2014)),
        (pd.period_range("1990Q1", periods=24, freq="Q"), pd.date_range("1990", periods=24, freq="QS")),
        (pd.bdate_range("2020-01-06", periods=24), pd.bdate_range("2020-01-06", periods=24)),
        (pd.to_timedelta(range(24), unit="h"), pd.to_timedelta(range(24), unit="h")),
    ],
)
def test_xarray_and_zarr_open_a_run_without_warnings(store, time, seen):
    y = pd.DataFrame(Y, time, ["a", "Ünï", "c"])
    results = TVPSUR(y, pd.DataFrame(X[:, 0], time, ["const", "x"])).smooth(NOISE, store=store)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        dataset = xarray.open_zarr(store).load()
        assert "params" in dict(zarr.open_group(store, mode="r", use_consolidated=False).members())
    assert dataset.params.dims == dataset.bse.dims == ("time", "coefficient")
    assert dataset.attrs["format_version"] == 3
    np.testing.assert_array_equal(dataset.time, seen)
    assert list(dataset.params.equation) == ["a", "a", "Ünï", "Ünï", "c", "c"]
    assert list(dataset.params.regressor) == ["const", "x"] * 3
    np.testing.assert_array_equal([dataset.params, dataset.bse], [results.params, results.bse])
    pd.testing.assert_index_equal(tvpdist.load(store).params.index, time)


@pytest.mark.parametrize(
    ("attempt", "reason"),
    [
        (lambda **to: TVPSUR(Y + 1e-12, X).filter(NOISE, **to), "other data.*y of equation"),
        (lambda **to: TVPSUR(Y, 2 * X).filter(NOISE, **to), "other data.*x of equation"),
        (lambda **to: system.run("filter", 20, **to), "other data.*24 from 0 to 23.*20 from 0 to 19"),
        (lambda **to: TVPSUR(Y, X, prior=(0.0, 1.0)).filter(NOISE, **to), "another prior"),
        (lambda **to: system.run("filter", noise=Noise(2 * SIGMA, DRIFT), **to), "other noise.*sigma"),
        (lambda **to: system.run("filter", noise=Noise(SIGMA, 0.1), **to), "other noise.*drift"),
        (lambda **to: system.run("smooth", **to), "another job.*'filter'.*'smooth'"),
        (lambda **to: system.run("filter", se=False, **to), "another job.*se was True"),
    ],
)
def test_another_job_is_refused_with_nothing_overwritten(finished, attempt, reason):
    held = snapshot(finished)
    with pytest.raises(StoreError, match=reason):
        attempt(store=finished)
    assert snapshot(finished) == held


def test_noise_estimated_in_another_way_is_refused(store):
    estimated = system.model().fit(store=store)
    with pytest.raises(StoreError, match="sigma was 'auto' and is now 'diagonal'"):
        system.model().fit(sigma="diagonal", store=store)
    system.assert_same(system.model().smooth(estimated.noise, store=store), estimated)


@pytest.mark.parametrize("content", ["thesis.tex", "zarr.json", "_run/notes.txt"])
def test_a_folder_that_is_not_a_run_is_left_alone(store, content):
    (store / content).parent.mkdir(parents=True)
    (store / content).write_text("{}")
    held = snapshot(store)
    for place in (store, store / content):
        with pytest.raises(StoreError, match="not a tvpdist run"):
            system.run("filter", store=place)
    assert snapshot(store) == held


@pytest.mark.parametrize("existing", [False, True])
def test_bad_input_found_in_mid_run_leaves_nothing(tmp_path, existing):
    shares = np.c_[Y[:, 0], 1 - Y[:, 0]]
    shares[17, 1] += 0.5
    store = tmp_path / "results" / "run.zarr"
    if existing:
        store.mkdir(parents=True)
    before = set(tmp_path.rglob("*"))
    with pytest.raises(InputError, match="17"):
        TVPSUR(shares, X[:, 0]).filter(Noise([[1, -1], [-1, 1]], 0), store=store, checkpoint_every=5)
    assert set(tmp_path.rglob("*")) == before


def test_a_run_that_the_disk_cannot_hold_is_refused_before_it_starts(store, monkeypatch):
    nearly_full = shutil.disk_usage(store.parent)._replace(free=5000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: nearly_full)
    with pytest.raises(InputError, match="of disk, but 5 kB is free"):
        system.run("filter", store=store)
    assert not store.exists()


def test_damage_to_any_file_gives_an_error_or_the_right_numbers(finished, store):
    shutil.copytree(finished, store)
    sound, refused = tvpdist.load(store), set()
    files = [name for name, content in sorted(snapshot(store).items()) if content]
    for number, name in enumerate(files):
        content = (store / name).read_bytes()
        DAMAGES[number % 3](store / name)
        try:
            results = tvpdist.load(store)
        except StoreError:
            refused.add(name.as_posix())
        else:
            system.assert_same(results, sound)
        (store / name).write_bytes(content)
    assert {"params/c/0/0", "bse/zarr.json", "_run/manifest.json", "_run/data/y/c/0/0"} <= refused


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_chunk_of_a_large_run_is_found_and_computed_again(store, damage, large):
    system.run("filter", store=store, checkpoint_every=10)
    damage(store / "params/c/2/1")
    with pytest.raises(StoreError, match="params/c/2/1"):
        tvpdist.load(store).params  # noqa: B018
    with pytest.warns(UserWarning, match="damaged"):
        system.assert_right(system.run("filter", store=store), "filter")


def test_an_update_never_builds_on_damaged_data(finished, store):
    shutil.copytree(finished, store)
    results = tvpdist.load(store)
    flip_a_bit(store / "_run/data/x/c/0/0")
    with pytest.raises(StoreError, match="damaged"):
        results.append(Y[:2], X[:2])


def test_a_later_format_is_refused_by_its_version(finished, store):
    manifest = shutil.copytree(finished, store) / "_run/manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 4}))
    with pytest.raises(StoreError, match="format version 4.*upgrade"):
        tvpdist.load(store)
