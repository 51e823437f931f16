"""Drift and merge for small states, where calls and copies would cost more than the arithmetic.

They run on a prearray, which the loops over time keep from one period to the next. Only
the regular case is done here: every R of full rank, Σ not singular, and nothing missing.
"""

import math

import numpy as np
from numba import types

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import (
    COMPILED,
    MATRIX,
    VECTOR,
    indices,
    inlined,
    matrix,
    ranges,
    routine,
    vector,
)
from tvpdist.linalg._jit.simd import LANES
from tvpdist.linalg.blas import assign, assign_matrix, carve, line_start, row
from tvpdist.methods.dense.fast.prearray import (
    MOST_VECTORS,
    condition,
    find_deviations,
    find_means,
    innovation_likelihood,
    innovation_norms,
    lay_factor,
    lay_root,
    lift,
    renew,
    take_rows,
    triangulate,
)
from tvpdist.methods.dense.records import History, Paths, record_errors, state_at
from tvpdist.methods.dense.rows import INNOVATIONS
from tvpdist.methods.dense.state import SqrtState, System, Workspace, shock_count

WIDEST = MOST_VECTORS * LANES


@inlined
def _padded(columns: int) -> int:
    return (columns + LANES - 1) & -LANES


@inlined
def _full_rank(R: Floats, offsets: Ints) -> bool:
    empty = 0
    for i in range(len(offsets) - 1):
        for j in range(offsets[i + 1] - offsets[i]):
            empty += R[offsets[i] - offsets[0] + j, j] == 0.0
    return empty == 0


@inlined
def _complete(y: Floats) -> bool:
    missing = 0
    for i in range(len(y)):
        missing += math.isnan(y[i])
    return missing == 0


@routine(
    MATRIX, VECTOR, MATRIX, indices, matrix, ranges, types.int64, matrix, vector, matrix, indices,
    MATRIX, MATRIX, MATRIX, INNOVATIONS, VECTOR, VECTOR,
)  # fmt: skip
def _step(
    R: Floats, z: Floats, L: Floats, offsets: Ints, root: Floats, spans: Ints, shocks: int,
    new_R: Floats, new_z: Floats, new_L: Floats, new_offsets: Ints,
    L22: Floats, L12: Floats, rotations: Floats, innovations: np.ndarray, v_B: Floats, scratch: Floats,
) -> None:  # fmt: skip
    size, count = len(z), len(new_z)
    prearray = carve(scratch, line_start(scratch), size + count, _padded(shocks + size + count))
    lay_factor(prearray, shocks, L)
    if shocks:
        roots = carve(scratch, line_start(scratch) + prearray.size, size, _padded(shocks))
        lay_root(roots, offsets, root, spans)
        renew(prearray, shocks, R, offsets, roots)
    if count:
        take_rows(
            prearray,
            shocks,
            R,
            z,
            offsets,
            new_R,
            new_z,
            new_L,
            new_offsets,
            rotations,
            innovations,
        )
        innovation_norms(prearray, size, innovations)
    triangulate(prearray, shocks, 0, size + count)
    lift(L, prearray, 0, shocks, size)
    if count:
        condition(prearray, shocks, z, innovations, v_B)
        innovation_likelihood(prearray, shocks, size, innovations, v_B)
        lift(L12[:size], prearray, 0, shocks + size, count)
        lift(L22[:count], prearray, size, shocks + size, count)


@inlined
def small_step(
    state: SqrtState,
    block: System,
    shocks: int,
    new: SqrtState,
    new_offsets: Ints,
    count: int,
    work: Workspace,
) -> bool:
    """Drift by `shocks` columns (all, or 0), then merge `count` rows of `new` (all, or 0).

    Leaves in `work` what `merge` leaves there. Returns False, with nothing changed, if it does not apply.
    """
    if not (COMPILED and block.fast) or shocks + len(state.z) + count > WIDEST:
        return False
    if count and (block.singular or not _full_rank(state.R, block.offsets)):
        return False
    for q in range(count):
        if new.L[q, q] == 0.0:
            return False
    _step(
        state.R, state.z, state.L, block.offsets, block.drift_root, block.drift_spans, shocks,
        new.R, new.z[:count], new.L, new_offsets,
        work.L22, work.L12, work.rotations, work.innovations[:count], work.v_B, work.scratch,
    )  # fmt: skip
    return True


@inlined
def _fits(state: SqrtState, block: System) -> bool:
    columns = shock_count(block) + len(state.z) + len(block.sigma_root)
    return (
        COMPILED
        and block.fast
        and columns <= WIDEST
        and not block.singular
        and _full_rank(state.R, block.offsets)
    )


