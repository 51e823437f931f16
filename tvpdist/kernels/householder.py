"""The RQ factorisation of a triangle beside more columns, by blocked Householder reflectors.

`absorb` turns (U, E) into (U', 0), with U and U' upper triangular and U'U'ᵀ = UUᵀ + EEᵀ. `reflect`
does to other rows what `absorb` did to those. Reflector j is I - tau[j] v vᵀ, where v is 1 in column j
of U and vectors[j] in the columns spans[j] of E. The last is applied first. Leading zeros of E's rows
are skipped, so a staircase costs only what it must.
"""

import math

import numpy as np
from numba import types

from tvpdist.arrays import Floats, Ints
from tvpdist.kernels.blas import add_scaled, carve, clear, dot, gemm, row
from tvpdist.kernels.compiled import MATRIX, RANGES, VECTOR, inlined, matrix, ranges, routine, vector

BLOCK = 8  # reflectors joined into one matrix product
GROUP = 64  # reflectors applied to a tile of rows while it is in cache
TILE = 40_000  # numbers in a tile
UNBLOCKED = 1500  # below this many multiplications, calling BLAS costs more than it saves
MAX_TILE_ROWS = 256
UNDERFLOW = 1e-290


def scratch_for(columns: int, regressors: int = 0) -> Floats:
    """Room for any kernel's temporaries, given the most columns of a matrix and of a regression."""
    return np.empty(max(GROUP, regressors + 6) * (columns + BLOCK) + BLOCK * (MAX_TILE_ROWS + 2 * BLOCK))


@inlined
def _reflect_rows(v: Floats, tau: float, pivot: int, start: int, u: Floats, e: Floats, rows: range) -> None:
    for i in rows:
        entries = row(e, i, start, start + len(v))
        weight = tau * (u[i, pivot] + dot(entries, v))
        u[i, pivot] -= weight
        add_scaled(entries, -weight, v)


@inlined
def _covering(spans: Ints, first: int, last: int) -> tuple[int, int]:
    start, stop = 1 << 62, 0
    for j in range(first, last):
        if spans[j, 0] < spans[j, 1]:
            start, stop = min(start, spans[j, 0]), max(stop, spans[j, 1])
    return min(start, stop), stop


