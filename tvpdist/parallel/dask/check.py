"""The check before any work: versions, links, and that the workers see the job's store and data."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import dask.config
import numpy as np
from dask.utils import parse_timedelta
from distributed import Client

from tvpdist.arrays import Floats
from tvpdist.errors import ClusterError, InputError
from tvpdist.memory import machine_memory
from tvpdist.parallel.dask.sealed import Build, Proof, require_build, this_build
from tvpdist.parallel.dask.waiting import (
    POLL_SECONDS,
    WorkerGone,
    describe_workers,
    unless_gone,
    worker_name,
)

if TYPE_CHECKING:
    from tvpdist.panel.panel import Panel

Answer = TypeVar("Answer")

_SAMPLED_PERIODS = slice(-64, None)
_DIRECT_SECONDS = 3.0
#: Finds the fields of a `Build`. It travels as text: a function would be sent as bytecode, which crashes
#: another version of Python, or else by its name, which a process without tvpdist cannot import.
_BUILD_SOURCE = """
import sys
python = "%d.%d" % sys.version_info[:2]
version = source = None
try:
    from tvpdist import __version__ as version
    from tvpdist.parallel.dask.sealed import source_digest
    source = source_digest()
except ImportError:
    pass
"""
_BUILD_QUERY = f"exec({_BUILD_SOURCE!r}, globals()) or (python, version, source)"


class WorkerReport(NamedTuple):
    #: Tells the worker from whatever else has its address on the client's network.
    identity: str
    #: What its machine, cgroup and rlimits allow it.
    memory: int


async def check_scheduler(client: Client) -> None:
    found = await client.run_on_scheduler(eval, _BUILD_QUERY, {})
    require_build(f"the scheduler at {client.scheduler.address}", Build(*found), this_build())


async def check_worker(
    client: Client, address: str, peers: Sequence[str], proof: Proof
) -> WorkerReport | None:
    """Refuse a worker that is unfit for the job. None if it leaves meanwhile."""

    async def ask(function: Callable[..., Any], *arguments: Any) -> Any:
        return (await client.run(function, *arguments, workers=[address]))[address]

    async def link(peer: str) -> None:
        with suppress(WorkerGone):
            await unless_gone(client, [peer], _across(client, address, peer, lambda: ask(_ping, peer)))

    async def check() -> WorkerReport:
        found = Build(*await _across(client, None, address, lambda: ask(eval, _BUILD_QUERY, {})))
        if found != this_build():
            require_build(await _name(client, address), found, this_build())
        report = WorkerReport(*await ask(_report, proof))
        for peer in peers:
            await link(peer)
        return report

    while True:
        try:
            return await unless_gone(client, [address], check())
        except WorkerGone:
            return None
        except OSError:  # it is dying, or its link dropped after the first question
            await asyncio.sleep(POLL_SECONDS)


async def identity_at(client: Client, address: str) -> str | None:
    """Who answers if the client itself calls a worker's address. Under Gateway or Kubernetes, nobody."""
    with suppress(Exception):
        return str((await asyncio.wait_for(client.rpc(address).identity(), _DIRECT_SECONDS))["id"])
    return None


async def _across(
    client: Client, source: str | None, target: str, question: Callable[[], Awaitable[Answer]]
) -> Answer:
    """Ask over the link from a worker, or the scheduler, to another.

    A process that is frozen does not answer either. So the link is blamed only if it fails twice, and its
    ends were heard from in between.
    """
    seconds = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect")) / 2
    with suppress(OSError):
        return await asyncio.wait_for(question(), seconds)
    ends = [end for end in (source, target) if end]
    before = await describe_workers(client)
    while True:
        now = await describe_workers(client)
        if not before.keys() & now.keys() >= set(ends):
            raise WorkerGone
        if all(now[end]["last_seen"] > before[end]["last_seen"] for end in ends):
            break
        await asyncio.sleep(POLL_SECONDS)
    with suppress(OSError):
        return await asyncio.wait_for(question(), seconds)
    sender = await _name(client, source) if source else "the scheduler"
    receiver = await _name(client, target)
    raise ClusterError(
        f"{sender} cannot reach {receiver}. The scheduler and all workers must be able to connect to every "
        "worker: open their ports, or choose their network with --interface"
    )


async def _name(client: Client, address: str) -> str:
    return worker_name(address, (await describe_workers(client)).get(address, {}))


async def _report(proof: Proof, dask_worker: Any) -> tuple[str, int]:
    await asyncio.to_thread(proof.require, dask_worker.name)
    return dask_worker.id, machine_memory()


async def _ping(peer: str, dask_worker: Any) -> None:
    await dask_worker.rpc(peer).ping()


@dataclass(frozen=True)
class SameData:
    """A test for workers that read lazy data themselves. Zarr reads absent chunks as zeros, silently."""

    sample: "Panel"
    values: Floats

    @classmethod
    def of(cls, panel: "Panel") -> "SameData":
        sample = panel.select(np.unique([0, len(panel.layout.equations) - 1]))
        return cls(sample, np.hstack(sample.read_raw(_SAMPLED_PERIODS)))

    def __call__(self) -> None:
        remedy = "data that are not in memory must be at one path or address for all workers"
        try:
            found = np.hstack(self.sample.read_raw(_SAMPLED_PERIODS))
        except (OSError, InputError) as error:
            raise ClusterError(f"it cannot read the data ({error}); {remedy}") from None
        if not np.allclose(found, self.values, rtol=1e-6, atol=0, equal_nan=True):
            raise ClusterError(f"it reads other numbers from the data than the coordinator does; {remedy}")
