"""A token in a run, by which a worker shows that it sees this very store, and not another at its path."""

import socket
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from tvpdist.errors import StoreError
from tvpdist.locations import Location
from tvpdist.store.files import PRIVATE

TOKEN = "token-"
#: A network file system may show another node's new file only after a moment.
_LOOKS, _SECONDS_BETWEEN_LOOKS = 8, 0.25


@contextmanager
def shared_token(root: Location) -> Iterator[Callable[[], None]]:
    """Yield a test for other processes. Only the run's writer may call this.

    The name is new each time, so no cache of an earlier look can answer for it.
    """
    name = TOKEN + uuid.uuid4().hex
    for old in (root / PRIVATE).names():
        if old.startswith(TOKEN):
            (root / PRIVATE / old).unlink()
    (root / PRIVATE / name).write(name.encode())
    try:
        yield partial(_require_token, root, name)
    finally:
        with suppress(OSError, StoreError):
            (root / PRIVATE / name).unlink()


def _require_token(root: Location, name: str) -> None:
    for _ in range(_LOOKS):
        with suppress(OSError):
            if (root / PRIVATE / name).read() == name.encode():
                return
        time.sleep(_SECONDS_BETWEEN_LOOKS)
    raise StoreError(
        f"on {socket.gethostname()}, {root} is not the store that the coordinator writes. A store must be "
        "on a file system that all the workers share, or in an object store"
    )
