"""Rolling windows by up-downdating, with a monitor that rebuilds the window before accuracy is lost.

A downdate subtracts, so errors made while the window knew more, or held larger numbers, stay behind
when that has gone. Each step leaves a rounding error, larger by its magnification if it is a downdate,
in every row's precision and in its z. The monitor sums their squares, and compares them with the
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
#: Errors in z count for more, since a coefficient may be much smaller than the row that holds it.
Z_WEIGHT = 10.0


class Carried(NamedTuple):
    """Each block has its K rows of the state, followed by room for `slots` periods."""

    state: SqrtState
    slots: int
    held: Ints  # by block, the periods in its slots
    precision_errors: Floats  # by row of β, squared and summed since the block was built
    z_errors: Floats  # likewise


@inlined
def _state(carried: Carried, block: System, periods: int) -> SqrtState:
    """The block's state, with the rows of so many periods."""
    low = block.offsets[0]
    high = block.offsets[-1]
    whole = carried.state
    top = low + carried.slots * block.blocks[0]
    size = high - low + periods * (block.blocks[1] - block.blocks[0])
    return SqrtState(whole.R[low:high, :], whole.z[top : top + size], whole.L[top : top + size, :size])


@routine()
def _monitor(carried: Carried, state: SqrtState, block: System, magnification: float) -> bool:
    """Count a step's rounding errors, and say whether the state is still accurate."""
    size = len(state.z)
    largest_error = 1.0
    accurate = magnification <= TOLERATED
    # The rows below β's hold the periods' standardised errors.
    for q in range(len(state.R), size):
        largest_error = max(largest_error, abs(state.z[q]))
    for q in range(len(state.R)):
        noise = row(state.L, q, q, size)
        j = block.offsets[0] + q
        variance = dot(noise, noise)
        if variance > 0.0:
            z_size = abs(state.z[q]) + math.sqrt(variance) * largest_error
            carried.precision_errors[j] += (magnification / variance) ** 2
            carried.z_errors[j] += (magnification * z_size) ** 2
            accurate &= math.sqrt(carried.precision_errors[j]) * variance <= TOLERATED
            accurate &= math.sqrt(carried.z_errors[j]) * Z_WEIGHT <= TOLERATED * z_size
    return accurate


@routine()
def _add(run: Rolling, carried: Carried, b: int, y: Floats, x: Floats, t: int, stop: int) -> None:
    """Drift, and merge period t. Its errors are kept only if it has to leave before `stop`."""
    block = block_of(run.system, b)
    keep = t + run.window < stop
    first = block.blocks[0]
    last = block.blocks[1]
    if keep:
        carried.held[b] += 1
    state = _state(carried, block, carried.held[b])
    data = rows_of(run.new, 0, last - first)
    if keep:
        make_room(state, last - first)
    drift(leading(state, len(state.R)), block, run.work)
    period(data, block, y, x, t, run.work)
    update(state, block, data, keep, run.work)
    _monitor(carried, state, block, 1.0)


@routine()
def _build(run: Rolling, carried: Carried, b: int, y: Floats, x: Floats, end: int, stop: int) -> None:
    """Carry the window that ends just before `end`, made from its data alone."""
    block = block_of(run.system, b)
    state = _state(carried, block, 0)
    clear_matrix(state.R)
    clear_matrix(state.L)
    clear(state.z)
    clear(carried.precision_errors[block.offsets[0] : block.offsets[-1]])
    clear(carried.z_errors[block.offsets[0] : block.offsets[-1]])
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
                if not _monitor(carried, _state(carried, block, carried.held[b]), block, magnification):
                    _build(run, carried, b, y, x, t + 1, stop)
                    rebuilt[t - first] = 1
            state = _state(carried, block, carried.held[b])
            record_estimates(state, block, x[first:], t - first, paths, run.work)
