"""What is refused before any work: other versions, other folders, and too little memory."""

import asyncio
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest
import zarr
from distributed import Client, Worker, get_client

from tests.compare import assert_same_results
from tests.parallel.clusters import LOOPBACK, at_task, dask_command, extra_worker, running
from tests.simulate import factor_case, random_case
from tvpdist import TVPSUR, InputError, Noise, StoreError

CASE = random_case(3, [3, 2, 4, 3], 6, missing=0.1)
#: One path that leads each process to a folder of its own, as /scratch does on a cluster's nodes.
OWN = "/proc/self/cwd"
STALE = "--preload=import tvpdist; tvpdist.__version__ = '0.0.9'"
EDITED = "--preload=from tvpdist.parallel.dask import sealed; sealed.source_digest = lambda: 'edited'"
on_linux = pytest.mark.skipif(sys.platform != "linux", reason=f"needs {OWN}")


def test_a_scheduler_needs_tvpdist_but_loads_none_of_its_numerics(tmp_path):
    file, hidden = str(tmp_path / "scheduler.json"), "--preload=import sys; sys.modules['tvpdist'] = None"

    def loaded():
        return {"numba", "scipy.linalg", "zarr", "tvpdist.methods"} & set(__import__("sys").modules)

    with (
        running(dask_command("scheduler", "--port=0", f"--scheduler-file={file}", hidden)),
        Client(scheduler_file=file, set_as_default=False, timeout=120) as client,
    ):
        with pytest.raises(InputError, match="the scheduler at tcp://127.0.0.1:.* has no tvpdist"):
            CASE.model().fit(client=client, store=tmp_path / "run.zarr")
        assert not (tmp_path / "run.zarr").exists()

        client.run_on_scheduler(lambda: __import__("sys").modules.pop("tvpdist"))

        async def join():
            return await Worker(client.scheduler.address, nthreads=1, **LOOPBACK)

        worker = client.sync(join)
        try:
            for case in (CASE, factor_case([2] * 40, 6, 1)):
                results = case.model().filter(case.noise(), client=client, stripes=2)
                assert_same_results(results, case.model().filter(case.noise()))
        finally:
            client.sync(worker.close)
        assert client.run_on_scheduler(loaded) == set()


@pytest.fixture
def apart(client, tmp_path, monkeypatch):
    """The folders that `OWN` is for this process and the first worker, and for the second."""
    here, there, before = tmp_path / "here", tmp_path / "there", client.run(os.getcwd)
    for folder, worker in zip((here, there), before, strict=True):
        folder.mkdir()
        client.run(os.chdir, str(folder), workers=[worker])
    monkeypatch.chdir(here)
    yield here, there
    for worker, folder in before.items():
        client.run(os.chdir, folder, workers=[worker])


@on_linux
def test_a_worker_that_sees_another_store_at_the_path_is_refused(client, apart):
    (here, there), case = apart, factor_case([2] * 40, 6, 1)
    case.model().filter(case.noise(), store=there / "run.zarr")
    decoy = sorted(there.rglob("*"))
    with pytest.raises(StoreError, match="worker .* is not the store that the coordinator writes"):
        case.model().filter(case.noise(), client=client, stripes=4, store=f"{OWN}/run.zarr")
    assert list(here.iterdir()) == [] and sorted(there.rglob("*")) == decoy


@on_linux
def test_a_worker_that_sees_other_data_is_refused_only_if_it_would_read_them(client, apart):
    (here, there), values = apart, np.random.default_rng(0).normal(size=(6, 4))
    y = zarr.create_array(f"{OWN}/y.zarr", data=values, chunks=(6, 1))
    shutil.copytree(here / "y.zarr", there / "y.zarr", ignore=shutil.ignore_patterns("c"))
    model, tied = TVPSUR(y, np.ones((6, 1))), Noise(np.eye(4) + 0.5, 0.1)
    with pytest.raises(InputError, match="worker .* reads other numbers from the data"):
        model.filter(Noise(np.ones(4), 0.1), client=client, stripes=4)
    assert_same_results(model.filter(tied, client=client), model.filter(tied))


