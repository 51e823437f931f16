"""Waiting for a cluster. A wait has no time limit, but says what holds it up, and heeds a stop signal.

Dask's own waits do neither. They also need a default client, and `Client.as_current` provides one by
changing the scheduler of the whole process, which breaks Dask in the user's other threads.
"""

import asyncio
import math
import signal
import time
from collections.abc import Awaitable, Collection, Coroutine, Iterable, Iterator
from concurrent.futures import Future, wait
from typing import Any, NamedTuple, TypeVar

from distributed import Client
from distributed.comm import CommClosedError

from tvpdist.progress import logger
from tvpdist.store.signals import current_request

Value = TypeVar("Value")
#: The scheduler's record of each worker, by address.
Records = dict[str, dict[str, Any]]

POLL_SECONDS = 0.25
#: A pause is reported after this long, and a silence or a standstill after four times as long.
NOTICE_SECONDS = 2.5
_REMINDER_SECONDS = 300.0
#: After SIGINT or SIGTERM, running tasks get this long, or three times the longest wait so far. After
#: SIGUSR1, which warns of the end well ahead, they get all the time that they need.
_GRACE_SECONDS = 20.0


class Hindrance(NamedTuple):
    text: str
    #: For how many seconds it may be a part of normal work.
    normal: float


class Watch:
    """Runs coroutines on a client's event loop, and waits for them in the caller's thread."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self._longest = 0.0
        self._said: dict[str, float] = {}

    def start(self, work: Coroutine[Any, Any, Value]) -> "Future[Value]":
        loop: Any = self.client.loop
        try:
            self._require_connection()
        except CommClosedError:
            work.close()
            raise
        return asyncio.run_coroutine_threadsafe(work, loop.asyncio_loop)

    def result(self, work: Coroutine[Any, Any, Value], what: str) -> Value:
        future = self.start(work)
        for _ in self.polling(future, what):
            pass
        return future.result()

    def polling(self, future: "Future[Any]", what: str) -> Iterator[None]:
        """Yield now and then until the future is done. If the caller gives up, it is cancelled."""
        began, hindered, signalled = time.monotonic(), False, math.inf
        observer = _Observer(self)
        try:
            while not wait([future], POLL_SECONDS).done:
                yield
                self._require_connection()
                now, hindrance, stop = time.monotonic(), observer.hindrance(), current_request()
                if hindrance:
                    hindered = True
                    self._say(f"Waiting for {what}: {hindrance}")
                elif now - began > max(60, 3 * self._longest):
                    self._say(f"Waiting for {what}: the workers are still running tasks")
                if stop is not None and stop.received is not None:
                    if stop.received in (signal.SIGINT, signal.SIGTERM):
                        signalled = min(signalled, now)
                    if hindrance or now - signalled > max(_GRACE_SECONDS, 3 * self._longest):
                        stop.check()  # the last checkpoint stands
            if future.cancelled() or future.exception():
                self._require_connection()  # the plainer message
        finally:
            future.cancel()
            observer.close()
        if not hindered:
            self._longest = max(self._longest, time.monotonic() - began)

    def _say(self, text: str) -> None:
        if time.monotonic() - self._said.get(text, -math.inf) > _REMINDER_SECONDS:
            self._said[text] = time.monotonic()
            logger.warning("%s", text)

    def _require_connection(self) -> None:
        if self.client.status not in ("running", "connecting"):
            raise CommClosedError("the client was closed, or has lost its scheduler")


class _Observer:
    """Asks the scheduler about its workers during one wait, and never blocks."""

    def __init__(self, watch: Watch) -> None:
        self._watch = watch
        self._answer: Future[Records] | None = None
        self._next_question = 0.0
        #: Each worker's latest heartbeat by the scheduler's clock, and when we first saw that, by ours.
        self._heard: dict[str, tuple[float, float]] = {}
        self._found: list[Hindrance] = []
        self._since: dict[Hindrance, float] = {}

    def hindrance(self) -> str | None:
        """What has kept the cluster from working for longer than is normal."""
        now = time.monotonic()
        if self._answer is None and now >= self._next_question:
            self._answer = self._watch.start(describe_workers(self._watch.client))
            self._next_question = now
        if self._answer is not None and self._answer.done() and not self._answer.exception():
            workers, self._answer = self._answer.result(), None
            self._found = list(self._hindrances(workers, now))
            self._next_question = now + max(NOTICE_SECONDS / 4, len(workers) / 100)
        elif self._answer is not None:
            if now - self._next_question > 4 * NOTICE_SECONDS:
                self._found = [Hindrance("the scheduler does not answer", 0)]
            if self._answer.done():
                self._answer = self._watch.start(describe_workers(self._watch.client))
        self._since = {each: self._since.get(each, now) for each in self._found}
        return next((each.text for each, since in self._since.items() if now - since >= each.normal), None)

    def close(self) -> None:
        if self._answer is not None:
            self._answer.cancel()

    def _hindrances(self, workers: Records, now: float) -> Iterator[Hindrance]:
        """The more specific first."""
        if not workers:
            yield Hindrance("the cluster has no workers, and one must join", 0)
            return
        long, busy = 4 * NOTICE_SECONDS, False
        for address, worker in workers.items():
            name, tasks = worker_name(address, worker), worker["metrics"].get("task_counts", {})
            if self._heard.get(address, (None,))[0] != worker["last_seen"]:
                self._heard[address] = worker["last_seen"], now
            running = tasks.get("executing") or tasks.get("long-running")
            busy = busy or bool(running)
            if now - self._heard[address][1] > long + len(workers) / 100:  # the more, the rarer they beat
                yield Hindrance(f"{name} has gone silent", 0)
            elif worker["status"] == "paused":
                advice = "if that lasts, give the workers more memory or lower memory="
                yield Hindrance(f"{name} is paused, for its memory is nearly full; {advice}", NOTICE_SECONDS)
            elif not running and any(map(tasks.get, ("fetch", "flight", "missing"))):
                yield Hindrance(f"{name} is waiting for data from another worker; can it reach them?", long)
        if not busy:
            yield Hindrance("no task is running; a link of the cluster may be slow or down", 1.5 * long)


def worker_name(address: str, record: dict[str, Any]) -> str:
    name = record.get("name", address)
    return f"worker {address}" if name == address else f"worker {name!r} at {address}"


async def describe_workers(client: Client) -> Records:
    return dict((await client.scheduler.identity())["workers"])


async def worker_threads(client: Client, running: bool = False) -> dict[str, int]:
    """The threads of each worker, or of each that is `running`: neither paused nor being retired."""
    return dict(await (client.scheduler.ncores_running() if running else client.scheduler.ncores()))


async def settled(futures: Iterable[Any], seconds: float, until: str = asyncio.ALL_COMPLETED) -> list[Any]:
    """Those of Dask's futures that finish, fail or are cancelled in time."""
    waits = {asyncio.ensure_future(future.exception()): future for future in futures}
    if not waits:
        return []
    try:
        done, _ = await asyncio.wait(waits, timeout=seconds, return_when=until)
    finally:
        for each in waits:
            each.cancel()
    return [waits[each] for each in done]


async def fetched(client: Client, futures: list[Any], direct: bool) -> list[Any]:
    """Their results. Dask merges the fetches of a client's threads, so one must not be cancelled."""
    fetch = asyncio.ensure_future(client.gather(futures, direct=direct))
    try:
        return list(await asyncio.shield(fetch))
    finally:
        if not fetch.done():
            for future in futures:
                future.release()  # which ends it


class WorkerGone(Exception):
    """A worker left the cluster while it was being spoken to."""


async def unless_gone(client: Client, addresses: Collection[str], work: Awaitable[Value]) -> Value:
    """Dask keeps trying to connect to a dead worker for half a minute; the scheduler knows at once."""
    task = asyncio.ensure_future(work)
    try:
        while True:
            await asyncio.wait([task], timeout=2 * POLL_SECONDS)
            if task.done() and not task.exception():
                return task.result()
            if not (await worker_threads(client)).keys() >= set(addresses):
                raise WorkerGone
            if task.done():
                return task.result()
    finally:
        task.cancel()
