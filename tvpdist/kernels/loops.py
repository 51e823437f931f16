"""The filter and the smoother over a run of periods, with the loops over time and blocks compiled.

Each returns (period, equation) where the data break an exact constraint, and otherwise (-1, -1).
An output with no columns is not wanted, and neither is a `kept` with no periods.
"""

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.kernels.blas import assign_matrix, row
from tvpdist.kernels.compiled import inlined, routine
from tvpdist.kernels.operations import (
    Evidence,
    System,
    Workspace,
    block_of,
    copy_state,
    drift,
    merge,
    period,
    rows_of,
    shock_count,
)
from tvpdist.kernels.records import Gains, History, Paths, record_errors, record_turns, state_at
from tvpdist.kernels.records import paths_for as paths_for
from tvpdist.kernels.rows import estimate
from tvpdist.kernels.small import filter_small, small_step, smooth_small


@inlined
def observe(
    state: Evidence,
    block: System,
    y: Floats,
    x: Floats,
    t: int,
    new: Evidence,
    work: Workspace,
    drifting: bool = False,
) -> int:
    """Merge period t into a block's state, after its drift if `drifting`; `new` is room for that period's."""
    first, last, low, high = block.blocks[0], block.blocks[1], block.offsets[0], block.offsets[-1]
    data = rows_of(new, 0, last - first)
    period(data, block, row(y, t, first, last), row(x, t, low, high), work)
    if drifting:
        if small_step(state, block, shock_count(block), data, block.equations, last - first, work):
            return -1
        drift(state, block, work)
    return merge(state, block, data, block.equations, work)


@inlined
def record_estimates(
    state: Evidence, block: System, x: Floats, t: int, paths: Paths, work: Workspace
) -> None:
    first, last, low, high = block.blocks[0], block.blocks[1], block.offsets[0], block.offsets[-1]
    estimate(
        state.design, state.target, state.factor, block.offsets, row(x, t, low, high),
        paths.params[t][low:high], paths.bse[t][low:high], paths.fitted[t][first:last], work.scratch,
    )  # fmt: skip


@inlined
def _record_gain(block: System, t: int, gains: Gains, work: Workspace) -> None:
    first, last, low, high = block.blocks[0], block.blocks[1], block.offsets[0], block.offsets[-1]
    assign_matrix(gains.coupling[t][low:high, : last - first], work.coupling)
    assign_matrix(gains.pivots[t][first:last, : last - first], work.pivots)
    record_turns(block, t, gains, work)


@routine()
def filter_periods(
    whole: Evidence,
    system: System,
    y: Floats,
    x: Floats,
    opening: bool,
    paths: Paths,
    kept: History,
    gains: Gains,
    new: Evidence,
    work: Workspace,
) -> tuple[int, int]:
    """Take `whole` on through the periods. A sample's opening period has no drift before it."""
    for b in range(len(system.blocks) - 1):
        block = block_of(system, b)
        state = rows_of(whole, block.offsets[0], block.offsets[-1])
        t = int(np.intp(0))  # a plain 0 would have the helpers compiled for that constant too
        while t < len(y):
            broken = observe(state, block, y, x, t, new, work, t > 0 or not opening)
            if broken >= 0:
                return t, block.blocks[0] + broken
            record_errors(work.notes, block.blocks[0], block.blocks[1], t, paths)
            if paths.params.shape[1]:
                record_estimates(state, block, x, t, paths, work)
            if len(kept.target):
                copy_state(state_at(kept, t, block), state)
            if len(gains.solution):
                _record_gain(block, t, gains, work)
            t = filter_small(state, block, y, x, t + 1, paths, kept, gains, work)
    return -1, -1


@routine()
def smooth_periods(
    whole: Evidence,
    system: System,
    y: Floats,
    x: Floats,
    paths: Paths,
    kept: History,
    new: Evidence,
    work: Workspace,
) -> tuple[int, int]:
    """Take the backward state `whole` back through the periods, merging it into the kept forward states.

    The last of those is left as the smoothed state; the others are spent.
    """
    for b in range(len(system.blocks) - 1):
        block = block_of(system, b)
        backward = rows_of(whole, block.offsets[0], block.offsets[-1])
        t = len(y) - 1
        while t >= 0:
            state = state_at(kept, t, block)
            drift(backward, block, work)
            if merge(state, block, backward, block.offsets, work) >= 0:
                return t, block.blocks[0]
            record_estimates(state, block, x, t, paths, work)
            broken = observe(backward, block, y, x, t, new, work)
            if broken >= 0:
                return t, block.blocks[0] + broken
            t = smooth_small(backward, block, y, x, t - 1, paths, kept, work)
    return -1, -1
