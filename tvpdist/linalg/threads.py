"""Sharing the tiles of a factorisation with other threads.

A kernel posts its job on a board at the end of its scratch memory, and takes tiles until none is left.
Assistants, if there are any, watch the board and do the same. The results do not depend on who takes which.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from tvpdist.arrays import Floats

# The board's counters, each on a cache line of its own, and then the job; counted from the end of scratch.
OFFERED, KEPT, UNFINISHED, READY, CLOSED, JOB = -8, -24, -40, -56, -72, -144
BOARD = -JOB
# An assistant that gets less of a core than this holds the others up, and so takes a rest.
FAIR_SHARE, FIRST_REST, LONGEST_REST = 0.7, 0.02, 2.0
TURN = 0.01  # seconds between an assistant's checks on its share


class _Load:
    """What this process has found out about spare cores."""

    rest, busy_until = FIRST_REST, 0.0

    @classmethod
    def report(cls, share: float) -> None:
        if share < FAIR_SHARE:
            cls.busy_until = time.monotonic() + cls.rest
            cls.rest = min(2 * cls.rest, LONGEST_REST)
        else:
            cls.rest = max(0.9 * cls.rest, FIRST_REST)


def _serve(assist: Callable[[Floats, Floats], None], scratch: Floats, closed: threading.Event) -> None:
    workspace = np.empty_like(scratch)
    while not closed.wait(max(0.0, _Load.busy_until - time.monotonic())):
        start, used = time.perf_counter(), time.thread_time()
        while time.perf_counter() < start + TURN:
            if closed.is_set():
                return
            assist(scratch, workspace)
        _Load.report((time.thread_time() - used) / (time.perf_counter() - start))


@contextmanager
def assistants(count: int, assist: Callable[[Floats, Floats], None], scratch: Floats) -> Iterator[None]:
    """Keep `count` threads calling assist(scratch, workspace), which should return within milliseconds."""
    board, closed = scratch.view(np.int64), threading.Event()
    board[OFFERED] = board[CLOSED] = 0
    threads = [
        threading.Thread(target=_serve, args=(assist, scratch, closed), daemon=True) for _ in range(count)
    ]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        board[CLOSED] = 1
        closed.set()
        for thread in threads:
            thread.join()
