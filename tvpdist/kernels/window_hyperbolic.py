"""Rolling windows by up-downdating, under a watch that rebuilds the window before accuracy is lost.

A downdate subtracts, so errors made while the window knew more, or held larger numbers, stay behind
when that has gone. The watch multiplies three things: how much each downdate magnifies errors; how far
any row of β has grown in variance since it was smallest; and how far it has shrunk since it was largest.
R keeps the rows of periods that have left, so the second also sees information that ebbs away slowly.
"""

import math
from typing import NamedTuple

from tvpdist.arrays import Floats, Ints
from tvpdist.kernels.blas import clear, clear_matrix, dot, row
from tvpdist.kernels.compiled import inlined, routine
from tvpdist.kernels.hyperbolic import downdate, leading, make_room, update
from tvpdist.kernels.loops import Paths, record_errors, record_estimates
from tvpdist.kernels.operations import Evidence, System, block_of, drift, period, rows_of
from tvpdist.kernels.window_steps import Rolling

#: A window is rebuilt once rounding errors may have grown by this factor.
TOLERATED = 1e5
#: Shrinking counts for more, since a coefficient may be much smaller than the row that holds it.
SHRINKING = 4.0


class Carried(NamedTuple):
    """Each block has its K rows of the state, followed by room for `slots` periods."""

    state: Evidence
    slots: int
    held: Ints  # by block, the periods in its slots
    wear: Floats  # by block, the sum of the squared magnifications since it was built
    least: Floats  # by row of β, its smallest variance since then
    peak: Floats  # and its largest size


@inlined
def _state(carried: Carried, block: System, periods: int) -> Evidence:
    low, high, whole = block.offsets[0], block.offsets[-1], carried.state
    top = low + carried.slots * block.blocks[0]
    size = high - low + periods * (block.blocks[1] - block.blocks[0])
    return Evidence(
        whole.design[low:high, :], whole.target[top : top + size], whole.factor[top : top + size, :size]
    )


@routine()
def _watch(carried: Carried, state: Evidence, block: System) -> float:
    """Bring the extremes up to date, and return how far the state now is from them."""
    size, surprise, worst = len(state.target), 1.0, 1.0
    for q in range(len(state.design), size):
        surprise = max(surprise, abs(state.target[q]))
    for q in range(len(state.design)):
        noise, j = row(state.factor, q, q, size), block.offsets[0] + q
        variance = dot(noise, noise)
        if variance > 0.0:
            extent = abs(state.target[q]) + math.sqrt(variance) * surprise
            carried.least[j], carried.peak[j] = min(carried.least[j], variance), max(carried.peak[j], extent)
            worst = max(worst, variance / carried.least[j], SHRINKING * carried.peak[j] / extent)
    return worst


@routine()
def _add(run: Rolling, carried: Carried, b: int, y: Floats, x: Floats, t: int, stop: int) -> None:
    """Drift, and merge period t. Its errors are kept only if it has to leave before `stop`."""
    block, keep = block_of(run.system, b), t + run.window < stop
    first, last = block.blocks[0], block.blocks[1]
    carried.held[b] += keep
    state, data = _state(carried, block, carried.held[b]), rows_of(run.new, 0, last - first)
    if keep:
        make_room(state, last - first)
    drift(leading(state, len(state.design)), block, run.work)
    period(data, block, row(y, t, first, last), row(x, t, block.offsets[0], block.offsets[-1]), run.work)
    update(state, block, data, keep, run.work)
    _watch(carried, state, block)


@routine()
def _build(run: Rolling, carried: Carried, b: int, y: Floats, x: Floats, end: int, stop: int) -> None:
    """Carry the window that ends just before `end`, made from its data alone."""
    block = block_of(run.system, b)
    state = _state(carried, block, 0)
    clear_matrix(state.design)
    clear_matrix(state.factor)
    clear(state.target)
    carried.held[b], carried.wear[b] = 0, 0.0
    for j in range(block.offsets[0], block.offsets[-1]):
        carried.least[j], carried.peak[j] = math.inf, 0.0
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
            record_errors(run.work.notes, block.blocks[0], block.blocks[1], t - first, paths)
            if t >= run.window:
                magnification = downdate(_state(carried, block, carried.held[b]), count, run.work)
                carried.held[b] -= 1
                carried.wear[b] += magnification**2
                distance = _watch(carried, _state(carried, block, carried.held[b]), block)
                if not math.sqrt(carried.wear[b]) * distance <= TOLERATED:
                    _build(run, carried, b, y, x, t + 1, stop)
                    rebuilt[t - first] = 1
            record_estimates(
                _state(carried, block, carried.held[b]), block, x[first:], t - first, paths, run.work
            )
