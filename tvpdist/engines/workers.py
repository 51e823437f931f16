"""What a Dask cluster has to offer, and whether its workers can be used."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import tvpdist
from tvpdist.errors import InputError

if TYPE_CHECKING:
    from distributed import Client


def describe_workers(client: "Client") -> dict[str, dict[str, Any]]:
    """The scheduler's record of each worker, by address."""
    return dict(client.sync(client.scheduler.identity)["workers"])


def worker_memory(client: "Client") -> int | None:
    """The least memory that any thread of a worker has to itself, if there are limits."""
    workers = describe_workers(client).values()
    return min((w["memory_limit"] // w["nthreads"] for w in workers if w["memory_limit"]), default=None)


def wait_for_a_worker(client: "Client", meanwhile: Callable[[], None] = lambda: None) -> None:
    """There is no time limit: a batch queue may take hours to start a replacement."""
    while not client.nthreads():
        meanwhile()
        time.sleep(0.2)


def check_versions(client: "Client", addresses: list[str] | None = None) -> None:
    """Refuse workers that would run other code than this process does."""

    def version() -> str | None:  # nested, so that it travels by value to a worker without tvpdist
        try:
            return str(__import__("tvpdist").__version__)
        except ImportError:
            return None

    # A worker that does not answer is dying, and will run nothing.
    found = client.run(version, workers=addresses, on_error="ignore")
    for address, theirs in found.items():
        if theirs != tvpdist.__version__:
            name = describe_workers(client).get(address, {}).get("name", address)
            raise InputError(
                f"worker {name!r} at {address} has {f'tvpdist {theirs}' if theirs else 'no tvpdist'}, but "
                f"this process has tvpdist {tvpdist.__version__}; install the same version everywhere"
            )
