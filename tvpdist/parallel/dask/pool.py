"""A pool whose values live on Dask workers."""

import itertools
import operator
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from distributed import Client, KilledWorker
from distributed.comm import CommClosedError

from tvpdist.parallel.dask.waiting import settled
from tvpdist.parallel.dask.workers import check_versions
from tvpdist.parallel.pools import Handle, WorkersLost

_URGENT = 1_000_000
_PATIENCE_AFTER_LOSS = 60.0  # seconds


class DaskPool:
    """Each task prefers its stripe's worker. Lower stripes go first, since the higher wait for them.

    What the coordinator `put`s has no recipe, so the scheduler forgets all tasks behind it: the graph
    stays bounded, but what a dead worker held is lost, and the caller gets `WorkersLost`.
    """

    def __init__(self, client: Client) -> None:
        self.client = client
        self._name, self._count = uuid.uuid4().hex[:12], itertools.count()
        self._workers: list[str] = []
        self._seen: set[str] = set()
        # The workers of a cluster that this process started can be reached without the scheduler.
        self._direct = True if client.cluster is not None else None
        self.deal()

    def deal(self) -> None:
        present = self.client.nthreads()
        if not present:
            raise WorkersLost("no worker is left")
        if newcomers := [address for address in present if address not in self._seen]:
            check_versions(self.client, newcomers)
            self._seen.update(newcomers)
        staying = [address for address in self._workers if address in present]
        self._workers = staying + sorted(present.keys() - staying)

    def seats(self) -> int:
        return len(self._workers)

    def submit(self, stripe: int, task: Callable[..., Any], *arguments: Any, urgent: bool = True) -> Handle:
        key, priority = f"{task.__name__}-{self._name}{next(self._count):x}", stripe + urgent * _URGENT
        with _watching():
            return self.client.submit(
                task,
                *arguments,
                key=key,
                priority=priority,
                workers=[self._home(stripe)],
                allow_other_workers=True,
            )

    def split(self, stripe: int, pair: Handle) -> tuple[Handle, Handle]:
        return self.submit(stripe, operator.getitem, pair, 0), self.submit(stripe, operator.getitem, pair, 1)

    def put(self, stripe: int, value: Any) -> Handle:
        return self._scatter([value], self._home(stripe))[0]

    def scatter(self, values: Sequence[Any]) -> list[Handle]:
        homes = [self._home(stripe) for stripe in range(len(values))]
        sent = {
            worker: iter(
                self._scatter([v for v, home in zip(values, homes, strict=True) if home == worker], worker)
            )
            for worker in set(homes)
        }
        return [next(sent[home]) for home in homes]

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        lost_at = None
        with _watching():
            while True:
                if len(self.client.sync(settled, handles, 2)) == len(handles):
                    with suppress(TimeoutError):
                        return list(self.client.gather(handles, direct=self._direct))
                present = self.client.nthreads()
                if lost_at is None and not present.keys() >= set(self._workers):
                    lost_at = time.monotonic()
                if lost_at is not None and (not present or time.monotonic() > lost_at + _PATIENCE_AFTER_LOSS):
                    raise WorkersLost("a worker left, and its tasks did not finish elsewhere")

    def _scatter(self, values: list[Any], worker: str) -> list[Handle]:
        with _watching(OSError, KeyError, ValueError):
            return list(self.client.scatter(values, [worker], direct=self._direct, hash=False, timeout=2))

    def _home(self, stripe: int) -> str:
        """Neighbours go to different workers: one catches up while the other makes its reflectors."""
        return self._workers[stripe % len(self._workers)]


@contextmanager
def _watching(*also: type[Exception]) -> Iterator[None]:
    losses: tuple[type[BaseException], ...] = (CancelledError, KilledWorker, CommClosedError, *also)
    try:
        yield
    except losses as error:
        raise WorkersLost(str(error) or type(error).__name__) from error
