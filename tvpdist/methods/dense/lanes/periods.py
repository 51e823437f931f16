"""One period of one group of regressions: from the panel's arrays into the lanes, and back into the paths."""

import math
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import inlined
from tvpdist.linalg._jit.vectors import (
    WIDTH,
    any_lane,
    lane_product,
    lane_sum,
    prefetch,
    sqrt,
    vectors,
    where,
)
from tvpdist.methods.dense.lanes.steps import Work, add_common_part, common_part, estimate, merge_row, monitor
from tvpdist.methods.dense.records import Paths

_LOG_2PI = math.log(2 * math.pi)
#: Ratios within this factor of 1 can be multiplied across all lanes without leaving the range of numbers.
_WIDEST_RATIO = 1e9
#: Numbers in a cache line.
_LINE = 8


class Data(NamedTuple):
    """Some periods of the panel. A value is missing where y or one of its regressors is NaN."""

    y: Floats
    x: Floats
    #: Multiplies the errors' standard deviations; it has no periods if there is none.
    scale: Floats


class CommonStart(NamedTuple):
    """What all regressions together say of γ, after 0, 1, ..., T periods. m is 0 if nothing is common."""

    #: (T + 1, m)
    means: Floats
    #: (T + 1, m, m): upper triangular roots of its covariance.
    roots: Floats


class Batch(NamedTuple):
    """Regressions with k coefficients, in n groups of WIDTH lanes. Spare lanes observe nothing."""

    #: (n,): the lanes in use.
    counts: Ints
    #: (n, 3, WIDTH): each regression's column of y, its first column of x, and its first of the params.
    columns: np.ndarray
    #: (n, 2, WIDTH): the errors' precision, which is 0 in a spare lane, and the logarithm of their variance.
    errors: Floats
    #: (n, k, k, WIDTH): C_Q.
    roots: Floats
    #: (k, 2): the rows in which each column of C_Q is other than zero in any lane.
    spans: Ints
    #: What multiplies the state's covariance in each period.
    growth: float
    common: CommonStart
    #: (n, k, k + 1 + m, WIDTH)
    states: Floats
    #: (n, 1, WIDTH): 1 where a regression has to leave its lane.
    flags: Floats
    #: (k + 2, WIDTH): the x, y and error precision of the period in hand.
    period: Floats


@inlined
def _prefetch(array: Floats, t: int, columns: np.ndarray, count: int, k: int) -> None:
    """A group's k entries each in row t, if there is such a row and they lie close together."""
    start = np.int64(columns[0])
    stop = np.int64(columns[count - 1]) + k
    if 0 <= t < len(array) and stop <= array.shape[1] and stop - start <= 2 * WIDTH * k:
        values = array[t]
        for column in range(start, stop + _LINE - 1, _LINE):
            prefetch(values, min(column, stop - 1))


@inlined
def prefetch_period(data: Data, paths: Paths, t: int, batch: Batch, group: int, estimates: bool) -> None:
    """A smoother's batch is too narrow for the processor to foresee what the coming periods will touch."""
    k = len(batch.period) - 2
    count = batch.counts[group]
    equations = batch.columns[group, 0]
    _prefetch(data.y, t, equations, count, 1)
    _prefetch(data.scale, t, equations, count, 1)
    _prefetch(data.x, t, batch.columns[group, 1], count, k)
    if estimates:
        _prefetch(paths.params, t, batch.columns[group, 2], count, k)
        _prefetch(paths.bse, t, batch.columns[group, 2], count, k)
        _prefetch(paths.fitted, t, equations, count, 1)
    else:
        _prefetch(paths.errors, t, equations, count, 1)
        _prefetch(paths.errors_se, t, equations, count, 1)


@inlined
def read_period(data: Data, t: int, batch: Batch, group: int) -> None:
    """Gather the group's x, y and error precision into batch.period. A missing value has precision 0."""
    period = batch.period
    k = len(period) - 2
    equations = batch.columns[group, 0]
    regressors = batch.columns[group, 1]
    y = data.y[t]
    x = data.x[t]
    for j in range(k):
        shifted = x[j:]
        for lane in range(WIDTH):
            period[j, lane] = shifted[regressors[lane]]
    for lane in range(WIDTH):
        period[k, lane] = y[equations[lane]]
    values = vectors(period)
    precision = vectors(batch.errors[group])[0]
    if len(data.scale):
        scale = data.scale[t]
        for lane in range(WIDTH):
            period[k + 1, lane] = scale[equations[lane]]
        precision = precision / (values[k + 1] * values[k + 1])
    observed = values[k] == values[k]  # false only for NaN
    for j in range(k):
        observed = observed & (values[j] == values[j])
    values[k + 1] = where(observed, precision, 0.0)


