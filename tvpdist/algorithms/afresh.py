"""Algorithm 3.1: β in one period from a whole range of periods, in one factorisation.

The periods are stacked into one piece of evidence with n = G T rows. The RQ of its noise factor costs
⅔n³ flops; merging it into a blank state, which is the local QRs and the coupled RQ, about n²K.
"""

from collections.abc import Iterator
from typing import NamedTuple, NoReturn

import numpy as np

from tvpdist.algorithms.problem import Problem
from tvpdist.arrays import Floats, Ints
from tvpdist.engines.base import Contradiction
from tvpdist.engines.system import Arrangement
from tvpdist.kernels import window_afresh as kernels
from tvpdist.kernels.householder import assisted, scratch_for
from tvpdist.kernels.operations import Evidence, Workspace, empty_state, workspace
from tvpdist.kernels.window_steps import Rolling, rolling


def afresh(problem: Problem, periods: slice, at: int) -> Evidence:
    """The state for the period at position `at` of the sample. A prior is for the first of `periods`."""
    start, stop, _ = periods.indices(problem.periods)
    y, x = problem.read(slice(start, stop))
    run, stack, offsets = room_for(problem, stop - start)
    with assisted(run.work.scratch, len(stack.target)):
        block = kernels.fit_blocks(run, y, x, at - start, stack, offsets)
    if block >= 0:
        refuse(problem, slice(start, stop), at, int(problem.system.blocks[block]))
    return run.latest


def refuse(problem: Problem, periods: slice, at: int, equation: int) -> NoReturn:
    """Report a broken constraint. One factorisation cannot tell at which date, but the filter can."""
    y, x = problem.read(periods)
    try:
        problem.local_engine().filter(problem.start(), y, x, True, problem.paths(len(y), False, False))
    except Contradiction as broken:
        problem.refuse(periods.start + broken.period, broken.equation)
    problem.refuse(at, equation)


def stacked_rows(arrangement: Arrangement, periods: int, prior: bool) -> Ints:
    """How many rows each block stacks."""
    return np.diff(arrangement.blocks) * periods + prior * arrangement.block_sizes


def afresh_bytes(problem: Problem, periods: int) -> int:
    """The memory that `afresh` needs for this many periods."""
    arrangement, (size, regressors, width) = problem.arrangement, problem.arrangement.shape
    rows = int(stacked_rows(arrangement, periods, problem.model.prior is not None).max())
    # Two squares; the columns that the coupled RQ sets free, which at worst make a third; and strips.
    strips = (rows + width) * (2 * max(width, kernels.BATCH) + 4 * regressors)
    return 8 * (3 * rows**2 + strips + 2 * size * (width + regressors) + 2 * periods * size)


def room_for(problem: Problem, periods: int) -> tuple[Rolling, Evidence, Ints]:
    """The kernels' memory for fits of up to this many periods."""
    arrangement, (_, regressors, width) = problem.arrangement, problem.arrangement.shape
    rows = int(stacked_rows(arrangement, periods, problem.prior is not None).max())
    work, columns = workspace(width, rows, regressors), max(width, kernels.BATCH)
    work = work._replace(
        columns=np.empty(max(len(work.columns), rows * columns)),
        scratch=scratch_for(max(rows, columns), regressors),
    )
    offsets = np.empty(arrangement.block_equations + 1, np.int64)
    return (
        rolling(problem.system, periods, problem.start(), work),
        empty_state(rows, regressors, rows),
        offsets,
    )


class Stack(NamedTuple):
    """The stacked evidence of a one-block problem, stripe by stripe, for an engine that spreads it.

    Widen the factor of the `rows` by each matrix of `drift_noise`, then merge into a blank state.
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
        return system.equations * len(self.y) + (self.problem.prior is not None) * system.offsets

    def rows(self, first: int, last: int) -> Evidence:
        """Of the regressions first:last, before drift. The factor begins at the first row's column."""
        offsets = self.offsets
        shape = (
            offsets[last] - offsets[first],
            self.problem.arrangement.shape[1],
            offsets[-1] - offsets[first],
        )
        stripe = empty_state(*shape)
        kernels.stack_rows(
            stripe, offsets, self.problem.system, self.problem.start(), self.y, self.x, self.at, first
        )
        return stripe

    def drift_noise(self, design: Floats, first: int, last: int) -> Iterator[Floats]:
        """Those regressions' rows of the drift noise, as one or more matrices of columns.

        Unless the drift couples equations there is one: a triangle for each regression, on the diagonal.
        """
        system, offsets, periods = self.problem.system, self.offsets, len(self.y)
        spans, size = system.drift_spans, offsets[-1]
        share, own = (
            int(spans[-1, 1]),
            [slice(*offsets[i : i + 2] - offsets[first]) for i in range(first, last)],
        )
        if not kernels.drift_couples(system):
            columns, work = np.zeros((len(design), size)), self._local_room()
            for i, rows in enumerate(own, first):
                triangle = columns[rows, offsets[i] : offsets[i + 1]]
                kernels.absorb_shocks(
                    triangle, design[rows], offsets, system, i, i + 1, periods, self.at, work
                )
            yield columns
            return
        step = max(1, size // share)
        for low in range(0, periods - 1, step):
            high = min(low + step, periods - 1)
            columns = np.zeros((len(design), (high - low) * share))
            for i, rows in enumerate(own, first):
                root = system.drift_root[
                    system.offsets[i] : system.offsets[i + 1], : spans[i, 1] - spans[i, 0]
                ]
                kernels.shock_columns(
                    columns[rows], design[rows], root, periods, self.at, low, high, spans[i, 0]
                )
            yield columns

    def _local_room(self) -> Workspace:
        rows = max(int(np.diff(self.offsets).max()), self.problem.arrangement.shape[1], kernels.BATCH)
        return workspace(rows, 1, 1)
