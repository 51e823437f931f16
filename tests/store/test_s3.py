"""Runs from Parquet to Zarr on a real S3-compatible server, among real faults."""

import itertools
import logging
import os
import signal
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor

import dask.config
import fsspec
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray
from distributed import Client, LocalCluster

import tvpdist
from tests.compare import assert_same_results
from tests.simulate import factor_case
from tests.store import system
from tests.store.damage import DAMAGES
from tests.store.processes import Command, Fault, tvpdist_here
from tests.store.server import BUCKET, ISOLATED, KEY, SECRET, SeaweedFS, program
from tests.store.test_object_stores import at_commit, race
from tvpdist import TVPSUR, InputError, Noise, StoreError
from tvpdist.locations import locate
from tvpdist.readers import spool
from tvpdist.store import lease
from tvpdist.store.checkpoints import StoredSink

MANIFESTS = "*/checkpoints/?????????.json"
COLUMNS = {"entity": "firm", "time": "year", "y": "y", "x": "x"}
ROUTES = ("dense", "factor")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    program()
    made = SeaweedFS(tmp_path_factory.mktemp("seaweedfs"))
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        patch.delitem(fsspec.config.conf, "s3", raising=False)
        for name, value in (ISOLATED | {"AWS_ENDPOINT_URL": made.endpoint}).items():
            patch.setenv(name, value)
        made.start()
        try:
            made.wait()
            yield made
        finally:
            made.kill()


@pytest.fixture(scope="module")
def workers(server):
    """They have no keys of their own. A nanny replaces one that is killed."""
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture
def place(request):
    return f"s3://{BUCKET}/{request.node.name}"


class Route:
    """A panel as Parquet on the server, a noise that takes this route, and the results in memory."""

    def __init__(self, server, name):
        count = {"dense": 3, "factor": 60}[name]
        case = factor_case([2] * count, 10, 1, missing=0.05)
        self.name, self.options, self.data = name, server.options, f"s3://{BUCKET}/{name}.parquet"
        self.noise = case.noise(system.SIGMA if name == "dense" else None)
        columns = {"y": case.y.ravel(), "x": np.stack(case.x, axis=1)[..., 1].ravel()}
        table = pd.DataFrame(columns, pd.MultiIndex.from_product([range(2000, 2010), range(count)]))
        table.rename_axis(["year", "firm"]).reset_index().to_parquet(self.data, storage_options=self.options)
        self.job = {"dense": "filter", "factor": "smooth"}[name]
        self.expected = getattr(TVPSUR(case.y, case.x), self.job)(self.noise)

    def run(self, store, **options):
        model = TVPSUR.from_long(self.data, **COLUMNS, storage_options=self.options)
        return getattr(model, self.job)(self.noise, store=store, storage_options=self.options, **options)

    def assert_right(self, store):
        results = tvpdist.load(store, self.options)
        assert_same_results(results, self.expected)
        opened = xarray.open_zarr(store, storage_options=self.options, chunks=None)
        np.testing.assert_array_equal(opened.bse, results.bse)
        assert ("factor" in results._run.checkpoint.algorithm) == (self.name == "factor")


@pytest.fixture(scope="module")
def routes(server):
    return {name: Route(server, name) for name in ROUTES}


def test_the_server_listens_and_talks_on_loopback_alone(server):
    sockets = psutil.Process(server.process.pid).net_connections()
    assert {end.ip for socket in sockets for end in (socket.laddr, socket.raddr) if end} == {"127.0.0.1"}


@pytest.mark.parametrize("route", ROUTES)
def test_a_worker_is_killed(routes, route, workers, place, monkeypatch):
    workers.wait_for_workers(2)
    victim = psutil.Process(min(workers.run(os.getpid).values()))
    at_commit(monkeypatch, 1, victim.kill)
    routes[route].run(place, client=workers, stripes=2, checkpoint_every=4)
    assert not psutil.wait_procs([victim], timeout=30)[1]
    routes[route].assert_right(place)


