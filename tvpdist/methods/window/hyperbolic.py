"""Rolling windows by up-downdating, under a watch that rebuilds the window before accuracy is lost.

A downdate subtracts, so errors made while the window knew more, or held larger numbers, stay behind
when that has gone. Each step leaves a rounding error, larger by its magnification if it is a downdate,
in every row's precision and in its target. The watch sums their squares, and compares them with the
precision and the size that the row has now. R keeps the rows of periods that have left, so a row's
precision also falls when information ebbs away slowly, or only in some combination of coefficients.
"""

import math
from typing import NamedTuple

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import inlined, routine
from tvpdist.linalg.blas import clear, clear_matrix, dot, row
from tvpdist.methods.dense.filter import record_estimates
from tvpdist.methods.dense.operations import block_of, drift, period
from tvpdist.methods.dense.records import Paths, record_errors
from tvpdist.methods.dense.state import SqrtState, System, rows_of
from tvpdist.methods.window.downdating import downdate, leading, make_room, update
from tvpdist.methods.window.steps import Rolling

#: A window is rebuilt once rounding errors may have grown by this factor.
TOLERATED = 5e4
#: Errors in a target count for more, since a coefficient may be much smaller than the row that holds it.
TARGET_WEIGHT = 10.0


class Carried(NamedTuple):
    """Each block has its K rows of the state, followed by room for `slots` periods."""

    state: SqrtState
    slots: int
    held: Ints  # by block, the periods in its slots
    precision_errors: Floats  # by row of β, squared and summed since the block was built
    target_errors: Floats


@inlined
def _state(carried: Carried, block: System, periods: int) -> SqrtState:
    low, high, whole = block.offsets[0], block.offsets[-1], carried.state
    top = low + carried.slots * block.blocks[0]
    size = high - low + periods * (block.blocks[1] - block.blocks[0])
    return SqrtState(whole.R[low:high, :], whole.z[top : top + size], whole.L[top : top + size, :size])


@routine()
def _watch(carried: Carried, state: SqrtState, block: System, magnification: float) -> bool:
    """Count a step's rounding errors, and say whether the state is still sound."""
    size, surprise, sound = len(state.z), 1.0, magnification <= TOLERATED
    for q in range(len(state.R), size):
        surprise = max(surprise, abs(state.z[q]))
    for q in range(len(state.R)):
        noise, j = row(state.L, q, q, size), block.offsets[0] + q
        variance = dot(noise, noise)
        if variance > 0.0:
            extent = abs(state.z[q]) + math.sqrt(variance) * surprise
            carried.precision_errors[j] += (magnification / variance) ** 2
            carried.target_errors[j] += (magnification * extent) ** 2
            sound &= math.sqrt(carried.precision_errors[j]) * variance <= TOLERATED
            sound &= math.sqrt(carried.target_errors[j]) * TARGET_WEIGHT <= TOLERATED * extent
    return sound


@routine()
def _add(run: Rolling, carried: Carried, b: int, y: Floats, x: Floats, t: int, stop: int) -> None:
    """Drift, and merge period t. Its errors are kept only if it has to leave before `stop`."""
    block, keep = block_of(run.system, b), t + run.window < stop
    first, last = block.blocks[0], block.blocks[1]
    carried.held[b] += keep
    state, data = _state(carried, block, carried.held[b]), rows_of(run.new, 0, last - first)
    if keep:
        make_room(state, last - first)
    drift(leading(state, len(state.R)), block, run.work)
    period(data, block, y, x, t, run.work)
    update(state, block, data, keep, run.work)
    _watch(carried, state, block, 1.0)


@routine()
def _build(run: Rolling, carried: Carried, b: int, y: Floats, x: Floats, end: int, stop: int) -> None:
    """Carry the window that ends just before `end`, made from its data alone."""
    block = block_of(run.system, b)
    state = _state(carried, block, 0)
    clear_matrix(state.R)
    clear_matrix(state.L)
    clear(state.z)
    clear(carried.precision_errors[block.offsets[0] : block.offsets[-1]])
    clear(carried.target_errors[block.offsets[0] : block.offsets[-1]])
    carried.held[b] = 0
    for t in range(max(0, end - run.window), end):
        _add(run, carried, b, y, x, t, stop)


@routine()
def roll_hyperbolic(
    run: Rolling,
    carried: Carried,
    y: Floats,
    x: Floats,
    first: int,
    begin: bool,
    stop: int,
    paths: Paths,
    rebuilt: Ints,
) -> None:
    """To `begin` is to build the window before `first`. No window ends at `stop` or later.

    `rebuilt` marks the periods in which any block was rebuilt.
    """
    for b in range(len(run.system.blocks) - 1):
        block = block_of(run.system, b)
        count = block.blocks[1] - block.blocks[0]
        if begin:
            _build(run, carried, b, y, x, first, stop)
        for t in range(first, len(y)):
            _add(run, carried, b, y, x, t, stop)
            record_errors(run.work.innovations, block.blocks[0], block.blocks[1], t - first, paths)
            if t >= run.window:
                magnification = downdate(_state(carried, block, carried.held[b]), count, run.work)
                carried.held[b] -= 1
                if not _watch(carried, _state(carried, block, carried.held[b]), block, magnification):
                    _build(run, carried, b, y, x, t + 1, stop)
                    rebuilt[t - first] = 1
            record_estimates(
                _state(carried, block, carried.held[b]), block, x[first:], t - first, paths, run.work
            )
