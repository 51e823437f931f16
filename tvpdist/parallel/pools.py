"""Tasks whose results stay where they were computed, and the pool that runs them in this process.

A task never changes its arguments, since Dask may run it twice. A value lives as long as its handle.
"""

import itertools
import pickle
import tempfile
from collections.abc import Callable, MutableMapping, Sequence
from contextlib import suppress
from typing import Any, Protocol

Handle = Any


class WorkersLost(Exception):
    """Workers took part of a state with them. The job can go on from its last checkpoint."""


class Pool(Protocol):
    def submit(self, stripe: int, task: Callable[..., Any], *arguments: Any, urgent: bool = True) -> Handle:
        """Run a task where the stripe lives. Handles among the arguments stand for their values.

        A task is `urgent` if other stripes wait for it; the rest fill the workers' idle time.
        """

    def split(self, stripe: int, pair: Handle) -> tuple[Handle, Handle]: ...

    def put(self, stripe: int, value: Any) -> Handle: ...

    def scatter(self, values: Sequence[Any]) -> list[Handle]:
        """Put a value with each stripe."""

    def gather(self, handles: Sequence[Handle]) -> list[Any]: ...

    def deal(self) -> None:
        """Deal the stripes out among the workers that are there now."""

    def seats(self) -> int:
        """How many workers the stripes were dealt to, in turn."""


class _Ticket:
    def __init__(self, values: MutableMapping[str, Any], key: str) -> None:
        self.values, self.key = values, key

    def __del__(self) -> None:
        with suppress(KeyError, OSError):
            del self.values[self.key]


class SpillingPool:
    """Runs each task at once. Beyond `budget` bytes, the values used longest ago wait in temporary files."""

    def __init__(self, budget: int) -> None:
        import zict
        from dask.sizeof import sizeof

        self._folder = tempfile.TemporaryDirectory(prefix="tvpdist-spill-", dir=spill_folder())
        files = zict.Func(lambda value: pickle.dumps(value, 5), pickle.loads, zict.File(self._folder.name))
        self._values = zict.Buffer({}, files, budget, weight=lambda _, value: sizeof(value))
        self._keys = map(str, itertools.count())

    def submit(self, stripe: int, task: Callable[..., Any], *arguments: Any, urgent: bool = True) -> Handle:
        values = (self._values[a.key] if isinstance(a, _Ticket) else a for a in arguments)
        return self.put(stripe, task(*values))

    def split(self, stripe: int, pair: Handle) -> tuple[Handle, Handle]:
        first, second = self._values.pop(pair.key)
        return self.put(stripe, first), self.put(stripe, second)

    def put(self, stripe: int, value: Any) -> Handle:
        ticket = _Ticket(self._values, next(self._keys))
        self._values[ticket.key] = value
        return ticket

    def scatter(self, values: Sequence[Any]) -> list[Handle]:
        return [self.put(stripe, value) for stripe, value in enumerate(values)]

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        return [self._values[ticket.key] for ticket in handles]

    def deal(self) -> None:
        pass

    def seats(self) -> int:
        return 1


def spill_folder() -> str:
    import dask

    return str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
