"""One writer at a time, and what that writer is doing.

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
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tvpdist.errors import StoreError
from tvpdist.progress import Progress
from tvpdist.store.files import replacing, writing

LOCK, STATUS = "lock", "status.json"
HEARTBEAT_SECONDS = 1.0
_BEATS_MISSED_BY_THE_DEAD = 8


def read_status(folder: Path) -> dict[str, Any] | None:
    """The last heartbeat, which a writer that was killed leaves behind."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        status = json.loads((folder / STATUS).read_bytes())
        kinds = {"host": str, "pid": int, "time": float, "stage": str, "done": int, "total": int}
        return {"left": status["left"] and float(status["left"])} | {k: kinds[k](status[k]) for k in kinds}
    return None


def live_status(folder: Path) -> dict[str, Any] | None:
    """The heartbeat of a writer that seems to be running now."""
    status = read_status(folder)
    if status is None or time.time() - status["time"] > 60 * HEARTBEAT_SECONDS:
        return None
    return status if status["host"] != socket.gethostname() or _is_alive(status["pid"]) else None


def _is_alive(pid: int) -> bool:
    import psutil

    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)


@contextmanager
def sole_writer(folder: Path, progress: Progress) -> Iterator[None]:
    """Hold the lock in `folder`, and publish `progress` there."""
    with writing(folder):
        descriptor = os.open(folder / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        locked = _lock(descriptor, folder)
        status = read_status(folder)
        if status and not (locked and status["host"] == socket.gethostname()):
            wait_for_silence(folder, status)
        ended = threading.Event()
        heart = threading.Thread(target=_beat, args=(folder, progress, ended), daemon=True)
        heart.start()
        try:
            yield
        finally:
            ended.set()
            heart.join()
            with suppress(OSError):
                (folder / STATUS).unlink()
    finally:
        os.close(descriptor)


def _busy(folder: Path) -> StoreError:
    status = read_status(folder)
    who = f"process {status['pid']} on {status['host']}" if status else "another process"
    return StoreError(f"{folder.parent} is busy: {who} holds its lock and is writing to it; wait, or stop it")


def _lock(descriptor: int, folder: Path) -> bool:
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
    raise _busy(folder)


def wait_for_silence(folder: Path, status: dict[str, Any]) -> None:
    """Watch for a further beat, since two nodes' clocks may disagree."""
    if time.time() - status["time"] > 600 * HEARTBEAT_SECONDS:
        return
    for _ in range(_BEATS_MISSED_BY_THE_DEAD):
        time.sleep(HEARTBEAT_SECONDS)
        now = read_status(folder)
        if now is None:
            return
        if now["time"] != status["time"]:
            raise _busy(folder)


def _beat(folder: Path, progress: Progress, ended: threading.Event) -> None:
    while True:
        status = {
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "time": time.time(),
            "stage": progress.name,
            "done": int(progress.done),
            "total": int(progress.total),
            "left": progress.seconds_left(),
        }
        with suppress(OSError), replacing(folder / STATUS) as scratch:
            scratch.write_text(json.dumps(status))
        if ended.wait(HEARTBEAT_SECONDS):
            return
