"""Rolling windows without downdating, so that nothing lingers from a period that has left.

A window s..t is cut at a pivot period p. A doubled state carries β in one period together with δ, the
drift between p and a moving period. Run backward from p, it gives what s..p-1 say of β_p, for every s.
Run forward, it gives what p..t say of (δ, β_t). A window is the merge of the two, with δ marginalised.

Only coefficients that drift have a δ, and it comes first in its regression. At the pivot δ = 0 exactly.
Those rows are given a weight beyond any data's, so that rotations against them are plain elimination:
the rest of R, and each decision about rank, are then the filter's own, whatever the units.
"""

from typing import NamedTuple

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import inlined, routine
from tvpdist.linalg.blas import assign, clear, clear_matrix, row
from tvpdist.methods.dense.filter import state_at
from tvpdist.methods.dense.operations import block_of, copy_state, drift, marginalise, merge, period
from tvpdist.methods.dense.records import History, Paths
from tvpdist.methods.dense.state import SqrtState, System, rows_of
from tvpdist.methods.window.steps import Rolling, predict, report

#: The weight of the rows δ = 0.
STIFF = 2.0**200


class Doubled(NamedTuple):
    forward: System  # of (δ, β_t), where β_p = β_t - δ: a shock moves both
    backward: System  # of (δ, β_p), where β_s = β_p + δ: a shock moves δ alone
    drifting: Ints  # how many coefficients of each regression have a δ
    origin: Ints  # for each doubled coefficient, its place among those of its regression's β
    ahead: SqrtState  # the forward state
    behind: History  # what each window of this pivot knows of β_p from the periods before p
    moving: SqrtState  # workspace for the backward state
    joined: SqrtState  # workspace for a merge of doubled states
    lifted: Floats  # workspace for rows of R in doubled coefficients


@inlined
def _rows_of_block(state: SqrtState, block: System) -> SqrtState:
    return rows_of(state, block.offsets[0], block.offsets[-1])


@inlined
def _leading_rows(state: SqrtState, block: System) -> SqrtState:
    """Of a workspace that all blocks share."""
    return rows_of(state, 0, block.offsets[-1] - block.offsets[0])


@routine()
def _start(state: SqrtState, block: System, drifting: Ints) -> None:
    """The doubled state at the pivot: δ = 0, and nothing is known of β."""
    clear_matrix(state.R)
    clear_matrix(state.L)
    clear(state.z)
    for i in range(len(drifting)):
        for j in range(drifting[i]):
            state.R[block.offsets[i] - block.offsets[0] + j, j] = STIFF


@routine()
def _merge_about(
    state: SqrtState, block: System, new: SqrtState, rows: Ints, sign: float, doubled: Doubled, run: Rolling
) -> int:
    """Merge into a doubled state what `new` says of β + sign δ: its rows z = (sign R, R) (δ, β) + L v."""
    lifted = doubled.lifted[: len(new.z), :]
    for i in range(len(rows) - 1):
        low = block.offsets[i]
        high = block.offsets[i + 1]
        count = doubled.drifting[block.blocks[0] + i]
        for q in range(rows[i] - rows[0], rows[i + 1] - rows[0]):
            for j in range(count):
                lifted[q, j] = sign * new.R[q, doubled.origin[low + j]]
            assign(row(lifted, q, count, high - low), row(new.R, q, 0, high - low - count))
    return merge(state, block, SqrtState(lifted, new.z, new.L), rows, run.work)


@routine()
def _step(
    state: SqrtState, b: int, y: Floats, x: Floats, t: int, sign: float, doubled: Doubled, run: Rolling
) -> int:
    """Merge period t into a doubled state."""
    block = block_of(run.system, b)
    first = block.blocks[0]
    last = block.blocks[1]
    data = rows_of(run.new, 0, last - first)
    period(data, block, y, x, t, run.work)
    return _merge_about(state, block_of(doubled.forward, b), data, block.equations, sign, doubled, run)


@routine()
def _look_back(
    run: Rolling, doubled: Doubled, b: int, y: Floats, x: Floats, pivot: int, count: int
) -> tuple[int, int]:
    """Fill `behind` for the `count` windows that end at the pivot or after it."""
    block = block_of(run.system, b)
    doubled_block = block_of(doubled.backward, b)
    drifting = doubled.drifting[block.blocks[0] : block.blocks[1]]
    oldest = pivot - run.window + 1
    moving = _leading_rows(doubled.moving, doubled_block)
    joined = _leading_rows(doubled.joined, doubled_block)
    _start(moving, doubled_block, drifting)
    for s in range(pivot, oldest - 1, -1):
        broken = -1
        if s < pivot:
            drift(moving, doubled_block, run.work)
            broken = _step(moving, b, y, x, s, 1.0, doubled, run)
        if broken < 0 and s - oldest < count:
            source = moving
            if run.has_prior:
                source = joined
                copy_state(joined, moving)
                prior = _rows_of_block(run.prior, block)
                if _merge_about(joined, doubled_block, prior, block.offsets, 1.0, doubled, run) >= 0:
                    broken = 0
            earlier = state_at(doubled.behind, s - oldest, block)
            marginalise(earlier, source, doubled_block.offsets, drifting, run.work)
        if broken >= 0:
            return s, block.blocks[0] + broken
    return -1, -1


@routine()
def roll_orthogonal(
    run: Rolling,
    doubled: Doubled,
    y: Floats,
    x: Floats,
    first: int,
    first_pivot: int,
    stop: int,
    paths: Paths,
) -> tuple[int, int]:
    """Pivots are as far apart as `behind` is long. No window ends at `stop` or later."""
    spacing = len(doubled.behind.z)
    for b in range(len(run.system.blocks) - 1):
        block = block_of(run.system, b)
        doubled_block = block_of(doubled.forward, b)
        drifting = doubled.drifting[block.blocks[0] : block.blocks[1]]
        ahead = _rows_of_block(doubled.ahead, doubled_block)
        joined = _leading_rows(doubled.joined, doubled_block)
        for t in range(first, len(y)):
            broken = predict(run, b, y, x, t, first, paths)
            if broken >= 0:
                return t, broken
            if t >= first_pivot:
                since = (t - first_pivot) % spacing
                if since == 0:
                    when, broken = _look_back(run, doubled, b, y, x, t, min(spacing, stop - t))
                    if broken >= 0:
                        return when, broken
                    _start(ahead, doubled_block, drifting)
                else:
                    drift(ahead, doubled_block, run.work)
                broken = _step(ahead, b, y, x, t, 0.0, doubled, run)
                if broken >= 0:
                    return t, block.blocks[0] + broken
                copy_state(joined, ahead)
                earlier = state_at(doubled.behind, since, block)
                if _merge_about(joined, doubled_block, earlier, block.offsets, -1.0, doubled, run) >= 0:
                    return t, block.blocks[0]
                latest = _rows_of_block(run.latest, block)
                marginalise(latest, joined, doubled_block.offsets, drifting, run.work)
            report(run, b, x, t, first, paths)
    return -1, -1
