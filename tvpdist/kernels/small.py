"""Drift and merge for small states, where calls and copies would cost more than the arithmetic.

They run on a sheet (`kernels.sheets`), which the loops over time keep from one period to the next. Only
the regular case is done here: every R of full rank, Σ not singular, and nothing missing.
"""

import math

import numpy as np
from numba import types

from tvpdist.arrays import Floats, Ints
from tvpdist.kernels.blas import assign, assign_matrix, carve, line_start, row
from tvpdist.kernels.compiled import MATRIX, VECTOR, indices, inlined, matrix, ranges, routine, vector
from tvpdist.kernels.records import Gains, History, Paths, record_errors, record_turns, state_at
from tvpdist.kernels.rows import NOTES
from tvpdist.kernels.sheets import (
    MOST_VECTORS,
    condition,
    find_deviations,
    find_means,
    lay_factor,
    lay_root,
    lift,
    note_likelihood,
    note_norms,
    renew,
    take_rows,
    triangulate,
)
from tvpdist.kernels.simd import LANES
from tvpdist.kernels.states import Evidence, System, Workspace, shock_count

WIDEST = MOST_VECTORS * LANES


@inlined
def _padded(columns: int) -> int:
    return (columns + LANES - 1) & -LANES


@inlined
def _full_rank(design: Floats, offsets: Ints) -> bool:
    empty = 0
    for i in range(len(offsets) - 1):
        for j in range(offsets[i + 1] - offsets[i]):
            empty += design[offsets[i] - offsets[0] + j, j] == 0.0
    return empty == 0


@inlined
def _complete(y: Floats) -> bool:
    missing = 0
    for i in range(len(y)):
        missing += math.isnan(y[i])
    return missing == 0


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
    sheet = carve(scratch, line_start(scratch), size + count, _padded(shocks + size + count))
    lay_factor(sheet, shocks, factor)
    if shocks:
        roots = carve(scratch, line_start(scratch) + sheet.size, size, _padded(shocks))
        lay_root(roots, offsets, root, spans)
        renew(sheet, shocks, design, offsets, roots)
    if count:
        take_rows(
            sheet,
            shocks,
            design,
            target,
            offsets,
            new_design,
            new_target,
            new_factor,
            new_offsets,
            turns,
            notes,
        )
        note_norms(sheet, size, notes)
    triangulate(sheet, shocks, 0, size + count)
    lift(factor, sheet, 0, shocks, size)
    if count:
        condition(sheet, shocks, target, notes, solution)
        note_likelihood(sheet, shocks, size, notes, solution)
        lift(coupling[:size], sheet, 0, shocks + size, count)
        lift(pivots[:count], sheet, size, shocks + size, count)


@inlined
def small_step(
    state: Evidence, block: System, shocks: int, new: Evidence, new_offsets: Ints, count: int, work: Workspace
) -> bool:
    """Drift by `shocks` columns (all, or 0), then merge `count` rows of `new` (all, or 0).

    Leaves in `work` what `merge` leaves there. Returns False, with nothing changed, if it does not apply.
    """
    if shocks + len(state.target) + count > WIDEST:
        return False
    if count and (block.singular or not _full_rank(state.design, block.offsets)):
        return False
    for q in range(count):
        if new.factor[q, q] == 0.0:
            return False
    _step(
        state.design, state.target, state.factor, block.offsets, block.drift_root, block.drift_spans, shocks,
        new.design, new.target[:count], new.factor, new_offsets,
        work.pivots, work.coupling, work.turns, work.notes[:count], work.solution, work.scratch,
    )  # fmt: skip
    return True


@inlined
def _fits(state: Evidence, block: System) -> bool:
    columns = shock_count(block) + len(state.target) + len(block.sigma_root)
    return columns <= WIDEST and not block.singular and _full_rank(state.design, block.offsets)


@inlined
def _open(state: Evidence, block: System, scratch: Floats) -> tuple[Floats, Floats, Floats]:
    """A state's sheet, with room for a period; C_Q for it; and the scratch memory that is left."""
    size, count, shocks = len(state.target), len(block.sigma_root), shock_count(block)
    sheet = carve(scratch, line_start(scratch), size + count, _padded(shocks + size + count))
    roots = carve(scratch, line_start(scratch) + sheet.size, size, _padded(shocks))
    lay_factor(sheet, shocks, state.factor)
    lay_root(roots, block.offsets, block.drift_root, block.drift_spans)
    return sheet, roots, scratch[line_start(scratch) + sheet.size + roots.size :]


