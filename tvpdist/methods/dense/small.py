"""Drift and merge for small states, where calls and copies would cost more than the arithmetic.

Rolling windows spend their time here. The steps run on a prearray, and only the regular case is done: every R
of full rank, Σ not singular, and nothing missing.
"""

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
from tvpdist.linalg.blas import carve, line_start
from tvpdist.methods.dense.prearray import (
    MOST_VECTORS,
    condition,
    copy_out,
    innovation_likelihood,
    innovation_norms,
    merge_new_rows,
    put_drift_columns,
    put_drift_root,
    put_factor,
    triangularise,
)
from tvpdist.methods.dense.rows import INNOVATIONS
from tvpdist.methods.dense.state import SqrtState, System, Workspace

#: The most columns of a prearray.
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


@routine(
    MATRIX, VECTOR, MATRIX, indices, matrix, ranges, types.int64, matrix, vector, matrix, indices,
    MATRIX, MATRIX, MATRIX, INNOVATIONS, VECTOR, VECTOR,
)  # fmt: skip
def _step(
    R: Floats, z: Floats, L: Floats, offsets: Ints, root: Floats, spans: Ints, shocks: int,
    new_R: Floats, new_z: Floats, new_L: Floats, new_offsets: Ints,
    L22: Floats, L12: Floats, rotations: Floats, innovations: np.ndarray, v_B: Floats, scratch: Floats,
) -> None:  # fmt: skip
    """merge(drift(state), new) with a single RQ. With no `shocks`, or no new rows, that half is left out."""
    size = len(z)
    count = len(new_z)
    prearray = carve(scratch, line_start(scratch), size + count, _padded(shocks + size + count))
    put_factor(prearray, shocks, L)
    if shocks:
        roots = carve(scratch, line_start(scratch) + prearray.size, size, _padded(shocks))
        put_drift_root(roots, offsets, root, spans)
        put_drift_columns(prearray, shocks, R, offsets, roots)
    if count:
        merge_new_rows(
            prearray, shocks, R, z, offsets, new_R, new_z, new_L, new_offsets, rotations, innovations
        )
        innovation_norms(prearray, size, innovations)
    triangularise(prearray, shocks, 0, size + count)
    copy_out(L, prearray, 0, shocks, size)
    if count:
        condition(prearray, shocks, z, innovations, v_B)
        innovation_likelihood(prearray, shocks, size, innovations, v_B)
        copy_out(L12[:size], prearray, 0, shocks + size, count)
        copy_out(L22[:count], prearray, size, shocks + size, count)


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
    if not COMPILED or shocks + len(state.z) + count > WIDEST:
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
