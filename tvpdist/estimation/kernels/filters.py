"""Running the Kalman filter of `filter_step.py` over many regressions of one width.

Small regressions go through it WIDTH at a time, one in each vector lane, and large ones singly. This module
only moves them into and out of the filter's `Work`.
"""

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.estimation.kernels.filter_step import (
    BASE_VARIANCE,
    LEARNT,
    LIMIT,
    RECENT,
    Work,
    begin_smoothing,
    observe,
    time_step,
    work_for,
)
from tvpdist.estimation.kernels.outliers import OutlierState
from tvpdist.estimation.kernels.records import FilterModel, FilterPaths, FilterState, Regressions
from tvpdist.linalg._jit.compiled import inlined, kernel
from tvpdist.linalg._jit.vectors import WIDTH, Vector, empty_vectors, filled

#: Lanes pay for at least so many regressions, while their covariances stay in the processor's cache.
_FEWEST_IN_LANES = 6
_WIDEST_IN_LANES = 24


def _empty_numbers(*shape: int) -> Floats:
    return np.empty(shape)


def run_filters(
    data: Regressions,
    state: FilterState,
    model: FilterModel,
    outlier_state: OutlierState,
    first: Floats | None = None,
) -> FilterPaths:
    """Filter with an error variance that follows the errors, and leave `state` at the period after.

    Outliers lose weight as `outlier_state` says; see `outliers.py`. `first`, (n, 2, k), receives the means
    and variances of the first period's coefficients given all periods, by the fixed-point smoother.
    """
    count, periods, k = data.z.shape
    if first is None:
        first = np.empty((count, 2, 0))
    paths = np.empty((len(FilterPaths._fields), count, periods))
    sizes = k, model.transition.u.shape[1], first.shape[2]
    if count >= _FEWEST_IN_LANES and k <= _WIDEST_IN_LANES:
        _filter_in_lanes(data, state, model, outlier_state, paths, first, work_for(empty_vectors, *sizes))
    else:
        _filter_singly(data, state, model, outlier_state, paths, first, work_for(_empty_numbers, *sizes))
    return FilterPaths(*paths)


@kernel
def _filter_in_lanes(
    data: Regressions,
    state: FilterState,
    model: FilterModel,
    outlier_state: OutlierState,
    paths: Floats,
    first: Floats,
    work: Work,
) -> None:
    for n in range(0, len(data.y), WIDTH):
        _filter_group(data, state, model, outlier_state, paths, first, work, n, WIDTH, filled(0.0))


@kernel
def _filter_singly(
    data: Regressions,
    state: FilterState,
    model: FilterModel,
    outlier_state: OutlierState,
    paths: Floats,
    first: Floats,
    work: Work,
) -> None:
    for n in range(len(data.y)):
        _filter_group(data, state, model, outlier_state, paths, first, work, n, 1, 0.0)


@inlined
def _filter_group(
    data: Regressions, state: FilterState, model: FilterModel, outlier_state: OutlierState, paths: Floats,
    first: Floats, work: Work, n: int, width: int, zero: Vector,
) -> None:  # fmt: skip
    """The `width` regressions from n on. `zero` is a number or a vector, as their entries are."""
    count, periods, k = data.z.shape
    used = min(width, count - n)
    # Spare lanes repeat the last regression.
    for lane in range(width):
        _load_regression(state, model, outlier_state, work, n + min(lane, used - 1), lane, width)
    begin_smoothing(work, zero)
    z = work.z.flat
    period = work.period.flat
    found = work.paths.flat
    for t in range(periods):
        for lane in range(width):
            regression = n + min(lane, used - 1)
            period[lane] = data.y[regression, t]
            period[width + lane] = data.known[regression, t]
            for j in range(k):
                z[j * width + lane] = data.z[regression, t, j]
        observe(model, work, zero)
        time_step(work, zero)
        for part in range(len(paths)):
            for lane in range(used):
                paths[part, n + lane, t] = found[part * width + lane]
    for lane in range(used):
        _unload_regression(state, outlier_state, first, work, n + lane, lane, width)


@inlined
def _load(destination: Floats, source: Floats, lane: int, width: int) -> None:
    values = source.flat
    places = destination.flat
    for entry in range(source.size):
        places[entry * width + lane] = values[entry]


@inlined
def _unload(destination: Floats, source: Floats, lane: int, width: int) -> None:
    values = source.flat
    places = destination.flat
    for entry in range(destination.size):
        places[entry] = values[entry * width + lane]


@inlined
def _load_regression(
    state: FilterState,
    model: FilterModel,
    outlier_state: OutlierState,
    work: Work,
    n: int,
    lane: int,
    width: int,
) -> None:
    """Copy regression n into a lane."""
    _load(work.mean, state.mean[n], lane, width)
    _load(work.cov, state.cov[n], lane, width)
    _load(work.averages, state.averages[n], lane, width)
    _load(work.drift, model.drift[n], lane, width)
    _load(work.u, model.transition.u[n], lane, width)
    _load(work.v, model.transition.v[n], lane, width)
    _load(work.shift, model.transition.shift[n], lane, width)
    parts = work.outlier_state.flat
    parts[LIMIT * width + lane] = outlier_state.limit[n]
    parts[RECENT * width + lane] = outlier_state.recent[n]
    parts[LEARNT * width + lane] = outlier_state.learnt[n]
    parts[BASE_VARIANCE * width + lane] = model.error_variance[n]


@inlined
def _unload_regression(
    state: FilterState, outlier_state: OutlierState, first: Floats, work: Work, n: int, lane: int, width: int
) -> None:
    _unload(state.mean[n], work.mean, lane, width)
    _unload(state.cov[n], work.cov, lane, width)
    _unload(state.averages[n], work.averages, lane, width)
    _unload(first[n], work.first, lane, width)
    outlier_state.recent[n] = work.outlier_state.flat[RECENT * width + lane]
    outlier_state.learnt[n] = work.outlier_state.flat[LEARNT * width + lane]
