"""Each regression's two-filter smoother through a stretch, with the variance that the shared errors add.

The smoothed z is gain (a_t; b_t). a_t is the forward filter's z, from the start and the periods up to t, and
b_t is the backward filter's, from the later periods and the opposite end. So an estimate is a linear map J
of the inputs (first a, y, last b), whose shared parts have the covariance W. Each filter carries the
covariance of its z, and that of its z with the inputs still to come, so a period costs O(k² T) where J W Jᵀ
would cost O(k T²).
"""

from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import inlined, kernel
from tvpdist.linalg.blas import assign, dot, row
from tvpdist.methods.factor.map_kernels import combine


class Filters(NamedTuple):
    """Arrays have the regression first and, but for `ends`, the period second."""

    #: `LocalFilter.updates`; those of `backward` are in reverse order.
    forward: Floats
    backward: Floats
    #: The gains of `local_filter.merge`, and the L and the `local_filter.readouts` of the merged states.
    gains: Floats
    L: Floats
    readouts: Floats
    #: The z that each of the two filters starts from, and y, less the estimates of their shared parts.
    ends: Floats
    y: Floats
    scale: Floats


@inlined
def _step_mean(update: Floats, y: float, mean: Floats, new: Floats) -> None:
    """new = update (mean; y)."""
    for j in range(len(mean)):
        new[j] = update[j, len(mean)] * y
        for other in range(len(mean)):
            new[j] += update[j, other] * mean[other]


@inlined
def _step_covariance(update: Floats, rows: Floats, column: int, covariance: Floats, half: Floats) -> None:
    """The `covariance` of z becomes update Cov(z; y) updateᵀ. This `column` of `rows` is Cov((z; y), y)."""
    k = len(covariance) - 1
    for j in range(k + 1):
        covariance[j, k] = covariance[k, j] = rows[j, column]
    for j in range(k):
        for b in range(k + 1):
            total = 0.0
            for a in range(k + 1):
                total += update[j, a] * covariance[a, b]
            half[j, b] = total
    for j in range(k):
        for b in range(j + 1):
            total = 0.0
            for a in range(k + 1):
                total += half[j, a] * update[b, a]
            covariance[j, b] = covariance[b, j] = total


@inlined
def _assemble(edges: Floats, common: Floats, scale: Floats, W: Floats) -> None:
    """W, from Cov(ends, (ends, F_i f)) in `edges` and Cov(F_i f) in `common`; see `Filters.ends`."""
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
    """readouts gain (a_t; b_t): the means of β and x β, (regressions, periods, k + 1)."""
    count, periods, outputs = means.shape
    k = outputs - 1
    before = np.empty((periods + 1, k))
    after = np.empty((periods, k))
    merged = np.empty(k)
    for i in range(count):
        for j in range(k):
            before[0, j] = filters.ends[i, j]
            after[periods - 1, j] = filters.ends[i, k + j]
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
    """The diagonal of R⁻¹ (L Lᵀ + gain Cov(a_t; b_t) gainᵀ) R⁻ᵀ, (regressions, periods, k).

    `edges` has no rows where the ends share nothing. `later` is workspace for the maps of each b_t,
    (periods, k, periods + 2k).
    """
    count, periods, k = variances.shape
    size = periods + 2 * k
    W = np.zeros((size, size))
    rows = np.empty((k + 1, size))
    new = np.empty((k + 1, size))
    covariance = np.empty((k + 1, k + 1))
    half = np.empty((k + 1, k + 1))
    later_covariances = np.empty((periods, k, k))
    joint = np.empty((2 * k, 2 * k))
    weights = np.empty((1, 2 * k))
    for i in range(count):
        _assemble(edges[i], common[i], filters.scale[i], W)
        for j in range(k):
            assign(row(rows, j, 0, size), row(W, size - k + j, 0, size))
            for other in range(k):
                covariance[j, other] = W[size - k + j, size - k + other]
                later[periods - 1, j, size - k + other] = 1.0 if j == other else 0.0
        # Backward: Cov(b_t), and b_t as a map of the inputs.
        for t in range(periods - 1, -1, -1):
            update = filters.backward[i, periods - 1 - t]
            column = k + t
            for j in range(k):
                assign(row(later_covariances[t], j, 0, k), row(covariance, j, 0, k))
            if t:
                assign(row(rows, k, 0, column + 1), row(W, column, 0, column + 1))
                _step_covariance(update, rows, column, covariance, half)
                for j in range(k):
                    combine(row(update, j, 0, k + 1), rows, k, column, new, j)
                    combine(row(update, j, 0, k), later[t], column + 1, size, later[t - 1], j)
                    later[t - 1, j, column] = update[j, k]
                rows, new = new, rows
        for j in range(k):
            assign(row(rows, j, 0, size), row(W, j, 0, size))
            assign(row(covariance, j, 0, k), row(W, j, 0, k))
        # Forward: Cov(a_t), and in `rows` its covariances with the later inputs, which give Cov(a_t, b_t).
        for t in range(periods):
            update = filters.forward[i, t]
            column = k + t
            assign(row(rows, k, column, size), row(W, column, column, size))
            _step_covariance(update, rows, column, covariance, half)
            for j in range(k):
                combine(row(update, j, 0, k + 1), rows, column + 1, size, new, j)
                for other in range(k):
                    cross = dot(row(new, j, column + 1, size), row(later[t], other, column + 1, size))
                    joint[j, k + other] = joint[k + other, j] = cross
                    joint[j, other] = covariance[j, other]
                    joint[k + j, k + other] = later_covariances[t, j, other]
            rows, new = new, rows
            for j in range(k):
                readout = filters.readouts[i, t, j]
                shared = 0.0
                alone = 0.0
                combine(readout, filters.gains[i, t], 0, 2 * k, weights, 0)
                for a in range(2 * k):
                    shared += weights[0, a] * dot(row(joint, a, 0, 2 * k), weights[0])
                for a in range(k):
                    total = 0.0
                    for other in range(k):
                        total += readout[other] * filters.L[i, t, other, a]
                    alone += total * total
                variances[i, t, j] = alone + max(shared, 0.0)
