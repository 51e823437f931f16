"""Algorithm 3.1: β in one period from a whole range of periods, in one factorisation.

The periods are stacked into one state with n = G T rows. The RQ that gives its L costs
⅔n³ flops; merging it into a blank state, which is the local QRs and the coupled RQ, about n²K.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple, NoReturn

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg.householder import assisted, scratch_for
from tvpdist.memory import require
from tvpdist.methods.dense.engine import Contradiction, Saved
from tvpdist.methods.dense.operations import empty_state, workspace
from tvpdist.methods.dense.posterior import DensePosterior
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.dense.state import SqrtState, Workspace
from tvpdist.methods.dense.state_at import state_at, whole_problem
from tvpdist.methods.dense.stripes.engine import Striped, StripedEngine
from tvpdist.methods.dense.stripes.placement import striped_engine
from tvpdist.methods.dense.stripes.tasks import Given
from tvpdist.methods.dense.system import Arrangement
from tvpdist.methods.dense.whole import load_whole
from tvpdist.methods.features import STACKED
from tvpdist.methods.protocol import Job, Model
from tvpdist.methods.window import stacking as kernels
from tvpdist.methods.window.steps import Rolling, rolling
from tvpdist.parallel import partition
from tvpdist.parallel.executor import Resources
from tvpdist.progress import Progress
from tvpdist.store.sink import MemoryArrayStore, ResultSink


def fit_whole(problem: Problem, periods: slice, at: int) -> SqrtState:
    """The state for the period at position `at` of the sample. A prior is for the first of `periods`."""
    start, stop, _ = periods.indices(problem.periods)
    y, x = problem.read(slice(start, stop))
    run, stack, offsets = workspace_for(problem, stop - start)
    run = run._replace(system=problem.system_for(slice(start, stop)))
    with assisted(run.work.scratch, len(stack.z)):
        block = kernels.fit_blocks(run, y, x, at - start, stack, offsets)
    if block >= 0:
        refuse(problem, slice(start, stop), at, int(problem.system.blocks[block]))
    return run.latest


def refuse(problem: Problem, periods: slice, at: int, equation: int) -> NoReturn:
    """Report a broken constraint. One factorisation cannot tell at which date, but the filter can."""
    y, x = problem.read(periods)
    paths = problem.paths(len(y), False, False)
    try:
        problem.local_engine().filter(problem.start(), y, x, True, paths, problem.sigmas(periods))
    except Contradiction as broken:
        problem.refuse(periods.start + broken.period, broken.equation)
    problem.refuse(at, equation)


def stacked_rows(arrangement: Arrangement, periods: int, prior: bool) -> Ints:
    """How many rows each block stacks."""
    rows = np.diff(arrangement.blocks) * periods
    return rows + arrangement.block_sizes if prior else rows


def afresh_bytes(problem: Problem, periods: int) -> int:
    """The memory that `afresh` needs for this many periods."""
    arrangement = problem.arrangement
    size, regressors, width = problem.arrangement.shape
    rows = int(stacked_rows(arrangement, periods, problem.model.prior is not None).max())
    # Two squares; the columns that the coupled RQ sets free, which at worst make a third; and strips.
    strips = (rows + width) * (2 * max(width, kernels.SHOCK_COLUMNS) + 4 * regressors)
    return 8 * (3 * rows**2 + strips + 2 * size * (width + regressors) + 2 * periods * size)


def workspace_for(problem: Problem, periods: int) -> tuple[Rolling, SqrtState, Ints]:
    """The kernels' memory for fits of up to this many periods."""
    arrangement = problem.arrangement
    _, regressors, width = problem.arrangement.shape
    rows = int(stacked_rows(arrangement, periods, problem.prior is not None).max())
    work = workspace(width, rows, regressors)
    columns = max(width, kernels.SHOCK_COLUMNS)
    work = work._replace(
        columns=np.empty(max(len(work.columns), rows * columns)),
        scratch=scratch_for(max(rows, columns), regressors),
    )
    offsets = np.empty(arrangement.block_equations + 1, np.int64)
    run = rolling(problem.system, periods, problem.start(), work)
    return run, empty_state(rows, regressors, rows), offsets


