"""The operations on whole states z = (⊕R_i) β + L v: drift, merge and marginalise, and a period as a state.

None inverts a covariance or subtracts from one. They rotate rows, which keeps the equations true, and reflect
the columns of L, which keeps v ~ (0, I). A panel is a range of columns of L that are reflected together.
"""

import math

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import inlined, routine
from tvpdist.linalg.blas import assign, assign_matrix, carve, clear, row
from tvpdist.linalg.householder import reflect, rq_update, scratch_for
from tvpdist.methods.dense.coupled import find_free, move_columns, solve_pivots, substitute
from tvpdist.methods.dense.rows import INNOVATION, drift_columns, merge_rows
from tvpdist.methods.dense.small import small_step
from tvpdist.methods.dense.state import SqrtState, System, Workspace, shock_count
from tvpdist.methods.time_step import after_drift, before_drift, is_random_walk, reversed_step, step_of_rows


def workspace(coefficients: int, rows: int, regressors: int) -> Workspace:
    """For a block of `coefficients`, merged with up to `rows` rows of up to `regressors` columns."""
    most = max(coefficients, rows)
    return Workspace(
        L22=np.empty((rows, rows)),
        L12=np.empty((coefficients, rows)),
        rotations=np.empty((rows, 2 * regressors)),
        innovations=np.zeros(rows, INNOVATION),
        v_B=np.empty(rows),
        floor=np.empty(rows),
        free=np.empty(rows, np.int64),
        tau=np.empty(most),
        spans=np.empty((most, 2), np.int64),
        columns=np.empty(max(coefficients**2, (coefficients + rows) * rows)),
        square=square_for(coefficients, regressors),
        scratch=scratch_for(most, regressors),
    )


def square_for(coefficients: int, regressors: int) -> Floats:
    """Room for the diagonal block of the widest panel."""
    return np.empty((2 * panel_width(coefficients) + regressors) ** 2)


def empty_state(rows: int, regressors: int, width: int) -> SqrtState:
    return SqrtState(np.zeros((rows, regressors)), np.zeros(rows), np.zeros((rows, width)))


@routine()
def panel_width(coefficients: int) -> int:
    """Wide panels make efficient products, but their diagonal blocks fill in and must be repaired."""
    if coefficients < 32:
        return 4
    if coefficients < 200:
        return 16
    if coefficients < 700:
        return 32
    return 64


@inlined
def block_of(system: System, b: int) -> System:
    """Block b as a system. Its offsets and spans are still the whole's, so kernels subtract their first."""
    first = system.blocks[b]
    last = system.blocks[b + 1]
    return System(
        system.offsets[first : last + 1],
        system.equations[first : last + 1],
        system.blocks[b : b + 2],
        system.sigma_root[first:last, : last - first],
        system.drift_root[system.offsets[first] : system.offsets[last], :],
        system.drift_spans[first:last],
        system.singular,
        step_of_rows(system.step, system.offsets[first], system.offsets[last]),
        system.sigma_roots,
    )


@inlined
def reversed_block(block: System) -> System:
    """The block as the filter on reversed time takes it."""
    return System(
        block.offsets,
        block.equations,
        block.blocks,
        block.sigma_root,
        block.drift_root,
        block.drift_spans,
        block.singular,
        reversed_step(block.step),
        block.sigma_roots,
    )


@inlined
def copy_state(destination: SqrtState, source: SqrtState) -> None:
    assign_matrix(destination.R, source.R)
    assign(destination.z, source.z)
    assign_matrix(destination.L, source.L)


@inlined
def add_noise(L: Floats, columns: Floats, work: Workspace) -> None:
    """L becomes the RQ factor of (L, columns), so that L Lᵀ gains columns columnsᵀ. Overwrites `columns`."""
    rq_update(L, columns, columns, work.tau, work.spans, work.floor[:0], work.scratch)


