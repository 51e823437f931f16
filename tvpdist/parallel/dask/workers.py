"""The workers of one job: waiting for the first, checking each, and giving them tasks."""

import asyncio
import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import cached_property
from typing import Any
from uuid import uuid4

import distributed

from tvpdist.errors import ClusterError
from tvpdist.memory import WORKER_RESERVE, size_text, worker_share
from tvpdist.panel.panel import Panel
from tvpdist.parallel.dask.check import (
    SameData,
    WorkerReport,
    check_scheduler,
    check_worker,
    identity_at,
)
from tvpdist.parallel.dask.sealed import Proof, Sealed, run_sealed
from tvpdist.parallel.dask.waiting import (
    POLL_SECONDS,
    Watch,
    describe_workers,
    worker_name,
    worker_threads,
)

_LEAST_SHARE = 1_000_000


class Workers:
    """`token` is a test that they see the job's store."""

    def __init__(
        self, client: distributed.Client, panel: Panel | None = None, token: Callable[[], None] | None = None
    ) -> None:
        self.client, self.watch, self._panel = client, Watch(client), panel
        #: Is part of the key of each of the job's tasks.
        self.job, self._count = uuid4().hex[:12], itertools.count()
        self._proof = Proof(self.job, token)
        self._scheduler_checked = False
        self._checks: dict[str, Future[WorkerReport | None]] = {}
        self._probes: dict[str, Future[str | None]] = {}
        self._anchor: Any = None
        #: The least memory of a worker thread, once a plan has asked, and the worker's own limit.
        self.tightest: tuple[int, int] | None = None

    def threads(self, running: bool = False) -> dict[str, int]:
        """Of each worker that is there now, checked or not."""
        return self.watch.result(worker_threads(self.client, running), "the list of workers")

    def admit(self, wait: bool = True) -> dict[str, int]:
        """Check the newcomers, and return the threads of the workers that have passed."""
        if not self._scheduler_checked:
            self.watch.result(check_scheduler(self.client), "the scheduler's version")
            self._scheduler_checked = True
        present = self.threads()
        for address, check in list(self._checks.items()):
            if address not in present or (check.done() and not check.result()):
                self._checks.pop(address).cancel()
        if present.keys() - self._checks.keys():
            self._start_checks(sorted(present))
        for address, check in self._checks.items():
            if wait and not check.done():
                for _ in self.watch.polling(check, f"worker {address} to be checked"):
                    pass
        return {address: count for address, count in present.items() if self._report(address)}

    def at_least_one(self) -> dict[str, int]:
        """As `admit`, but waits for a worker, with no time limit: a batch queue may take hours."""
        present = self.admit()
        if self._anchor is None or self._anchor.cancelled():
            # An adaptive cluster starts a worker only for a task, and keeps its last one for a result.
            self._anchor = self.client.submit(int, key=f"tvpdist-anchor-{uuid4().hex}")
        while not present:
            self.watch.result(self._arrival(), "a worker")
            present = self.admit()
        return present

    def until_one_runs(self) -> dict[str, int]:
        """As `at_least_one`, for workers that are neither paused nor being retired."""
        while True:
            present = self.at_least_one()
            if running := present.keys() & self.threads(running=True):
                return {address: present[address] for address in running}
            self.watch.result(self._arrival(running=True), "a worker")

    def memory_limit(self) -> int | None:
        """The least memory that a worker thread has for the job."""
        shares = []
        for address, worker in self.watch.result(
            describe_workers(self.client), "the workers' limits"
        ).items():
            report = self._report(address)
            if limit := min(filter(None, (worker["memory_limit"], report and report.memory)), default=0):
                shares.append((worker_share(limit) // worker["nthreads"], limit))
                if shares[-1][0] < _LEAST_SHARE:
                    raise ClusterError(
                        f"{worker_name(address, worker)} may use {size_text(limit)} of memory, but needs "
                        f"{size_text(WORKER_RESERVE)} for Python and its libraries alone; give it more"
                    )
        self.tightest = min(shares, default=None)
        return self.tightest[0] if self.tightest else None

    def direct(self, *addresses: str) -> bool:
        """Whether the client is known to reach these workers, or all. If not, data go by the scheduler."""
        if self.client.direct_to_workers is not None:
            return bool(self.client.direct_to_workers)
        return all(map(self._reaches, addresses or self._checks))

    def avoid_direct(self, address: str) -> None:
        if probe := self._probes.pop(address, None):
            probe.cancel()

    def submit(
        self,
        name: str,
        function: Callable[..., Any],
        arguments: Sequence[Any],
        home: str | None,
        **options: Any,
    ) -> Any:
        """Futures among the arguments stand for their results. The task prefers its `home`."""
        places = [i for i, argument in enumerate(arguments) if isinstance(argument, distributed.Future)]
        call = Sealed.of((function, [None if i in places else a for i, a in enumerate(arguments)], places))
        if home is not None:
            options |= {"workers": [home], "allow_other_workers": True}
        key = f"{name}-{self.job}{next(self._count):x}"
        futures = (arguments[place] for place in places)
        return self.client.submit(run_sealed, self._proof, call, *futures, key=key, **options)

    @cached_property
    def data_proof(self) -> Proof:
        """For tasks that read the panel. In a pool the coordinator reads it, so the workers need not."""
        lazy = self._panel is not None and self._panel.lazy
        return Proof(f"{self.job}-data", SameData.of(self._panel) if self._panel and lazy else None)

    def close(self) -> None:
        """Let an adaptive cluster shrink to nothing."""
        pending: list[Future[Any]] = [*self._checks.values(), *self._probes.values()]
        for future in pending:
            future.cancel()
        if self._anchor is not None:
            self._anchor.release()

    def _start_checks(self, ring: list[str]) -> None:
        """Each worker calls its two neighbours: all pairs would be too many for a large cluster."""
        for place, address in enumerate(ring):
            if address not in self._checks:
                peers = sorted({ring[place - 1], ring[(place + 1) % len(ring)]} - {address})
                self._checks[address] = self.watch.start(
                    check_worker(self.client, address, peers, self._proof)
                )
                if self.client.direct_to_workers is None:
                    self._probes[address] = self.watch.start(identity_at(self.client, address))

    def _report(self, address: str) -> WorkerReport | None:
        """Raises if the worker has failed its check."""
        check = self._checks.get(address)
        return check.result() if check is not None and check.done() else None

    def _reaches(self, address: str) -> bool:
        report, probe = self._report(address), self._probes.get(address)
        return report is not None and probe is not None and probe.done() and probe.result() == report.identity

    async def _arrival(self, running: bool = False) -> None:
        await asyncio.sleep(POLL_SECONDS / 5)
        while not await worker_threads(self.client, running):
            await asyncio.sleep(POLL_SECONDS)
