"""Batch runs on a real slurmctld and slurmd, which these tests start on loopback."""

import json
import os
import re
import shutil
import socket
import ssl
import stat
import subprocess
import tempfile
from pathlib import Path

import psutil
import pytest
from distributed import Client, Security

from tests.hpc.batch import CLUSTER, Desk
from tvpdist.store.files import PRIVATE
from tvpdist.store.lock import read_status

STRIPED = ["--stripes", "2", "--checkpoint-every", "2"]
FILTER = [*STRIPED, "--filter"]
IDLE_WORKERS = '[ "$SLURM_JOB_NAME" != tvpdist-worker ] || exec sleep 600'


@pytest.fixture(scope="module")
def slurm():
    unavailable = pytest.fail if os.environ.get("TVPDIST_REQUIRE_SLURM") == "1" else pytest.skip
    path = f"{os.environ['PATH']}:/usr/sbin"
    if not all(shutil.which(name, path=path) for name in ("slurmctld", "slurmd", "sbatch", "munged")):
        unavailable("Slurm is not installed: apt-get install slurmctld slurmd slurm-client munge")
    # The path of munge's socket has to be short.
    with tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp") as state:
        started = subprocess.run([CLUSTER / "test-slurm.sh", "start", state], capture_output=True, text=True)
        if started.returncode:
            unavailable(f"the test Slurm did not start: {started.stderr}")
        yield Path(state, "slurm.conf")
        subprocess.run([CLUSTER / "test-slurm.sh", "stop", state], check=True)


@pytest.fixture(scope="module", autouse=True)
def outlived(slurm, tmp_path_factory):
    """A run that idles through two real wall times of a minute while the other tests go on."""
    desk = Desk(tmp_path_factory.mktemp("outlived"), slurm)
    yield desk, desk.submit("--wait", "--walltime", "1m", "--max-requeues", "1", "--setup", IDLE_WORKERS)
    desk.clear()


@pytest.fixture
def new_desk(slurm, tmp_path):
    made = []
    yield lambda **options: made.append(Desk(tmp_path, slurm, **options)) or made[0]
    for desk in made:
        desk.clear()


def test_a_submitted_job_gives_the_in_process_numbers_whatever_the_names(new_desk):
    odd = "a 'b' \"c\" $HOME $(touch ran) %j"
    desk = new_desk(data=f"{odd}\n.csv", x=f"{odd}\n#SBATCH -p closed", out=f"{odd}\n.zarr")
    desk.environment["OPENBLAS_NUM_THREADS"] = "2"
    printed = desk.finish(desk.submit("--wait", workers=2, fit=STRIPED))
    assert re.search(r"Submitted job \d+", printed)
    assert f"Log: {desk.log}" in printed
    assert "Starting the fit with 2 worker(s)" in desk.logged()
    desk.assert_in_process_numbers("smooth")
    desk.assert_nothing_left()
    assert not (desk.folder / "ran").exists()


@pytest.mark.parametrize("site_allows_requeue", [True, False])
def test_a_job_requeues_in_a_long_queue_and_mid_run_and_finishes(new_desk, site_allows_requeue):
    """Where Slurm refuses to requeue, the job submits a successor, as it does on the other schedulers."""

    def warn():
        [job] = desk.jobs("tvpdist")
        desk.run("scancel", "--batch", "--signal=USR1", job)

    desk = new_desk(long=True, out='my "run" 100%.zarr')
    # As on PBS, the jobs do not inherit this setting.
    desk.environment["DASK_JOBQUEUE__SLURM__JOB_MEM"] = "2345M"
    options = ["--wait", "--max-requeues", "1", "--setup", "unset DASK_JOBQUEUE__SLURM__JOB_MEM"]
    with desk.long_queue():
        waiting = desk.submit(*options, *["--directive=--no-requeue"] * (not site_allows_requeue), fit=FILTER)
        queued = desk.until_logged(r"Submitted worker job (\d+)")[1]
        warn()
        desk.until_logged(rf"(?s)requeue is not counted.*Taking over worker job\(s\) {queued}\.")
        assert desk.jobs("tvpdist-worker") == [queued]
    with desk.held_mid_run():
        assert desk.jobs("tvpdist-worker") == [queued]
        warn()
        desk.until_logged("stopping at a checkpoint")
    desk.finish(waiting)
    starts = re.findall(r"Job (\d+) started", desk.logged())
    assert (len(starts), len(set(starts))) == (3, 1 if site_allows_requeue else 3)
    assert "Requeue 1 of at most 1" in desk.logged() and "resuming at" in desk.logged()
    # The last worker job was queued alongside the last coordinator, and not by it.
    assert desk.logged().count("Submitted worker job") == 1
    scripts = list(desk.folder.glob("*.jobs/*/*.sh"))
    assert len(scripts) == 3 and all("#SBATCH --mem=2345M" in script.read_text() for script in scripts)
    desk.assert_in_process_numbers()
    desk.assert_nothing_left()


def test_a_cancelled_worker_job_is_replaced(new_desk):
    desk = new_desk(long=True)
    waiting = desk.submit("--wait", fit=FILTER)
    with desk.held_mid_run():
        desk.until(lambda: read_status(desk.store / PRIVATE)["left"] is not None)
        assert re.search(r"[\d,]+ of [\d,]+.* left", desk.run("tvpdist", "show", str(desk.store)))
        [lost] = desk.jobs("tvpdist-worker")
        desk.run("scancel", lost)
        replacement = desk.until_logged(rf"(?s)Worker job {lost} was lost.*Submitted worker job (\d+)")[1]
        assert desk.jobs("tvpdist-worker") == [replacement]
    desk.finish(waiting)
    desk.assert_in_process_numbers()
    desk.assert_nothing_left()


