"""Dealing some regressions of one width into lanes, and running a job's loops on them."""

import math
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.linalg._jit.vectors import WIDTH, empty_vectors, zero_vectors
from tvpdist.methods.dense.lanes.costs import packed_size
from tvpdist.methods.dense.lanes.loops import (
    filter_lanes,
    refilter_lanes,
    roll_lanes,
    smooth_lanes,
    sum_moments,
)
from tvpdist.methods.dense.lanes.periods import Batch, CommonStart, Data
from tvpdist.methods.dense.lanes.steps import Work
from tvpdist.methods.dense.records import Paths


class Regressions(NamedTuple):
    """n regressions with k coefficients each."""

    #: (n, 3): each one's column of y, its first column of x, and its first column of the params.
    columns: Ints
    #: (n,): the errors' variances.
    variances: Floats
    #: (n, k, k): the drift's roots C_Q.
    roots: Floats
    #: (n, k, k + 1 + m), laid out as `lanes.steps` describes.
    states: Floats
    #: (n,): those that have left their lanes, and observe nothing.
    left: Flags

    def select(self, positions: Ints) -> "Regressions":
        return Regressions._make(values[positions] for values in self)


class Task(NamedTuple):
    """What is to be done with each regression."""

    #: "filter", "smooth", "roll", "refilter", or "moments" for what the data say of a common start.
    loop: str
    data: Data
    paths: Paths
    #: Whether the data's first period has no time step before it.
    opening: bool = True
    #: What multiplies the state's covariance in each period.
    growth: float = 1.0
    #: The periods of a rolling window.
    window: int = 0
    common: CommonStart = CommonStart(np.empty((0, 0)), np.empty((0, 0, 0)))

    @property
    def kept(self) -> int:
        """How many states of each regression the loop keeps."""
        if self.loop == "smooth":
            return len(self.data.y)
        if self.loop == "roll":
            return self.window + 1
        return 0


def solve_batch(task: Task, regressions: Regressions) -> tuple[Floats, Regressions]:
    """Fill their columns of the paths.

    Returns the log-likelihood by period of those that stayed in their lanes, or the moments if those are the
    task; and all regressions as they are at the end.
    """
    batch = _dealt(regressions, task)
    sums = _run_loops(task, batch)
    count = len(regressions.left)
    left = _from_lanes(batch.flags, count)[:, 0] > 0
    after = regressions._replace(states=_from_lanes(batch.states, count), left=left)
    if task.loop == "moments":
        return sums, after
    # A group's likelihood is one sum, so it is formed again without those that have left.
    groups = np.arange(count) // WIDTH
    spoilt = np.unique(groups[left & ~regressions.left])
    if len(spoilt):
        again = regressions._replace(left=left).select(np.flatnonzero(np.isin(groups, spoilt)))
        sums[:, spoilt] = _run_loops(task, _dealt(again, task))
    return sums.sum(axis=1), after


def _dealt(regressions: Regressions, task: Task) -> Batch:
    """The regressions in groups of lanes. Those that have left get a blank state and observe nothing."""
    count, k, _ = regressions.states.shape
    left = regressions.left
    spans = np.zeros((k, 2), np.int64)
    for column in range(k):
        used = regressions.roots[:, :, column].any(axis=0)
        if used.any():
            rows = np.flatnonzero(used)
            spans[column] = rows[0], rows[-1] + 1
    variances = np.where(left, np.inf, regressions.variances)
    return Batch(
        counts=np.minimum(count - np.arange(0, count, WIDTH), WIDTH),
        columns=_to_lanes(regressions.columns).astype(np.uint64),
        errors=_to_lanes(np.column_stack([1.0 / variances, np.log(variances)])),
        roots=_to_lanes(regressions.roots),
        spans=spans,
        growth=task.growth,
        common=task.common,
        states=_to_lanes(np.where(left[:, None, None], 0.0, regressions.states)),
        flags=_to_lanes(left[:, None]),
        period=zero_vectors(k + 2),
    )


def _run_loops(task: Task, batch: Batch) -> Floats:
    """Returns each group's log-likelihood by period, or the moments."""
    groups, k, width = batch.states.shape[:3]
    common = width - k - 1
    work = Work(
        row=zero_vectors(width),
        norms=zero_vectors(width),
        variances=zero_vectors(k),
        params=zero_vectors(k + 1),
        bse=zero_vectors(k),
        innovation=zero_vectors(3),
        responses=zero_vectors(k, common),
        merged=zero_vectors(k, width),
    )
    if task.loop == "moments":
        moments = np.zeros((len(task.data.y), common, 1 + common))
        sum_moments(task.data, batch, moments, work)
        return moments
    history = empty_vectors(task.kept, groups, packed_size(k, common))
    llf = np.empty((len(task.paths.llf_obs), groups))
    if task.loop == "roll":
        roll_lanes(task.data, batch, task.paths, llf, history, zero_vectors(2, groups, k, k + 1), work)
    elif task.loop == "refilter":
        refilter_lanes(task.data, batch, task.paths, llf, task.window, work.merged, work)
    else:
        filter_lanes(task.data, batch, task.opening, task.paths, llf, history, work)
    if task.loop == "smooth":
        smooth_lanes(task.data, batch, task.paths, history, zero_vectors(groups, k, k + 1), work)
    return llf


def _to_lanes(values: np.ndarray) -> Floats:
    """From (regressions, ...) to (groups, ..., WIDTH), with zeros in the spare lanes."""
    groups = math.ceil(len(values) / WIDTH)
    padded = np.zeros((groups * WIDTH, *values.shape[1:]))
    padded[: len(values)] = values
    lanes = empty_vectors(groups, *values.shape[1:])
    lanes[...] = np.moveaxis(padded.reshape(groups, WIDTH, *values.shape[1:]), 1, -1)
    return lanes


def _from_lanes(lanes: Floats, count: int) -> Floats:
    """The reverse of `_to_lanes`, for `count` regressions."""
    return np.moveaxis(lanes, -1, 1).reshape(-1, *lanes.shape[1:-1])[:count]
