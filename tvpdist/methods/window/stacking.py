"""Algorithm 3.1: many periods stacked into one state of β in one of them.

A period t gives the row y[i,t] = x[i,t] β[i,at] + noise, where the noise is its error and the drift between t
and `at`. So the stack is a state z = R β + L v, whose L is the RQ factor of (C ⊗ I, the drift's columns).

Regression i owns the rows rows[i]:rows[i + 1]: its prior if there is one, the periods up to `at`, and
then the later periods, last first. In that order a drift shock reaches a run of rows that begins at
the far end of its side, so its noise is a staircase.
"""

import math

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import routine
from tvpdist.linalg.blas import add_scaled, assign, carve, clear, clear_matrix, row
from tvpdist.methods.dense.operations import add_noise, block_of, merge
from tvpdist.methods.dense.records import Paths
from tvpdist.methods.dense.state import SqrtState, System, Workspace, rows_of
from tvpdist.methods.window.steps import Rolling, predict, report

#: Shocks are absorbed about this many columns at a time.
SHOCK_COLUMNS = 128


@routine()
def stack_rows(
    stack: SqrtState,
    rows: Ints,
    block: System,
    prior: SqrtState,
    y: Floats,
    x: Floats,
    start: int,
    at: int,
    first: int,
) -> None:
    """Fill in the rows of the regressions from `first` on, with C ⊗ I and the prior's noise for L.

    L's first column is that of its first row. A missing value leaves an empty row.
    The rows of `y` are the periods in hand from `start` on.
    """
    clear_matrix(stack.R)
    clear_matrix(stack.L)
    clear(stack.z)
    periods = len(y)
    top = rows[first]
    offsets = block.offsets
    for i in range(first, len(rows) - 1):
        if rows[i] - top == len(stack.z):
            break
        k = offsets[i + 1] - offsets[i]
        prior_top = offsets[i] - offsets[0]
        for j in range(rows[i + 1] - rows[i] - periods):
            q = rows[i] - top + j
            stack.z[q] = prior.z[prior_top + j]
            assign(row(stack.R, q, 0, k), row(prior.R, prior_top + j, 0, k))
            for other in range(i, len(rows) - 1):
                left = rows[other] - top
                low = offsets[other]
                high = offsets[other + 1]
                source = row(prior.L, prior_top + j, low - offsets[0], high - offsets[0])
                assign(row(stack.L, q, left, left + high - low), source)
        for place in range(periods):
            t = place if place <= at else periods + at - place
            q = rows[i + 1] - top - periods + place
            if not math.isnan(y[t, block.blocks[0] + i]):
                stack.z[q] = y[t, block.blocks[0] + i]
                assign(row(stack.R, q, 0, k), row(x, t, offsets[i], offsets[i + 1]))
                root = block.sigma_roots[start + t] if len(block.sigma_roots) else block.sigma_root
                for other in range(i, len(rows) - 1):
                    stack.L[q, rows[other + 1] - top - periods + place] = root[i, other]


@routine()
def shock_columns(
    columns: Floats, R: Floats, root: Floats, periods: int, at: int, low: int, high: int, left: int
) -> None:
    """Add the noise of the shocks low:high to one regression's rows; `root` is its part of C_Q.

    Each shock has an equal share of the columns, in which the regression's begin at `left`.
    """
    share = columns.shape[1] // (high - low)
    k, width = root.shape
    prior_rows = len(R) - periods
    for q in range(len(columns)):
        place = q - prior_rows
        # The shocks that lie between the row's period and `at`.
        if place <= at:
            start = max(place, low)
            stop = min(at, high)
        else:
            start = max(place - 1, low)
            stop = high
        if start < stop:
            noise = row(columns, q, (start - low) * share + left, (start - low) * share + left + width)
            for j in range(k):
                add_scaled(noise, R[q, j], row(root, j, 0, width))
            for shock in range(start + 1 - low, stop - low):
                assign(row(columns, q, shock * share + left, shock * share + left + width), noise)


@routine()
def drift_couples(block: System) -> bool:
    """Whether any shock moves the coefficients of two regressions."""
    spans = block.drift_spans
    total = 0
    for i in range(len(spans)):
        total += spans[i, 1] - spans[i, 0]
    return total > spans[-1, 1] - spans[0, 0]


