"""Runs, states, noise files and data behind an address. These tests need no server; test_s3.py has one."""

import http.server
import json
import signal
import threading
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray

import tvpdist
from tests.store import system
from tests.store.processes import tvpdist_here
from tests.store.system import NOISE, X, Y
from tvpdist import TVPSUR, InputError, Noise, StoreError
from tvpdist.errors import Stopped
from tvpdist.locations import connection, locate
from tvpdist.progress import Progress
from tvpdist.store import lease
from tvpdist.store.checkpoints import StoredSink, manifests

MEMORY = fsspec.filesystem("memory")


@pytest.fixture
def bucket(tmp_path, monkeypatch):
    """An address under which nothing is. Nothing may appear in the working folder either."""
    (tmp_path / "working").mkdir()
    monkeypatch.chdir(tmp_path / "working")
    yield f"memory://{tmp_path.name}"
    locate(f"memory://{tmp_path.name}").remove()
    assert not list(Path().iterdir())


@pytest.fixture
def brisk(monkeypatch):
    monkeypatch.setattr(lease, "BEAT_SECONDS", 0.05)


def objects(address):
    return {key: MEMORY.cat_file(key) for key in MEMORY.find(address)}


def at_commit(monkeypatch, number, action):
    """Do `action` once, after so many checkpoints."""
    commit, count = StoredSink.commit, iter(range(1, 10**6))

    def counted(sink, checkpoint):
        commit(sink, checkpoint)
        if next(count) == number:
            action()

    monkeypatch.setattr(StoredSink, "commit", counted)


def test_a_run_grows_twice_and_earlier_results_stay_readable(bucket, monkeypatch):
    monkeypatch.setattr("tvpdist.run.stored.SMALL", 0)
    store = f"{bucket}/run.zarr"
    first = system.run("smooth", 12, store=Path(store), checkpoint_every=5)
    second = first.append(Y[12:20], X[12:20])
    system.assert_right(first, "smooth", 12)
    last = tvpdist.load(store).append(Y[20:], X[20:])
    system.assert_right(second, "smooth", 20)
    system.assert_right(last, "smooth")
    np.testing.assert_array_equal(xarray.open_zarr(store).params, last.params)
    assert not [key for key in objects(store) if "/update/" in key or "/writers/" in key]


def test_a_file_system_with_real_folders_holds_a_run(tmp_path):
    options = {"path": str(tmp_path), "target_protocol": "file"}
    system.run("filter", 20, store="dir://run", storage_options=options).append(Y[20:], X[20:])
    system.assert_right(tvpdist.load(tmp_path / "run"), "filter")


def test_states_and_noise_files_have_addresses(bucket):
    state = system.run("filter").state
    state.save(f"{bucket}/state")
    pd.testing.assert_series_equal(tvpdist.load(f"{bucket}/state").bse, state.bse)
    NOISE.save(f"{bucket}/noise.json")
    np.testing.assert_array_equal(Noise.load(f"{bucket}/noise.json").sigma, NOISE.sigma)
    with pytest.raises(InputError, match="cannot read the noise file memory://.*No such file"):
        Noise.load(f"{bucket}/absent.json")
    with pytest.raises(StoreError, match="does not exist"):
        tvpdist.load(f"{bucket}/absent")


def test_the_commands_take_addresses(bucket, tmp_path):
    words = system.fit_command(tmp_path, "filter", 18)
    system.write_table(tmp_path / "later.csv", slice(18, None))
    for name in ("data.csv", "later.csv", "noise.json"):
        MEMORY.put_file(tmp_path / name, f"{bucket}/{name}")
    store = f"{bucket}/run.zarr"
    for command in (
        [word.replace(str(tmp_path), bucket) for word in words],
        ["update", store, f"{bucket}/later.csv"],
        ["export", store, f"{bucket}/paths.csv"],
        ["show", store],
    ):
        done = tvpdist_here(*command)
        assert done.exit_code == 0, done.output
    assert "2023" in done.output
    system.assert_right(tvpdist.load(store), "filter")
    estimates = pd.read_csv(f"{bucket}/paths.csv").estimate
    np.testing.assert_allclose(estimates, tvpdist.load(store).params.to_numpy().ravel(), rtol=1e-12)


