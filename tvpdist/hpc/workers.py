"""Keeping worker jobs in the queue.

dask-jobqueue's clusters learn of a lost job only through a worker that had connected, so they wait for
ever on jobs that die at the start. This pool asks the batch scheduler instead.
"""

import logging
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from tvpdist.hpc.folder import last_lines
from tvpdist.hpc.request import Request
from tvpdist.hpc.schedulers import SchedulerError
from tvpdist.hpc.scripts import cleanup_script, worker_script

log = logging.getLogger(__name__)

#: A place is given up after this many jobs in a row that never connected, or this many lost in all.
MOST_FAILED_STARTS, MOST_LOSSES = 3, 10
#: A job whose workers have been gone this long is replaced, although the scheduler still lists it.
SILENT_SECONDS = 300
#: Submitting is slow, and the coordinator has signals to attend to.
SUBMISSIONS_AT_ONCE = 8


def polling_pause(waited: float) -> float:
    """Seconds until the next question to the batch scheduler, which all users of a cluster share."""
    return min(max(waited / 10, 1), 30)


@dataclass
class Place:
    """One of the worker jobs asked for, and the jobs that fill it in turn."""

    job: str | None = None
    last_seen: float | None = None
    not_before: float = 0
    failed_starts: int = 0
    losses: int = 0

    @property
    def given_up(self) -> bool:
        return self.failed_starts >= MOST_FAILED_STARTS or self.losses >= MOST_LOSSES


class WorkerJobs:
    def __init__(self, request: Request) -> None:
        """Take over the jobs that the last coordinator left, and cancel all else that is on record."""
        self._request, self._batch, self._folder = request, request.batch, request.folder
        self._script: Path | None = None
        self._began = self._changed = self._asked = time.monotonic()
        self._first_arrival: float | None = None
        self._cleanup: list[str] = []
        self.last_failure = ""
        if left := self._folder.read("handover").split():
            with suppress(SchedulerError):
                listed = self._batch.unfinished()
                left = [job for job in left if job in listed]
        kept = sorted(left, key=self._is_queued)[: request.workers]
        self._places = [Place(job) for job in kept] + [Place() for _ in range(request.workers - len(kept))]
        self._folder.remove_keys()
        self._batch.cancel([job for job in self._folder.read("helpers").split() if job not in kept])
        self._record()
        if kept:
            log.info("Taking over worker job(s) %s.", ", ".join(kept))

    def open(self, coordinator: str, address: str) -> None:
        """Let workers join the scheduler at `address`."""
        self._folder.address_file.write_text(address)
        self._folder.erase("handover")
        self._script = self._folder.save_script("worker", worker_script(self._request, address))
        try:
            script = self._folder.save_script("cleanup", cleanup_script(self._request, coordinator))
            self._cleanup.append(self._batch.submit(script))
        except SchedulerError as refusal:
            log.warning("Going on without a clean-up job: %s", refusal)
        self._record()

    @property
    def starved(self) -> bool:
        """Whether the queue kept all workers away for half of the wall time, or does so still."""
        if self._first_arrival is None:
            return any(self._is_queued(place.job) for place in self._places if place.job)
        return self._first_arrival - self._began > self._request.walltime / 2

    def hand_over(self, in_time: Callable[[], bool]) -> None:
        """Leave the jobs that have not started to the next coordinator, so that they keep their turn.

        In a long queue those may come and go before it is back, and its own would be as late again. So
        there a new set is queued now, to wait alongside it. It cancels any that are too many.
        """
        if self.starved:
            self._folder.write("slow", 1)
        jobs = [place.job for place in self._places if place.job]
        left = [job for job in jobs if self._is_queued(job)]
        self._folder.write("handover", "\n".join(left))
        self._folder.remove_keys()
        self._batch.cancel([job for job in jobs if job not in left])
        with suppress(SchedulerError):  # a site may limit the jobs in the queue
            for _ in range(self._request.workers if self._folder.read("slow") else 0):
                if self._script is not None and in_time():
                    left.append(self._batch.submit(self._script))
        self._places = [Place(job) for job in left]
        self._folder.write("handover", "\n".join(left))
        self._record()

    def cancel_cleanup(self) -> None:
        """It would take the end of this job for a crash, and cancel what a successor is to take over."""
        self._batch.cancel(self._cleanup)
        self._cleanup = []
        self._record()

    @property
    def expected(self) -> int:
        """How many worker jobs can still be hoped for."""
        return sum(not place.given_up for place in self._places)

    def tend(self, workers: Collection[str]) -> None:
        """Given the connected workers' names ("job-ID" or "job-ID-PROCESS"), replace the jobs lost."""
        now = time.monotonic()
        connected = {name.split("-")[1] for name in workers if name.startswith("job-")}
        for place in self._places:
            if place.job in connected:
                place.last_seen, place.failed_starts = now, 0
                self._first_arrival = self._first_arrival or now
        absent = [place for place in self._places if place.job and place.job not in connected]
        if not absent:
            self._changed = now
        elif now - self._asked >= polling_pause(now - self._changed):
            self._asked = now
            with suppress(SchedulerError):  # a scheduler that does not answer has not lost the jobs
                self._release_ended(absent, self._batch.unfinished(), now)
        vacant = [p for p in self._places if not p.job and not p.given_up and p.not_before <= now]
        for place in vacant[:SUBMISSIONS_AT_ONCE]:
            self._fill(place, now)

    def _release_ended(self, absent: list[Place], listed: set[str], now: float) -> None:
        for place in absent:
            job, seen = str(place.job), place.last_seen
            if job in listed and (seen is None or now - seen < SILENT_SECONDS):
                continue
            self._batch.cancel([job])
            place.job, place.last_seen = None, None
            place.failed_starts += seen is None
            place.losses += seen is not None
            what = f"Worker job {job} {'ended before it connected' if seen is None else 'was lost'}"
            log.warning("%s; %s.", what, "giving up its place" if place.given_up else "replacing it")
            worker_log = self._folder.worker_log(job)
            self.last_failure = f"{what}. Its log, {worker_log}, ends:\n{last_lines(worker_log, 5)}"
            self._record()

    def _fill(self, place: Place, now: float) -> None:
        assert self._script is not None
        try:
            place.job = self._batch.submit(self._script)
        except SchedulerError as refusal:
            place.failed_starts += 1
            place.not_before = now + 5 * place.failed_starts**2
            self.last_failure = f"A worker job was refused: {refusal}"
            log.warning("%s", self.last_failure)
        else:
            self._changed = now
            self._record()
            log.info("Submitted worker job %s.", place.job)

    def _is_queued(self, job: str) -> bool:
        """The first thing that a job does is to open its log."""
        return not self._folder.worker_log(job).exists()

    def _record(self) -> None:
        jobs = [place.job for place in self._places if place.job]
        self._folder.write("helpers", "\n".join(jobs + self._cleanup))


def dismiss_helpers(request: Request) -> None:
    """Remove the keys, and cancel the worker and clean-up jobs on record."""
    request.folder.erase("handover")
    request.folder.remove_keys()
    request.batch.cancel(request.folder.read("helpers").split())
