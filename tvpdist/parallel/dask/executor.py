"""The executor that runs tasks through a `distributed.Client`."""

import time
from collections.abc import Callable, Generator, Iterable
from typing import Any

from distributed import Client

from tvpdist.errors import InputError
from tvpdist.parallel.dask.pool import DaskPool
from tvpdist.parallel.dask.tasks import completed
from tvpdist.parallel.dask.workers import describe_workers
from tvpdist.parallel.executor import Executor, Key, Result
from tvpdist.parallel.pools import Pool, WorkersLost
from tvpdist.progress import Progress
from tvpdist.store.sink import Checkpoint, ResultSink

_RETRIES = 5


class DaskExecutor(Executor):
    remote = True

    def __init__(self, client: Client) -> None:
        self.client = client

    def usable(self) -> Executor:
        return self if self.client.status == "running" else Executor()

    def threads(self) -> int:
        return sum(self.client.nthreads().values())

    def memory_limit(self) -> int | None:
        workers = describe_workers(self.client).values()
        return min((w["memory_limit"] // w["nthreads"] for w in workers if w["memory_limit"]), default=None)

    def completed(
        self, function: Callable[..., Any], tasks: Iterable[tuple[Key, Any]], shared: Any = None
    ) -> Generator[tuple[Key, Any] | None, None, None]:
        return completed(self.client, function, tasks, shared)

    def pool(self, budget: int) -> Pool:
        return DaskPool(self.client)

    def retrying(self, attempt: Callable[[], Result], sink: ResultSink, progress: Progress) -> Result:
        failures, reached = 0, None
        while True:
            while not self.threads():  # no time limit: a batch queue may take hours to start a replacement
                if sink.due(0):  # a commit raises Stopped if a signal came
                    sink.commit(sink.latest() or Checkpoint({}, {}))
                time.sleep(0.2)
            try:
                return attempt()
            except WorkersLost as loss:
                latest = sink.latest()
                position = None if latest is None else latest.position
                failures, reached = failures + 1 if position == reached else 1, position
                if failures > _RETRIES:
                    raise InputError(
                        f"workers were lost {failures} times with no progress in between ({loss}). If they "
                        "run out of memory, give them more or lower memory=; with store= less work is lost"
                    ) from loss
                progress.say("A worker was lost; going on from the last checkpoint")