@routine()
def drift(state: SqrtState, block: System, work: Workspace) -> None:
    """The time update: L becomes the RQ factor of (L, (⊕R_i) C_Q).

    That takes the state one period on, in the block's direction of time. `methods.time_step` has what else a
    state equation may do before and after it.
    """
    if not is_random_walk(block.step):
        before_drift(state.R, state.z, state.L, block.offsets, block.step)
    count = shock_count(block)
    if count and not small_step(state, block, count, state, block.offsets, 0, work):
        columns = carve(work.columns, 0, len(state.z), count)
        drift_columns(state.R, block.offsets, block.drift_root, block.drift_spans, columns)
        add_noise(state.L, columns, work)
    if not is_random_walk(block.step):
        after_drift(state.R, block.offsets, block.step)


@routine()
def period(state: SqrtState, block: System, y: Floats, x: Floats, t: int, work: Workspace) -> None:
    """Make `state` what period t's data say: R_i = x[i,t], z = y[t] and L = C.

    A missing value leaves an empty row, and its column of C is folded into the others.
    """
    if len(block.sigma_roots):
        assign_matrix(state.L, block.sigma_roots[t])
    else:
        assign_matrix(state.L, block.sigma_root)
    values = row(y, t, block.blocks[0], block.blocks[1])
    regressors = row(x, t, block.offsets[0], block.offsets[-1])
    count = len(values)
    missing = 0
    for i in range(count):
        low = block.offsets[i] - block.offsets[0]
        high = block.offsets[i + 1] - block.offsets[0]
        if math.isnan(values[i]):
            state.z[i] = 0.0
            work.free[missing] = i
            clear(row(state.R, i, 0, high - low))
            clear(row(state.L, i, 0, count))
            missing += 1
        else:
            state.z[i] = values[i]
            assign(row(state.R, i, 0, high - low), regressors[low:high])
    if missing:
        columns = carve(work.columns, 0, count, missing)
        move_columns(state.L, work.free[:missing], columns)
        add_noise(state.L, columns, work)


@inlined
def _is_blank(state: SqrtState, q: int, regressors: int) -> bool:
    """Whether row q says nothing, and column q of L enters no row, as with a missing value."""
    if state.L[q, q] != 0.0:
        return False
    total = 0.0
    for j in range(len(state.z)):
        total += abs(state.L[j, q]) + abs(state.L[q, j])
    for j in range(regressors):
        total += abs(state.R[q, j])
    return total == 0.0


@inlined
def eliminate(L22: Floats, entries: Floats, L12: Floats, panel: Floats, work: Workspace) -> None:
    """Reflect the B rows' `entries` in a panel into L22, and apply the same to the A rows (panel, L12)."""
    tau = work.tau[: len(L22)]
    spans = work.spans[: len(L22)]
    rq_update(L22, entries, entries, tau, spans, work.floor[:0], work.scratch)
    reflect(entries, tau, spans, L12, panel, -1, work.scratch)


@inlined
def retriangularise(L: Floats, low: int, high: int, work: Workspace) -> None:
    """Make the panel of columns low:high triangular again."""
    diagonal = L[low:high, low:high]
    above = L[:low, low:high]
    width = high - low
    vectors = carve(work.square, 0, width, width)
    tau = work.tau[:width]
    spans = work.spans[:width]
    rq_update(diagonal, diagonal, vectors, tau, spans, work.floor[:0], work.scratch)
    reflect(vectors, tau, spans, above, above, 0, work.scratch)


