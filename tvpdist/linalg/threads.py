"""Sharing the tiles of a factorisation with other threads.

A kernel posts its job on a board at the end of its scratch memory, and takes tiles until none is left.
Assistants, if there are any, watch the board and do the same. The results do not depend on who takes which.
"""

import platform
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import intrinsic

# The board's counters, each on a cache line of its own, and then the job; counted from the end of scratch.
OFFERED, KEPT, UNFINISHED, READY, CLOSED, JOB = -8, -24, -40, -56, -72, -144
BOARD = -JOB
# An assistant that gets less of a core than this holds the others up, and so takes a rest.
FAIR_SHARE, FIRST_REST, LONGEST_REST = 0.7, 0.02, 2.0
TURN = 0.01  # seconds between an assistant's checks on its share


def _slot(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any = types.int64) -> Any:
    scratch = context.make_array(signature.args[0])(context, builder, arguments[0])
    address = builder.gep(scratch.data, [builder.add(scratch.nitems, arguments[1])])
    return builder.bitcast(address, context.get_value_type(kind).as_pointer())


@intrinsic
def read(_: Any, scratch: Any, slot: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_slot(context, builder, signature, arguments), "acquire", 8)

    return types.int64(scratch, types.intp), generate


@intrinsic
def write(_: Any, scratch: Any, slot: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store_atomic(arguments[2], _slot(context, builder, signature, arguments), "release", 8)

    return types.void(scratch, types.intp, types.int64), generate


@intrinsic
def count_down(_: Any, scratch: Any, slot: Any) -> Any:
    """Take one from a counter, and return what is left."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        one = ir.IntType(64)(1)
        before = builder.atomic_rmw("sub", _slot(context, builder, signature, arguments), one, "acq_rel")
        return builder.sub(before, one)

    return types.int64(scratch, types.intp), generate


@intrinsic
def post(_: Any, scratch: Any, slot: Any, job: Any) -> Any:
    """Put a tuple on the board; `fetch` copies it off again, given its type."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _slot(context, builder, signature, arguments, job))

    return types.void(scratch, types.intp, job), generate


@intrinsic
def fetch(_: Any, scratch: Any, slot: Any, kind: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_slot(context, builder, signature, arguments, kind.instance_type))

    return kind.instance_type(scratch, types.intp, kind), generate


@intrinsic
def pause(_: Any) -> Any:
    """Leave the core to its other hardware thread for a moment."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if platform.machine().lower() in ("x86_64", "amd64"):
            kind = ir.FunctionType(ir.VoidType(), [])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse2.pause"), [])

    return types.void(), generate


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
    room = np.empty_like(scratch)
    while not closed.wait(max(0.0, _Load.busy_until - time.monotonic())):
        start, used = time.perf_counter(), time.thread_time()
        while time.perf_counter() < start + TURN:
            if closed.is_set():
                return
            assist(scratch, room)
        _Load.report((time.thread_time() - used) / (time.perf_counter() - start))


@contextmanager
def assistants(count: int, assist: Callable[[Floats, Floats], None], scratch: Floats) -> Iterator[None]:
    """Keep `count` threads calling assist(scratch, room), which should return within milliseconds."""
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
