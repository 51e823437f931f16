"""The options that say where a job runs, and the Dask client that they stand for."""

import json
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tvpdist.errors import InputError
from tvpdist.progress import Progress

if TYPE_CHECKING:
    from distributed import Client

    from tvpdist.parallel.executor import Resources

_COUNT = click.IntRange(min=1)
OPTIONS = [
    click.Option(["--workers"], type=_COUNT, metavar="N", help="Start N one-thread workers on this machine."),
    click.Option(["--scheduler"], metavar="ADDRESS", help="Use a running Dask scheduler."),
    click.Option(["--scheduler-file"], metavar="FILE", help="Use the Dask scheduler that wrote this file."),
    click.Option(["--memory"], metavar="SIZE", help="What each process may use, such as 4GB."),
    click.Option(["--stripes"], type=_COUNT, metavar="N", help="Override the planned partition."),
    click.Option(
        ["--checkpoint-every"],
        type=_COUNT,
        metavar="N",
        help="Periods between checkpoints.  [default: by elapsed time]",
    ),
]

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_KEEP_FREED_MEMORY = {"MALLOC_TRIM_THRESHOLD_": str(2**28), "MALLOC_MMAP_THRESHOLD_": str(2**25)}
#: Dask's sampling of its own threads takes its time from the workers.
_QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}
#: Below this limit a worker that compiles kernels would be paused or killed by Dask.
_LEAST_WORKER_LIMIT = 10**9


@dataclass(frozen=True, kw_only=True)
class ClusterOptions:
    workers: int | None
    scheduler: str | None
    scheduler_file: str | None
    memory: str | None
    stripes: int | None
    checkpoint_every: int | None

    def __post_init__(self) -> None:
        at_most_one(workers=self.workers, scheduler=self.scheduler, scheduler_file=self.scheduler_file)


def at_most_one(**options: Any) -> None:
    given = [f"--{name.replace('_', '-')}" for name, value in options.items() if value]
    if len(given) > 1:
        raise click.UsageError(f"{given[0]} and {given[1]} exclude each other")


@contextmanager
def resources_for(options: ClusterOptions, progress: Progress) -> Iterator["Resources"]:
    from tvpdist.memory import parse_size
    from tvpdist.parallel.executor import Resources
    from tvpdist.run.options import executor_for

    memory = parse_size(options.memory)
    if options.workers:
        with local_client(options.workers, memory, progress) as client:
            yield Resources(executor_for(client), options.stripes, memory)
    elif options.scheduler or options.scheduler_file:
        address = options.scheduler or _address_in(Path(str(options.scheduler_file)), progress)
        with _connect(address) as client:
            yield Resources(executor_for(client), options.stripes, memory)
    else:
        yield Resources(stripes=options.stripes, memory=memory)


@contextmanager
def local_client(workers: int, memory: int | None, progress: Progress) -> Iterator["Client"]:
    import dask.config
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    from tvpdist.memory import WORKER_RESERVE, machine_memory

    os.environ.update(_ONE_THREAD)  # Dask would pass on the caller's values
    # By default the cluster gives up on a killed worker that takes 15 s to come back.
    settings: dict[str, Any] = {"distributed.deploy.lost-worker-timeout": "1h"} | _QUIET
    if memory is None:  # Dask has glibc hand back freed memory at once, so that each task faults it in again
        settings["distributed.nanny.pre-spawn-environ"] = _ONE_THREAD | _KEEP_FREED_MEMORY
    if memory:
        limit = max(memory + WORKER_RESERVE, _LEAST_WORKER_LIMIT)
    else:
        # Dask's own default does not see a batch job's cgroup. Where cores are spare, we get a share too.
        limit = machine_memory() // min(workers + 1, max(workers, CPU_COUNT))
    with (
        dask.config.set(settings),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=limit,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
            preload=["tvpdist.cli.detach"],
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        if find_spec("bokeh"):
            progress.say(f"Dashboard: {cluster.dashboard_link}")
        yield client


def _connect(address: str) -> "Client":
    from distributed import Client

    class ClosingClient(Client):
        """A client that fails to start would otherwise hold up the interpreter's exit for a minute."""

        def start(self, **options: Any) -> None:
            try:
                super().start(**options)
            except BaseException:
                with suppress(Exception):
                    self.close(timeout=2)
                self.status = "closed"
                raise

    try:
        return ClosingClient(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError, ImportError) as error:
        raise InputError(f"cannot connect to the Dask scheduler at {address}: {error}") from None


def _address_in(file: Path, progress: Progress) -> str:
    """A scheduler that was started a moment ago may not have written its file yet."""
    import dask.config
    from dask.utils import parse_timedelta

    if not file.exists():
        progress.say(f"Waiting for the scheduler to write {file}")
    deadline = time.monotonic() + parse_timedelta(dask.config.get("distributed.comm.timeouts.connect", "30s"))
    while True:
        with suppress(OSError, ValueError, KeyError, TypeError):
            return str(json.loads(file.read_bytes())["address"])
        if time.monotonic() > deadline:
            fault = "holds no scheduler's address" if file.exists() else "does not exist"
            raise InputError(f"the scheduler file {file} {fault}; start the scheduler first")
        time.sleep(0.1)