@pytest.mark.parametrize("route", ROUTES)
def test_the_coordinator_is_killed(server, routes, route, workers, place, monkeypatch):
    routes[route].noise.save(f"{place}.json", server.options)
    words = ["fit", routes[route].data, *(f"--{role}={name}" for role, name in COLUMNS.items())]
    words += ["--noise", f"{place}.json", "--out", place, "--checkpoint-every", "4", "--stripes", "2"]
    words += system.JOBS[routes[route].job]
    words += ["--scheduler", workers.scheduler.address, "--storage-option", f"endpoint_url={server.endpoint}"]
    for name, value in server.environment.items():
        monkeypatch.setenv(name, value)
    # Keys are not taken from a command line, so the workers need their own.
    workers.wait_for_workers(2)
    workers.run(lambda variables: os.environ.update(variables), server.environment)
    killed = Command(words, Fault(signal.SIGKILL, MANIFESTS, count=2), environment=server.environment)
    assert killed.wait() == -signal.SIGKILL, killed.output
    assert "has stopped" in tvpdist_here("show", place).output
    resumed = tvpdist_here(*words)
    assert resumed.exit_code == 0 and "resuming" in resumed.output, resumed.output
    assert "Warning" not in resumed.output
    routes[route].assert_right(place)


def test_an_update_that_is_killed_leaves_the_old_run_or_the_new(server, place, tmp_path, monkeypatch):
    for name, value in server.environment.items():
        monkeypatch.setenv(name, value)
    assert tvpdist_here(*system.fit_command(tmp_path, "filter", 15), "--out", place).exit_code == 0
    words = ["update", place, system.write_table(tmp_path / "new.csv", slice(15, None))]
    for pattern, periods in (("*/update/params/c/*", 15), (f"* {place}/bse/*", 24)):
        killed = Command(words, Fault(signal.SIGKILL, pattern), environment=server.environment)
        assert killed.wait() == -signal.SIGKILL, killed.output
        system.assert_right(tvpdist.load(place), "filter", periods)
    assert tvpdist_here(*words).exit_code == 0
    np.testing.assert_array_equal(xarray.open_zarr(place, chunks=None).params, tvpdist.load(place).params)


def test_a_second_writer_is_refused(server, place, monkeypatch):
    monkeypatch.setattr(lease, "BEAT_SECONDS", 0.2)
    monkeypatch.setattr(lease, "_SILENT_BEATS", 500)
    assert race(place, server.options) == ["busy", "busy", "busy", "wrote"]


@pytest.mark.parametrize("route", ROUTES)
def test_a_damaged_object_is_an_error_and_is_computed_again(server, routes, route, place, tmp_path):
    routes[route].run(place)
    key, file = f"{place}/params/c/0/0", tmp_path / "chunk"
    sound = server.files.cat_file(key)
    for damage in DAMAGES:
        file.write_bytes(sound)
        damage(file)
        server.files.pipe_file(key, file.read_bytes()) if file.exists() else server.files.rm_file(key)
        with pytest.raises(StoreError, match="damaged.*params/c/0/0"):
            tvpdist.load(place, server.options)
    with pytest.warns(UserWarning, match="damaged"):
        routes[route].run(place)
    routes[route].assert_right(place)


def test_credentials_reach_no_object_log_or_message(server, routes, place, caplog):
    with caplog.at_level(logging.DEBUG, "tvpdist"):
        results = routes["dense"].run(f"{place}/run")
    results.state.save(f"{place}/state", server.options)
    results.noise.save(f"{place}/noise", server.options)
    assert (tvpdist.load(f"{place}/state", server.options).params == results.state.params).all()
    assert (Noise.load(f"{place}/noise", server.options).sigma == results.noise.sigma).all()
    seen = [caplog.text, repr(results._run), str(results.summary())]
    seen += [server.files.cat_file(key).decode("latin-1") for key in server.files.find(place)]
    wrong = server.options | {"secret": f"{SECRET}-too"}
    for attempt in (
        lambda: tvpdist.load(f"{place}/run", wrong),
        lambda: TVPSUR.from_long(routes["dense"].data, **COLUMNS, storage_options=wrong),
        lambda: tvpdist.load(f"s3://{KEY}:{SECRET}@{BUCKET}/run", server.options),
    ):
        with pytest.raises((StoreError, InputError), match="check the credentials|Invalid bucket") as refusal:
            attempt()
        seen += traceback.format_exception(refusal.value)
    assert not [text for text in seen if SECRET in text or KEY in text]


