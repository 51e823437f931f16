"""Each regression's smoother through a stretch, applied to its data and to a root of the shared errors.

Given the whole sample, ξ = mean + root u. Column 0 of every row here is a value on the data once the mean
is taken out, and the other columns are responses to u, whose squares add up to a variance. Unlike
`two_filters.py`, this takes common steps of the coefficients, and gives the variances of sums over
regressions.
"""

from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import inlined, kernel
from tvpdist.linalg.blas import add_scaled, assign, clear, dot, row
from tvpdist.methods.factor.map_kernels import combine
from tvpdist.methods.factor.two_filters import Filters

#: Columns are taken this many at a time, so that a stretch's rows stay in the cache.
_TILE = 256


class Totals(NamedTuple):
    """Weighted sums of the coefficients over regressions."""

    #: Each coefficient's weight, and the sum that it goes into: (regressions, k).
    weights: Floats
    groups: Ints
    #: (periods, sums, columns): what the regressions' own noise adds to the variance, and then the responses.
    #: It has no periods if no sums are wanted.
    values: Floats


@inlined
def _add(weights: Floats, rows: Floats, out: Floats) -> None:
    """out += weights rows."""
    for j in range(len(weights)):
        if weights[j] != 0.0:
            add_scaled(out, weights[j], row(rows, j, 0, len(out)))


@inlined
def _advance(update: Floats, z_and_y: Floats, steps: Floats, width: int, out: Floats) -> None:
    """The next z = update (z; y; η), for the rows `z_and_y` and the common `steps` η."""
    k = len(update) - 1
    for j in range(k):
        combine(row(update, j, 0, k + 1), z_and_y, 0, width, out, j)
        _add(row(update, j, k + 1, update.shape[1]), steps, row(out, j, 0, width))


@kernel
def smooth_columns(
    filters: Filters,
    ends: Floats,
    loadings: Floats,
    shocks: Floats,
    means: Floats,
    variances: Floats,
    totals: Totals,
) -> None:
    """The means of β and x β, (regressions, periods, k + 1), and the variances of β if they have room.

    A row of β is R⁻¹ gain (a_t; b_t; η), with a_t and b_t as in `two_filters.py`.
    `ends` has the rows of the z that each filter starts from, (2, regressions × k, columns). shocks[t]
    has those of period t's factor scores and of the common steps into it; the last has the steps to the
    opposite end. `filters.y` is the data as they are.
    """
    count, periods, outputs = means.shape
    k = outputs - 1
    factors = loadings.shape[1]
    columns = shocks.shape[2]
    later = np.empty((periods, k + 1, _TILE))
    earlier = np.empty((k + 1, _TILE))
    following = np.empty((k + 1, _TILE))
    error = np.empty((1, _TILE))
    weights = np.empty((1, filters.gains.shape[3]))
    scaled = np.empty(factors)
    for left in range(0, columns, _TILE):
        width = min(_TILE, columns - left)
        tile = shocks[:, :, left : left + width]
        first = 1 if left == 0 else 0
        for i in range(count):
            for j in range(k):
                assign(row(earlier, j, 0, width), row(ends[0], i * k + j, left, left + width))
                assign(row(later[periods - 1], j, 0, width), row(ends[1], i * k + j, left, left + width))
            for t in range(periods - 1, -1, -1):
                y = row(later[t], k, 0, width)
                clear(y)
                for a in range(factors):
                    scaled[a] = filters.scale[i, t] * loadings[i, a]
                _add(scaled, tile[t], y)
                if first:
                    y[0] += filters.y[i, t]
                if t:
                    update = filters.backward[i, periods - 1 - t]
                    _advance(update, later[t], tile[t + 1, factors:], width, later[t - 1])
            for t in range(periods):
                assign(row(earlier, k, 0, width), row(later[t], k, 0, width))
                _advance(filters.forward[i, t], earlier, tile[t, factors:], width, following)
                earlier, following = following, earlier
                for j in range(k + first):
                    readout = filters.readouts[i, t, j]
                    combine(readout, filters.gains[i, t], 0, weights.shape[1], weights, 0)
                    used = width if j < k else 1
                    combine(row(weights, 0, 0, k), earlier, 0, used, error, 0)
                    _add(row(weights, 0, k, 2 * k), later[t], row(error, 0, 0, used))
                    steps = tile[t + 1, factors:]
                    _add(row(weights, 0, 2 * k, weights.shape[1]), steps, row(error, 0, 0, used))
                    if first:
                        means[i, t, j] = error[0, 0]
                    if j < k:
                        alone = _own_variance(readout, filters.L[i, t]) if first else 0.0
                        _record(row(error, 0, first, width), alone, i, t, j, left + first, variances, totals)


@inlined
def _own_variance(readout: Floats, root: Floats) -> float:
    """‖readout L‖²: the variance that a coefficient has given the shared errors."""
    variance = 0.0
    for column in range(len(root)):
        total = 0.0
        for j in range(len(root)):
            total += readout[j] * root[j, column]
        variance += total * total
    return variance


@inlined
def _record(
    responses: Floats, alone: float, i: int, t: int, j: int, left: int, variances: Floats, totals: Totals
) -> None:
    """Add a coefficient's `responses` in the columns from `left` on, and the variance that it has `alone`."""
    if variances.shape[2]:
        variances[i, t, j] += alone + dot(responses, responses)
    if len(totals.values) and totals.weights[i, j] != 0.0:
        weight = totals.weights[i, j]
        group = totals.groups[i, j]
        totals.values[t, group, 0] += weight * weight * alone
        add_scaled(row(totals.values[t], group, left, left + len(responses)), weight, responses)
