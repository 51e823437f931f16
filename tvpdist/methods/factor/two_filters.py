"""Each regression's smoother through a stretch, with the variance that the shared errors add.

A smoothed estimate is a sum of two targets: a_t, from the start and the periods up to t, and b_t, from the
later periods and the opposite end. Its inputs, in the order of time, have shared parts of covariance W. Each
filter carries its targets' own covariance and their covariances with the inputs still to come, so a period
costs O(k² T) where J W Jᵀ would cost O(k T²).
"""

from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import inlined, kernel
from tvpdist.linalg.blas import assign, dot, row
from tvpdist.methods.factor.maps import combine


class Filters(NamedTuple):
    """Arrays have the regression first and, but for `ends`, the period second."""

    #: The transitions of `sweeps.sweep`; those of `backward` are in reverse order.
    forward: Floats
    backward: Floats
    #: The gains and the roots of `sweeps.join`, and the `sweeps.readouts` of its states.
    gains: Floats
    roots: Floats
    readouts: Floats
    #: The 2k targets that the filters start from, and y, less the estimates of their shared parts.
    ends: Floats
    y: Floats
    scale: Floats


@inlined
def _step_mean(transition: Floats, y: float, mean: Floats, new: Floats) -> None:
    for j in range(len(mean)):
        new[j] = transition[j, len(mean)] * y
        for other in range(len(mean)):
            new[j] += transition[j, other] * mean[other]


@inlined
def _step_covariance(transition: Floats, rows: Floats, column: int, own: Floats, half: Floats) -> None:
    """The targets' `own` covariance, after they take in the input of this column of `rows`."""
    k = len(own) - 1
    for j in range(k + 1):
        own[j, k] = own[k, j] = rows[j, column]
    for j in range(k):
        for b in range(k + 1):
            total = 0.0
            for a in range(k + 1):
                total += transition[j, a] * own[a, b]
            half[j, b] = total
    for j in range(k):
        for b in range(j + 1):
            total = 0.0
            for a in range(k + 1):
                total += half[j, a] * transition[b, a]
            own[j, b] = own[b, j] = total


@inlined
def _assemble(edges: Floats, common: Floats, scale: Floats, W: Floats) -> None:
    """W, from the rows `edges` of the 2k targets, which have these first, and the block `common` of y."""
    periods = len(scale)
    k = (len(W) - periods) // 2
    for t in range(periods):
        for s in range(periods):
            W[k + t, k + s] = scale[t] * common[t, s] * scale[s]
    for j in range(len(edges)):
        place = j if j < k else j + periods
        for other in range(2 * k):
            W[place, other if other < k else other + periods] = edges[j, other]
        for t in range(periods):
            W[place, k + t] = W[k + t, place] = scale[t] * edges[j, 2 * k + t]


@kernel
def smooth_means(filters: Filters, means: Floats) -> None:
    """Of β and x β, (regressions, periods, k + 1)."""
    count, periods, outputs = means.shape
    k = outputs - 1
    before, after, merged = np.empty((periods + 1, k)), np.empty((periods, k)), np.empty(k)
    for i in range(count):
        for j in range(k):
            before[0, j], after[periods - 1, j] = filters.ends[i, j], filters.ends[i, k + j]
        for t in range(periods - 1, 0, -1):
            _step_mean(filters.backward[i, periods - 1 - t], filters.y[i, t], after[t], after[t - 1])
        for t in range(periods):
            _step_mean(filters.forward[i, t], filters.y[i, t], before[t], before[t + 1])
            gain = filters.gains[i, t]
            for j in range(k):
                merged[j] = dot(row(gain, j, 0, k), before[t + 1]) + dot(row(gain, j, k, 2 * k), after[t])
            for j in range(outputs):
                means[i, t, j] = dot(filters.readouts[i, t, j], merged)


@kernel
def smooth_variances(
    filters: Filters, edges: Floats, common: Floats, later: Floats, variances: Floats
) -> None:
    """Of β, (regressions, periods, k). `edges` has no rows where the ends share nothing.

    `later` is workspace for the maps of each b_t, (periods, k, periods + 2k).
    """
    count, periods, k = variances.shape
    size = periods + 2 * k
    W, rows, new = np.zeros((size, size)), np.empty((k + 1, size)), np.empty((k + 1, size))
    own, half, theirs = np.empty((k + 1, k + 1)), np.empty((k + 1, k + 1)), np.empty((periods, k, k))
    joint, weights = np.empty((2 * k, 2 * k)), np.empty((1, 2 * k))
    for i in range(count):
        _assemble(edges[i], common[i], filters.scale[i], W)
        for j in range(k):
            assign(row(rows, j, 0, size), row(W, size - k + j, 0, size))
            for other in range(k):
                own[j, other] = W[size - k + j, size - k + other]
                later[periods - 1, j, size - k + other] = 1.0 if j == other else 0.0
        for t in range(periods - 1, -1, -1):
            transition, column = filters.backward[i, periods - 1 - t], k + t
            for j in range(k):
                assign(row(theirs[t], j, 0, k), row(own, j, 0, k))
            if t:
                assign(row(rows, k, 0, column + 1), row(W, column, 0, column + 1))
                _step_covariance(transition, rows, column, own, half)
                for j in range(k):
                    combine(row(transition, j, 0, k + 1), rows, k, column, new, j)
                    combine(row(transition, j, 0, k), later[t], column + 1, size, later[t - 1], j)
                    later[t - 1, j, column] = transition[j, k]
                rows, new = new, rows
        for j in range(k):
            assign(row(rows, j, 0, size), row(W, j, 0, size))
            assign(row(own, j, 0, k), row(W, j, 0, k))
        for t in range(periods):
            transition, column = filters.forward[i, t], k + t
            assign(row(rows, k, column, size), row(W, column, column, size))
            _step_covariance(transition, rows, column, own, half)
            for j in range(k):
                combine(row(transition, j, 0, k + 1), rows, column + 1, size, new, j)
                for other in range(k):
                    cross = dot(row(new, j, column + 1, size), row(later[t], other, column + 1, size))
                    joint[j, k + other] = joint[k + other, j] = cross
                    joint[j, other], joint[k + j, k + other] = own[j, other], theirs[t, j, other]
            rows, new = new, rows
            for j in range(k):
                readout, shared, alone = filters.readouts[i, t, j], 0.0, 0.0
                combine(readout, filters.gains[i, t], 0, 2 * k, weights, 0)
                for a in range(2 * k):
                    shared += weights[0, a] * dot(row(joint, a, 0, 2 * k), weights[0])
                for a in range(k):
                    total = 0.0
                    for other in range(k):
                        total += readout[other] * filters.roots[i, t, other, a]
                    alone += total * total
                variances[i, t, j] = alone + max(shared, 0.0)
