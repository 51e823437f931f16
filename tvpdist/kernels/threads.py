"""Sharing the tiles of a factorisation with other threads.

A kernel posts its job on a board at the end of its scratch memory, and takes tiles until none is left.
Assistants, if there are any, watch the board and do the same. The results do not depend on who takes which.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from tvpdist.arrays import Floats

# The board's counters, each on a cache line of its own, and then the job; counted from the end of scratch.
OFFERED, KEPT, UNFINISHED, READY, CLOSED, JOB = -8, -24, -40, -56, -72, -144
BOARD = -JOB
# An assistant that gets less of a core than this holds the others up, and so takes a rest.
FAIR_SHARE, FIRST_REST, LONGEST_REST = 0.7, 0.05, 2.0
TURN = 0.01  # seconds between an assistant's checks on its share


def _slot(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any = types.int64) -> Any:
    scratch = context.make_array(signature.args[0])(context, builder, arguments[0])
    address = builder.gep(scratch.data, [builder.add(scratch.nitems, arguments[1])])
    return builder.bitcast(address, context.get_value_type(kind).as_pointer())


@intrinsic
def _read(_: Any, scratch: Any, slot: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_slot(context, builder, signature, arguments), "acquire", 8)

    return types.int64(scratch, types.intp), generate


@intrinsic
def _write(_: Any, scratch: Any, slot: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store_atomic(arguments[2], _slot(context, builder, signature, arguments), "release", 8)

    return types.void(scratch, types.intp, types.int64), generate


@intrinsic
def _count_down(_: Any, scratch: Any, slot: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        one = ir.IntType(64)(1)
        before = builder.atomic_rmw("sub", _slot(context, builder, signature, arguments), one, "acq_rel")
        return builder.sub(before, one)

    return types.int64(scratch, types.intp), generate


@intrinsic
def _post(_: Any, scratch: Any, slot: Any, job: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _slot(context, builder, signature, arguments, job))

    return types.void(scratch, types.intp, job), generate


@intrinsic
def _fetch(_: Any, scratch: Any, slot: Any, kind: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_slot(context, builder, signature, arguments, kind.instance_type))

    return kind.instance_type(scratch, types.intp, kind), generate


read: Callable[[Floats, int], int] = _read
write: Callable[[Floats, int, int], None] = _write
#: Take one from a counter, and return what is left.
count_down: Callable[[Floats, int], int] = _count_down
#: Put a tuple on the board, and take it off again given its type.
post: Callable[[Floats, int, tuple], None] = _post
fetch: Callable[[Floats, int, Any], Any] = _fetch


@contextmanager
def assistants(count: int, assist: Callable[[Floats, Floats], int], scratch: Floats) -> Iterator[None]:
    """Keep `count` threads calling assist(scratch, room), which returns how many tiles it took."""
    board, closed = scratch.view(np.int64), threading.Event()
    board[OFFERED] = board[CLOSED] = 0

    def serve() -> None:
        room, rest = np.empty_like(scratch), FIRST_REST
        while not closed.is_set():
            start, used, tiles = time.perf_counter(), time.thread_time(), 0
            while time.perf_counter() < start + TURN and not closed.is_set():
                tiles += assist(scratch, room)
            if time.thread_time() - used < FAIR_SHARE * (time.perf_counter() - start):
                closed.wait(rest)
                rest = min(2 * rest, LONGEST_REST)
            elif tiles:
                rest = max(rest / 2, FIRST_REST)
            else:
                closed.wait(TURN)

    threads = [threading.Thread(target=serve, name="tvpdist-tiles", daemon=True) for _ in range(count)]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        board[CLOSED] = 1
        closed.set()
        for thread in threads:
            thread.join()