@inlined
def condition(state: SqrtState, singular: bool, count: int, work: Workspace) -> int:
    """End a merge of `count` B rows: fold the columns that stay free into L, solve for v_B, and z -= L12 v_B.

    Returns a B row whose constraint the data break, or -1.
    """
    size = len(state.z)
    floor = work.floor[:count]
    innovations = work.innovations[:count]
    L22 = work.L22[:count, :count]
    L12 = work.L12[:size, :count]
    free_count = find_free(L22, innovations, singular, floor, work.free)
    free = work.free[:free_count]
    if len(free):
        vectors = carve(work.columns, 0, count, len(free))
        columns = carve(work.columns, count * len(free), size, len(free))
        move_columns(L22, free, vectors)
        move_columns(L12, free, columns)
        rq_update(L22, vectors, vectors, work.tau, work.spans, floor, work.scratch)
        reflect(vectors, work.tau[:count], work.spans[:count], L12, columns, -1, work.scratch)
        add_noise(state.L, columns, work)
    broken = solve_pivots(L22, innovations, floor, work.v_B)
    substitute(L12, work.v_B[:count], state.z)
    return broken


@routine()
def merge(state: SqrtState, block: System, new: SqrtState, new_offsets: Ints, work: Workspace) -> int:
    """The measurement update: add to `state` what the independent state `new` says.

    Each regression's QR leaves the B rows z_B = L21 v + L22 v_B, which have no R part. The coupled RQ removes
    L21, panel by panel, so that they tell v_B. Returns a row of `new` that contradicts `state`, or -1.
    """
    offsets = block.offsets
    L = state.L
    size = len(state.z)
    count = len(new.z)
    if small_step(state, block, 0, new, new_offsets, count, work):
        return -1
    L22 = work.L22[:count, :count]
    L12 = work.L12[:size, :count]
    innovations = work.innovations[:count]
    L21 = carve(work.columns, 0, count, size)
    assign_matrix(L22, new.L)
    merge_rows(
        state.R, state.z, L, offsets, new.R, new.z, new_offsets,
        L22, L21, L12, innovations, work.rotations, work.scratch,
    )  # fmt: skip

    # The staircase: a panel of L's columns meets only the rows of its own and earlier regressions.
    # With a whole state's B rows the repairs weigh less, so wider panels pay.
    width = panel_width(size)
    if count == size and size >= 200:
        width *= 2
    low = 0
    for i in range(1, len(offsets)):
        high = offsets[i] - offsets[0]
        rows = new_offsets[i] - new_offsets[0]
        for q in range(new_offsets[i - 1] - new_offsets[0], rows):
            innovations[q].blank = _is_blank(new, q, offsets[i] - offsets[i - 1])
        if high - low < width and high < size:
            continue
        eliminate(L22[:rows, :rows], L21[:rows, low:high], L12[:high, :rows], L[:high, low:high], work)
        retriangularise(L, low, high, work)
        low = high
    return condition(state, block.singular, count, work)


@routine()
def marginalise(result: SqrtState, state: SqrtState, offsets: Ints, dropped: Ints, work: Workspace) -> None:
    """Make `result` what `state` says without the first dropped[i] coefficients of each regression i.

    R is triangular, so only the first dropped[i] rows hold those. They go, and their columns of L are set
    aside and then folded into the rest.
    """
    size = len(state.z)
    kept = len(result.z)
    columns = carve(work.columns, 0, kept, size - kept)
    at = 0  # the row of `result`
    for i in range(len(dropped)):
        low = offsets[i] - offsets[0] + dropped[i]
        high = offsets[i + 1] - offsets[0]
        k = high - low
        for j in range(low, high):
            assign(row(result.R, at, 0, k), row(state.R, j, dropped[i], dropped[i] + k))
            result.z[at] = state.z[j]
            aside = 0  # the columns set aside so far
            for other in range(len(dropped)):
                start = offsets[other] - offsets[0]
                stop = offsets[other + 1] - offsets[0]
                first_kept = start + dropped[other]
                assign(row(columns, at, aside, aside + dropped[other]), row(state.L, j, start, first_kept))
                aside += dropped[other]
                assign(row(result.L, at, first_kept - aside, stop - aside), row(state.L, j, first_kept, stop))
            at += 1
    add_noise(result.L, columns, work)
