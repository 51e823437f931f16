"""A pool whose values live on Dask workers."""

import operator
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from distributed import KilledWorker
from distributed.comm import CommClosedError

from tvpdist.parallel.dask.waiting import WorkerGone, fetched, settled, unless_gone, worker_threads
from tvpdist.parallel.dask.workers import Workers
from tvpdist.parallel.pools import Handle, WorkersLost

_URGENT = 1_000_000
#: Results are given up for lost when the scheduler has run no task for them in so many looks in a row.
_IDLE_LOOKS, _SECONDS_BETWEEN_LOOKS = 15, 2.0
_FAILED_SENDS = 3


class DaskPool:
    """Each task prefers its stripe's worker. Lower stripes go first, since the higher wait for them.

    What the coordinator `put`s has no recipe, so the scheduler forgets all tasks behind it: the graph
    stays bounded, but what a dead worker held is lost, and the caller gets `WorkersLost`. A worker that
    is paused or retired loses nothing: others take its new tasks, and fetch its values.
    """

    def __init__(self, workers: Workers) -> None:
        self.workers, self.client = workers, workers.client
        self._seats: list[str] = []
        self.deal()

    def deal(self) -> None:
        present = self.workers.at_least_one()
        staying = [address for address in self._seats if address in present]
        self._seats = staying + sorted(present.keys() - staying)
        self._running = list(self._seats)  # until one is found not to be

    def seats(self) -> int:
        return len(self._seats)

    def submit(self, stripe: int, task: Callable[..., Any], *arguments: Any, urgent: bool = True) -> Handle:
        with _watching():
            return self.workers.submit(
                task.__name__, task, arguments, self._home(stripe), priority=stripe + urgent * _URGENT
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
        try:
            with _watching():
                results = self._results(list(handles), self.workers.direct())
                return self.workers.watch.result(results, "the results of tasks")
        except Exception:
            if self.client.status == "running":
                self.workers.admit()  # an unfit newcomer is the likelier cause, and the plainer message
            raise

    async def _results(self, handles: list[Handle], direct: bool) -> list[Any]:
        idle = 0
        while len(await settled(handles, _SECONDS_BETWEEN_LOOKS)) < len(handles):
            # The scheduler does not always cancel the tasks whose scattered arguments are lost.
            keys = await self.client.scheduler.processing()
            ours = any(self.workers.job in str(key) for own in keys.values() for key in own)
            idle = 0 if ours or not await worker_threads(self.client, running=True) else idle + 1
            if not keys or idle >= _IDLE_LOOKS:
                raise WorkersLost("a worker left, and its tasks did not finish elsewhere")
        return await fetched(self.client, handles, direct)

    def _scatter(self, values: list[Any], home: str) -> list[Handle]:
        """Dask sends nothing to a worker that is not running, so another takes it, or we wait for one."""
        failures = 0
        while True:
            stand_in = self._running[self._seats.index(home) % len(self._running)]
            target = home if home in self._running else stand_in
            try:
                sending = self._send(values, target, self.workers.direct(target))
                return self.workers.watch.result(sending, f"worker {target} to take data")
            except (OSError, KeyError, ValueError, WorkerGone) as error:
                self._running = sorted(self.workers.until_one_runs())
                if target in self._running and not isinstance(error, TimeoutError):
                    self.workers.avoid_direct(target)
                    failures += 1
                    if failures == _FAILED_SENDS:
                        raise WorkersLost(str(error) or type(error).__name__) from error

    async def _send(self, values: list[Any], target: str, direct: bool) -> list[Handle]:
        sending = self.client.scatter(values, [target], direct=direct, hash=False, timeout=0.2)
        return list(await unless_gone(self.client, [target], sending))

    def _home(self, stripe: int) -> str:
        """Neighbours go to different workers: one catches up while the other makes its reflectors."""
        return self._seats[stripe % len(self._seats)]


@contextmanager
def _watching() -> Iterator[None]:
    try:
        yield
    except (CancelledError, KilledWorker, CommClosedError) as error:
        raise WorkersLost(str(error) or type(error).__name__) from error
