"""What the scheduler knows of its workers, and whether they can be used."""

from typing import Any

from distributed import Client

import tvpdist
from tvpdist.errors import InputError


def describe_workers(client: Client) -> dict[str, dict[str, Any]]:
    """The scheduler's record of each worker, by address."""
    return dict(client.sync(client.scheduler.identity)["workers"])


def check_versions(client: Client, addresses: list[str] | None = None) -> None:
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