@pytest.mark.parametrize(
    "write",
    [
        lambda table, to: table.to_csv(to, index=False, compression="gzip"),
        lambda table, to: table.to_parquet(to),
        lambda table, to: table.to_parquet(to, partition_cols=["firm"]),
        lambda table, to: table.set_index(["year", "firm"]).to_xarray().to_zarr(to, zarr_format=2),
    ],
    ids=["csv", "parquet", "folder", "zarr"],
)
def test_data_have_addresses(bucket, tmp_path, write):
    write(pd.read_csv(system.write_table(tmp_path / "data.csv")), f"{bucket}/data")
    model = TVPSUR.from_long(Path(f"{bucket}/data"), "firm", "year", "y", ["x"], scratch=".")
    system.assert_right(model.filter(NOISE), "filter")


def test_data_come_from_a_web_server_and_from_inside_an_archive(tmp_path):
    pd.read_csv(system.write_table(tmp_path / "data.csv")).to_parquet(tmp_path / "data.parquet")
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.write(tmp_path / "data.csv", "data.csv")
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        link = f"http://127.0.0.1:{server.server_port}/data.parquet?signature=hunter2"
        try:
            for address in (link, f"zip://data.csv::file://{tmp_path}/all.zip"):
                model = TVPSUR.from_long(address, "firm", "year", "y", ["x"])
                system.assert_right(model.filter(NOISE), "filter")
            with pytest.raises(InputError, match=r"no file 'http://[0-9.:]*/absent.parquet'"):
                TVPSUR.from_wide(link.replace("data", "absent"))
        finally:
            server.shutdown()


def test_other_objects_are_left_alone(bucket):
    for key in ("notes/thesis.tex", "run1/a", "run[1]-old/a"):
        MEMORY.pipe_file(f"{bucket}/{key}", b"mine")
    held = objects(bucket)
    for place in ("notes", "notes/thesis.tex"):
        with pytest.raises(StoreError, match="not a tvpdist run"):
            system.run("filter", store=f"{bucket}/{place}")
    with pytest.raises(InputError, match="through a cache"):
        system.run("filter", store=f"simplecache::{bucket}/cached")
    shares = np.c_[Y[:, 0], 1 - Y[:, 0] + (np.arange(24) == 17)]
    with pytest.raises(InputError, match="17"):
        singular = Noise([[1, -1], [-1, 1]], 0)
        TVPSUR(shares, X[:, 0]).filter(singular, store=f"{bucket}/run[1]", checkpoint_every=5)
    assert objects(bucket) == held


def test_an_outage_is_not_taken_for_damage(bucket, monkeypatch):
    store = f"{bucket}/run.zarr"
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        at_commit(patch, 2, lambda: 1 / 0)
        system.run("filter", store=store, checkpoint_every=5)
    held, read = objects(store), type(MEMORY).cat_file

    def unanswered(self, path, **options):
        if "/params/" in path:
            raise ConnectionResetError("reset by peer")
        return read(self, path, **options)

    with monkeypatch.context() as patch, pytest.raises(StoreError, match="no answer.*reset by peer"):
        patch.setattr(type(MEMORY), "cat_file", unanswered)
        patch.setattr(connection, "OUTAGE_SECONDS", 0.1)
        patch.setattr(connection, "FIRST_CONTACT_SECONDS", 0.1)
        system.run("filter", store=store)
    assert objects(store) == held and len(manifests(store)) == 2


def test_a_signal_ends_the_wait_for_a_store_that_does_not_answer(bucket, monkeypatch, caplog):
    attempts, write = [], type(MEMORY).pipe_file

    def unanswered(self, path, content):
        if "status.json" in path:
            return write(self, path, content)
        attempts.append(path)
        if len(attempts) == 2:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)
        raise TimeoutError

    with monkeypatch.context() as patch, pytest.raises(Stopped, match="SIGTERM"):
        patch.setattr(connection, "_SILENT_SECONDS", 0)
        at_commit(patch, 1, lambda: patch.setattr(type(MEMORY), "pipe_file", unanswered))
        system.run("filter", store=bucket, checkpoint_every=5)
    assert f"Waiting up to 120 s for {bucket} to answer" in caplog.text and len(attempts) < 10
    system.assert_right(system.run("filter", store=bucket), "filter")


