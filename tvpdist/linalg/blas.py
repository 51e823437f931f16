"""Vector and matrix arithmetic on views, for compiled code. Matrices have contiguous rows.

SciPy's Python wrappers hold the GIL and copy views, so `dgemm` is called through its pointer.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import COMPILED, MATRIX, inlined, matrix, python_form, routine
from tvpdist.linalg._jit.simd import LANES, Code, Value, View, emitted
from tvpdist.linalg._jit.views import carve as carve
from tvpdist.linalg._jit.views import dgemm, on_stack
from tvpdist.linalg._jit.views import row as row

SHORT = 5  # rows of fewer numbers than this are not worth a vector


@inlined
def line_start(scratch: Floats) -> int:
    """Where the first whole cache line of scratch memory begins."""
    return int(-np.int64(scratch.ctypes.data) >> 3) & 7


def _elementwise(code: Code, rule: Callable[..., list[Value]], views: list[View], *scalars: Value) -> None:
    """Set the first few views to rule(their entries..., scalars...), one by one where they are short."""
    length = views[0].length

    def by_vectors(at: Value, mask: object) -> None:
        results = rule(*(code.load(view.data + at, mask) for view in views), *map(code.broadcast, scalars))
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


@python_form(dot)
def _dot(a: Floats, b: Floats) -> Any:
    return a.dot(b[: len(a)])


@python_form(add_scaled)
def _add_scaled(target: Floats, scale: float, source: Floats) -> None:
    target += scale * source[: len(target)]


@python_form(rescale)
def _rescale(target: Floats, scale: float, source: Floats) -> None:
    target[:] = scale * source[: len(target)]


@python_form(rotate)
def _rotate(a: Floats, b: Floats, cosine: float, sine: float) -> None:
    b = b[: len(a)]
    a[:], b[:] = cosine * a + sine * b, cosine * b - sine * a


@python_form(assign)
def _assign(target: Floats, source: Floats) -> None:
    target[:] = source[: len(target)]


@python_form(clear)
def _clear(target: Floats) -> None:
    target[:] = 0.0


@emitted
def _magnitude(code: Code, entries: View, at: Value) -> Value:
    """The sum of the absolute values of the two vectors from `at` on."""
    vectors = [code.load(entries.data + (at + part)) for part in range(0, 2 * LANES, LANES)]
    sizes = [code.call(f"llvm.fabs.v{LANES}f64", vector.raw.type, [vector.raw]) for vector in vectors]
    return code.total(sizes[0] + sizes[1])


@inlined
def leading_zeros(entries: Floats) -> int:
    count = 0
    while COMPILED and count + 2 * LANES <= len(entries) and _magnitude(entries, count) == 0.0:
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
    dgemm(
        on_stack(np.uint8(ord("T") if flip_b else ord("N"))),
        on_stack(np.uint8(ord("T") if flip_a else ord("N"))),
        on_stack(np.int32(c.shape[1])),
        on_stack(np.int32(c.shape[0])),
        on_stack(np.int32(a.shape[0] if flip_a else a.shape[1])),
        on_stack(alpha),
        b.ctypes.data,
        on_stack(_leading(b)),
        a.ctypes.data,
        on_stack(_leading(a)),
        on_stack(beta),
        c.ctypes.data,
        on_stack(_leading(c)),
    )