@inlined
def _observe(
    state: Evidence,
    block: System,
    y: Floats,
    x: Floats,
    sheet: Floats,
    empty: int,
    notes: np.ndarray,
    work: Workspace,
) -> None:
    """The first `empty` columns of the sheet, a whole number of vectors, hold only zeros."""
    shocks = shock_count(block)
    take_rows(
        sheet,
        shocks,
        state.design,
        state.target,
        block.offsets,
        x,
        y,
        block.sigma_root,
        block.equations,
        work.turns,
        notes,
    )
    note_norms(sheet, len(state.target), notes)
    triangulate(sheet[:, empty:], shocks - empty, 0, len(sheet))
    condition(sheet, shocks, state.target, notes, work.solution)


@inlined
def _record(
    state: Evidence, block: System, x: Floats, t: int, sheet: Floats, shocks: int, paths: Paths, room: Floats
) -> None:
    first, last, low, high = block.blocks[0], block.blocks[1], block.offsets[0], block.offsets[-1]
    params, fitted = row(paths.params, t, low, high), row(paths.fitted, t, first, last)
    find_means(state.design, state.target, block.offsets, row(x, t, low, high), params, fitted)
    if paths.bse.shape[1]:
        find_deviations(sheet, shocks, state.design, block.offsets, row(paths.bse, t, low, high), room)


@inlined
def filter_small(
    state: Evidence,
    block: System,
    y: Floats,
    x: Floats,
    t: int,
    paths: Paths,
    kept: History,
    gains: Gains,
    work: Workspace,
) -> int:
    """Filter from period t > 0 on while the case is regular. Returns the next period to do."""
    first, last, low, high = block.blocks[0], block.blocks[1], block.offsets[0], block.offsets[-1]
    if t == len(y) or not (_fits(state, block) and _complete(row(y, t, first, last))):
        return t
    size, count, shocks = high - low, last - first, shock_count(block)
    (sheet, roots, room), notes = _open(state, block, work.scratch), work.notes[:count]
    while t < len(y) and _complete(row(y, t, first, last)):
        renew(sheet, shocks, state.design, block.offsets, roots)
        _observe(state, block, row(y, t, first, last), row(x, t, low, high), sheet, 0, notes, work)
        note_likelihood(sheet, shocks, size, notes, work.solution)
        record_errors(notes, first, last, t, paths)
        if paths.params.shape[1]:
            _record(state, block, x, t, sheet, shocks, paths, room)
        if len(kept.target):
            copy = state_at(kept, t, block)
            assign_matrix(copy.design, state.design)
            assign(copy.target, state.target)
            lift(copy.factor, sheet, 0, shocks, size)
        if len(gains.solution):
            lift(gains.coupling[t][low:high], sheet, 0, shocks + size, count)
            lift(gains.pivots[t][first:last], sheet, size, shocks + size, count)
            record_turns(block, t, gains, work)
        t += 1
    lift(state.factor, sheet, 0, shocks, size)
    return t


@inlined
def smooth_small(
    backward: Evidence,
    block: System,
    y: Floats,
    x: Floats,
    t: int,
    paths: Paths,
    kept: History,
    work: Workspace,
) -> int:
    """Smooth from period t back while the case is regular. Returns the next period to do."""
    first, last, low, high = block.blocks[0], block.blocks[1], block.offsets[0], block.offsets[-1]
    size, shocks, offsets = high - low, shock_count(block), block.offsets
    if t < 0 or 2 * size > WIDEST or not _fits(backward, block):
        return t
    sheet, roots, rest = _open(backward, block, work.scratch)
    joint = carve(rest, 0, 2 * size, _padded(2 * size))
    factor, room, notes, fewer = (
        sheet[:size, shocks:],
        rest[joint.size :],
        work.notes[:size],
        work.notes[: last - first],
    )
    while t >= 0 and _complete(row(y, t, first, last)):
        state = state_at(kept, t, block)
        if not _full_rank(state.design, offsets):
            break
        renew(sheet, shocks, backward.design, offsets, roots)
        triangulate(sheet, shocks, 0, size)
        lay_factor(joint, 0, state.factor)
        take_rows(
            joint,
            0,
            state.design,
            state.target,
            offsets,
            backward.design,
            backward.target,
            factor,
            offsets,
            work.turns,
            notes,
        )
        triangulate(joint, 0, size, 2 * size)  # the norms of the A rows need no triangle
        condition(joint, 0, state.target, notes, work.solution)
        _record(state, block, x, t, joint, 0, paths, room)
        _observe(
            backward, block, row(y, t, first, last), row(x, t, low, high), sheet, shocks & -LANES, fewer, work
        )
        t -= 1
    lift(backward.factor, sheet, 0, shocks, size)
    return t
