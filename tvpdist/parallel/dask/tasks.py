"""Running independent tasks, on a Dask cluster, with only a few of them in existence at once."""

import asyncio
import threading
from collections import Counter
from collections.abc import Callable, Generator, Iterable
from itertools import islice
from typing import Any, TypeVar

import dask
from distributed import KilledWorker, get_worker

from tvpdist.errors import ClusterError
from tvpdist.parallel.dask.sealed import Proof
from tvpdist.parallel.dask.waiting import POLL_SECONDS, fetched, settled, worker_threads
from tvpdist.parallel.dask.workers import Workers

Key = TypeVar("Key")

#: Dask's configuration is the whole process's: changes that overlap would not be undone.
_CONFIGURING = threading.Lock()


def completed(
    workers: Workers,
    function: Callable[..., Any],
    tasks: Iterable[tuple[Key, Any]],
    shared: Any = None,
) -> Generator[tuple[Key, Any] | None, None, None]:
    """See `Executor.completed`."""
    waiting, running, homes = iter(tasks), dict[Any, Key](), dict[Any, str | None]()
    # The scheduler balances the workers by what earlier tasks of the same name took.
    name = getattr(function, "__name__", "task").replace("_", "")
    present = workers.admit()
    # Scattered data would die with its worker. The scheduler keeps a task's arguments, and sends them again.
    common = _submit(workers, "shared", tuple, [(workers.data_proof, shared)], None)
    try:
        while True:
            free = 2 * max(sum(present.values()), 1) - len(running)
            for key, argument in islice(waiting, max(free, 0)):
                home = _least_busy(present, homes.values())
                future = _submit(workers, name, _call, [function, argument, common], home)
                running[future], homes[future] = key, home
            if not running:
                return
            arrival = workers.watch.start(_first_result(workers, list(running), present, workers.direct()))
            yield from workers.watch.polling(arrival, "the results of tasks")
            if arrival.exception():
                workers.admit()  # an unfit newcomer is the likelier cause, and the plainer message
            if arrival.result() is None:
                yield None
            else:
                future, result = arrival.result()
                key = running.pop(future)
                del homes[future]
                future.release()
                yield key, result
                del result
            del arrival
            present = workers.admit(wait=False)
    except KilledWorker as error:
        raise ClusterError(
            "one task was running on several workers when they died. If they run out of memory, give "
            "them more or lower memory=; with store= the same call goes on from the last checkpoint"
        ) from error
    finally:
        for future in (*running, common):
            future.release()


def _least_busy(threads: dict[str, int], homes: Iterable[str | None]) -> str | None:
    """Left to itself, the scheduler sends every task to the worker that holds the shared value."""
    load = Counter(homes)
    return min(threads, key=lambda worker: load[worker] / threads[worker], default=None)


async def _first_result(workers: Workers, futures: list[Any], known: dict[str, int], direct: bool) -> Any:
    """(future, result) of one that has finished, or None if there are newcomers to give tasks to."""
    while not (done := await settled(futures, 2 * POLL_SECONDS, asyncio.FIRST_COMPLETED)):
        if (await worker_threads(workers.client)).keys() - known.keys():
            return None
    return done[0], (await fetched(workers.client, done[:1], direct))[0]


def _call(function: Callable[..., Any], argument: Any, common: tuple[Proof, Any]) -> Any:
    same_data, shared = common
    same_data.require(get_worker().name)
    return function(argument, shared)


def _submit(
    workers: Workers, name: str, function: Callable[..., Any], arguments: list[Any], home: str | None
) -> Any:
    # The planned size of a task is above that at which Dask advises scattering.
    with _CONFIGURING, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
        return workers.submit(f"tvpdist-{name}", function, arguments, home)
