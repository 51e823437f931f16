"""The executor that runs tasks through a `distributed.Client`."""

import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from distributed import Client, rejoin, secede
from distributed.threadpoolexecutor import thread_state as pool_state
from distributed.utils import thread_state as task_state

from tvpdist.errors import ClusterError, InputError
from tvpdist.memory import DoesNotFit, size_text
from tvpdist.panel.panel import Panel
from tvpdist.parallel.dask.pool import DaskPool
from tvpdist.parallel.dask.tasks import completed
from tvpdist.parallel.dask.workers import Workers
from tvpdist.parallel.executor import Capacity, Executor, Key, Result
from tvpdist.parallel.pools import Pool, WorkersLost
from tvpdist.progress import Progress
from tvpdist.store.sink import ResultSink

_RETRIES = 5


class _Current(threading.local):
    """Results share their executor, and may be asked questions in several threads."""

    workers: Workers | None = None


@contextmanager
def _slot_freed() -> Iterator[None]:
    """A job that is itself a task gives up its worker's thread, or its own tasks would queue behind it."""
    holds_slot = getattr(pool_state, "proceed", False) and hasattr(task_state, "key")
    if holds_slot:
        secede()
    try:
        yield
    finally:
        if holds_slot:
            rejoin()


class DaskExecutor(Executor):
    remote = True

    def __init__(self, client: Client) -> None:
        if client.asynchronous:
            raise InputError(
                "the client is asynchronous, and a job would block its event loop; pass one made by "
                "Client(address), and run the job in a thread with asyncio.to_thread"
            )
        self.client = client
        self._current = _Current()

    def usable(self) -> Executor:
        return self if self.client.status == "running" else Executor()

    @contextmanager
    def checked(self, panel: Panel | None, token: Callable[[], None] | None = None) -> Iterator[None]:
        if self._current.workers is not None:
            yield
            return
        with _slot_freed(), closing(Workers(self.client, panel, token)) as workers:
            self._current.workers = workers
            try:
                yield
            except DoesNotFit as refusal:
                share, limit = workers.tightest or (0, 0)
                if refusal.limit not in (share, Capacity(1, share).memory):
                    raise
                raise InputError(
                    f"{refusal}. That limit is what a worker with {size_text(limit)} leaves to each thread, "
                    "after Python, its libraries and Dask's margin: give the workers more memory"
                ) from None
            finally:
                self._current.workers = None

    def threads(self) -> int:
        workers = self._current.workers
        by_worker = workers.at_least_one() if workers else Workers(self.client).threads()
        return sum(by_worker.values())

    def memory_limit(self) -> int | None:
        return (self._current.workers or Workers(self.client)).memory_limit()

    def completed(
        self, function: Callable[..., Any], tasks: Iterable[tuple[Key, Any]], shared: Any = None
    ) -> Generator[tuple[Key, Any] | None, None, None]:
        if self._current.workers is not None:
            yield from completed(self._current.workers, function, tasks, shared)
        else:
            with _slot_freed(), closing(Workers(self.client)) as workers:
                yield from completed(workers, function, tasks, shared)

    def pool(self, budget: int) -> Pool:
        return DaskPool(self._current.workers or Workers(self.client))

    def retrying(self, attempt: Callable[[], Result], sink: ResultSink, progress: Progress) -> Result:
        failures = 0
        reached = None
        while True:
            try:
                return attempt()
            except WorkersLost as loss:
                latest = sink.latest()
                position = None if latest is None else latest.position
                failures = failures + 1 if position == reached else 1
                reached = position
                if failures > _RETRIES:
                    raise ClusterError(
                        f"workers were lost {failures} times with no progress in between ({loss}). If they "
                        "run out of memory, give them more or lower memory=; with store= less work is lost"
                    ) from loss
                progress.say("A worker was lost; going on from the last checkpoint")
