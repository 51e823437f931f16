"""Products of general, symmetric and triangular matrices, for compiled code. Rows are contiguous.

A symmetric matrix is held in its upper triangle. Fortran sees every matrix transposed. Small products are
done in line, because a call of BLAS costs as much as a few thousand multiplications.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numba import types

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import MATRIX, inlined, matrix, python_form, routine
from tvpdist.linalg._jit.fortran import dsymm, dsyrk, dtrmm
from tvpdist.linalg._jit.simd import LANES, Code, Value, View, emitted
from tvpdist.linalg._jit.views import on_stack
from tvpdist.linalg.blas import dot, gemm, row

FEW_PRODUCTS = 6000  # multiplications
FEW_DOTS = 64
TILE = 16
#: The options of BLAS, named for our matrices and not for their transposes.
LOWER, UPPER, LEFT, RIGHT, PLAIN, FLIPPED = (np.uint8(ord(letter)) for letter in "ULRLNT")


@inlined
def leading(a: Floats) -> Any:
    """The leading dimension."""
    return np.int32(max(a.strides[0] >> 3, a.shape[1], 1))


def _in_registers(code: Code, length: Value, write: Callable[[Value, int, Any], None]) -> None:
    """write(position, vectors, mask) along a row, for up to four vectors at a time."""
    fours, whole = length & (-4 * LANES), length & -LANES
    with code.loop(0, fours, 4 * LANES) as at:
        write(at, 4, None)
    for left in code.cases(whole - fours, range(LANES, 4 * LANES, LANES)):
        write(fours, left // LANES, None)
    with code.builder.if_then(whole < length):
        write(whole, 1, code.between(0, length - whole))


def _weighted(code: Code, weights: View, rows: View, at: Value, count: int, mask: Any) -> list[Value]:
    """`count` vectors of the product of weights and rows, from column `at` on."""
    sums = [code.variable(code.zeros()) for _ in range(count)]
    with code.loop(0, weights.length) as i:
        weight, start = code.broadcast(weights[i]), rows.at(i, at)
        for part, total in enumerate(sums):
            total.set(total.get() + weight * code.load(start + part * LANES, mask))
    return [total.get() for total in sums]


@emitted
def combine(code: Code, target: View, keep: Value, scale: Value, weights: View, rows: View) -> None:
    """target = keep target + scale weights rows"""
    fresh = code.builder.fcmp_ordered("==", keep.raw, code.number(0.0).raw)

    def some(at: Value, count: int, mask: Any) -> None:
        for part, total in enumerate(_weighted(code, weights, rows, at, count, mask)):
            address = target.data + (at + part * LANES)
            old = code.choose(fresh, code.zeros(), code.load(address, mask) * code.broadcast(keep))
            code.store(address, old + total * code.broadcast(scale), mask)

    _in_registers(code, target.length, some)


@emitted
def subtract_gram(code: Code, c: View, a: View, columns: Value) -> None:
    """c -= aᵀ a in the first columns of both triangles, for a small c."""

    def some(at: Value, count: int, mask: Any) -> None:
        with code.loop(0, c.length) as j:
            for part, total in enumerate(_weighted(code, replace(a, data=a.data + j), a, at, count, mask)):
                address = c.at(j, at + part * LANES)
                code.store(address, code.load(address, mask) - total, mask)

    _in_registers(code, columns, some)


@python_form(subtract_gram)
def _subtract_gram(c: Floats, a: Floats, columns: int) -> None:
    c[:, :columns] -= a[:, : len(c)].T @ a[:, :columns]


@python_form(combine)
def _combine(target: Floats, keep: float, scale: float, weights: Floats, rows: Floats) -> None:
    target[:] = scale * weights.dot(rows[: len(weights), : len(target)]) + (keep * target if keep else 0.0)


@routine(types.float64, matrix, types.boolean, matrix, types.boolean, types.float64, MATRIX)
def multiply(alpha: float, a: Floats, flip_a: bool, b: Floats, flip_b: bool, beta: float, c: Floats) -> None:
    """As `gemm`, at any size. At most one of a and b is flipped."""
    rows, columns = c.shape
    inner = len(a) if flip_a else a.shape[1]
    if flip_b and (rows == 1 or rows * columns <= FEW_DOTS):
        for i in range(rows):
            for j in range(columns):
                old = beta * c[i, j] if beta != 0.0 else 0.0
                c[i, j] = old + alpha * dot(row(a, i, 0, inner), row(b, j, 0, inner))
    elif not flip_b and (rows == 1 or rows * inner * columns <= FEW_PRODUCTS):
        for i in range(rows):
            combine(row(c, i, 0, columns), beta, alpha, a[:, i] if flip_a else a[i, :], b)
    else:
        gemm(alpha, a, flip_a, b, flip_b, beta, c)


@routine(MATRIX)
def mirror(a: Floats) -> None:
    """Copy the upper triangle to the lower, in tiles that stay in the cache."""
    for left in range(0, len(a), TILE):
        for i in range(left + 1, len(a)):
            for j in range(left, min(left + TILE, i)):
                a[i, j] = a[j, i]


@routine(types.float64, matrix, MATRIX)
def add_gram(alpha: float, a: Floats, c: Floats) -> None:
    """The symmetric c += alpha aᵀ a."""
    dsyrk(
        on_stack(UPPER), on_stack(PLAIN), on_stack(np.int32(len(c))), on_stack(np.int32(len(a))),
        on_stack(alpha), a.ctypes.data, on_stack(leading(a)),
        on_stack(1.0), c.ctypes.data, on_stack(leading(c)),
    )  # fmt: skip


@routine(matrix, MATRIX, MATRIX)
def times_symmetric(a: Floats, b: Floats, c: Floats) -> None:
    """c = a b for a symmetric b, whose lower triangle may be written to."""
    if c.size * len(b) <= FEW_PRODUCTS:
        mirror(b)
        multiply(1.0, a, False, b, False, 0.0, c)
        return
    dsymm(
        on_stack(RIGHT), on_stack(UPPER), on_stack(np.int32(len(b))), on_stack(np.int32(len(c))),
        on_stack(1.0), b.ctypes.data, on_stack(leading(b)), a.ctypes.data, on_stack(leading(a)),
        on_stack(0.0), c.ctypes.data, on_stack(leading(c)),
    )  # fmt: skip


@routine(matrix, types.boolean, MATRIX)
def lower_times(lower: Floats, flip: bool, b: Floats) -> None:
    """b = lower b, or with `flip` lowerᵀ b."""
    dtrmm(
        on_stack(LEFT), on_stack(LOWER), on_stack(FLIPPED if flip else PLAIN), on_stack(PLAIN),
        on_stack(np.int32(b.shape[1])), on_stack(np.int32(len(b))),
        on_stack(1.0), lower.ctypes.data, on_stack(leading(lower)), b.ctypes.data, on_stack(leading(b)),
    )  # fmt: skip