@inlined
def observe(state: Floats, batch: Batch, group: int, work: Work) -> None:
    """Merge the period in hand, and leave work.innovation. Its responses to γ are left in work.row."""
    k = len(state)
    period = vectors(batch.period)
    row = vectors(work.row)
    weight = period[k + 1]
    for column in range(k + 1):
        row[column] = where(weight > 0.0, period[column], 0.0)
    width = state.shape[1]
    for column in range(k + 1, width):
        row[column] = 0.0
    precision, filling = merge_row(vectors(state), row, weight, 0, k, width, vectors(batch.flags[group]))
    found = vectors(work.innovation)
    found[0] = row[k]
    found[1] = precision
    found[2] = filling


@inlined
def _write(path: Floats, values: Floats, columns: np.ndarray, count: int) -> None:
    """path[columns] = values, for the `count` lanes in use."""
    for lane in range(count):
        path[columns[lane]] = values[lane]


@inlined
def record_innovation(paths: Paths, t: int, batch: Batch, group: int, work: Work) -> float:
    """Write the prediction errors v and their standard errors √F, and return the group's log-likelihood.

    That is the sum of -½ (log 2π + log F + v² / F). A value that identifies another coefficient has no
    prediction; as in the exact diffuse filter, its term is -½ (log 2π + log x_j²).

    With a common start, the likelihood is that given γ, at its mean after the period.
    """
    errors = vectors(batch.errors[group])
    found = vectors(work.innovation)
    innovation = found[0]
    precision = found[1]
    predicted = precision > 0.0
    log_variance = errors[1]
    residual = innovation
    variance = 1.0 / precision
    means, roots = batch.common
    if means.shape[1]:
        first = len(batch.period) - 1
        shift, added = common_part(vectors(work.row), first, means[t], roots[t])
        innovation = innovation + shift
        variance = variance + added
        for j in range(means.shape[1]):
            residual = residual + vectors(work.row)[first + j] * means[t + 1, j]
    deviance = lane_sum(where(predicted, _LOG_2PI + log_variance + residual * residual * precision, 0.0))

    # One logarithm serves all lanes, unless their product might leave the range of numbers.
    ratios = where(predicted, precision / errors[0], 1.0)
    if any_lane((ratios < 1.0 / _WIDEST_RATIO) | (ratios > _WIDEST_RATIO)):
        found[0] = ratios
        for lane in range(WIDTH):
            deviance -= math.log(work.innovation[0, lane])
    else:
        deviance -= math.log(lane_product(ratios))
    if any_lane(found[2] > 0.0):
        for lane in range(WIDTH):
            if work.innovation[2, lane] > 0.0:
                deviance += _LOG_2PI + math.log(work.innovation[2, lane])

    found[0] = where(predicted, innovation, math.nan)
    found[1] = where(predicted, sqrt(variance), math.nan)
    equations = batch.columns[group, 0]
    _write(paths.errors[t], work.innovation[0], equations, batch.counts[group])
    _write(paths.errors_se[t], work.innovation[1], equations, batch.counts[group])
    return -0.5 * deviance


@inlined
def check(state: Floats, batch: Batch, group: int, work: Work) -> None:
    """Flag the group's lanes whose rank is not clear."""
    monitor(vectors(state), len(state), work, vectors(batch.flags[group]))


@inlined
def record_estimates(
    paths: Paths, t: int, state: Floats, seen: int, batch: Batch, group: int, work: Work
) -> None:
    """Write the coefficients, their standard errors if those have columns, and the fitted values.

    The state rests on `seen` periods.
    """
    k = len(state)
    se = paths.bse.shape[1] > 0
    check(state, batch, group, work)
    estimate(vectors(state), vectors(batch.period), k, se, work, vectors(batch.flags[group]))
    means, roots = batch.common
    if means.shape[1]:
        add_common_part(vectors(state), vectors(batch.period), k, se, means[seen], roots[seen], work)
    count = batch.counts[group]
    places = batch.columns[group, 2]
    for j in range(k):
        _write(paths.params[t, j:], work.params[j], places, count)
    if se:
        for j in range(k):
            _write(paths.bse[t, j:], work.bse[j], places, count)
    _write(paths.fitted[t], work.params[k], batch.columns[group, 0], count)
