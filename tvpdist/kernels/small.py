"""Drift and merge for small states, where a call costs more than its arithmetic.

The rows are copied into one array whose rows are whole vectors,

    (drift's columns, factor, 0         )     the A rows
    (0,               0,      new factor)     the B rows,

which takes the local QRs and then a single dense RQ. Only the regular case is done here.
"""

import math

import numpy as np
from numba import types

from tvpdist.arrays import Floats, Ints
from tvpdist.kernels.blas import assign, carve, dot, line_start, rotate, row
from tvpdist.kernels.compiled import MATRIX, VECTOR, indices, inlined, matrix, ranges, routine, vector
from tvpdist.kernels.householder import UNDERFLOW
from tvpdist.kernels.rows import HALF_LOG_2PI, NOTES
from tvpdist.kernels.simd import LANES, Code, Value, View, emitted
from tvpdist.kernels.states import Evidence, System, Workspace

MOST_VECTORS = 12  # in a row: a reflector is held in registers


@emitted
def _lay(code: Code, target: View, at: Value, source: View) -> None:
    """Make a padded row zero but for `source`, which begins in column `at`."""
    with code.loop(0, target.length, LANES) as column:
        mask = code.between(at - column, at - column + source.length)
        code.store(target.data + column, code.load(source.data + (column - at), mask))


@emitted
def _add_at(code: Code, target: View, at: Value, scale: Value, source: View) -> None:
    """target[at:] += scale source, by whole vectors, so that later loads can be served from the stores."""
    with code.loop(at & -LANES, at + source.length, LANES) as column:
        term = code.load(source.data + (column - at), code.between(at - column, at - column + source.length))
        code.store(target.data + column, code.load(target.data + column) + code.spread(scale) * term)


@emitted
def _rotate_padded(code: Code, a: View, b: View, cosine: Value, sine: Value) -> None:
    c, s = code.spread(cosine), code.spread(sine)
    with code.loop(0, a.length, LANES) as column:
        upper, lower = code.load(a.data + column), code.load(b.data + column)
        code.store(a.data + column, c * upper + s * lower)
        code.store(b.data + column, c * lower - s * upper)


@emitted
def _copy_triangle(code: Code, target: View, source: View, diagonal: Value) -> None:
    """A row of a triangle: `source` from its diagonal on, after zeros."""
    with code.loop(0, target.length, LANES) as column:
        entries = code.load(source.data + column, code.between(diagonal - column, target.length - column))
        code.store(target.data + column, entries, code.between(0, target.length - column))


def _eliminate_within(code: Code, array: View, j: Value, pivot: Value, vectors: int) -> None:
    """Reflect row j onto its column `pivot`, in the last of so many vectors, and the rows above alike."""
    own, parts = array.data + j * array.step, range(0, vectors * LANES, LANES)
    lane, x = pivot - parts[-1], [code.load(own + part) for part in parts]
    kept, x[-1] = x[-1], code.choose(code.between(0, lane + 1), x[-1], code.zeros())
    at_pivot, head = code.between(lane, lane + 1), (own + pivot).get()

    def product(entries: list[Value]) -> Value:
        terms = [entry * own for entry, own in zip(entries, x, strict=True)]
        return code.total(sum(terms[1:], terms[0]))

    square = product(x)
    with code.builder.if_then(code.builder.fcmp_ordered(">=", square.raw, code.number(UNDERFLOW).raw)):
        length = code.number(0.0) - code.math("copysign", code.math("sqrt", square), head)
        scale = code.number(1.0) / (square - length * head)
        v = [*x[:-1], code.choose(at_pivot, code.spread(head - length), x[-1])]
        with code.loop(j - 1, -1, -1) as i:
            other = array.data + i * array.step
            entries = [code.load(other + part) for part in parts]
            weight = code.spread((product(entries) - length * (other + pivot).get()) * scale)
            for part, entry, direction in zip(parts, entries, v, strict=True):
                code.store(other + part, entry - weight * direction)
        code.store(own + parts[-1], code.choose(at_pivot, code.spread(length), kept - x[-1]))


