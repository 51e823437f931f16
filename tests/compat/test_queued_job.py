"""A job that tvpdist 0.1.0 queued starts after an upgrade: its script calls `python -m tvpdist.hpc`.

The request travels inside that script. Stand-ins take the place of Slurm's commands, and the test starts
the worker job that the coordinator submits. The request names the loopback interface.
"""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

import tvpdist
from tests.compat.cases import FIRMS
from tests.compat.frozen import VERSION_1, Numbers
from tests.compat.program import NOISE

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the request names the interface lo")

SLURM = {
    "sbatch": """if grep -q tvpdist-worker "$1"; then
        cp "$1" "$QUEUE/draft" && mv "$QUEUE/draft" "$QUEUE/worker.sh" && echo Submitted batch job 2
    else echo Submitted batch job 3; fi""",
    "squeue": """case "$*" in *%L*) echo 30:00 ;; *) printf '1\\n2\\n3\\n' ;; esac""",
    "scancel": 'echo "$@" >>"$QUEUE/cancelled"',
    "scontrol": "exit 1",
}


@pytest.fixture
def start(tmp_path):
    """Starts a script as a job. What is left of the jobs is ended with the test."""
    queue, jobs = tmp_path / "queue", []
    queue.mkdir()
    for name, body in SLURM.items():
        (queue / name).write_text(f"#!/bin/sh\n{body}\n")
        (queue / name).chmod(0o755)
    environment = os.environ | {
        "PATH": f"{queue}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(Path(tvpdist.__file__).parents[1]),
        "QUEUE": str(queue),
        "DASK_CONFIG": str(tmp_path / "dask"),
        "SLURM_TMPDIR": str(tmp_path),
    }

    def start(script, job):
        own = environment | {"SLURM_JOB_ID": job}
        jobs.append(subprocess.Popen(["bash", script], env=own, start_new_session=True))
        return jobs[-1]

    yield start
    for job in jobs:
        if job.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(job.pid, signal.SIGKILL)
            job.wait()


def test_a_queued_job_runs_its_fit(start, tmp_path):
    FIRMS.sample.to_csv(tmp_path / "long.csv", index=False)
    NOISE.save(tmp_path / "noise.json")
    script = (VERSION_1 / "coordinator.sh").read_text()
    script = script.replace("@FOLDER@", str(tmp_path)).replace("@PYTHON@", sys.executable)
    (tmp_path / "coordinator.sh").write_text(script)
    log, worker = tmp_path / "run.zarr.log", tmp_path / "queue" / "worker.sh"

    coordinator, deadline = start(tmp_path / "coordinator.sh", "1"), time.monotonic() + 120
    while not worker.exists():
        assert coordinator.poll() is None and time.monotonic() < deadline, log.read_text()
        time.sleep(0.05)
    assert "tls://127.0.0.1:" in worker.read_text() and "--interface lo" in worker.read_text()
    start(worker, "2")
    assert coordinator.wait(600) == 0, log.read_text()

    numbers = Numbers()
    numbers.estimates("queued", tvpdist.load(tmp_path / "run.zarr"))
    numbers.assert_frozen("runs", "queued/")
    assert "2" in (tmp_path / "queue" / "cancelled").read_text().split()
    # `tvpdist submit --wait` of the old release may still be watching this note.
    assert [note.read_text().strip() for note in tmp_path.glob("run.zarr.jobs/*/exit")] == ["0"]