@on_linux
@pytest.mark.parametrize(
    ("option", "refusal", "message"),
    [
        (STALE, InputError, "has tvpdist 0.0.9"),
        ("--preload=import os; os.chdir('/')", StoreError, "is not the store"),
    ],
    ids=["version", "store"],
)
def test_an_unfit_latecomer_ends_the_run_and_its_checkpoints_stand(
    client, apart, caplog, option, refusal, message
):
    client.run(os.chdir, str(apart[0]))
    options = {"client": client, "stripes": 2, "store": f"{OWN}/run.zarr", "checkpoint_every": 1}
    with (
        ExitStack() as late,
        at_task(40, lambda: late.enter_context(extra_worker(client, "--name=late", option))),
        pytest.raises(refusal, match=f"worker 'late'.* {message}"),
    ):
        CASE.model().filter(CASE.noise(), **options)
    with caplog.at_level("INFO", "tvpdist"):
        results = CASE.model().filter(CASE.noise(), **options)
    assert "resuming at" in caplog.text
    assert_same_results(results, CASE.model().filter(CASE.noise()))
    assert not list(apart[0].rglob("token*"))


@pytest.mark.parametrize(
    ("option", "message"),
    [
        (STALE, "worker 'odd'.* has tvpdist 0.0.9"),
        (EDITED, "worker 'odd'.* has another build of tvpdist"),
        ("--memory-limit=350MB", "worker 'odd'.* may use 350 MB of memory, but needs 375 MB"),
        ("--memory-limit=400MB", "a worker with 400 MB leaves"),
    ],
    ids=["version", "build", "no room for Python", "no room for the job"],
)
def test_an_unfit_worker_is_refused_at_the_start(client, option, message):
    rng = np.random.default_rng(0)
    model = TVPSUR(rng.normal(size=(3, 900)), rng.normal(size=(3, 2)))
    with extra_worker(client, "--name=odd", option), pytest.raises(InputError, match=message):
        model.filter(Noise(np.eye(900) + 0.5, 0.1), client=client)


@pytest.mark.skipif("TVPDIST_OTHER_PYTHON" not in os.environ, reason="TVPDIST_OTHER_PYTHON is not set")
def test_a_scheduler_on_another_python_is_refused_and_survives(tmp_path):
    file, python = str(tmp_path / "scheduler.json"), os.environ["TVPDIST_OTHER_PYTHON"]
    theirs = subprocess.check_output([python, "-c", "import sys; print(sys.version_info.minor)"], text=True)
    command = [python, *dask_command("scheduler", "--port=0", f"--scheduler-file={file}")[1:]]
    with (
        running(command) as scheduler,
        Client(scheduler_file=file, set_as_default=False, timeout=120) as client,
    ):
        with pytest.raises(InputError, match=f"the scheduler at .* has Python 3.{theirs.strip()}, but"):
            CASE.model().filter(CASE.noise(), client=client)
        assert client.nthreads() == {} and scheduler.poll() is None


def test_jobs_that_are_tasks_do_not_queue_behind_themselves(client):
    def job(model, noise):
        return model.filter(noise, client=get_client(), stripes=2).llf

    tasks = [
        client.submit(job, CASE.model(), CASE.noise(), workers=[at], pure=False) for at in client.nthreads()
    ]
    expected = CASE.model().filter(CASE.noise()).llf
    assert [task.result(timeout=180) for task in tasks] == pytest.approx([expected] * 2)


def test_an_asynchronous_client_is_refused(client):
    async def job():
        async with Client(client.scheduler.address, asynchronous=True, set_as_default=False) as own:
            CASE.model().filter(CASE.noise(), client=own)

    with pytest.raises(InputError, match="the client is asynchronous"):
        asyncio.run(job())
