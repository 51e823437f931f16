"""One writer at a time in an object store, which has no locks.

A writer puts a claim under a name of its own and then lists the claims. It goes on if it sees no other:
listings are strongly consistent, so of two that try at once at least one sees the other. This needs no
conditional write, which some servers ignore, and whose repetition after a lost answer fails against itself.

A claim whose writer stays silent is deleted by the next writer. The old one may only have been cut off.
So it writes nothing unless it has lately sent a heartbeat and then found its claim still there, and the new
one looks for a heartbeat after deleting the claim: one of them is sure to notice the other.
"""

import json
import os
import random
import socket
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import psutil

from tvpdist.errors import InputError, StoreError
from tvpdist.locations import Location, ObjectLocation
from tvpdist.progress import Progress
from tvpdist.store.files import PRIVATE
from tvpdist.store.lock import STATUS, beating, busy, is_alive, read_status, write_status

CLAIMS = "writers"
BEAT_SECONDS = 2.0
#: In beats: for how long a claim that was seen lets its holder write, and the silence that ends it.
_VALID_BEATS, _SILENT_BEATS = 3, 8


class Claim:
    """The right to write to a run. Workers get a copy, which sends no heartbeat."""

    def __init__(self, root: Location, progress: Progress) -> None:
        self.root, self.file = root, PRIVATE / CLAIMS / uuid.uuid4().hex
        self.lost = False
        self._progress: Progress | None = progress
        self._seen = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_progress": None, "_seen": 0.0}

    def check(self) -> None:
        while self.lost or not self._fresh():
            self.renew(self.root)

    def renew(self, root: Location) -> None:
        began = time.time()
        if self.lost or not self._fresh():
            self._require_file(root)  # so as not to write over a successor's heartbeat
        if self._progress is not None:
            write_status(root / PRIVATE, self._progress)
            self._require_file(root)
        self._seen = began

    def _fresh(self) -> bool:
        """By the wall clock, since the monotonic one stops while a machine sleeps."""
        return 0 <= time.time() - self._seen < _VALID_BEATS * BEAT_SECONDS

    def _require_file(self, root: Location) -> None:
        if self.lost or not (root / self.file).is_file():
            self.lost = True
            other = "" if self._progress else f", or a worker on {socket.gethostname()} sees another store"
            raise StoreError(
                f"cannot write to {root}: another writer has taken it over, or it was deleted{other}"
            )


@contextmanager
def leased(root: ObjectLocation, progress: Progress) -> Iterator[ObjectLocation]:
    """Hold the run, and publish `progress` there. Changes go through the location that this gives."""
    if any("cache" in protocol for protocol in root.store.protocols):
        raise InputError(f"a run cannot be written through a cache, as in {root}; give its plain address")
    claim, once, taken = Claim(root, progress), root.impatient(), False
    try:
        _take(root / claim.file, root / PRIVATE, progress)
        taken = True
        with beating(lambda: claim.renew(once), BEAT_SECONDS):
            yield replace(root, fence=claim.check)
    finally:
        held, claim.lost = taken and not claim.lost, True
        with suppress(StoreError):  # what stays behind is waited out by the next writer
            if held:
                (once / PRIVATE / STATUS).unlink()
            (once / claim.file).unlink()


def _take(own: Location, folder: Location, progress: Progress) -> None:
    claims = own.parent
    while True:
        if others := [claims / name for name in claims.names() if name != own.name]:
            _outlast(others, folder, progress)
        own.write(json.dumps({"pid": os.getpid(), "system": _system()}).encode())
        listed = claims.names()
        if listed == [own.name]:
            return
        if own.name not in listed and own.is_file():
            raise StoreError(f"{folder.parent} cannot hold a run: its listings leave out new files")
        own.unlink()
        time.sleep(random.uniform(0, BEAT_SECONDS / 4))


def _outlast(claims: list[Location], folder: Location, progress: Progress) -> None:
    """Return once these claims are gone, or raise if a writer is alive."""
    status, holders = read_status(folder), [_holder(claim) for claim in claims]
    if any(holder == "frozen" for holder in holders):
        raise busy(folder)
    if any(holder == "unknown" for holder in holders):
        progress.say(
            f"Waiting up to {_SILENT_BEATS * BEAT_SECONDS:.0f} s for a sign of the run's last writer"
        )
        for _ in range(4 * _SILENT_BEATS):
            time.sleep(BEAT_SECONDS / 4)
            if read_status(folder) not in (status, None):
                raise busy(folder)
            if not any(claim.is_file() for claim in claims):
                return
    for claim in claims:
        claim.unlink()
    if read_status(folder) != status:
        time.sleep(_VALID_BEATS * BEAT_SECONDS)


def _holder(claim: Location) -> str:
    """Whether a claim's process is "dead" or "frozen". That is "unknown" unless it ran on this system."""
    with suppress(OSError, ValueError, KeyError, TypeError, psutil.Error):
        holder = json.loads(claim.read())
        if holder["system"] and holder["system"] == _system():
            if not is_alive(holder["pid"]):
                return "dead"
            if psutil.Process(holder["pid"]).status() == psutil.STATUS_STOPPED:
                return "frozen"
    return "unknown"


def _system() -> str | None:
    """Names the space of this process's id, where Linux tells. Containers may share a host name."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    return None
