"""The smoother (the paper's Algorithm 3.3): in each period, merge(forward_t, drift(backward_t+1)).

The forward state has seen the periods up to t, and the backward one, from the filter on reversed time, those
after t. They are independent, so their merge is GLS on the whole sample. `backward_pass` supplies both.
"""

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import routine
from tvpdist.methods.dense.filter import observe, record_estimates
from tvpdist.methods.dense.operations import block_of, drift, merge, reversed_block
from tvpdist.methods.dense.records import History, Paths, state_at
from tvpdist.methods.dense.state import SqrtState, System, Workspace, rows_of


@routine()
def smooth_periods(
    whole: SqrtState,
    system: System,
    y: Floats,
    x: Floats,
    paths: Paths,
    kept: History,
    new: SqrtState,
    work: Workspace,
) -> tuple[int, int]:
    """Take the backward state `whole` back through the periods, merging it into the kept forward states.

    Each of those becomes its period's smoothed state. Returns what `filter_periods` does.
    """
    for b in range(len(system.blocks) - 1):
        block = block_of(system, b)
        backward = rows_of(whole, block.offsets[0], block.offsets[-1])
        for t in range(len(y) - 1, -1, -1):
            state = state_at(kept, t, block)
            drift(backward, reversed_block(block), work)
            if merge(state, block, backward, block.offsets, work) >= 0:
                return t, block.blocks[0]
            record_estimates(state, block, x, t, paths, work)
            broken = observe(backward, block, y, x, t, new, work)
            if broken >= 0:
                return t, block.blocks[0] + broken
    return -1, -1