@emitted
def _eliminate(code: Code, array: View, j: Value, pivot: Value) -> None:
    for vectors in code.cases((pivot & -LANES) + LANES, range(LANES, (MOST_VECTORS + 1) * LANES, LANES)):
        _eliminate_within(code, array, j, pivot, vectors // LANES)


@inlined
def _is_regular(design: Floats, offsets: Ints, new_factor: Floats, count: int) -> bool:
    """Whether every R has full rank and every new row has noise of its own."""
    faults = 0
    for i in range(len(offsets) - 1):
        for j in range(offsets[i + 1] - offsets[i]):
            faults += design[offsets[i] - offsets[0] + j, j] == 0.0
    for q in range(count):
        faults += new_factor[q, q] == 0.0
    return faults == 0


@routine(
    MATRIX, VECTOR, MATRIX, indices, matrix, ranges, types.int64, matrix, vector, matrix, indices,
    MATRIX, MATRIX, MATRIX, NOTES, VECTOR, VECTOR,
)  # fmt: skip
def _step(
    design: Floats, target: Floats, factor: Floats, offsets: Ints, root: Floats, spans: Ints, shocks: int,
    new_design: Floats, new_target: Floats, new_factor: Floats, new_offsets: Ints,
    pivots: Floats, coupling: Floats, turns: Floats, notes: np.ndarray, solution: Floats, scratch: Floats,
) -> None:  # fmt: skip
    size, count = len(target), len(new_target)
    split = shocks + size
    width = (split + count + LANES - 1) // LANES * LANES
    array = carve(scratch, line_start(scratch), size + count + 1, width)
    x = row(array, size + count, 0, width)

    for i in range(len(offsets) - 1):
        low, k = offsets[i] - offsets[0], offsets[i + 1] - offsets[i]
        at, own = spans[i, 0] - spans[0, 0], spans[i, 1] - spans[i, 0]
        for j in range(k):
            entries = row(array, low + j, 0, width)
            _lay(entries, shocks, row(factor, low + j, 0, size))
            for later in range(j, k if shocks else 0):
                _add_at(entries, at, design[low + j, later], row(root, low + later, 0, own))

    for i in range(len(offsets) - 1 if count else 0):
        low, k = offsets[i] - offsets[0], offsets[i + 1] - offsets[i]
        for q in range(new_offsets[i + 1] - new_offsets[0] - 1, new_offsets[i] - new_offsets[0] - 1, -1):
            entries, pairs = row(array, size + q, 0, width), row(turns, q, 0, 2 * k)
            _lay(entries, split, row(new_factor, q, 0, count))
            assign(row(array, size + count, 0, k), row(new_design, q, 0, k))
            value, shrinkage = new_target[q], 1.0
            for j in range(k):
                pairs[2 * j], pairs[2 * j + 1] = 1.0, 0.0
                if x[j] != 0.0:
                    pivot, kept = design[low + j, j], target[low + j]
                    design[low + j, j] = length = math.sqrt(pivot * pivot + x[j] * x[j])
                    pairs[2 * j], pairs[2 * j + 1] = cosine, sine = pivot / length, x[j] / length
                    rotate(row(design, low + j, j + 1, k), row(array, size + count, j + 1, k), cosine, sine)
                    _rotate_padded(row(array, low + j, 0, width), entries, cosine, sine)
                    target[low + j], value = cosine * kept + sine * value, cosine * value - sine * kept
                    shrinkage *= cosine
            note = notes[q]
            note.target, note.cosine, note.norm, note.blank = (
                value,
                shrinkage,
                math.sqrt(dot(entries, entries)),
                0,
            )

    for j in range(size + count - 1, -1, -1):
        _eliminate(array, j, shocks + j)

    for q in range(count - 1, -1, -1):
        note, entries = notes[q], row(array, size + q, split, split + count)
        known = dot(row(array, size + q, split + q + 1, split + count), solution[q + 1 :])
        solution[q] = v = (note.target - known) / entries[q]
        note.llf = math.log(note.cosine / abs(entries[q])) - HALF_LOG_2PI - 0.5 * v * v
        _copy_triangle(row(pivots, q, 0, count), entries, q)
    for j in range(size):
        _copy_triangle(row(factor, j, 0, size), row(array, j, shocks, split), j)
        entries = row(array, j, split, split + count)
        assign(row(coupling, j, 0, count), entries)
        target[j] -= dot(entries, solution)


@inlined
def small_step(
    state: Evidence, block: System, shocks: int, new: Evidence, new_offsets: Ints, count: int, work: Workspace
) -> bool:
    """Drift by `shocks` columns (all, or 0), then merge `count` rows of `new` (all, or 0).

    Leaves in `work` what `merge` leaves there. Returns False, with nothing changed, if it does not apply.
    """
    if shocks + len(state.target) + count > MOST_VECTORS * LANES:
        return False
    if count and (block.singular or not _is_regular(state.design, block.offsets, new.factor, count)):
        return False
    _step(
        state.design, state.target, state.factor, block.offsets, block.drift_root, block.drift_spans, shocks,
        new.design, new.target[:count], new.factor, new_offsets,
        work.pivots, work.coupling, work.turns, work.notes, work.solution, work.scratch,
    )  # fmt: skip
    return True
