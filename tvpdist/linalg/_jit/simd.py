"""Loops written in the processor's vector registers.

Left to itself the compiler runs short rows one number at a time, and does not keep a tile in registers.
A function marked `emitted` runs at compile time, and writes the instructions that stand in for its call.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import wraps
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from tvpdist.linalg._jit.cache import LANES
from tvpdist.linalg._jit.compiled import intrinsic

_INDEX, _SMALL = ir.IntType(64), ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_LANE_NUMBERS = ir.Constant(ir.VectorType(_INDEX, LANES), list(range(LANES)))
_FAST = ("reassoc", "contract")


class Value:
    """An integer, a number, a vector or an address in the code being written, with its arithmetic."""

    def __init__(self, builder: Any, raw: Any) -> None:
        self.builder, self.raw = builder, raw

    def _with(self, other: Any, operation: str) -> "Value":
        kind = self.raw.type
        if isinstance(kind, ir.PointerType):
            offset = other.raw if isinstance(other, Value) else _INDEX(other)
            return Value(self.builder, self.builder.gep(self.raw, [offset]))
        raw = other.raw if isinstance(other, Value) else ir.Constant(kind, other)
        if kind == _INDEX:
            return Value(self.builder, getattr(self.builder, operation)(self.raw, raw))
        return Value(self.builder, getattr(self.builder, "f" + operation)(self.raw, raw, flags=("contract",)))

    def __add__(self, other: Any) -> "Value":
        return self._with(other, "add")

    def __sub__(self, other: Any) -> "Value":
        return self._with(other, "sub")

    def __mul__(self, other: Any) -> "Value":
        return self._with(other, "mul")

    def __truediv__(self, other: Any) -> "Value":
        return self._with(other, "div")

    def __and__(self, other: int) -> "Value":
        return self._with(other, "and_")

    def __lt__(self, other: Any) -> Any:
        return self.builder.icmp_signed(
            "<", self.raw, other.raw if isinstance(other, Value) else _INDEX(other)
        )

    def get(self) -> "Value":
        """What lies at this address."""
        return Value(self.builder, self.builder.load(self.raw))

    def set(self, value: "Value") -> None:
        self.builder.store(value.raw, self.raw)


@dataclass(frozen=True)
class View:
    """An array: where it starts, its first extent, and how many numbers lie between its rows or entries.

    A record counts as a row of numbers. Indices are not checked, and do not wrap around.
    """

    data: Value
    length: Value
    step: Value
    flat: bool

    def at(self, i: Any, j: Any = 0) -> Value:
        return self.data + (self.step * i + j)

    def __getitem__(self, index: Any) -> Value:
        return self.at(*index if isinstance(index, tuple) else [index]).get()

    def __setitem__(self, index: Any, value: Value) -> None:
        self.at(*index if isinstance(index, tuple) else [index]).set(value)


class Code:
    """The place where instructions are being written."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def wrap(self, raw: Any) -> Value:
        return Value(self.builder, raw)

    def index(self, value: Any) -> Value:
        return value if isinstance(value, Value) else self.wrap(_INDEX(value))

    def number(self, value: float) -> Value:
        return self.wrap(ir.DoubleType()(value))

    def zeros(self) -> Value:
        return self.wrap(ir.Constant(_VECTOR, [0.0] * LANES))

    def variable(self, initial: Value) -> Value:
        """The address of a value that a loop may change. The compiler keeps it in a register."""
        return self.wrap(cgutils.alloca_once_value(self.builder, initial.raw))

    def choose(self, condition: Any, yes: Value, no: Value) -> Value:
        return self.wrap(self.builder.select(condition, yes.raw, no.raw))

    def when(self, a: Value, relation: str, b: float) -> Any:
        """What is written in this context runs if the number `a` stands in that relation to b, or is NaN."""
        return self.builder.if_then(self.builder.fcmp_unordered(relation, a.raw, self.number(b).raw))

    def broadcast(self, value: Value) -> Value:
        """A vector with `value` in every lane."""
        one = self.builder.insert_element(ir.VectorType(value.raw.type, LANES)(None), value.raw, _SMALL(0))
        return self.shuffle(self.wrap(one), self.wrap(one), [0] * LANES)

    def shuffle(self, a: Value, b: Value, lanes: list[int]) -> Value:
        order = ir.Constant(ir.VectorType(_SMALL, LANES), lanes)
        return self.wrap(self.builder.shuffle_vector(a.raw, b.raw, order))

    def total(self, vector: Value) -> Value:
        arguments = [ir.DoubleType()(-0.0), vector.raw]
        return self.call(f"llvm.vector.reduce.fadd.v{LANES}f64", ir.DoubleType(), arguments, _FAST)

    def between(self, start: Any, stop: Any) -> Any:
        """The mask of the lanes start:stop."""
        start, stop = (self.broadcast(self.index(end)).raw for end in (start, stop))
        signed = self.builder.icmp_signed
        return self.builder.and_(signed(">=", _LANE_NUMBERS, start), signed("<", _LANE_NUMBERS, stop))

    def load(self, address: Value, mask: Any = None) -> Value:
        """A vector. Lanes outside the mask are zero, and their memory is not touched."""
        pointer = self.builder.bitcast(address.raw, _VECTOR.as_pointer())
        if mask is None:
            return self.wrap(self.builder.load(pointer, align=8))
        return self.call(
            f"llvm.masked.load.v{LANES}f64.p0", _VECTOR, [pointer, _SMALL(8), mask, self.zeros().raw]
        )

    def store(self, address: Value, vector: Value, mask: Any = None) -> None:
        pointer = self.builder.bitcast(address.raw, _VECTOR.as_pointer())
        if mask is None:
            self.builder.store(vector.raw, pointer, align=8)
        else:
            self.call(
                f"llvm.masked.store.v{LANES}f64.p0", ir.VoidType(), [vector.raw, pointer, _SMALL(8), mask]
            )

    def math(self, name: str, *numbers: Value) -> Value:
        return self.call(f"llvm.{name}.f64", ir.DoubleType(), [number.raw for number in numbers])

    def call(self, name: str, result: Any, arguments: list[Any], flags: tuple[str, ...] = ()) -> Value:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.wrap(self.builder.call(function, arguments, fastmath=flags))

    @contextmanager
    def loop(self, start: Any, stop: Any, step: int = 1) -> Iterator[Value]:
        """A loop over range(start, stop, step), which the compiler is told to leave as it is."""
        builder, module = self.builder, self.builder.module
        first, end, stride = (self.index(value).raw for value in (start, stop, step))
        with cgutils.for_range_slice(builder, first, end, stride, inc=step > 0) as (position, _):
            yield self.wrap(position)
            latch = builder.block
        hints = [["llvm.loop.unroll.disable"], ["llvm.loop.isvectorized", _SMALL(1)]]
        nodes = [module.add_metadata(hint) for hint in hints]
        identity = ir.values.MDValue(module, [], name=str(len(module.metadata)))
        identity.operands = (identity, *nodes)
        latch.terminator.set_metadata("llvm.loop", identity)

    def cases(self, value: Value, choices: range) -> Iterator[int]:
        """What is written while a choice is current runs when `value` equals it."""
        end = self.builder.append_basic_block()
        switch = self.builder.switch(value.raw, end)
        for choice in choices:
            switch.add_case(_INDEX(choice), block := self.builder.append_basic_block())
            self.builder.position_at_end(block)
            yield choice
            self.builder.branch(end)
        self.builder.position_at_end(end)

    def along(self, length: Value, body: Callable[[Value, Any], None]) -> None:
        """body(position, mask) for each vector of a row; only the last, if it is partial, has a mask."""
        whole = length & -LANES
        with self.loop(0, whole, LANES) as position:
            body(position, None)
        with self.builder.if_then(whole < length):
            body(whole, self.between(0, length - whole))


