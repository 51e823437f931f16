"""Dask's configuration and BLAS's thread count are the whole process's. A job leaves them as they were."""

import copy
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import dask
import dask.array
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_limits

from tests.compare import assert_same_results
from tests.simulate import random_case
from tvpdist.linalg.blas_threads import one_thread, thread_count
from tvpdist.noise.matrices import quiet_blas
from tvpdist.parallel.dask.executor import DaskExecutor

CASE = random_case(1, [2, 3, 2, 2], 12)


def test_dask_computes_as_usual_while_tasks_are_awaited_and_after_they_are_abandoned():
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        before = copy.deepcopy(dask.config.config)
        for _ in range(3):
            with closing(DaskExecutor(client).completed(max, [("never run", 1)], 2)) as results:
                assert next(results) is None
                assert dask.array.ones(3).sum().compute() == 3
        assert dask.config.config == before


@pytest.mark.parametrize("job", ["smooth", "fit"])
def test_jobs_in_threads_leave_dask_as_it_was(client, job):
    def run(**where):
        return CASE.model().fit(**where) if job == "fit" else CASE.model().smooth(CASE.noise(), **where)

    expected, before, schedulers = run(), copy.deepcopy(dask.config.config), set()
    with ThreadPoolExecutor(3) as threads:
        runs = [threads.submit(run, client=client, stripes=2) for _ in range(3)]
        while not all(each.done() for each in runs):
            schedulers.add(dask.config.get("scheduler", None))
            time.sleep(0.005)
    assert schedulers == {None} and dask.config.config == before
    for each in runs:
        assert_same_results(each.result(), expected)


@pytest.mark.parametrize("limit", [one_thread, lambda: quiet_blas(100)], ids=["one_thread", "quiet_blas"])
def test_blas_gets_its_threads_back_when_the_first_to_limit_it_is_first_to_finish(limit):
    with ThreadPoolExecutor(1) as other:
        three = threadpool_limits(3, "blas")
        try:
            with one_thread():
                assert thread_count() == 1
                later = other.submit(limit).result()
                other.submit(later.__enter__).result()
            other.submit(later.__exit__, None, None, None).result()
            assert thread_count() == 3
        finally:
            three.restore_original_limits()