class Stack(NamedTuple):
    """The stacked state of a one-block problem, stripe by stripe, for an engine that spreads it.

    Widen the L of the `rows` by each matrix of `drift_noise`, then merge into a blank state.
    """

    problem: Problem
    y: Floats
    x: Floats
    #: Counts from the first row of y.
    at: int

    @property
    def offsets(self) -> Ints:
        """Regression i has the rows offsets[i]:offsets[i + 1]."""
        system = self.problem.system
        data_rows = system.equations * len(self.y)
        return data_rows if self.problem.prior is None else data_rows + system.offsets

    def rows(self, first: int, last: int) -> SqrtState:
        """Of the regressions first:last, before drift. L begins at the first row's column."""
        offsets = self.offsets
        height = offsets[last] - offsets[first]
        width = offsets[-1] - offsets[first]
        stripe = empty_state(height, self.problem.arrangement.shape[1], width)
        system = self.problem.system_for(slice(None))
        kernels.stack_rows(stripe, offsets, system, self.problem.start(), self.y, self.x, 0, self.at, first)
        return stripe

    def drift_noise(self, R: Floats, first: int, last: int) -> Iterator[Floats]:
        """Those regressions' rows of the drift noise, as one or more matrices of columns.

        Unless the drift couples equations there is one: a triangle for each regression, on the diagonal.
        """
        system = self.problem.system
        offsets = self.offsets
        periods = len(self.y)
        spans = system.drift_spans
        size = offsets[-1]
        share = int(spans[-1, 1])  # the columns of one period's shock
        regressions = partition.spans((offsets[first : last + 1] - offsets[first]).tolist())
        if not kernels.drift_couples(system):
            columns = np.zeros((len(R), size))
            work = self._local_workspace()
            for i, rows in enumerate(regressions, first):
                triangle = columns[rows, offsets[i] : offsets[i + 1]]
                kernels.add_drift_noise(triangle, R[rows], offsets, system, i, i + 1, periods, self.at, work)
            yield columns
            return
        step = max(1, size // share)
        for low in range(0, periods - 1, step):
            high = min(low + step, periods - 1)
            columns = np.zeros((len(R), (high - low) * share))
            for i, rows in enumerate(regressions, first):
                coefficients = slice(system.offsets[i], system.offsets[i + 1])
                root = system.drift_root[coefficients, : spans[i, 1] - spans[i, 0]]
                kernels.shock_columns(columns[rows], R[rows], root, periods, self.at, low, high, spans[i, 0])
            yield columns

    def _local_workspace(self) -> Workspace:
        rows = max(int(np.diff(self.offsets).max()), self.problem.arrangement.shape[1], kernels.SHOCK_COLUMNS)
        return workspace(rows, 1, 1)


def afresh(model: Model, at: int, resources: Resources) -> DensePosterior:
    """β in the period at position `at` given all periods, on whole states or in stripes."""
    if not STACKED.takes(model.features):
        return state_at(model, Job("smooth"), at)
    problem = whole_problem(model, 2)
    workers, allowed = resources.capacity()
    needed = afresh_bytes(problem, problem.periods)
    separable = len(problem.arrangement.blocks) > 8
    if resources.stripes is None and (separable or (needed <= allowed and not workers)):
        require(needed, allowed, "afresh", "use smooth, which gives the same numbers")
        return DensePosterior(problem.arrangement, fit_whole(problem, slice(None), at))
    problem = whole_problem(model, 2, separate=False)
    stack = Stack(problem, *problem.read(slice(None)), at)
    placement = striped_engine(problem, stack.offsets, resources, workers, allowed, live_states=5)

    def attempt() -> Saved:
        engine = placement.engine()
        state = engine.merge(engine.blank(), _stacked(engine, stack))
        return engine.save(state, MemoryArrayStore())

    try:
        saved = resources.executor.retrying(attempt, ResultSink({}), Progress())
    except Contradiction as broken:
        refuse(problem, slice(0, problem.periods), at, broken.equation)
    return DensePosterior(problem.arrangement, load_whole(saved, problem.arrangement))


def _stacked(engine: StripedEngine, stack: Stack) -> Striped:
    """All periods as one striped state, with its drift noise added."""
    stripes = []
    noises = []
    for r, (first, last) in enumerate(pairwise(engine.cuts)):
        rows = stack.rows(first, last)
        noises.append(stack.drift_noise(rows.R, first, last))
        stripes.append(engine.pool.put(r, rows))
    while True:
        given = []
        for r, noise in enumerate(noises):
            columns = next(noise, None)
            if columns is None:
                return Striped(stripes, stack.offsets)
            given.append(engine.pool.put(r, Given(np.ascontiguousarray(columns))))
        stripes = engine.add_noise(given, stripes, stack.offsets)