@routine()
def add_drift_noise(
    L: Floats,
    R: Floats,
    rows: Ints,
    block: System,
    first: int,
    last: int,
    periods: int,
    at: int,
    work: Workspace,
) -> None:
    """L = RQ of (L, all the drift's columns), for the regressions first:last."""
    spans = block.drift_spans
    top = rows[first]
    share = spans[last - 1, 1] - spans[first, 0]
    low = 0
    while share and low < periods - 1:
        side_end = at if low < at else periods - 1
        high = min(low + max(1, SHOCK_COLUMNS // share), side_end)
        # No row below `bottom` is reached. In a single regression, nor is one on the other side of `at`.
        bottom = rows[last] - top - periods + high + (low >= at)
        above = bottom - high + at if low >= at and last == first + 1 else 0
        columns = carve(work.columns, 0, bottom, (high - low) * share)
        clear_matrix(columns)
        for i in range(first, last):
            start = rows[i] - top
            stop = rows[i + 1] - top
            left = spans[i, 0] - spans[first, 0]
            coefficients = slice(block.offsets[i] - block.offsets[0], block.offsets[i + 1] - block.offsets[0])
            root = block.drift_root[coefficients, : spans[i, 1] - spans[i, 0]]
            shock_columns(columns[start:stop, :], R[start:stop, :], root, periods, at, low, high, left)
        add_noise(L[above:bottom, above:bottom], columns[above:], work)
        low = high


@routine()
def fit_afresh(
    run: Rolling, b: int, y: Floats, x: Floats, start: int, at: int, buffer: SqrtState, offsets: Ints
) -> int:
    """Make block b's latest state what all the periods say of β at `at`; like `merge`, -1 if they agree."""
    block = block_of(run.system, b)
    work = run.work
    state = rows_of(run.latest, block.offsets[0], block.offsets[-1])
    prior = rows_of(run.prior, block.offsets[0], block.offsets[-1])
    count = len(block.offsets) - 1
    periods = len(y)
    rows = offsets[: count + 1]
    for i in range(count + 1):
        rows[i] = i * periods
        if run.has_prior:
            rows[i] += block.offsets[i] - block.offsets[0]
    size = rows[count]
    stack = SqrtState(buffer.R[:size, :], buffer.z[:size], buffer.L[:size, :size])
    stack_rows(stack, rows, block, prior, y, x, start, at, 0)

    # The RQ of all the noise. Where it can, a regression first reduces its drift to a triangle.
    if count == 1 or drift_couples(block):
        add_drift_noise(stack.L, stack.R, rows, block, 0, count, periods, at, work)
    elif block.drift_spans[-1, 1] > block.drift_spans[0, 0]:
        triangles = work.L22[:size, :size]
        clear_matrix(triangles)
        for i in range(count):
            low = rows[i]
            high = rows[i + 1]
            triangle = triangles[low:high, low:high]
            add_drift_noise(triangle, stack.R[low:high, :], rows, block, i, i + 1, periods, at, work)
        add_noise(stack.L, triangles, work)

    # The local QRs and the coupled RQ are a merge into a state that knows nothing.
    clear_matrix(state.R)
    clear_matrix(state.L)
    clear(state.z)
    return merge(state, block, stack, rows, work)


@routine()
def fit_blocks(run: Rolling, y: Floats, x: Floats, at: int, buffer: SqrtState, offsets: Ints) -> int:
    """`fit_afresh` for every block. Returns one whose data break a constraint, or -1."""
    for b in range(len(run.system.blocks) - 1):
        if fit_afresh(run, b, y, x, int(np.intp(0)), at, buffer, offsets) >= 0:
            return b
    return -1


@routine()
def roll_afresh(
    run: Rolling, buffer: SqrtState, offsets: Ints, y: Floats, x: Floats, first: int, paths: Paths
) -> tuple[int, int]:
    """Stack and factorise each window anew."""
    for b in range(len(run.system.blocks) - 1):
        for t in range(first, len(y)):
            broken = predict(run, b, y, x, t, first, paths)
            start = max(0, t + 1 - run.window)
            if broken >= 0:
                return t, broken
            if fit_afresh(run, b, y[start : t + 1], x[start : t + 1], start, t - start, buffer, offsets) >= 0:
                return t, run.system.blocks[b]
            report(run, b, x, t, first, paths)
    return -1, -1
