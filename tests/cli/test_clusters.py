"""The commands with workers."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import dask.config
import psutil

import tvpdist
from tests.store import system
from tests.store.processes import tvpdist_here
from tvpdist.store.checkpoints import manifests


def test_local_workers_stay_on_loopback_and_outlast_ctrl_c(tmp_path):
    words, store = system.fit_command(tmp_path, "smooth"), tmp_path / "run.zarr"
    fit = subprocess.Popen(
        [
            sys.executable,
            "-m",
            "tvpdist",
            *words,
            "--workers",
            "2",
            "--stripes",
            "2",
            "--checkpoint-every",
            "1",
        ],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "2"},
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        while not manifests(store) and fit.poll() is None:
            time.sleep(0.005)
        fit.send_signal(signal.SIGSTOP)
        children = psutil.Process(fit.pid).children()
        workers = [child for child in children if "spawn_main" in " ".join(child.cmdline())]
        sockets = [c for process in (psutil.Process(fit.pid), *children) for c in process.net_connections()]
        assert {c.laddr.ip for c in sockets if c.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
        assert [worker.environ()["OPENBLAS_NUM_THREADS"] for worker in workers] == ["1", "1"]
        os.killpg(fit.pid, signal.SIGINT)
        fit.send_signal(signal.SIGCONT)
        messages = fit.communicate(timeout=120)[1]
    finally:
        with suppress(ProcessLookupError):
            os.killpg(fit.pid, signal.SIGKILL)
    assert fit.returncode == 75 and "Traceback" not in messages, messages
    assert not psutil.wait_procs(workers, timeout=20)[1]
    assert "resuming" in tvpdist_here(*words).stderr
    system.assert_right(tvpdist.load(store), "smooth")


def test_fit_and_update_use_a_running_scheduler(tmp_path, client):
    address = ["--scheduler", client.scheduler.address]
    fitted = tvpdist_here(*system.fit_command(tmp_path, "filter", 18), *address, "--stripes", "2")
    assert fitted.exit_code == 0 and "worker" in fitted.stderr
    (tmp_path / "scheduler.json").write_text(json.dumps({"address": client.scheduler.address}))
    later = system.write_table(tmp_path / "later.csv", slice(18, None))
    file = ["--scheduler-file", tmp_path / "scheduler.json"]
    assert tvpdist_here("update", tmp_path / "run.zarr", later, *file, "--stripes", "3").exit_code == 0
    system.assert_right(tvpdist.load(tmp_path / "run.zarr"), "filter")


def test_a_scheduler_file_that_never_comes_ends_with_code_2(tmp_path):
    with dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        refused = tvpdist_here(
            *system.fit_command(tmp_path, "filter"), "--scheduler-file", tmp_path / "absent"
        )
    assert refused.exit_code == 2 and "does not exist" in refused.stderr
    assert not (tmp_path / "run.zarr").exists()