def emitted(write: Callable[..., Value | None]) -> Callable[..., Any]:
    """Make write(code, ...) callable from compiled code. Arrays reach it as Views, and scalars as Values."""
    signature = inspect.signature(write)

    def convert(code: Code, context: Any, kind: Any, raw: Any) -> Any:
        if not isinstance(kind, types.Array):
            return code.wrap(raw)
        array = context.make_array(kind)(context, code.builder, raw)
        length, stride = (code.builder.extract_value(field, 0) for field in (array.shape, array.strides))
        data, step = array.data, code.builder.ashr(stride, _INDEX(3))
        if isinstance(kind.dtype, types.Record):
            data = code.builder.bitcast(data, ir.DoubleType().as_pointer())
        elif (kind.ndim, kind.layout) == (1, "C"):
            step = _INDEX(1)
        return View(code.wrap(data), code.wrap(length), code.wrap(step), kind.ndim == 1)

    def generate(context: Any, builder: Any, typed: Any, arguments: Any) -> Any:
        code = Code(builder)
        result = write(
            code, *(convert(code, context, *pair) for pair in zip(typed.args, arguments, strict=True))
        )
        return context.get_dummy_value() if result is None else result.raw

    @wraps(write)
    def declare(_: Any, *kinds: Any) -> Any:
        result = types.void if signature.return_annotation is None else types.float64
        return result(*(types.intp if isinstance(kind, types.Integer) else kind for kind in kinds)), generate

    return intrinsic(declare)