def test_text_and_zarr_data_are_read(server, place, tmp_path):
    table = pd.read_csv(system.write_table(tmp_path / "data.csv"))
    table.to_csv(f"{place}.csv", index=False, storage_options=server.options)
    dataset = table.set_index(["year", "firm"]).to_xarray()
    dataset.to_zarr(f"{place}.zarr", zarr_format=2, storage_options=server.options)
    for data in (f"{place}.csv", f"{place}.zarr"):
        model = TVPSUR.from_long(data, **COLUMNS, storage_options=server.options)
        system.assert_right(model.filter(system.NOISE), "filter")


@pytest.mark.filterwarnings("ignore:maximum likelihood gave all the noise")
def test_workers_read_a_sorted_table_from_the_run(server, routes, workers, place, monkeypatch):
    """A table too large for memory is sorted into a folder that only the coordinator has."""
    monkeypatch.setattr(spool, "HELD_BYTES", 1000)
    monkeypatch.setattr(spool.Tiles, "__getstate__", lambda _: pytest.fail("sent to a worker"))
    table = pd.read_parquet(routes["factor"].data, storage_options=server.options)
    model, later = TVPSUR.from_long(table[table.year < 2008], **COLUMNS), table[table.year >= 2008]
    assert isinstance(model._panel.source, spool.Tiles)
    stored = {"store": place, "storage_options": server.options}
    results = model.fit("diagonal", "scalar", client=workers, stripes=2, **stored).append(later)
    assert_same_results(results, TVPSUR.from_long(table, **COLUMNS).smooth(results.noise))


def test_a_listing_goes_past_its_first_page(server, place):
    """Pages hold 1,000 objects unless fewer are asked for, as here."""
    folder, names, pages = locate(place, server.options) / "a", list("01234"), []
    server.files.pipe({f"{place}/{name}": b"" for name in ["ab", *(f"a/{name}" for name in names)]})

    def shorten(params, **_):
        params["MaxKeys"] = 2
        pages.append(params.get("ContinuationToken"))

    events = folder.store.request("connect", lambda files: files.s3.meta.events)
    events.register("provide-client-params.s3.ListObjectsV2", shorten)
    try:
        assert folder.names() == sorted(folder.files()) == names and any(pages)
        folder.remove()
    finally:
        events.unregister("provide-client-params.s3.ListObjectsV2", shorten)
    assert list(folder.parent.files()) == ["ab"]


def test_the_server_is_killed_and_restarted_in_mid_run(server, routes, workers, place, monkeypatch, caplog):
    """Once for both routes, since the server takes a quarter of a minute to accept writes again."""
    halfway = threading.Barrier(len(ROUTES), lambda: server.kill() or server.start())
    commit, commits = StoredSink.commit, {name: itertools.count() for name in ROUTES}

    def committed(sink, checkpoint):
        commit(sink, checkpoint)
        if next(commits[sink.root.name]) == 0:
            halfway.wait(200)

    def run(name):
        routes[name].run(f"{place}/{name}", client=workers, stripes=2, checkpoint_every=4)

    monkeypatch.setattr(StoredSink, "commit", committed)
    before = server.process
    with ThreadPoolExecutor() as pool:
        list(pool.map(run, ROUTES))
    assert before.returncode == -signal.SIGKILL
    for name in ROUTES:
        routes[name].assert_right(f"{place}/{name}")