def test_workers_that_see_another_store_are_refused(bucket, client):
    with pytest.raises((StoreError, InputError), match="not the store that the coordinator writes"):
        system.run("filter", store=bucket, client=client, stripes=2)
    assert not objects(bucket)


def race(address, options=None, writers=4):
    """What becomes of writers that all claim a run at once. A winner holds it until the rest are refused."""
    start, end = threading.Barrier(writers), threading.Barrier(writers)

    def write(_):
        root = locate(address, options)
        start.wait()
        try:
            with lease.leased(root, Progress(False)):
                end.wait(100)
        except StoreError as error:
            end.wait(100)
            return "busy" if "is busy" in str(error) else str(error)
        return "wrote"

    with ThreadPoolExecutor(writers) as pool:
        return sorted(pool.map(write, range(writers)))


def test_of_writers_that_start_together_one_goes_on(bucket, monkeypatch):
    monkeypatch.setattr(lease, "BEAT_SECONDS", 0.02)
    monkeypatch.setattr(lease, "_SILENT_BEATS", 5000)
    for _ in range(10):
        assert race(bucket) == ["busy", "busy", "busy", "wrote"]
    assert not objects(bucket)


def test_a_writer_that_died_on_another_machine_is_waited_out(bucket, brisk):
    MEMORY.pipe_file(f"{bucket}/_run/writers/0", json.dumps({"pid": 1, "system": "elsewhere"}).encode())
    began = time.monotonic()
    system.assert_right(system.run("filter", store=bucket), "filter")
    assert time.monotonic() - began > 8 * lease.BEAT_SECONDS


def test_a_writer_that_was_cut_off_writes_nothing_after_its_successor(bucket, brisk, monkeypatch):
    held = {}

    def succeed():
        time.sleep(4 * lease.BEAT_SECONDS)
        system.run("filter", store=bucket)
        held.update(objects(bucket))

    beating = lease.beating
    hearts = iter([lambda beat, seconds: beating(lambda: None, seconds), beating])
    monkeypatch.setattr(lease, "beating", lambda *arguments: next(hearts)(*arguments))
    at_commit(monkeypatch, 1, succeed)
    with pytest.raises(StoreError, match="another writer has taken it over"):
        system.run("filter", store=bucket, checkpoint_every=5)
    assert objects(bucket) == held
    system.assert_right(tvpdist.load(bucket), "filter")


@pytest.mark.parametrize(
    "words",
    [
        ["show", "memory://run", "--storage-option", "secret=hunter2"],
        ["show", "memory://run", "--storage-option", 'client_kwargs={"aws_session_token": "hunter2"}'],
        "submit slurm --workers 1 --dry-run -- fit memory://ann:hunter2@b/data --out memory://run".split(),  # noqa: SIM905
    ],
)
def test_credentials_on_a_command_line_are_refused_and_not_echoed(bucket, words):
    refused = tvpdist_here(*words)
    assert refused.exit_code == 2 and "environment" in refused.output and "hunter2" not in refused.output


def test_a_job_script_holds_the_address_and_no_credentials(bucket, tmp_path, monkeypatch):
    for name in ("AWS_SECRET_ACCESS_KEY", "FSSPEC_S3_SECRET"):
        monkeypatch.setenv(name, "hunter2")
    fit = [*system.fit_command(tmp_path, "filter"), "--out", f"{bucket}/run.zarr"]
    shown = tvpdist_here("submit", "slurm", "--workers", "1", "--dry-run", "--", *fit)
    assert shown.exit_code == 0, shown.output
    assert f"{bucket}/run.zarr" in shown.stdout and str(Path.cwd() / "run.zarr.log") in shown.stdout
    assert "hunter2" not in shown.output
