"""The RQ factorisation of a triangle beside more columns, by blocked Householder reflectors.

`rq_update` turns (U, E) into (U', 0), with U and U' upper triangular and U'U'ᵀ = UUᵀ + EEᵀ. `reflect`
does to other rows what `rq_update` did to those. Reflector j is I - tau[j] v vᵀ, where v is 1 in column j
of U and vectors[j] in the columns spans[j] of E. The last is applied first. Leading zeros of E's rows
are skipped, so a staircase costs only what it must.
"""

import math
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from numba import types

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.atomics import count_down, fetch, pause, post, read, write
from tvpdist.linalg._jit.compiled import (
    COMPILED,
    MATRIX,
    RANGES,
    VECTOR,
    inlined,
    matrix,
    python_form,
    ranges,
    routine,
    vector,
)
from tvpdist.linalg.blas import add_scaled, carve, clear, dot, leading_zeros, line_start, rescale, row
from tvpdist.linalg.blas_threads import thread_count
from tvpdist.linalg.threads import BOARD, CLOSED, JOB, KEPT, OFFERED, READY, UNFINISHED, assistants
from tvpdist.linalg.tiles import BLOCK, HEIGHT, link_vectors, pack, reflect_tile, unpack

FEW_ROWS = 12  # up to here, packing a tile costs more than it saves
SHARED_WORK = 400_000  # multiplications from which a job is offered to other threads
SHARED_ORDER = 250  # the order of a factor from which other threads are started
# An assistant returns to Python after so many multiplications, of which a pause counts as some.
TURN_WORK, PAUSE_WORK = 20_000_000, 300
SMALL_SCRATCH = 26_000  # numbers that the prearrays of a small state may take
UNDERFLOW = 1e-290

# u, e, vectors, tau, spans, floor, links, overlap, and whether the reflectors are still to be made
_JOB = types.Tuple((MATRIX, MATRIX, MATRIX, VECTOR, RANGES, VECTOR, VECTOR, types.int64, types.boolean))


def scratch_for(columns: int, regressors: int = 0) -> Floats:
    """Scratch memory for any kernel's temporaries, given the most columns of a matrix and of a regression."""
    return np.empty(max(64, regressors + 6) * (columns + 8) + SMALL_SCRATCH + BOARD)


