"""A job on all of a model's regressions, in batches of one width, on as many threads as are allowed."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.vectors import WIDTH
from tvpdist.methods.dense.lanes.batch import Regressions, Task, solve_batch
from tvpdist.methods.dense.lanes.costs import batch_size
from tvpdist.methods.dense.lanes.periods import Data
from tvpdist.methods.dense.lanes.states import put_back, whitened
from tvpdist.methods.dense.operations import empty_state
from tvpdist.methods.dense.state import SqrtState
from tvpdist.methods.dense.system import sigma_matrix
from tvpdist.methods.protocol import Model

#: On fewer values of y, threads would cost more than they save.
_WORTH_THREADS = 200_000


class Solved(NamedTuple):
    #: After the last period, unless the job is a rolling one.
    state: SqrtState
    #: The regressions that left their lanes. Their results and states are void, and `sums` lacks them.
    left: Ints
    #: By period: the log-likelihood, or the moments if those were the task.
    sums: Floats
    #: (K, m): how the state's z responds to a common start.
    responses: Floats


def data_of(y: Floats, x: Floats, scale: Floats | None = None) -> Data:
    """As the one kind of array that the loops are compiled for."""
    if scale is None:
        scale = np.empty((0, 0))
    views = [np.ascontiguousarray(array).view() for array in (y, x, scale)]
    for view in views:
        view.flags.writeable = False
    return Data(*views)


def solve(
    model: Model,
    task: Task,
    start: SqrtState,
    first_columns: Ints,
    threads: int = 1,
    report: Callable[[int], None] | None = None,
) -> Solved:
    """Fill the task's paths but for `llf_obs`, going on from `start`. With windows, each begins from it.

    `start` lacks the prior's common part, if there is one. `first_columns` has each regression's first column
    of the task's x. `report` is told how many more regressions are done.
    """
    layout = model.panel.layout
    sigma = sigma_matrix(model.noise)
    variances = sigma if sigma.ndim == 1 else sigma.diagonal()
    roots = model.state_equation.drift_roots
    widest = int(layout.widths.max())
    final = empty_state(len(start.z), widest, widest)
    common = None if model.prior is None else model.prior.common
    loadings = np.empty((len(start.z), 0)) if common is None else common
    responses = np.empty(loadings.shape)

    def solve_some(equations: Ints) -> tuple[Floats, Ints]:
        k = layout.widths[equations[0]]
        rows = layout.offsets[equations, None] + np.arange(k)
        states, singular = whitened(start, rows, loadings)
        columns = np.column_stack([equations, first_columns[equations], layout.offsets[equations]])
        batch_variances = variances[equations]
        regressions = Regressions(
            columns, batch_variances, roots[rows, :k], states, left=singular | (batch_variances == 0)
        )
        batch_sums, after = solve_batch(task, regressions)
        stayed = ~after.left
        deviations = np.sqrt(batch_variances[stayed])
        responses[rows[stayed]] = put_back(final, rows[stayed], after.states[stayed], deviations)
        return batch_sums, equations[after.left]

    threads = threads if task.data.y.size >= _WORTH_THREADS else 1
    batches = list(_batches(layout.widths, task.kept, loadings.shape[1], threads))
    left = []
    sums = np.zeros(())
    with ThreadPoolExecutor(threads) as pool:
        outcomes = pool.map(solve_some, batches) if threads > 1 else map(solve_some, batches)
        for equations, (batch_sums, leaving) in zip(batches, outcomes, strict=True):
            sums = sums + batch_sums
            left.append(leaving)
            if report is not None:
                report(len(equations) - len(leaving))
    return Solved(final, np.sort(np.concatenate(left)), sums, responses)


def _batches(widths: Ints, kept: int, common: int, threads: int) -> Iterator[Ints]:
    """The regressions of each width, in batches that fit the caches and give every thread some work."""
    for k in np.unique(widths).tolist():
        equations = np.flatnonzero(widths == k)
        share_of_a_thread = math.ceil(len(equations) / (threads * WIDTH)) * WIDTH
        size = min(share_of_a_thread, batch_size(k, kept, common))
        for first in range(0, len(equations), size):
            yield equations[first : first + size]
