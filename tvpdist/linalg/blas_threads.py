"""How many threads BLAS uses."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_LIMITING = threading.RLock()


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  SciPy has a BLAS of its own, which is found only once it is loaded

    return ThreadpoolController().select(user_api="blas")


def thread_count() -> int:
    """How many threads the user allows BLAS, and hence us."""
    return min((library.num_threads for library in _libraries().lib_controllers), default=1)


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread: small products only lose by sharing.

    The count is usually the whole process's, so one caller at a time sets it. A second would take the
    first's limit for the user's count, and put that back.
    """
    if not _LIMITING.acquire(blocking=False):
        yield
        return
    try:
        with _libraries().limit(limits=1):
            yield
    finally:
        _LIMITING.release()


def quiet_blas(order: int) -> AbstractContextManager[Any]:
    """For a quick factorisation. OpenBLAS's threads spin for a while after one, on cores that we need."""
    return one_thread() if 64 <= order <= 2000 else nullcontext()
