"""Reading the schedulers' answers. Stand-in commands give them, so this proves nothing about real servers."""

import os
import signal

import pytest

from tvpdist.hpc.alarm import Alarm
from tvpdist.hpc.quoting import shell_word
from tvpdist.hpc.schedulers import SCHEDULERS, SchedulerError, jobqueue


@pytest.fixture
def answer(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")

    def install(command, text, code=0):
        (tmp_path / command).write_text(f"#!/bin/bash\nprintf '%s\\n' {shell_word(text)}\nexit {code}\n")
        (tmp_path / command).chmod(0o700)
        return tmp_path / command

    return install


@pytest.mark.parametrize(
    ("scheduler", "command", "text"),
    [
        ("slurm", "sbatch", "Submitted batch job 4711 on cluster c2"),
        ("pbs", "qsub", "4711.head01.example"),
        ("sge", "qsub", 'Your job 4711 ("tvpdist") has been submitted'),
        ("lsf", "bsub", "Job <4711> is submitted to queue <normal>."),
    ],
)
def test_the_job_id_is_found_among_a_sites_notices(scheduler, command, text, answer):
    script = answer(command, f"12 nodes are down until 3 May\n{text}\nYou have 900 hours left")
    assert SCHEDULERS[scheduler].submit(script) == "4711"


@pytest.mark.parametrize(
    ("scheduler", "command", "text", "code", "jobs"),
    [
        ("pbs", "qselect", "7.head01\n8.head01", 0, {"7", "8"}),
        ("sge", "qstat", "job-ID prior\n------\n  7 0.5 tvpdist me r 1\n  8 0.5 tvpdist me Eqw 1", 0, {"7"}),
        ("lsf", "bjobs", "JOBID USER STAT\n7 me RUN\n8 me PEND", 0, {"7", "8"}),
        ("lsf", "bjobs", "No unfinished job found", 255, set()),
    ],
)
def test_unfinished_jobs_are_listed(scheduler, command, text, code, jobs, answer):
    answer(command, text, code)
    assert SCHEDULERS[scheduler].unfinished() == jobs


@pytest.mark.parametrize(
    ("known", "jobs"), [("CEHQRTW", {"7"}), ("BEFHMQRSTUWX", {"7", "9"})], ids=["Torque", "Pro"]
)
def test_pbs_lists_no_completed_job(known, jobs, answer):
    answer("qselect", "").write_text(
        f"""#!/bin/bash
        states=${{4:-{known}}}
        [[ $states =~ ^[{known}]+$ ]] || {{ echo 'qselect: illegal -s value' >&2; exit 2; }}
        for job in 7:R 8:C 9:S; do [[ $states != *${{job#*:}}* ]] || echo ${{job%:*}}.head01; done"""
    )
    assert SCHEDULERS["pbs"].unfinished() == jobs


@pytest.mark.parametrize(("scheduler", "cancelled"), [("sge", True), ("lsf", False)])
def test_sigusr2_means_qdel_on_sge_and_the_time_limit_on_lsf(scheduler, cancelled):
    numbers = (signal.SIGUSR1, signal.SIGUSR2, signal.SIGTERM, signal.SIGINT)
    former = {number: signal.getsignal(number) for number in numbers}
    try:
        alarm = Alarm(20, SCHEDULERS[scheduler].cancelling_signals)
        signal.raise_signal(signal.SIGUSR2)
    finally:
        for number, handler in former.items():
            signal.signal(number, handler)
    assert alarm.ringing and alarm.cancelled == cancelled


def test_a_failing_listing_is_not_an_empty_queue(answer):
    answer("qselect", "cannot connect to server", 1)
    with pytest.raises(SchedulerError, match="cannot connect to server"):
        SCHEDULERS["pbs"].unfinished()


def test_a_missing_command_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(SchedulerError, match="qsub was not found"):
        SCHEDULERS["pbs"].submit(tmp_path / "job.sh")


def test_dask_jobqueue_does_not_keep_ctrl_c():
    jobqueue()
    assert "dask_jobqueue" not in getattr(signal.getsignal(signal.SIGINT), "__module__", "")
