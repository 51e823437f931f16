"""The paper's up-downdating, by hyperbolic transformations in real arithmetic.

Below its K rows about β, a carried state has G rows for each period that will have to leave, newest
first. They estimate that period's standardised errors v, where y = xβ + Cv. To delete the oldest period
is to take back its term |v|² of the objective: to merge "0 = v + noise" with the weight -1. With H the
last diagonal block of the factor U, and m the target,

    SᵀS = I - HᵀH,    W = U[rest, last] S⁻¹,    m[rest] += W S⁻ᵀ Hᵀ m[last],    U ← RQ of (U[rest, rest], W).

C is never inverted, but it must have an inverse: an exact observation has no finite weight to take back.
"""

import math

from tvpdist.arrays import Floats
from tvpdist.kernels.blas import add_scaled, assign, assign_matrix, carve, clear, clear_matrix, dot, gemm, row
from tvpdist.kernels.compiled import inlined, routine
from tvpdist.kernels.householder import reflect
from tvpdist.kernels.local import solve_rows
from tvpdist.kernels.operations import (
    Evidence,
    System,
    Workspace,
    eliminate,
    panel_width,
    repair,
    settle,
    widen,
)
from tvpdist.kernels.rows import merge_rows


@inlined
def leading(state: Evidence, size: int) -> Evidence:
    return Evidence(state.design, state.target[:size], state.factor[:size, :size])


@routine()
def make_room(state: Evidence, count: int) -> None:
    """Move the older periods to the end of `state`, leaving `count` empty rows and columns after β's."""
    top, size, factor = len(state.design), len(state.target), state.factor
    for q in range(size - 1, top + count - 1, -1):
        state.target[q] = state.target[q - count]
        assign(row(factor, q, q, size), row(factor, q - count, q - count, size - count))
    for q in range(top):
        for j in range(size - 1, top + count - 1, -1):
            factor[q, j] = factor[q, j - count]
        clear(row(factor, q, top, top + count))
    clear_matrix(factor[top : top + count, :])
    clear(state.target[top : top + count])


@routine()
def update(state: Evidence, block: System, new: Evidence, keep: bool, work: Workspace) -> None:
    """Merge a period into a carried state. To `keep` its errors, room must have been made for them."""
    top, size, count = len(state.design), len(state.target), len(new.target)
    pivots, coupling, notes = work.pivots[:count, :count], work.coupling[:size, :count], work.notes[:count]
    below = carve(work.columns, 0, count, size)
    assign_matrix(pivots, new.factor)
    clear_matrix(coupling)
    merge_rows(
        state.design, state.target, state.factor, block.offsets, new.design, new.target, block.equations,
        pivots, below, coupling[:top], notes, work.turns, work.scratch,
    )  # fmt: skip
    for q in range(count):
        notes[q].blank = new.factor[q, q] == 0.0
        if keep and not notes[q].blank:
            coupling[top + q, q] = -1.0  # 0 = v - (the noise that the period brings)
    # Repairing a panel costs in proportion to its width, so it is not much wider than the period.
    width, factor, offsets, low = min(max(count // 2, 8), panel_width(size)), state.factor, block.offsets, 0
    for rows in range(1, count + 1):
        high = offsets[rows] - offsets[0]
        if high - low < width and high < top:
            continue
        panel, entries = factor[:high, low:high], below[:rows, low:high]
        eliminate(pivots[:rows, :rows], entries, coupling[:high, :rows], panel, work)
        if keep:
            # The new errors' rows take on the staircase of the B rows, and lose it into their own columns.
            own, tau, spans = slice(top, top + rows), work.tau[:rows], work.spans[:rows]
            reflect(entries, tau, spans, coupling[own, :rows], factor[own, low:high], -1, work.scratch)
            eliminate(factor[own, own], factor[own, low:high], factor[:high, own], panel, work)
            clear_matrix(factor[own, low:high])
        repair(factor, low, high, work)
        low = high
    for low in range(top + keep * count, size, width):
        high = min(low + width, size)
        eliminate(pivots, below[:, low:high], coupling[:high, :], factor[:high, low:high], work)
        repair(factor, low, high, work)
    settle(state, False, count, work)


@routine()
def _hyperbolic_qr(root: Floats, h: Floats, room: Floats) -> bool:
    """Make `root` the upper-triangular S with SᵀS = I - HᵀH, and say whether there is one."""
    count = len(h)
    clear_matrix(root)
    for j in range(count):
        root[j, j] = 1.0
    for i in range(count):
        assign(room[i:count], row(h, i, i, count))
        for j in range(i, count):
            sine = room[j] / root[j, j]
            if not abs(sine) < 1.0:
                return False
            cosine = math.sqrt((1.0 - sine) * (1.0 + sine))
            kept, leaving, secant = row(root, j, j, count), room[j:count], 1.0 / cosine
            # The mixed form: the second row is made from the new first one, which keeps the rotation stable.
            for at in range(count - j):
                kept[at] = (kept[at] - sine * leaving[at]) * secant
                leaving[at] = cosine * leaving[at] - sine * kept[at]
    return True


@routine()
def downdate(state: Evidence, count: int, work: Workspace) -> float:
    """Delete the oldest period, leaving the result in the rows above it.

    Returns the factor by which this magnifies rounding errors: infinite if the rest cannot stand alone.
    """
    rest, factor = len(state.target) - count, state.factor
    h, root, pull = factor[rest:, rest:], work.pivots[:count, :count], work.solution[:count]
    if not _hyperbolic_qr(root, h, work.scratch):
        return math.inf
    inverse, w = work.coupling[:count, :count], carve(work.columns, 0, rest, count)
    clear_matrix(inverse)
    clear(pull)
    for j in range(count):
        inverse[j, j] = 1.0
        add_scaled(pull, state.target[rest + j], row(h, j, 0, count))
    solve_rows(root, inverse)
    gemm(1.0, factor[:rest, rest:], False, inverse, False, 0.0, w)
    step, magnification = work.floor[:count], 1.0
    clear(step)
    for j in range(count):
        entries = row(inverse, j, 0, count)
        add_scaled(step, pull[j], entries)
        magnification = max(magnification, dot(entries, entries))
    for q in range(rest):
        state.target[q] += dot(row(w, q, 0, count), step)
    widen(factor[:rest, :rest], w, work)
    return magnification
