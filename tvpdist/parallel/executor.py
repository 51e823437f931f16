"""Where a job's tasks run, and what it may use there. Methods see an executor, never a Dask client."""

from collections.abc import Callable, Generator, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from tvpdist.memory import available_memory
from tvpdist.panel.panel import Panel
from tvpdist.parallel.pools import Pool, SpillingPool
from tvpdist.progress import Progress
from tvpdist.store.sink import ResultSink

Key = TypeVar("Key")
Result = TypeVar("Result")

#: Larger partitions would save no time, and a fault would lose more.
_PARTITION_BYTES = 128_000_000


class Executor:
    """Runs tasks in this process. `parallel.dask` has the subclass that runs them on workers."""

    remote = False

    def usable(self) -> "Executor":
        """This executor, or one for this process if its cluster has closed: results may outlive theirs."""
        return self

    def checked(
        self, panel: Panel | None, token: Callable[[], None] | None = None
    ) -> AbstractContextManager[None]:
        """Enclose a job, from its plan to its end.

        When the job first asks about workers, one is waited for, and all are checked: their versions and
        links, and `token`, which raises in a process that does not see the store. Workers that read a
        lazy `panel` themselves must find the same numbers in it.
        """
        return nullcontext()

    def threads(self) -> int:
        """The worker threads that are there now; in a job on a cluster, at least one."""
        return 0

    def memory_limit(self) -> int | None:
        """The least memory that any worker thread has for the job, if there are limits."""
        return None

    def completed(
        self, function: Callable[..., Any], tasks: Iterable[tuple[Key, Any]], shared: Any = None
    ) -> Generator[tuple[Key, Any] | None, None, None]:
        """Yield (key, function(argument, shared)) for each (key, argument), as they finish.

        None is yielded now and then while nothing finishes, so that the caller can heed signals. `function`
        must leave its arguments as they are: a task whose worker is lost runs again.
        """
        for key, argument in tasks:
            yield key, function(argument, shared)

    def pool(self, budget: int) -> Pool:
        """For tasks whose results stay in place. This process spills those beyond `budget` bytes."""
        return SpillingPool(budget)

    def retrying(self, attempt: Callable[[], Result], sink: ResultSink, progress: Progress) -> Result:
        """Run `attempt`, which resumes from the sink, again whenever a pool loses workers."""
        return attempt()


class Capacity(NamedTuple):
    """How many tasks run at once (0 in this process), and the bytes that each may use."""

    threads: int
    limit: int

    @property
    def memory(self) -> int:
        """The bytes to aim for: a worker begins to spill at 60% of its limit."""
        return int(0.6 * self.limit) if self.threads else self.limit

    @property
    def partition(self) -> int:
        """The bytes for a partition's data and results."""
        return min(_PARTITION_BYTES, self.memory // 5)

    @property
    def where(self) -> str:
        if not self.threads:
            return "in this process"
        return f"on {self.threads:,} worker thread{'s' * (self.threads != 1)}"


@dataclass(frozen=True)
class Resources:
    executor: Executor = field(default_factory=Executor)
    stripes: int | None = None
    #: Bytes that each process may use for the job; by default, all but the interpreter's.
    memory: int | None = None
    #: Plan for this many workers that have not been started yet.
    workers: int | None = None

    def capacity(self) -> Capacity:
        executor, limit = self.executor, self.memory or available_memory()
        threads = max(executor.threads(), self.workers or int(executor.remote))
        return Capacity(threads, min(limit, executor.memory_limit() or limit))
