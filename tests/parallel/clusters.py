"""Real schedulers and workers as plain processes, and the means to act on a job at a chosen moment."""

import logging
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import pytest

from tvpdist.errors import Stopped
from tvpdist.parallel.dask import waiting
from tvpdist.parallel.dask.workers import Workers

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
#: Only a failing test waits this long.
PATIENCE_SECONDS = 180


def until(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def dask_command(kind, *options, host="127.0.0.1"):
    """For a "scheduler", or a one-thread "worker" that nothing restarts."""
    own = ["--no-nanny", "--nthreads=1"] if kind == "worker" else []
    quiet = ["--no-dashboard", f"--host={host}", f"--dashboard-address={host}:0"]
    return [sys.executable, "-m", f"distributed.cli.dask_{kind}", *own, *quiet, *options]


@contextmanager
def running(command, **options):
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def extra_worker(client, *options, **process):
    """One more worker, after which the cluster is as it was."""
    before = client.nthreads().keys()
    with running(dask_command("worker", client.scheduler.address, *options), **process):
        until(lambda: client.nthreads().keys() - before)
        yield
    until(lambda: client.nthreads().keys() == before)


@contextmanager
def at_task(number, action):
    """Do the action just before a job submits its task of this number."""
    submit, count = Workers.submit, [0]

    def counting(*arguments, **options):
        count[0] += 1
        if count[0] == number:
            action()
        return submit(*arguments, **options)

    with patch.object(Workers, "submit", counting):
        yield
    assert count[0] >= number


@contextmanager
def on_message(text, action):
    """Do the action once a waiting job has said this, which it must. Such a job speaks up early here."""
    heard = []

    class Listener(logging.Handler):
        def emit(self, record):
            if text in record.getMessage() and not heard:
                heard.append(record)
                action()

    listener, logger = Listener(), logging.getLogger("tvpdist")
    logger.addHandler(listener)
    try:
        with patch.object(waiting, "NOTICE_SECONDS", 0.2):
            yield
    finally:
        logger.removeHandler(listener)
    assert heard


@contextmanager
def stopped_after(number, fault, text):
    """Cause a fault at a task, and send SIGTERM once the job has named it. The job must stop.

    Only what it says after the fault counts: on a busy machine a sound worker may seem silent too.
    """
    with ExitStack() as listening:

        def begin():
            fault()
            listening.enter_context(on_message(text, terminate))

        with at_task(number, begin), pytest.raises(Stopped, match="SIGTERM"):
            yield


def terminate():
    """SIGTERM for a stored run in this process."""
    assert threading.current_thread() is threading.main_thread()
    assert callable(signal.getsignal(signal.SIGTERM))
    signal.raise_signal(signal.SIGTERM)
