"""What every rolling method does between windows, and the way that carries nothing over: filtering again.

Periods count from the first row of `y`, which must reach a window back from `first`, or to the sample's
start. `paths` begin at `first`. Like the filter, a loop returns the (period, equation) at which the data
break an exact constraint, or (-1, -1).
"""

from typing import NamedTuple

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import routine
from tvpdist.methods.dense.filter import observe, record_estimates
from tvpdist.methods.dense.operations import block_of, copy_state, empty_state
from tvpdist.methods.dense.records import Paths, record_errors
from tvpdist.methods.dense.state import SqrtState, System, Workspace, rows_of


class Rolling(NamedTuple):
    """What all methods need."""

    system: System
    window: int
    prior: SqrtState  # empty if there is none
    has_prior: bool
    latest: SqrtState  # the state of the window that was fitted last
    new: SqrtState  # workspace for a period
    work: Workspace


def rolling(system: System, window: int, prior: SqrtState, work: Workspace) -> Rolling:
    size, regressors = prior.R.shape
    equations = system.sigma_root.shape[1]
    latest = empty_state(size, regressors, prior.L.shape[1])
    new = empty_state(equations, regressors, equations)
    has_prior = bool(prior.R.any())
    return Rolling(system, window, prior, has_prior, latest, new, work)


@routine()
def refilter(run: Rolling, b: int, y: Floats, x: Floats, end: int) -> tuple[int, int]:
    """Filter block b over the window that ends just before `end`."""
    block = block_of(run.system, b)
    start = max(0, end - run.window)
    state = rows_of(run.latest, block.offsets[0], block.offsets[-1])
    copy_state(state, rows_of(run.prior, block.offsets[0], block.offsets[-1]))
    for t in range(start, end):
        broken = observe(state, block, y, x, t, run.new, run.work, t > start)
        if broken >= 0:
            return t, block.blocks[0] + broken
    return -1, -1


@routine()
def predict(run: Rolling, b: int, y: Floats, x: Floats, t: int, first: int, paths: Paths) -> int:
    """Add period t to the latest window, and record its errors. Returns an equation that it breaks, or -1."""
    block = block_of(run.system, b)
    state = rows_of(run.latest, block.offsets[0], block.offsets[-1])
    broken = observe(state, block, y, x, t, run.new, run.work, t > 0)
    record_errors(run.work.innovations, block.blocks[0], block.blocks[1], t - first, paths)
    return -1 if broken < 0 else block.blocks[0] + broken


@routine()
def report(run: Rolling, b: int, x: Floats, t: int, first: int, paths: Paths) -> None:
    """Record the latest window's estimates as those of period t."""
    block = block_of(run.system, b)
    state = rows_of(run.latest, block.offsets[0], block.offsets[-1])
    record_estimates(state, block, x[first:], t - first, paths, run.work)


@routine()
def fit_previous(run: Rolling, y: Floats, x: Floats, first: int) -> tuple[int, int]:
    """Fit the window that ends just before `first`, from which that period's errors come."""
    for b in range(len(run.system.blocks) - 1):
        t, broken = refilter(run, b, y, x, first)
        if broken >= 0:
            return t, broken
    return -1, -1


@routine()
def roll_refiltering(run: Rolling, y: Floats, x: Floats, first: int, paths: Paths) -> tuple[int, int]:
    """Filter each window from its start. While windows still grow, the prediction's state is the next one."""
    for b in range(len(run.system.blocks) - 1):
        for t in range(first, len(y)):
            when = t
            broken = predict(run, b, y, x, t, first, paths)
            if broken < 0 and t >= run.window:
                when, broken = refilter(run, b, y, x, t + 1)
            if broken >= 0:
                return when, broken
            report(run, b, x, t, first, paths)
    return -1, -1
