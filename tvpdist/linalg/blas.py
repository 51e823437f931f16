"""Vector and matrix arithmetic on views, for compiled code. Matrices have contiguous rows.

SciPy's Python wrappers hold the GIL and copy views, so `dgemm` is called through its pointer.
"""

from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import MATRIX, VECTOR, inlined, intrinsic, matrix, routine
from tvpdist.linalg._jit.simd import LANES, Code, Value, View, emitted

SHORT = 5  # rows of fewer numbers than this are not worth a vector

# Cached code cannot hold an address, but it can hold a name.
llvmlite.binding.add_symbol("tvpdist_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))
_dgemm: Any = types.ExternalFunction("tvpdist_dgemm", types.void(*[types.voidptr] * 13))


@intrinsic
def _on_stack(_: Any, value: Any) -> Any:
    """The address of a copy of `value`: Fortran takes every argument by reference."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once_value(builder, arguments[0]), cgutils.voidptr_t)

    return types.voidptr(value), generate


def _view(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    """A contiguous array over memory that it does not own."""
    view, eight = context.make_array(kind)(context, builder), context.get_constant(types.intp, 8)
    strides = [eight] if len(shape) == 1 else [builder.mul(shape[1], eight), eight]
    context.populate_array(view, data=data, shape=shape, strides=strides, itemsize=eight, meminfo=None)
    return view._getvalue()


@intrinsic
def _row(_: Any, a: Any, index: Any, start: Any, stop: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole, (_, index, start, stop) = context.make_array(a)(context, builder, arguments[0]), arguments
        skipped = builder.mul(index, builder.extract_value(whole.strides, 0))
        data = builder.gep(builder.bitcast(whole.data, cgutils.voidptr_t), [skipped])
        data = builder.gep(builder.bitcast(data, whole.data.type), [start])
        return _view(context, builder, VECTOR, data, [builder.sub(stop, start)])

    return VECTOR(a, types.intp, types.intp, types.intp), generate


@intrinsic
def _carve(_: Any, scratch: Any, offset: Any, rows: Any, columns: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = builder.gep(context.make_array(scratch)(context, builder, arguments[0]).data, [arguments[1]])
        return _view(context, builder, signature.return_type, data, list(arguments[2:]))

    return types.Array(types.float64, 2, "C")(scratch, types.intp, types.intp, types.intp), generate


#: row(a, i, start, stop) is a[i, start:stop], known to the compiler as contiguous.
row: Callable[[Floats, Any, Any, Any], Floats] = _row
#: carve(scratch, offset, rows, columns) is a matrix laid over a stretch of scratch memory.
carve: Callable[[Floats, Any, Any, Any], Floats] = _carve


@inlined
def line_start(scratch: Floats) -> int:
    """Where the first whole cache line of scratch memory begins."""
    return int(-np.int64(scratch.ctypes.data) >> 3) & 7


def _elementwise(code: Code, rule: Callable[..., list[Value]], views: list[View], *scalars: Value) -> None:
    """Set the first few views to rule(their entries..., scalars...), one by one where they are short."""
    length = views[0].length

    def by_vectors(at: Value, mask: object) -> None:
        results = rule(*(code.load(view.data + at, mask) for view in views), *map(code.spread, scalars))
        for view, result in zip(views, results, strict=False):
            code.store(view.data + at, result, mask)

    with code.builder.if_else(_is_short(code, views)) as (short, long):
        with short, code.loop(0, length) as at:
            addresses = [view.data + at * view.step for view in views]
            results = rule(*(address.get() for address in addresses), *scalars)
            for address, result in zip(addresses, results, strict=False):
                address.set(result)
        with long:
            code.along(length, by_vectors)


def _is_short(code: Code, views: list[View]) -> Any:
    """Whether to take one number at a time: a masked store is slow to reach a load that follows it."""
    short = views[0].length < SHORT
    for view in views:
        short = code.builder.or_(short, code.builder.icmp_signed("!=", view.step.raw, code.index(1).raw))
    return short


@emitted
def dot(code: Code, a: View, b: View) -> Value:
    result = code.variable(code.number(0.0))
    with code.builder.if_else(_is_short(code, [a, b])) as (short, long):
        with short, code.loop(0, a.length) as at:
            result.set(result.get() + (a.data + at * a.step).get() * (b.data + at * b.step).get())
        with long:
            # Two sums take turns, so that neither waits for its own last term.
            this, other = code.variable(code.zeros()), code.variable(code.zeros())

            def add(at: Value, mask: object) -> None:
                grown = this.get() + code.load(a.data + at, mask) * code.load(b.data + at, mask)
                this.set(other.get())
                other.set(grown)

            code.along(a.length, add)
            result.set(code.total(this.get() + other.get()))
    return result.get()


@emitted
def add_scaled(code: Code, target: View, scale: Value, source: View) -> None:
    _elementwise(code, lambda old, new, scale: [old + scale * new], [target, source], scale)


@emitted
def rescale(code: Code, target: View, scale: Value, source: View) -> None:
    _elementwise(code, lambda _, new, scale: [scale * new], [target, source], scale)


@emitted
def rotate(code: Code, a: View, b: View, cosine: Value, sine: Value) -> None:
    _elementwise(code, lambda a, b, c, s: [c * a + s * b, c * b - s * a], [a, b], cosine, sine)


@emitted
def assign(code: Code, target: View, source: View) -> None:
    _elementwise(code, lambda _, new: [new], [target, source])


@emitted
def clear(code: Code, target: View) -> None:
    _elementwise(code, lambda _, zero: [zero], [target], code.number(0.0))


@emitted
def _magnitude(code: Code, entries: View, at: Value) -> Value:
    """The sum of the absolute values of the two vectors from `at` on."""
    vectors = [code.load(entries.data + (at + part)) for part in range(0, 2 * LANES, LANES)]
    sizes = [code.call(f"llvm.fabs.v{LANES}f64", vector.raw.type, [vector.raw]) for vector in vectors]
    return code.total(sizes[0] + sizes[1])


@inlined
def leading_zeros(entries: Floats) -> int:
    count = 0
    while count + 2 * LANES <= len(entries) and _magnitude(entries, count) == 0.0:
        count += 2 * LANES
    while count < len(entries) and entries[count] == 0.0:
        count += 1
    return count


@inlined
def assign_matrix(target: Floats, source: Floats) -> None:
    rows, columns = target.shape
    for i in range(rows):
        assign(row(target, i, 0, columns), row(source, i, 0, columns))


@routine(MATRIX)
def clear_matrix(target: Floats) -> None:
    for i in range(len(target)):
        clear(row(target, i, 0, target.shape[1]))


@inlined
def _leading(a: Floats) -> Any:
    return np.int32(max(a.strides[0] >> 3, a.shape[1], 1))


@routine(types.float64, matrix, types.boolean, matrix, types.boolean, types.float64, MATRIX)
def gemm(alpha: float, a: Floats, flip_a: bool, b: Floats, flip_b: bool, beta: float, c: Floats) -> None:
    """c = alpha a b + beta c, with a or b transposed where flipped. Fortran sees cᵀ = bᵀ aᵀ."""
    _dgemm(
        _on_stack(np.uint8(ord("T") if flip_b else ord("N"))),
        _on_stack(np.uint8(ord("T") if flip_a else ord("N"))),
        _on_stack(np.int32(c.shape[1])),
        _on_stack(np.int32(c.shape[0])),
        _on_stack(np.int32(a.shape[0] if flip_a else a.shape[1])),
        _on_stack(alpha),
        b.ctypes.data,
        _on_stack(_leading(b)),
        a.ctypes.data,
        _on_stack(_leading(a)),
        _on_stack(beta),
        c.ctypes.data,
        _on_stack(_leading(c)),
    )
