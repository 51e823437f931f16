"""Atomic reads and writes of slots at the end of a scratch array, by which threads share work."""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from tvpdist.linalg._jit.compiled import intrinsic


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
