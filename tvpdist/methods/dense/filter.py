"""The filter (the paper's Algorithm 3.2): in each period, merge(drift(state), period).

`drift` and `merge` are the Kalman filter's time and measurement updates, on the state z = R β + L v.
A path with no columns is not wanted, and neither is a history with no periods.
"""

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import inlined, routine
from tvpdist.linalg.blas import row
from tvpdist.methods.dense.operations import block_of, copy_state, drift, merge, period
from tvpdist.methods.dense.records import History, Paths, record_errors, state_at
from tvpdist.methods.dense.rows import estimate
from tvpdist.methods.dense.small import small_step
from tvpdist.methods.dense.state import SqrtState, System, Workspace, rows_of, shock_count
from tvpdist.methods.time_step import is_random_walk


@inlined
def observe(
    state: SqrtState,
    block: System,
    y: Floats,
    x: Floats,
    t: int,
    new: SqrtState,
    work: Workspace,
    drifting: bool = False,
) -> int:
    """Merge period t into a block's state, after its drift if `drifting`. `new` is room for the period.

    Returns an equation of the block whose value breaks an exact constraint, or -1.
    """
    first = block.blocks[0]
    last = block.blocks[1]
    data = rows_of(new, 0, last - first)
    period(data, block, y, x, t, work)
    if drifting:
        if is_random_walk(block.step) and small_step(
            state, block, shock_count(block), data, block.equations, last - first, work
        ):
            return -1
        drift(state, block, work)
    return merge(state, block, data, block.equations, work)


@inlined
def record_estimates(
    state: SqrtState, block: System, x: Floats, t: int, paths: Paths, work: Workspace
) -> None:
    """Write a block's estimates R⁻¹z, their standard errors and its fitted values for period t."""
    first = block.blocks[0]
    last = block.blocks[1]
    low = block.offsets[0]
    high = block.offsets[-1]
    estimate(
        state.R, state.z, state.L, block.offsets, row(x, t, low, high),
        paths.params[t][low:high], paths.bse[t][low:high], paths.fitted[t][first:last], work.scratch,
    )  # fmt: skip


@routine()
def filter_periods(
    whole: SqrtState,
    system: System,
    y: Floats,
    x: Floats,
    opening: bool,
    paths: Paths,
    kept: History,
    new: SqrtState,
    work: Workspace,
) -> tuple[int, int]:
    """Take `whole` on through the periods, and copy each period's state into `kept`.

    A sample's opening period has no drift before it. Returns the (period, equation) where the data break an
    exact constraint, and otherwise (-1, -1).
    """
    for b in range(len(system.blocks) - 1):
        block = block_of(system, b)
        state = rows_of(whole, block.offsets[0], block.offsets[-1])
        for t in range(len(y)):
            broken = observe(state, block, y, x, t, new, work, t > 0 or not opening)
            if broken >= 0:
                return t, block.blocks[0] + broken
            record_errors(work.innovations, block.blocks[0], block.blocks[1], t, paths)
            if paths.params.shape[1]:
                record_estimates(state, block, x, t, paths, work)
            if len(kept.z):
                copy_state(state_at(kept, t, block), state)
    return -1, -1