@inlined
def _open(state: SqrtState, block: System, scratch: Floats) -> tuple[Floats, Floats, Floats]:
    """A state's sheet, with room for a period; C_Q for it; and the scratch memory that is left."""
    size, count, shocks = len(state.z), len(block.sigma_root), shock_count(block)
    prearray = carve(scratch, line_start(scratch), size + count, _padded(shocks + size + count))
    roots = carve(scratch, line_start(scratch) + prearray.size, size, _padded(shocks))
    lay_factor(prearray, shocks, state.L)
    lay_root(roots, block.offsets, block.drift_root, block.drift_spans)
    return prearray, roots, scratch[line_start(scratch) + prearray.size + roots.size :]


@inlined
def _observe(
    state: SqrtState,
    block: System,
    y: Floats,
    x: Floats,
    prearray: Floats,
    empty: int,
    innovations: np.ndarray,
    work: Workspace,
) -> None:
    """The first `empty` columns of the sheet, a whole number of vectors, hold only zeros."""
    shocks = shock_count(block)
    take_rows(
        prearray,
        shocks,
        state.R,
        state.z,
        block.offsets,
        x,
        y,
        block.sigma_root,
        block.equations,
        work.rotations,
        innovations,
    )
    innovation_norms(prearray, len(state.z), innovations)
    triangulate(prearray[:, empty:], shocks - empty, 0, len(prearray))
    condition(prearray, shocks, state.z, innovations, work.v_B)


@inlined
def _record(
    state: SqrtState,
    block: System,
    x: Floats,
    t: int,
    prearray: Floats,
    shocks: int,
    paths: Paths,
    temp: Floats,
) -> None:
    first, last, low, high = block.blocks[0], block.blocks[1], block.offsets[0], block.offsets[-1]
    params, fitted = row(paths.params, t, low, high), row(paths.fitted, t, first, last)
    find_means(state.R, state.z, block.offsets, row(x, t, low, high), params, fitted)
    if paths.bse.shape[1]:
        find_deviations(prearray, shocks, state.R, block.offsets, row(paths.bse, t, low, high), temp)


@inlined
def filter_small(
    state: SqrtState,
    block: System,
    y: Floats,
    x: Floats,
    t: int,
    paths: Paths,
    kept: History,
    work: Workspace,
) -> int:
    """Filter from period t > 0 on while the case is regular. Returns the next period to do."""
    first, last, low, high = block.blocks[0], block.blocks[1], block.offsets[0], block.offsets[-1]
    if t == len(y) or not (_fits(state, block) and _complete(row(y, t, first, last))):
        return t
    size, count, shocks = high - low, last - first, shock_count(block)
    (prearray, roots, temp), innovations = _open(state, block, work.scratch), work.innovations[:count]
    while t < len(y) and _complete(row(y, t, first, last)):
        renew(prearray, shocks, state.R, block.offsets, roots)
        _observe(state, block, row(y, t, first, last), row(x, t, low, high), prearray, 0, innovations, work)
        innovation_likelihood(prearray, shocks, size, innovations, work.v_B)
        record_errors(innovations, first, last, t, paths)
        if paths.params.shape[1]:
            _record(state, block, x, t, prearray, shocks, paths, temp)
        if len(kept.z):
            copy = state_at(kept, t, block)
            assign_matrix(copy.R, state.R)
            assign(copy.z, state.z)
            lift(copy.L, prearray, 0, shocks, size)
        t += 1
    lift(state.L, prearray, 0, shocks, size)
    return t


@inlined
def smooth_small(
    backward: SqrtState,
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
    prearray, roots, rest = _open(backward, block, work.scratch)
    joint = carve(rest, 0, 2 * size, _padded(2 * size))
    L, temp, innovations, fewer = (
        prearray[:size, shocks:],
        rest[joint.size :],
        work.innovations[:size],
        work.innovations[: last - first],
    )
    while t >= 0 and _complete(row(y, t, first, last)):
        state = state_at(kept, t, block)
        if not _full_rank(state.R, offsets):
            break
        renew(prearray, shocks, backward.R, offsets, roots)
        triangulate(prearray, shocks, 0, size)
        lay_factor(joint, 0, state.L)
        take_rows(
            joint,
            0,
            state.R,
            state.z,
            offsets,
            backward.R,
            backward.z,
            L,
            offsets,
            work.rotations,
            innovations,
        )
        triangulate(joint, 0, size, 2 * size)  # the norms of the A rows need no triangle
        condition(joint, 0, state.z, innovations, work.v_B)
        _record(state, block, x, t, joint, 0, paths, temp)
        _observe(
            backward,
            block,
            row(y, t, first, last),
            row(x, t, low, high),
            prearray,
            shocks & -LANES,
            fewer,
            work,
        )
        t -= 1
    lift(backward.L, prearray, 0, shocks, size)
    return t
