"""Jobs on workers that are paused, frozen, not there yet, or retired."""

import logging
import os
import signal

import pytest
from distributed import Client, LocalCluster

from tests.compare import assert_same_results
from tests.parallel.clusters import LOOPBACK, at_task, on_message, stopped_after, terminate, until
from tests.simulate import factor_case, random_case
from tvpdist import StoreError, load
from tvpdist.errors import Stopped

DENSE, FACTORS = random_case(3, [3, 2, 4, 3], 6, missing=0.1), factor_case([2] * 40, 6, 1)
#: A case, its options, and the number of a task in the middle of its filter.
ROUTES = {"stripes": (DENSE, {"stripes": 2}, 25), "partitions": (FACTORS, {"stripes": 8}, 6)}


@pytest.fixture
def pause(client):
    """Has Dask's own monitor pause so many of the workers, by lowering the share of memory that does."""

    def change(fraction, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = fraction

    def pause(count):
        workers, scheduler = sorted(client.nthreads()), client.cluster.scheduler
        for place, worker in enumerate(workers):
            client.run(change, 1e-6 if place < count else 0.8, workers=[worker])
        until(lambda: len(scheduler.running) == len(workers) - count)

    yield pause
    pause(0)


def assert_filters(case, caplog, **options):
    with caplog.at_level(logging.INFO, "tvpdist"):
        results = case.model().filter(case.noise(), **options)
    assert "lost" not in "".join(r.getMessage() for r in caplog.records if r.name == "tvpdist")
    assert_same_results(results, case.model().filter(case.noise()))
    return results


@pytest.mark.parametrize("direct", [None, False], ids=["direct", "by the scheduler"])
def test_a_paused_worker_is_not_a_lost_one(client, pause, caplog, monkeypatch, direct):
    monkeypatch.setattr(client, "direct_to_workers", direct)
    pause(1)
    assert_filters(DENSE, caplog, client=client, stripes=2)


@pytest.mark.parametrize("route", ROUTES)
def test_paused_workers_are_waited_for(client, pause, caplog, route):
    case, options, middle = ROUTES[route]
    with at_task(middle, lambda: pause(2)), on_message("is paused", lambda: pause(0)):
        assert_filters(case, caplog, client=client, **options)


@pytest.mark.parametrize("fault", ["is paused", "has gone silent"])
def test_a_wait_heeds_a_signal_and_the_run_resumes(client, pause, tmp_path, caplog, fault):
    pid = next(iter(client.run(os.getpid).values()))
    options = {"client": client, "stripes": 2, "store": tmp_path, "checkpoint_every": 1}
    hinder = {"is paused": lambda: pause(2), "has gone silent": lambda: os.kill(pid, signal.SIGSTOP)}[fault]
    try:
        with stopped_after(40, hinder, fault):
            DENSE.model().filter(DENSE.noise(), **options)
    finally:
        os.kill(pid, signal.SIGCONT)
    pause(0)
    with pytest.raises(StoreError, match="not finished"):
        load(tmp_path)
    assert_filters(DENSE, caplog, **options)
    assert "resuming at" in caplog.text


@pytest.fixture
def empty():
    """A cluster whose workers, once it has any, are threads of this process that speak TCP."""
    with (
        LocalCluster(
            n_workers=0, threads_per_worker=1, processes=False, protocol="tcp", **LOOPBACK
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_waiting_for_a_first_worker_heeds_a_signal(empty, tmp_path):
    with on_message("has no workers", terminate), pytest.raises(Stopped):
        DENSE.model().filter(DENSE.noise(), client=empty, store=tmp_path / "run.zarr")
    assert not (tmp_path / "run.zarr").exists()


@pytest.mark.parametrize("route", ROUTES)
def test_an_adaptive_cluster_grows_from_zero_and_shrinks_under_a_job(empty, caplog, route):
    (case, options, middle), workers = ROUTES[route], empty.cluster.scheduler.workers
    adaptive = empty.cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=2)

    def resize(count):
        adaptive.minimum, adaptive.maximum = (count if count > 1 else 0), count
        until(lambda: len(workers) == count)

    with at_task(2, lambda: resize(2)), at_task(2 * middle, lambda: resize(1)):
        results = assert_filters(case, caplog, client=empty, **options)
    until(lambda: not workers)
    assert results.params.shape[0] == 6  # results that are still held keep no worker


def test_a_closed_client_ends_a_wait(empty):
    with on_message("has no workers", empty.close), pytest.raises(OSError, match="client was closed"):
        DENSE.model().filter(DENSE.noise(), client=empty)