@routine(matrix, vector, ranges, MATRIX, MATRIX, types.int64, VECTOR)
def reflect(
    vectors: Floats, tau: Floats, spans: Ints, u: Floats, e: Floats, overlap: int, scratch: Floats
) -> None:
    """Apply reflectors to the rows (u, e). If u is part of e, `overlap` is its first column there; else -1."""
    count, rows = len(tau), len(u)
    if count * rows * e.shape[1] < UNBLOCKED:
        for j in range(count - 1, -1, -1):
            if tau[j] != 0.0:
                v = row(vectors, j, spans[j, 0], spans[j, 1])
                _reflect_rows(v, tau[j], j, spans[j, 0], u, e, range(rows))
        return
    identity, gram = carve(scratch, 0, BLOCK, BLOCK), carve(scratch, BLOCK * BLOCK, BLOCK, BLOCK)
    clear(scratch[: BLOCK * BLOCK])
    for j in range(BLOCK):
        identity[j, j] = 1.0
    weights_at = 2 * BLOCK * BLOCK
    blocks_at, block_size = weights_at + BLOCK * MAX_TILE_ROWS, BLOCK * (BLOCK + e.shape[1])
    for group_end in range(count, 0, -GROUP):
        group = max(0, group_end - GROUP)
        # A block of reflectors is I - (I, V)ᵀ T (I, V). Keep T above VᵀT.
        for slot, last in enumerate(range(group_end, group, -BLOCK)):
            first = max(group, last - BLOCK)
            size, (start, stop) = last - first, _covering(spans, first, last)
            if start == stop:
                continue
            v = vectors[first:last, start:stop]
            joined = carve(scratch, blocks_at + slot * block_size, size + stop - start, size)
            gemm(1.0, v, False, v, True, 0.0, gram[:size, :size])
            if overlap >= 0:
                for i in range(size):
                    for j in range(i):
                        gram[i, j] += vectors[first + i, overlap + first + j]
            for j in range(size - 1, -1, -1):
                for i in range(size):
                    total = identity[i, j]
                    for later in range(j + 1, i + 1):
                        total -= joined[i, later] * gram[later, j]
                    joined[i, j] = tau[first + j] * total
            gemm(1.0, v, True, joined[:size], False, 0.0, joined[size:])
        start, stop = _covering(spans, group, group_end)
        height = min(MAX_TILE_ROWS, max(24, TILE // (stop - start + GROUP) // 24 * 24))
        for top in range(0, rows, height):
            bottom = min(rows, top + height)
            for slot, last in enumerate(range(group_end, group, -BLOCK)):
                first = max(group, last - BLOCK)
                size, (start, stop) = last - first, _covering(spans, first, last)
                if start == stop:
                    continue
                joined = carve(scratch, blocks_at + slot * block_size, size + stop - start, size)
                weights = carve(scratch, weights_at, bottom - top, size)
                pivots, others = u[top:bottom, first:last], e[top:bottom, start:stop]
                gemm(1.0, pivots, False, joined[:size], False, 0.0, weights)
                gemm(1.0, others, False, joined[size:], False, 1.0, weights)
                gemm(-1.0, weights, False, identity[:size, :size], False, 1.0, pivots)
                gemm(-1.0, weights, False, vectors[first:last, start:stop], False, 1.0, others)


@routine(MATRIX, MATRIX, MATRIX, VECTOR, RANGES, vector, VECTOR)
def absorb(
    u: Floats, e: Floats, vectors: Floats, tau: Floats, spans: Ints, floor: Floats, scratch: Floats
) -> None:
    """Factorise (u, e), leaving the reflectors in `vectors`, `tau` and `spans`.

    `vectors` may be e itself. If e is u itself, its lower triangle is absorbed: the RQ of a square.
    Where `floor` is not empty, a pivot that would come to at most floor[j] is zero.
    """
    count, columns = e.shape
    square = columns > 0 and u.ctypes.data == e.ctypes.data
    block = count if count * count * columns < 6 * UNBLOCKED else BLOCK
    for group_end in range(count, 0, -GROUP):
        group = max(0, group_end - GROUP)
        for last in range(group_end, group, -block):
            first = max(group, last - block)
            for j in range(last - 1, first - 1, -1):
                start, stop = 0, j if square else columns
                whole = row(e, j, 0, stop)
                while start < stop and whole[start] == 0.0:
                    start += 1
                entries, v = row(e, j, start, stop), row(vectors, j, start, stop)
                pivot = u[j, j]
                square_norm = pivot * pivot + dot(entries, entries)
                negligible = square_norm < UNDERFLOW or (len(floor) > 0 and square_norm <= floor[j] ** 2)
                if negligible or start == stop:
                    clear(entries)
                    clear(row(vectors, j, 0, columns))
                    u[j, j] = 0.0 if negligible else pivot
                    tau[j], spans[j, 0], spans[j, 1] = 0.0, 0, 0
                    continue
                u[j, j] = -math.copysign(math.sqrt(square_norm), pivot)
                tau[j], spans[j, 0], spans[j, 1] = (u[j, j] - pivot) / u[j, j], start, stop
                scale = 1.0 / (pivot - u[j, j])
                if square:
                    clear(row(vectors, j, 0, columns))
                    add_scaled(v, scale, entries)
                    clear(entries)
                else:
                    for i in range(len(v)):
                        v[i] *= scale
                _reflect_rows(v, tau[j], j, start, u, e, range(first, j))
            if first > group:
                rows, made = slice(group, first), slice(first, last)
                reflect(
                    vectors[made],
                    tau[made],
                    spans[made],
                    u[rows, made],
                    e[rows],
                    first if square else -1,
                    scratch,
                )
        if group > 0:
            made = slice(group, group_end)
            reflect(
                vectors[made],
                tau[made],
                spans[made],
                u[:group, made],
                e[:group],
                group if square else -1,
                scratch,
            )