def test_only_the_key_opens_the_cluster_and_a_killed_coordinator_leaves_nothing(new_desk):
    desk = new_desk(long=True)
    desk.environment["OPENBLAS_NUM_THREADS"] = "2"
    desk.finish(desk.submit(fit=FILTER))
    with desk.held_mid_run() as fit:
        [key] = desk.folder.rglob("key.pem")
        assert [stat.S_IMODE(path.stat().st_mode) for path in (key.parent, key)] == [0o700, 0o600]
        address = json.loads(key.with_name("scheduler.json").read_text())["address"]
        certificate = str(key.with_name("certificate.pem"))
        assert address.startswith("tls://127.0.0.1:")

        ours = Security(tls_ca_file=certificate, tls_client_cert=certificate, tls_client_key=str(key))
        with Client(address, security=ours, set_as_default=False) as client:
            [(worker_address, (pid, threads, limit, scratch))] = client.run(
                lambda dask_worker: (
                    __import__("os").getpid(),
                    __import__("os").environ["OPENBLAS_NUM_THREADS"],
                    dask_worker.memory_manager.memory_limit,
                    dask_worker.local_directory,
                )
            ).items()
        assert (threads, limit) == ("1", 1_900_000_000)
        assert Path(scratch).is_relative_to(desk.folder / "scratch")

        # These two trust the scheduler, so it is the scheduler that refuses.
        other = Security.temporary()
        other.tls_ca_file = certificate
        for target, security in ((address, other), (address.replace("tls", "tcp"), None)):
            with pytest.raises(OSError, match="(?i)unknown.ca|closed|timed out"):
                Client(target, security=security, timeout=1, set_as_default=False)
        for target in (address, worker_address):
            assert_no_greeting_without_a_certificate(int(target.rpartition(":")[2]), certificate)

        worker = psutil.Process(pid)
        assert listening_on(fit, fit.parent(), worker, worker.parent()) == {"127.0.0.1"}

        # The suspended worker cannot notice that its scheduler is gone: only the clean-up job ends it.
        coordinator = fit.parent()
        for process in (worker.parent(), worker):
            process.suspend()
        coordinator.kill()
        fit.kill()
    desk.until(lambda: not desk.jobs())
    desk.assert_nothing_left()


def listening_on(*processes):
    return {c.laddr.ip for p in processes for c in p.net_connections() if c.status == psutil.CONN_LISTEN}


def assert_no_greeting_without_a_certificate(port, certificate):
    """A Dask server greets whomever it accepts."""
    context = ssl.create_default_context(cafile=certificate)
    context.check_hostname = False
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    with socket.create_connection(("127.0.0.1", port), timeout=60) as plain:
        try:
            with context.wrap_socket(plain) as secured:
                greeting = secured.recv(1)
        except (ssl.SSLError, ConnectionError):
            greeting = b""
    assert greeting == b""


def test_a_failing_fit_gives_its_code_a_plain_message_and_an_empty_queue(new_desk):
    desk = new_desk()
    printed = desk.finish(desk.submit("--wait", "--setup", "rm -f data.csv"), code=2)
    assert re.search(r"Error: .*data\.csv", printed)
    assert "Traceback" not in desk.logged()
    desk.assert_nothing_left()


def test_workers_that_cannot_start_end_the_run(new_desk):
    desk = new_desk()
    broken = '[ "$SLURM_JOB_NAME" != tvpdist-worker ] || { echo "no such module"; exit 3; }'
    printed = desk.finish(desk.submit("--wait", "--setup", broken), code=1)
    assert re.search(r"(?s)no worker job stays up.*no such module", printed)
    desk.assert_nothing_left()


def test_a_cancelled_run_takes_its_workers_along_and_does_not_requeue(new_desk):
    desk = new_desk()
    waiting = desk.submit("--wait", "--setup", IDLE_WORKERS)
    desk.until_logged("Submitted worker job")
    desk.run("scancel", *desk.jobs("tvpdist"))
    desk.finish(waiting, code=75)
    assert "Requeue" not in desk.logged()
    desk.assert_nothing_left()


def test_a_refusal_by_slurm_is_passed_on(new_desk):
    desk = new_desk()
    assert "invalid partition" in desk.finish(desk.submit("--queue", "nowhere"), code=2).lower()
    desk.assert_nothing_left()


def test_the_script_for_one_allocation_requeues_and_finishes(new_desk):
    desk = new_desk(long=True)
    options = ["--parsable", "--ntasks=2", "--mem=4G", f"--output={desk.log}"]
    job = desk.run("sbatch", *options, str(CLUSTER / "slurm-allocation.sh"), *desk.fit, *FILTER).strip()
    with desk.held_mid_run() as fit:
        assert listening_on(*fit.parent().children(recursive=True)) == {"127.0.0.1"}
        desk.run("scancel", "--batch", "--signal=USR1", job)
        desk.until_logged("stopping at a checkpoint")
    desk.until(lambda: not desk.jobs())
    record = desk.run("scontrol", "show", "job", job)
    assert re.search(r"(?s)JobState=COMPLETED.*Restarts=1", record), desk.logged()
    desk.assert_in_process_numbers()
    desk.assert_nothing_left()


def test_the_real_wall_time_requeues_the_job_only_as_often_as_allowed(outlived):
    desk, waiting = outlived
    assert "all 1 requeues are used" in desk.finish(waiting, code=75)
    assert desk.logged().count(" started on ") == 2
    desk.assert_nothing_left()
