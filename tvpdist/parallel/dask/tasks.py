"""Running independent tasks, on a Dask cluster, with only a few of them in existence at once."""

import asyncio
import threading
from collections import Counter
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import wait
from itertools import islice
from typing import Any, TypeVar
from uuid import uuid4

import dask
from distributed import Client, KilledWorker, get_worker

import tvpdist
from tvpdist.errors import InputError
from tvpdist.parallel.dask.waiting import settled
from tvpdist.progress import logger

Key = TypeVar("Key")

_SECONDS_BETWEEN_POLLS = 0.5
#: Dask's configuration is the whole process's: changes that overlap would not be undone.
_CONFIGURING = threading.Lock()


def completed(
    client: Client,
    function: Callable[..., Any],
    tasks: Iterable[tuple[Key, Any]],
    shared: Any = None,
) -> Generator[tuple[Key, Any] | None, None, None]:
    """See `Executor.completed`."""
    waiting, running, homes = iter(tasks), dict[Any, Key](), dict[Any, str | None]()
    # The scheduler balances the workers by what earlier tasks of the same name took.
    name = getattr(function, "__name__", "task").replace("_", "")
    # Scattered data would die with its worker. The scheduler keeps a task's arguments, and sends them again.
    common = _submit(client, "shared", _Sealed.open, _Sealed(shared))
    loop: Any = client.loop
    threads = 1
    try:
        while True:
            present = client.nthreads()
            before, threads = threads, sum(present.values())
            if before and not threads:
                logger.warning("The cluster has no workers; waiting for one")
            free = 2 * max(threads, 1) - len(running)
            for key, argument in islice(waiting, max(free, 0)):
                sealed, home = _Sealed((function, argument)), _least_busy(present, homes.values())
                future = _submit(client, name, _call, tvpdist.__version__, sealed, common, home=home)
                running[future], homes[future] = key, home
            if not running:
                return
            # Fetching a result lasts for as long as there is no worker to compute it again.
            arrival = asyncio.run_coroutine_threadsafe(_first_result(list(running)), loop.asyncio_loop)
            while not wait([arrival], _SECONDS_BETWEEN_POLLS).done:
                yield None
            if arrival.result() is None:
                yield None
                continue
            future, result = arrival.result()
            key = running.pop(future)
            del homes[future]
            future.release()
            yield key, result
            del arrival, result
    except KilledWorker as error:
        raise InputError(
            "one task was running on several workers when they died. If they run out of memory, give "
            "them more or lower memory=; with store= the same call goes on from the last checkpoint"
        ) from error
    finally:
        if client.status == "running":
            client.cancel([*running, common])


def _least_busy(threads: dict[str, int], homes: Iterable[str | None]) -> str | None:
    """Left to itself, the scheduler sends every task to the worker that holds the shared value."""
    load = Counter(homes)
    return min(threads, key=lambda worker: load[worker] / threads[worker], default=None)


async def _first_result(futures: list[Any]) -> Any:
    """(future, result) of one that has finished; None after a while, in case workers have been added."""
    done = await settled(futures, _SECONDS_BETWEEN_POLLS, asyncio.FIRST_COMPLETED)
    return (done[0], await done[0].result()) if done else None


class _Sealed:
    """Keeps Dask from searching a value for keys and collections."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def open(self) -> Any:
        return self.value


def _call(version: str, sealed: _Sealed, shared: Any) -> Any:
    if version != tvpdist.__version__:  # a worker that joined after the run began
        raise InputError(
            f"worker {get_worker().name!r} has tvpdist {tvpdist.__version__}, but the job was started with "
            f"tvpdist {version}; install the same version everywhere"
        )
    function, argument = sealed.open()
    return function(argument, shared)


def _submit(
    client: Client, name: str, function: Callable[..., Any], *arguments: Any, home: str | None = None
) -> Any:
    where: dict[str, Any] = {} if home is None else {"workers": [home], "allow_other_workers": True}
    # The planned size of a task is above that at which Dask advises scattering.
    with _CONFIGURING, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
        return client.submit(function, *arguments, key=f"tvpdist-{name}-{uuid4().hex}", **where)
