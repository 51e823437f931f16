"""The login node's part: queue the coordinator, and follow it through its requeues."""

import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from tvpdist.errors import InputError
from tvpdist.hpc.request import Request
from tvpdist.hpc.schedulers import SchedulerError
from tvpdist.hpc.scripts import coordinator_script
from tvpdist.hpc.workers import dismiss_helpers, polling_pause

#: How long the batch scheduler may fail to answer before waiting is given up.
OUTAGE_SECONDS = 1800
#: A shared file system may show a compute node's last writes only after a delay.
FILE_DELAY_SECONDS = 60


def queue_coordinator(request: Request, fit: Sequence[str]) -> str:
    """Write the job script, submit it, and return the job's id."""
    folder, text = request.folder, coordinator_script(request, fit)
    try:
        Path(request.log).parent.mkdir(parents=True, exist_ok=True)
        folder.create()
        script = folder.save_script("coordinator", text)
    except OSError as error:
        raise InputError(f"cannot write the job script in {folder.path}: {error.strerror}") from None
    job = request.batch.submit(script)
    folder.write("job", job)
    return job


def wait_for_exit(request: Request) -> int:
    """Wait until all jobs of the run have left the queue, and return the last coordinator's exit code.

    It is 1 if the job was cancelled or killed and no code is known.
    """
    batch, folder = request.batch, request.folder
    started = answered = listed = time.monotonic()
    while True:
        job, now = folder.read("job"), time.monotonic()
        try:
            unfinished = batch.unfinished()
        except SchedulerError:
            if now - answered > OUTAGE_SECONDS:
                raise
        else:
            answered = now
            # A job that resubmits itself notes its successor before it ends.
            if job in unfinished or folder.read("job") != job:
                listed = now
            elif unfinished.intersection(folder.read("helpers").split()):
                dismiss_helpers(request)
            elif (code := _exit_code(request, job)) is not None:
                return code
            elif now - listed > FILE_DELAY_SECONDS:
                return 1
        time.sleep(polling_pause(now - started))


def _exit_code(request: Request, job: str) -> int | None:
    with suppress(ValueError):
        return int(request.folder.read("exit"))
    return request.batch.exit_code(job)
