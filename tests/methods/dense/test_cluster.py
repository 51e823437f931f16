"""The dense route on real Dask workers, some of which die."""

import logging
import os
import signal
import subprocess
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest
from distributed import Client, LocalCluster

from tests.compare import assert_close, assert_same_results
from tests.parallel.clusters import LOOPBACK, at_task, dask_command, until
from tests.simulate import random_case
from tvpdist import InputError


@pytest.mark.parametrize("stripes", [None, 3])
@pytest.mark.parametrize(
    "options",
    [
        {"missing": 0.2, "awkward": True},
        {"drift": "coupled singular", "prior": "full"},
        {"sigma": "blocks", "drift": "singular"},
    ],
)
def test_every_job_equals_dense_gls(client, stripes, options):
    case, where = random_case(1, [2, 3, 1, 4, 3], 6, **options), {"client": client, "stripes": stripes}
    model, noise, (params, bse) = case.model(), case.noise(), case.path("smooth")
    filtered, smoothed = model.filter(noise, **where), model.smooth(noise, **where)
    assert_close(filtered.params, case.path("filter")[0])
    assert_close(filtered.bse, case.path("filter")[1])
    assert_close(filtered.llf, case.gls().llf)
    assert_close(filtered.state.cov_params(), case.gls().cov)
    assert_close(smoothed.params, params)
    assert_close(smoothed.bse, bse)
    assert_close(filtered.revise(last=2).params, params[-2:])
    assert_close(model.afresh(noise, 2, **where).cov_params(), case.gls(2).cov)
    if stripes is None:
        assert_close(model.smooth(noise, se=False, **where).params, params)


@pytest.mark.parametrize("stripes", [None, 2])
def test_a_broken_constraint_is_named(client, stripes):
    case = random_case(1, [1, 1], 5, drift="zero")._replace(sigma=np.zeros((2, 2)))
    with pytest.raises(InputError, match="the data at 1 break"):
        case.model().filter(case.noise(), client=client, stripes=stripes)


def test_the_graph_stays_bounded_and_both_workers_work(client):
    case, scheduler, sizes = random_case(2, [3] * 8, 30), client.cluster.scheduler, []
    before = client.run(lambda dask_worker: dask_worker.state.executed_count)
    with meanwhile(lambda: sizes.append(len(scheduler.tasks)) or time.sleep(0.01)):
        case.model().filter(case.noise(), client=client, stripes=4)
    done = [
        n - before[w] for w, n in client.run(lambda dask_worker: dask_worker.state.executed_count).items()
    ]
    assert max(sizes) < sum(done) / 3
    assert min(done) > sum(done) / 4


@contextmanager
def meanwhile(action):
    """Repeat the action in a thread until it returns True."""
    finished = threading.Event()

    def repeat():
        while not finished.is_set() and not action():
            pass

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()


class Farm:
    """A scheduler whose workers are plain processes, which nothing restarts."""

    def __init__(self, client):
        self.client, self.scheduler, self.processes = client, client.cluster.scheduler, []

    def add(self, count=1):
        command = dask_command("worker", self.scheduler.address)
        self.processes += [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(count)]

    def fill(self, count):
        self.add(count - len(self.processes))
        until(lambda: len(self.scheduler.workers) == count)

    def kill(self, count):
        for _ in range(min(count, len(self.processes))):
            process = self.processes.pop(0)
            os.kill(process.pid, signal.SIGKILL)
            process.wait()


@pytest.fixture(scope="module")
def farm():
    with (
        LocalCluster(n_workers=0, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        made = Farm(client)
        try:
            yield made
        finally:
            made.kill(len(made.processes))


CASE = random_case(3, [3, 2, 4, 3, 2, 3], 10, missing=0.1)


@pytest.mark.parametrize(("job", "stored", "tasks"), [("filter", False, 100), ("smooth", True, 700)])
def test_a_worker_is_killed(farm, tmp_path, caplog, job, stored, tasks):
    farm.fill(2)
    store = {"store": tmp_path / "run.zarr", "checkpoint_every": 2} if stored else {}
    with caplog.at_level(logging.INFO, "tvpdist"), at_task(tasks, lambda: farm.kill(1)):
        results = getattr(CASE.model(), job)(CASE.noise(), client=farm.client, stripes=3, **store)
    assert len(farm.processes) == 1 and "worker was lost" in caplog.text
    assert ("resuming at" in caplog.text) == stored
    assert_same_results(results, getattr(CASE.model(), job)(CASE.noise()))


def test_all_workers_are_replaced(farm, tmp_path):
    farm.fill(max(1, len(farm.processes)))
    old, store = list(farm.processes), {"store": tmp_path / "run.zarr", "checkpoint_every": 2}
    with at_task(100, lambda: farm.kill(len(old)) or farm.add()):
        results = CASE.model().filter(CASE.noise(), client=farm.client, stripes=3, **store)
    assert all(process.poll() is not None for process in old)
    assert_same_results(results, CASE.model().filter(CASE.noise()))


def test_an_added_worker_gets_stripes(farm):
    farm.kill(len(farm.processes) - 1)
    farm.fill(1)
    (first,) = farm.scheduler.workers
    with at_task(60, lambda: farm.fill(2)):
        results = CASE.model().filter(CASE.noise(), client=farm.client, stripes=3)
    done = farm.client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(done.values()) - done[first] > 30
    assert_same_results(results, CASE.model().filter(CASE.noise()))
