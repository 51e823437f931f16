"""The operations on whole states, compiled: drift, merge and marginalise, and a period as a state."""

import math

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.kernels.blas import assign, assign_matrix, carve, clear, row
from tvpdist.kernels.compiled import inlined, routine
from tvpdist.kernels.coupled import find_free, move_columns, solve_pivots, substitute
from tvpdist.kernels.householder import absorb, reflect, scratch_for
from tvpdist.kernels.rows import NOTE, merge_rows, spread_drift
from tvpdist.kernels.small import small_step
from tvpdist.kernels.states import Evidence, System, Workspace, shock_count
from tvpdist.kernels.states import rows_of as rows_of


def workspace(coefficients: int, rows: int, regressors: int) -> Workspace:
    """For a block of `coefficients`, merged with up to `rows` rows of up to `regressors` columns."""
    most = max(coefficients, rows)
    return Workspace(
        pivots=np.empty((rows, rows)),
        coupling=np.empty((coefficients, rows)),
        turns=np.empty((rows, 2 * regressors)),
        notes=np.zeros(rows, NOTE),
        solution=np.empty(rows),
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


def empty_state(rows: int, regressors: int, width: int) -> Evidence:
    return Evidence(np.zeros((rows, regressors)), np.zeros(rows), np.zeros((rows, width)))


@routine()
def panel_width(coefficients: int) -> int:
    """Wide panels make efficient products, but their diagonal blocks fill in and must be repaired."""
    return 4 if coefficients < 32 else 16 if coefficients < 200 else 32 if coefficients < 700 else 64


@inlined
def block_of(system: System, b: int) -> System:
    """One block as a system. Its offsets and spans count from its own first."""
    first, last = system.blocks[b], system.blocks[b + 1]
    return System(
        system.offsets[first : last + 1],
        system.equations[first : last + 1],
        system.blocks[b : b + 2],
        system.sigma_root[first:last, : last - first],
        system.drift_root[system.offsets[first] : system.offsets[last], :],
        system.drift_spans[first:last],
        system.singular,
    )


@inlined
def copy_state(target: Evidence, source: Evidence) -> None:
    assign_matrix(target.design, source.design)
    assign(target.target, source.target)
    assign_matrix(target.factor, source.factor)


@inlined
def widen(factor: Floats, columns: Floats, work: Workspace) -> None:
    """factor = RQ of (factor, columns)"""
    absorb(factor, columns, columns, work.tau, work.spans, work.floor[:0], work.scratch)


@routine()
def drift(state: Evidence, block: System, work: Workspace) -> None:
    """Let β take one step of its random walk."""
    count = shock_count(block)
    if count and not small_step(state, block, count, state, block.offsets, 0, work):
        columns = carve(work.columns, 0, len(state.target), count)
        spread_drift(state.design, block.offsets, block.drift_root, block.drift_spans, columns)
        widen(state.factor, columns, work)


@routine()
def period(state: Evidence, block: System, y: Floats, x: Floats, work: Workspace) -> None:
    """Make `state` what one period's data say. A missing value leaves an empty row and column."""
    assign_matrix(state.factor, block.sigma_root)
    count, missing = len(y), 0
    for i in range(count):
        low, high = block.offsets[i] - block.offsets[0], block.offsets[i + 1] - block.offsets[0]
        if math.isnan(y[i]):
            state.target[i], work.free[missing] = 0.0, i
            clear(row(state.design, i, 0, high - low))
            clear(row(state.factor, i, 0, count))
            missing += 1
        else:
            state.target[i] = y[i]
            assign(row(state.design, i, 0, high - low), x[low:high])
    if missing:
        columns = carve(work.columns, 0, count, missing)
        move_columns(state.factor, work.free[:missing], columns)
        widen(state.factor, columns, work)


@inlined
def _is_blank(state: Evidence, q: int, regressors: int) -> bool:
    if state.factor[q, q] != 0.0:
        return False
    total = 0.0
    for j in range(len(state.target)):
        total += abs(state.factor[j, q]) + abs(state.factor[q, j])
    for j in range(regressors):
        total += abs(state.design[q, j])
    return total == 0.0


@inlined
def eliminate(pivots: Floats, entries: Floats, coupling: Floats, panel: Floats, work: Workspace) -> None:
    """Absorb some rows' `entries` in a panel into their pivots, and do the same to the rows above."""
    tau, spans = work.tau[: len(pivots)], work.spans[: len(pivots)]
    absorb(pivots, entries, entries, tau, spans, work.floor[:0], work.scratch)
    reflect(entries, tau, spans, coupling, panel, -1, work.scratch)


@inlined
def repair(factor: Floats, low: int, high: int, work: Workspace) -> None:
    """Make the panel of columns low:high triangular again."""
    diagonal, above, width = factor[low:high, low:high], factor[:low, low:high], high - low
    vectors, tau, spans = carve(work.square, 0, width, width), work.tau[:width], work.spans[:width]
    absorb(diagonal, diagonal, vectors, tau, spans, work.floor[:0], work.scratch)
    reflect(vectors, tau, spans, above, above, 0, work.scratch)


@inlined
def settle(state: Evidence, singular: bool, count: int, work: Workspace) -> int:
    """Fold back the columns that stay free, and take what the other B rows say off the target."""
    size, floor, notes = len(state.target), work.floor[:count], work.notes[:count]
    pivots, coupling = work.pivots[:count, :count], work.coupling[:size, :count]
    free = work.free[: find_free(pivots, notes, singular, floor, work.free)]
    if len(free):
        vectors, columns = (
            carve(work.columns, 0, count, len(free)),
            carve(work.columns, count * len(free), size, len(free)),
        )
        move_columns(pivots, free, vectors)
        move_columns(coupling, free, columns)
        absorb(pivots, vectors, vectors, work.tau, work.spans, floor, work.scratch)
        reflect(vectors, work.tau[:count], work.spans[:count], coupling, columns, -1, work.scratch)
        widen(state.factor, columns, work)
    broken = solve_pivots(pivots, notes, floor, work.solution)
    substitute(coupling, work.solution[:count], state.target)
    return broken


@routine()
def merge(state: Evidence, block: System, new: Evidence, new_offsets: Ints, work: Workspace) -> int:
    """Add to `state` what the independent `new` says. Returns a row of `new` that contradicts it, or -1."""
    offsets, factor = block.offsets, state.factor
    size, count = len(state.target), len(new.target)
    if small_step(state, block, 0, new, new_offsets, count, work):
        return -1
    pivots, coupling, notes = work.pivots[:count, :count], work.coupling[:size, :count], work.notes[:count]
    below = carve(work.columns, 0, count, size)
    assign_matrix(pivots, new.factor)
    merge_rows(
        state.design, state.target, factor, offsets, new.design, new.target, new_offsets,
        pivots, below, coupling, notes, work.turns, work.scratch,
    )  # fmt: skip

    # The staircase: a panel of the factor's columns meets only the rows of its own and earlier regressions.
    # With a whole state's B rows the repairs weigh less, so wider panels pay.
    low, width = 0, panel_width(size) * (2 if count == size and size >= 200 else 1)
    for i in range(1, len(offsets)):
        high, rows = offsets[i] - offsets[0], new_offsets[i] - new_offsets[0]
        for q in range(new_offsets[i - 1] - new_offsets[0], rows):
            notes[q].blank = _is_blank(new, q, offsets[i] - offsets[i - 1])
        if high - low < width and high < size:
            continue
        eliminate(
            pivots[:rows, :rows],
            below[:rows, low:high],
            coupling[:high, :rows],
            factor[:high, low:high],
            work,
        )
        repair(factor, low, high, work)
        low = high
    return settle(state, block.singular, count, work)


@routine()
def marginalise(result: Evidence, state: Evidence, offsets: Ints, dropped: Ints, work: Workspace) -> None:
    """Make `result` what `state` says without the first dropped[i] coefficients of each regression i."""
    size, kept = len(state.target), len(result.target)
    columns, at = carve(work.columns, 0, kept, size - kept), 0
    for i in range(len(dropped)):
        low, high = offsets[i] - offsets[0] + dropped[i], offsets[i + 1] - offsets[0]
        for j in range(low, high):
            assign(
                row(result.design, at, 0, high - low),
                row(state.design, j, dropped[i], dropped[i] + high - low),
            )
            result.target[at], aside = state.target[j], 0
            for other in range(len(dropped)):
                start, stop, gone = (
                    offsets[other] - offsets[0],
                    offsets[other + 1] - offsets[0],
                    dropped[other],
                )
                assign(row(columns, at, aside, aside + gone), row(state.factor, j, start, start + gone))
                aside += gone
                assign(
                    row(result.factor, at, start + gone - aside, stop - aside),
                    row(state.factor, j, start + gone, stop),
                )
            at += 1
    widen(result.factor, columns, work)
