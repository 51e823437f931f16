"""The heartbeat that tells what a run's writer is doing, and the lock that keeps others off a disk.

The operating system's lock dies with its holder, so it never blocks a resume. Some cluster
file systems have no locks, or none between nodes: there the writer's heartbeat decides.
"""

import errno
import json
import os
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from tvpdist.errors import StoreError
from tvpdist.locations import Address, DiskLocation, Location, locate
from tvpdist.locations.disk import writing
from tvpdist.progress import Progress

LOCK, STATUS = "lock", "status.json"
HEARTBEAT_SECONDS = 1.0
_BEATS_MISSED_BY_THE_DEAD = 8


def read_status(folder: Address) -> dict[str, Any] | None:
    """The last heartbeat, which a writer that was killed leaves behind."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        status = json.loads((locate(folder) / STATUS).read())
        kinds = {"host": str, "pid": int, "time": float, "stage": str, "done": int, "total": int}
        return {"left": status["left"] and float(status["left"])} | {k: kinds[k](status[k]) for k in kinds}
    return None


def live_status(folder: Location) -> dict[str, Any] | None:
    """The heartbeat of a writer that seems to be running now."""
    status = read_status(folder)
    if status is None or time.time() - status["time"] > 60 * HEARTBEAT_SECONDS:
        return None
    return status if status["host"] != socket.gethostname() or is_alive(status["pid"]) else None


def is_alive(pid: int) -> bool:
    import psutil

    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)


@contextmanager
def locked(folder: DiskLocation, progress: Progress) -> Iterator[None]:
    """Hold the lock in `folder`, and publish `progress` there."""
    with writing(folder):
        descriptor = os.open(folder / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        held = _lock(descriptor, folder)
        status = read_status(folder)
        if status and not (held and status["host"] == socket.gethostname()):
            wait_for_silence(folder, status)
        try:
            with beating(lambda: write_status(folder, progress), HEARTBEAT_SECONDS):
                yield
        finally:
            with suppress(StoreError):
                (folder / STATUS).unlink()
    finally:
        os.close(descriptor)


def busy(folder: Location) -> StoreError:
    status = read_status(folder)
    who = f"process {status['pid']} on {status['host']}" if status else "another process"
    return StoreError(f"{folder.parent} is busy: {who} holds its lock and is writing to it; wait, or stop it")


def _lock(descriptor: int, folder: Location) -> bool:
    """Take the operating system's lock; False where there is none."""
    if sys.platform == "win32":
        return False
    import fcntl

    for _ in range(10):  # a writer that was just killed needs a moment to let go
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                return False
            time.sleep(0.02)
        else:
            return True
    raise busy(folder)


def wait_for_silence(folder: Location, status: dict[str, Any]) -> None:
    """Watch for a further beat, since two nodes' clocks may disagree."""
    if time.time() - status["time"] > 600 * HEARTBEAT_SECONDS:
        return
    for _ in range(_BEATS_MISSED_BY_THE_DEAD):
        time.sleep(HEARTBEAT_SECONDS)
        now = read_status(folder)
        if now is None:
            return
        if now["time"] != status["time"]:
            raise busy(folder)


def write_status(folder: Location, progress: Progress) -> None:
    status = {
        "host": socket.gethostname(),
        "pid": os.getpid(),
        "time": time.time(),
        "stage": progress.name,
        "done": int(progress.done),
        "total": int(progress.total),
        "left": progress.seconds_left(),
    }
    (folder / STATUS).write(json.dumps(status).encode(), durable=False)


@contextmanager
def beating(beat: Callable[[], None], seconds: float) -> Iterator[None]:
    """Call `beat` at this interval, in a thread. One that fails is skipped."""

    def repeat() -> None:
        while True:
            with suppress(StoreError):
                beat()
            if ended.wait(seconds):
                return

    ended = threading.Event()
    heart = threading.Thread(target=repeat, daemon=True)
    heart.start()
    try:
        yield
    finally:
        ended.set()
        heart.join()
