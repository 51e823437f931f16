"""Waiting for a client's futures.

`distributed.wait` needs a default client, and `Client.as_current` provides one by changing the scheduler
of the whole process, which breaks Dask in the user's other threads.
"""

import asyncio
from collections.abc import Iterable
from typing import Any


async def settled(futures: Iterable[Any], seconds: float, until: str = asyncio.ALL_COMPLETED) -> list[Any]:
    """Those that finish, fail or are cancelled in time. To be run on their client's event loop."""
    waits = {asyncio.ensure_future(future.exception()): future for future in futures}
    if not waits:
        return []
    done, pending = await asyncio.wait(waits, timeout=seconds, return_when=until)
    for wait in pending:
        wait.cancel()
    return [waits[wait] for wait in done]
