"""The coordinator job: a Dask scheduler, a pool of worker jobs, and `tvpdist fit` as a child process.

The fit has a process of its own so that nothing it does, from a long factorisation to running out of
memory, can keep the job from cancelling its workers and queueing itself again.
"""

import logging
import math
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from tvpdist.errors import InputError
from tvpdist.hpc.alarm import Alarm
from tvpdist.hpc.cluster import start_scheduler, tls_settings, worker_names
from tvpdist.hpc.request import Request
from tvpdist.hpc.submission import queue_coordinator
from tvpdist.hpc.walltime import checkpoint_margin
from tvpdist.hpc.workers import WorkerJobs, dismiss_helpers

log = logging.getLogger(__name__)

DONE, FAILED, BAD_INPUT, STOPPED = 0, 1, 2, 75
TICK_SECONDS = 0.2
#: How often a fit that failed while it was short of workers is started again.
MOST_RETRIES = 3
#: How many wall times in a row may pass in waiting for worker jobs.
MOST_IDLE_STARTS = 50
#: The first worker waits at least this long for the others, unless the wall time is very short.
GATHERING_SECONDS = 60


class NoWorkers(Exception):
    """Every place for a worker job has been given up."""


def coordinate(request: Request, fit: Sequence[str], seconds_used: float) -> int:
    """Serve one wall time's worth of the run, and return the job's exit code."""
    batch, folder = request.batch, request.folder
    alarm = Alarm(checkpoint_margin(request.walltime), batch.cancelling_signals)
    if request.settings is not None:
        batch.use_settings(request.settings)
    job = os.environ.get(batch.job_id_variable, "").partition(".")[0]
    if not job:
        log.error(
            "Error: this script must run as a batch job; give it to %s.", batch.job_class.submit_command
        )
        return BAD_INPUT
    alarm.expect_end(batch.seconds_left(job) or request.walltime - seconds_used)
    folder.create()
    folder.write("job", job)
    folder.write("exit", "")
    log.info("Job %s started on %s.", job, socket.gethostname())

    pool, returning = WorkerJobs(request), False
    try:
        code = _serve(request, job, fit, pool, alarm)
        if code == STOPPED and alarm.ringing and not alarm.cancelled and _may_requeue(request, pool.starved):
            returning = _come_back(request, job, fit, pool, alarm)
    except (InputError, NoWorkers, OSError) as error:
        log.error("Error: %s", error)
        code = BAD_INPUT if isinstance(error, InputError) else FAILED
    finally:
        if not returning:
            dismiss_helpers(request)
    if not returning:
        endings = {DONE: "The run is finished.", STOPPED: "The run is stopped; submit it again to go on."}
        log.info("%s", endings.get(code, f"The run failed with exit code {code}."))
        folder.write("requeues", 0)
        folder.erase("idle")
        folder.write("exit", code)
    return code


def _may_requeue(request: Request, starved: bool) -> bool:
    """Count this start: against `max_requeues`, unless it was spent waiting for worker jobs."""
    folder, most = request.folder, request.max_requeues
    requeues, idle = (int(folder.read(note) or 0) + 1 for note in ("requeues", "idle"))
    if starved and most:
        if idle > MOST_IDLE_STARTS:
            log.warning("Worker jobs did not start in %d wall times; may you run two jobs at once?", idle)
            return False
        log.info("The worker jobs were kept waiting in the queue, so this requeue is not counted.")
        folder.write("idle", idle)
    elif requeues > most:
        log.warning("The wall time is over, and all %d requeues are used.", most)
        return False
    else:
        log.info("Requeue %d of at most %d.", requeues, most)
        folder.write("requeues", requeues)
        folder.erase("idle")
    return True


def _come_back(request: Request, job: str, fit: Sequence[str], pool: WorkerJobs, alarm: Alarm) -> bool:
    pool.hand_over(lambda: not alarm.last_call)
    if request.batch.requeue(job):
        return True
    pool.cancel_cleanup()
    try:
        log.info("The run goes on as job %s.", queue_coordinator(request, fit))
    except InputError as refusal:
        log.error("Error: the job could not queue itself again: %s", refusal)
        return False
    return True


def _serve(request: Request, job: str, fit: Sequence[str], pool: WorkerJobs, alarm: Alarm) -> int:
    request.folder.make_keys()
    with start_scheduler(request) as cluster:
        address = cluster.scheduler_address
        log.info("Dask scheduler at %s; dashboard at %s on that node.", address, cluster.dashboard_link)
        pool.open(job, address)

        def missing() -> int:
            """Tend the pool, and count the workers that should be there and are not."""
            names = worker_names(cluster)
            pool.tend(names)
            if not pool.expected:
                raise NoWorkers(f"no worker job stays up. {pool.last_failure}")
            return pool.expected * request.processes - len(names)

        patience = max(request.walltime / 20, min(GATHERING_SECONDS, request.walltime / 4))
        for retries_left in reversed(range(MOST_RETRIES + 1)):
            log.info("Waiting for the worker jobs to start.")
            _gather(missing, lambda: bool(worker_names(cluster)), patience, alarm)
            if alarm.ringing:
                return STOPPED
            log.info("Starting the fit with %d worker(s).", len(worker_names(cluster)))
            code, short_handed = _run_fit(request, fit, missing, alarm)
            if code in (DONE, STOPPED) or not short_handed or not retries_left:
                break
            log.warning("The fit was short of workers; it will resume when all are there.")
            patience = math.inf
        return code


def _gather(missing: Callable[[], int], any_came: Callable[[], bool], patience: float, alarm: Alarm) -> None:
    """Wait for all workers, but not for more than `patience` seconds after the first."""
    alone = time.monotonic()
    while not alarm.ringing and missing() > 0 and time.monotonic() - alone < patience:
        if not any_came():
            alone = time.monotonic()
        time.sleep(TICK_SECONDS)


def _run_fit(
    request: Request, fit: Sequence[str], missing: Callable[[], int], alarm: Alarm
) -> tuple[int, bool]:
    """The fit's exit code, and whether it ever lacked a worker."""
    folder = request.folder
    # The user's own --memory comes later, and wins.
    ours = ["--scheduler-file", str(folder.scheduler_file), "--memory", str(request.fit_memory)]
    child = subprocess.Popen(
        [sys.executable, "-P", "-u", "-m", "tvpdist", "fit", *ours, *fit[1:]],
        stdin=subprocess.DEVNULL,
        env=os.environ | tls_settings(folder),
    )
    short_handed = False
    try:
        while child.poll() is None and not alarm.ringing:
            short_handed |= missing() > 0
            time.sleep(TICK_SECONDS)
        if child.poll() is None:
            log.info("%s; stopping at a checkpoint.", "Cancelled" if alarm.cancelled else "Time is nearly up")
            child.send_signal(signal.SIGUSR1)
            while child.poll() is None and not alarm.overdue:
                with suppress(subprocess.TimeoutExpired):
                    child.wait(TICK_SECONDS)
            if child.poll() is None:
                log.warning("There is no time for a new checkpoint; the last one stands.")
    finally:
        child.kill()
        code = child.wait()
    if code != DONE and alarm.ringing:
        return STOPPED, short_handed
    if code < 0:
        hint = "; if it ran out of memory, raise --memory" if -code == signal.SIGKILL else ""
        log.error("Error: the fit was killed by %s%s.", signal.Signals(-code).name, hint)
    return (128 - code if code < 0 else code), short_handed
