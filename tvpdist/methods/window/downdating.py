"""The paper's up-downdating, by hyperbolic transformations in real arithmetic.

Below its K rows about β, a carried state has G rows for each period that will have to leave, newest
first. They estimate that period's standardised errors v, where y = xβ + Cv. To delete the oldest period
is to take back its term |v|² of the objective: to merge "0 = v + noise" with the weight -1. With H the
last diagonal block of L,

    SᵀS = I - HᵀH,    W = L[rest, last] S⁻¹,    z[rest] += W S⁻ᵀ Hᵀ z[last],    L ← RQ of (L[rest, rest], W).

C is never inverted, but it must have an inverse: an exact observation has no finite weight to take back.
"""

import math

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import inlined, routine
from tvpdist.linalg.blas import add_scaled, assign, assign_matrix, carve, clear, clear_matrix, dot, gemm, row
from tvpdist.linalg.givens import solve_rows
from tvpdist.linalg.householder import reflect
from tvpdist.methods.dense.operations import add_noise, condition, eliminate, panel_width, retriangularise
from tvpdist.methods.dense.rows import merge_rows
from tvpdist.methods.dense.state import SqrtState, System, Workspace


@inlined
def leading(state: SqrtState, size: int) -> SqrtState:
    """The first rows and columns."""
    return SqrtState(state.R, state.z[:size], state.L[:size, :size])


@routine()
def make_room(state: SqrtState, count: int) -> None:
    """Move the older periods to the end of `state`, leaving `count` empty rows and columns after β's."""
    top = len(state.R)
    size = len(state.z)
    L = state.L
    for q in range(size - 1, top + count - 1, -1):
        state.z[q] = state.z[q - count]
        assign(row(L, q, q, size), row(L, q - count, q - count, size - count))
    for q in range(top):
        for j in range(size - 1, top + count - 1, -1):
            L[q, j] = L[q, j - count]
        clear(row(L, q, top, top + count))
    clear_matrix(L[top : top + count, :])
    clear(state.z[top : top + count])


@routine()
def update(state: SqrtState, block: System, new: SqrtState, keep: bool, work: Workspace) -> None:
    """Merge a period into a carried state. To `keep` its errors, room must have been made for them."""
    top = len(state.R)
    size = len(state.z)
    count = len(new.z)
    L22 = work.L22[:count, :count]
    L12 = work.L12[:size, :count]
    innovations = work.innovations[:count]
    L21 = carve(work.columns, 0, count, size)
    assign_matrix(L22, new.L)
    clear_matrix(L12)
    merge_rows(
        state.R, state.z, state.L, block.offsets, new.R, new.z, block.equations,
        L22, L21, L12[:top], innovations, work.rotations, work.scratch,
    )  # fmt: skip
    for q in range(count):
        innovations[q].blank = new.L[q, q] == 0.0
        if keep and not innovations[q].blank:
            L12[top + q, q] = -1.0  # 0 = v - (the noise that the period brings)
    # Repairing a panel costs in proportion to its width, so it is not much wider than the period.
    width = min(max(count // 2, 8), panel_width(size))
    L = state.L
    offsets = block.offsets
    low = 0
    for rows in range(1, count + 1):
        high = offsets[rows] - offsets[0]
        if high - low < width and high < top:
            continue
        panel = L[:high, low:high]
        entries = L21[:rows, low:high]
        eliminate(L22[:rows, :rows], entries, L12[:high, :rows], panel, work)
        if keep:
            # The new errors' rows take on the staircase of the B rows, and lose it into their own columns.
            errors = slice(top, top + rows)
            tau = work.tau[:rows]
            spans = work.spans[:rows]
            reflect(entries, tau, spans, L12[errors, :rows], L[errors, low:high], -1, work.scratch)
            eliminate(L[errors, errors], L[errors, low:high], L[:high, errors], panel, work)
            clear_matrix(L[errors, low:high])
        retriangularise(L, low, high, work)
        low = high
    # The columns of the older periods meet all B rows.
    older = top + count if keep else top
    for low in range(older, size, width):
        high = min(low + width, size)
        eliminate(L22, L21[:, low:high], L12[:high, :], L[:high, low:high], work)
        retriangularise(L, low, high, work)
    condition(state, False, count, work)


@routine()
def _hyperbolic_qr(S: Floats, H: Floats, leaving_row: Floats) -> bool:
    """Make S upper triangular with SᵀS = I - HᵀH, and say whether there is one."""
    count = len(H)
    clear_matrix(S)
    for j in range(count):
        S[j, j] = 1.0
    for i in range(count):
        assign(leaving_row[i:count], row(H, i, i, count))
        for j in range(i, count):
            sine = leaving_row[j] / S[j, j]
            if not abs(sine) < 1.0:
                return False
            cosine = math.sqrt((1.0 - sine) * (1.0 + sine))
            kept = row(S, j, j, count)
            leaving = leaving_row[j:count]
            secant = 1.0 / cosine
            # The mixed form: the second row is made from the new first one, which keeps the rotation stable.
            for at in range(count - j):
                kept[at] = (kept[at] - sine * leaving[at]) * secant
                leaving[at] = cosine * leaving[at] - sine * kept[at]
    return True


@routine()
def downdate(state: SqrtState, count: int, work: Workspace) -> float:
    """Delete the oldest period, leaving the result in the rows above it.

    Returns the factor by which this magnifies rounding errors: infinite if the rest cannot stand alone.
    """
    rest = len(state.z) - count
    L = state.L
    H = L[rest:, rest:]
    S = work.L22[:count, :count]
    Ht_z = work.v_B[:count]
    if not _hyperbolic_qr(S, H, work.scratch):
        return math.inf
    S_inverse = work.L12[:count, :count]
    W = carve(work.columns, 0, rest, count)
    clear_matrix(S_inverse)
    clear(Ht_z)
    for j in range(count):
        S_inverse[j, j] = 1.0
        add_scaled(Ht_z, state.z[rest + j], row(H, j, 0, count))
    solve_rows(S, S_inverse)
    gemm(1.0, L[:rest, rest:], False, S_inverse, False, 0.0, W)
    step = work.floor[:count]  # S⁻ᵀ Hᵀ z[last]
    magnification = 1.0
    clear(step)
    for j in range(count):
        entries = row(S_inverse, j, 0, count)
        add_scaled(step, Ht_z[j], entries)
        magnification = max(magnification, dot(entries, entries))
    for q in range(rest):
        state.z[q] += dot(row(W, q, 0, count), step)
    add_noise(L[:rest, :rest], W, work)
    return magnification