def assisted(scratch: Floats, order: int) -> AbstractContextManager[None]:
    """Share the factorisations that use `scratch` among as many threads as the user allows BLAS."""
    count = min(thread_count(), 2 * order // SHARED_ORDER) - 1 if order >= SHARED_ORDER else 0
    return assistants(count, _assist, scratch) if count > 0 else nullcontext()


@inlined
def _reflect_rows(
    v: Floats, tau: float, pivot: int, start: int, u: Floats, e: Floats, top: int, bottom: int
) -> None:
    for i in range(bottom - 1, top - 1, -1):
        entries = row(e, i, start, start + len(v))
        weight = tau * (u[i, pivot] + dot(entries, v))
        u[i, pivot] -= weight
        add_scaled(entries, -weight, v)


@python_form(_reflect_rows)
def _reflect_rows_at_once(
    v: Floats, tau: float, pivot: int, start: int, u: Floats, e: Floats, top: int, bottom: int
) -> None:
    entries = e[top:bottom, start : start + len(v)]
    weights = tau * (u[top:bottom, pivot] + entries @ v)
    u[top:bottom, pivot] -= weights
    entries -= weights[:, None] * v


@routine(MATRIX, MATRIX, MATRIX, VECTOR, RANGES, vector, types.int64, types.int64)
def _factorise(
    u: Floats, e: Floats, vectors: Floats, tau: Floats, spans: Ints, floor: Floats, first: int, last: int
) -> None:
    """Make the reflectors of the rows first:last, one by one, applying each to those rows alone."""
    columns, square = e.shape[1], u.ctypes.data == e.ctypes.data
    for j in range(last - 1, first - 1, -1):
        start, stop = spans[j, 0], min(j, columns) if square else columns
        start = min(start, stop)
        start += leading_zeros(row(e, j, start, stop))
        entries, v = row(e, j, start, stop), row(vectors, j, start, stop)
        pivot = u[j, j]
        square_norm = pivot * pivot + dot(entries, entries)
        negligible = square_norm < UNDERFLOW or (len(floor) > 0 and square_norm <= floor[j] * floor[j])
        if square or negligible or start == stop:
            clear(row(vectors, j, 0, columns))
        if negligible or start == stop:
            clear(entries)
            u[j, j] = 0.0 if negligible else pivot
            tau[j], spans[j, 0], spans[j, 1] = 0.0, 0, 0
            continue
        u[j, j] = length = -math.copysign(math.sqrt(square_norm), pivot)
        tau[j], spans[j, 0], spans[j, 1] = (length - pivot) / length, start, stop
        rescale(v, 1.0 / (pivot - length), entries)
        if square:
            clear(entries)
        _reflect_rows(v, tau[j], j, start, u, e, first, j)


@inlined
def _covering(spans: Ints, first: int, last: int) -> tuple[int, int]:
    start, stop = 1 << 62, 0
    for j in range(first, last):
        if spans[j, 0] < spans[j, 1]:
            start, stop = min(start, spans[j, 0]), max(stop, spans[j, 1])
    return min(start, stop), stop


@routine(VECTOR, matrix, vector, ranges, types.int64, types.int64)
def _link(links: Floats, vectors: Floats, tau: Floats, spans: Ints, first: int, overlap: int) -> None:
    """Prepare the block of reflectors that begins at `first` for `reflect_tile`."""
    size = min(BLOCK, len(tau) - first)
    start, stop = _covering(spans, first, first + size)
    link_vectors(links[first * BLOCK :], vectors, first, start, stop)
    own = carve(links, first * BLOCK, BLOCK, BLOCK)
    for i in range(BLOCK):
        own[i, i] = tau[first + i] if i < size else 0.0
        if overlap >= 0 and i < size:
            add_scaled(row(own, i, 0, i), 1.0, row(vectors, first + i, overlap + first, overlap + first + i))


@routine(VECTOR, VECTOR, types.int64)
def _do_tile(board: Floats, workspace: Floats, number: int) -> int:
    """Work on one tile of the posted job. Returns a bound on its multiplications."""
    tile = workspace[line_start(workspace) :]
    u, e, vectors, tau, spans, floor, links, overlap, making = fetch(board, JOB, _JOB)
    count, top = len(tau), number * HEIGHT
    bottom, done = min(top + HEIGHT, len(e)), top if making else 0
    # The tile has e's columns, and then u's unless they are among those.
    low, high = (spans[top, 0], e.shape[1]) if making else _covering(spans, 0, count)
    pivots = overlap if overlap >= 0 else e.shape[1] + BLOCK
    if overlap >= 0:
        low, high = min(low, overlap + done), max(high, overlap + count)
    clear(tile[(pivots + count) * HEIGHT : (pivots + count + BLOCK) * HEIGHT])
    for first in range(top, top + HEIGHT, BLOCK):
        pack(tile, low * HEIGHT + first - top, e, first, low, high)
        if overlap < 0:
            pack(tile, (pivots + done) * HEIGHT + first - top, u, first, done, count)

    # Rows leave the tile once every reflector below them has been applied.
    waiting, ready = (bottom - 1) // BLOCK * BLOCK, count
    for first in range((count - 1) // BLOCK * BLOCK, done - BLOCK - 1, -BLOCK):
        while waiting >= top and (first < 0 or (making and first == waiting)):
            unpack(tile, low * HEIGHT + waiting - top, e, waiting, low, high)
            if overlap < 0:
                unpack(tile, (pivots + done) * HEIGHT + waiting - top, u, waiting, done, count)
            if making:
                _factorise(u, e, vectors, tau, spans, floor, first, min(first + BLOCK, count))
                _link(links, vectors, tau, spans, first, overlap)
                write(board, READY, first)
            waiting -= BLOCK
        if waiting < top:
            break
        while ready > first:
            ready = read(board, READY)
            if ready > first:
                pause()
        start, stop = _covering(spans, first, min(first + BLOCK, count))
        if start < stop:
            reflect_tile(tile, pivots + first, vectors, first, start, stop, links[first * BLOCK :])
    count_down(board, UNFINISHED)
    return HEIGHT * (count - done) * (high - low)


@routine(VECTOR, VECTOR)
def _assist(board: Floats, workspace: Floats) -> None:
    """Take what tiles are offered, for a millisecond or two."""
    spent = 0
    while spent < TURN_WORK and not read(board, CLOSED):
        number = count_down(board, OFFERED) if read(board, OFFERED) > 0 else -1
        if number >= 0:
            spent += _do_tile(board, workspace, number)
        else:
            pause()
            spent += PAUSE_WORK


@inlined
def _capacity(scratch: Floats, columns: int, least: int) -> int:
    """How many reflectors one job can have: each needs its column in a tile, and its links."""
    count = (len(scratch) - BOARD - HEIGHT * (columns + 3 * BLOCK)) // (HEIGHT + BLOCK) - BLOCK
    if count < least:
        raise ValueError("too little scratch memory for a factorisation of this width")
    return count


@inlined
def _run(scratch: Floats, rows: int, work: int, ready: int) -> None:
    """See the posted job done."""
    tiles, counter = (rows + HEIGHT - 1) // HEIGHT, OFFERED if work >= SHARED_WORK else KEPT
    write(scratch, READY, ready)
    write(scratch, UNFINISHED, tiles)
    write(scratch, counter, tiles)
    number = count_down(scratch, counter)  # tiles go from the bottom up
    while number >= 0:
        _do_tile(scratch, scratch, number)
        number = count_down(scratch, counter)
    while read(scratch, UNFINISHED):
        pause()


@routine(matrix, vector, ranges, MATRIX, MATRIX, types.int64, VECTOR)
def reflect(
    vectors: Floats, tau: Floats, spans: Ints, u: Floats, e: Floats, overlap: int, scratch: Floats
) -> None:
    """Apply reflectors to the rows (u, e). `overlap` is the column of e where u lies in it, or -1."""
    count, rows = len(tau), len(u)
    if rows == 0:
        return
    if count * rows <= FEW_ROWS * BLOCK or rows < 4 or not COMPILED:
        for j in range(count - 1, -1, -1):
            if tau[j] != 0.0:
                _reflect_rows(
                    row(vectors, j, spans[j, 0], spans[j, 1]), tau[j], j, spans[j, 0], u, e, 0, rows
                )
        return
    most = _capacity(scratch, e.shape[1], HEIGHT)
    links = scratch[HEIGHT * (e.shape[1] + most + 3 * BLOCK) :]
    for last in range(count, 0, -most):
        some = slice(max(0, last - most), last)
        own, shifted = (vectors[some], tau[some], spans[some]), overlap + some.start if overlap >= 0 else -1
        for first in range(0, last - some.start, BLOCK):
            _link(links, *own, first, shifted)
        post(scratch, JOB, (u[:, some], e[:rows], *own, tau, links, shifted, False))
        _run(scratch, rows, (last - some.start) * rows * e.shape[1], 0)


@routine(MATRIX, MATRIX, MATRIX, VECTOR, RANGES, vector, VECTOR)
def rq_update(
    u: Floats, e: Floats, vectors: Floats, tau: Floats, spans: Ints, floor: Floats, scratch: Floats
) -> None:
    """Factorise (u, e), leaving the reflectors in `vectors`, `tau` and `spans`.

    `vectors` is e itself, unless e is u: then its lower triangle is absorbed, which is the RQ of a square.
    Where `floor` is not empty, a pivot that would come to at most floor[j] is zero.
    """
    count, columns = e.shape
    start, overlap = columns, 0 if columns > 0 and u.ctypes.data == e.ctypes.data else -1
    # A row can fill in only as far left as it or a later row reaches.
    for j in range(count - 1, -1, -1):
        spans[j, 0] = start = leading_zeros(row(e, j, 0, start))
    if count <= FEW_ROWS or columns == 0 or not COMPILED:
        _factorise(u, e, vectors, tau, spans, floor, 0, count)
        return
    most = _capacity(scratch, columns, count if overlap == 0 else HEIGHT)
    links = scratch[HEIGHT * (columns + most + 3 * BLOCK) :]
    for last in range(count, 0, -most):
        first = max(0, last - most)
        some, size = slice(first, last), last - first
        own = vectors[some], tau[some], spans[some]
        post(scratch, JOB, (u[some, some], e[some], *own, floor[some], links, overlap, True))
        _run(scratch, size, size * size * columns // 4, size)
        reflect(*own, u[:first, some], e[:first], -1, scratch)
