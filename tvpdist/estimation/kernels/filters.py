"""Kalman filters of single regressions in covariance form, at O(k²) a period.

The callers standardise the regressors and give a proper start, which is what makes this form accurate.
`known` holds multipliers of the error variance by period, and y is NaN where it is missing.

The filter is written once, for numbers or for vectors. Small regressions go through it WIDTH at a time, one
in each lane, and large ones singly. That is why it chooses with `where`, and not with `if`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.estimation.kernels.outliers import SEEN, Guard, counted, present_limit, weight_of
from tvpdist.estimation.kernels.transition import Moves, move_covariance, move_vector
from tvpdist.linalg._jit.compiled import inlined, kernel
from tvpdist.linalg._jit.vectors import (
    WIDTH,
    Mask,
    Vector,
    any_lane,
    empty_vectors,
    entries,
    filled,
    larger,
    magnitude,
    smaller,
    sqrt,
    where,
)

#: A variance that moves stays above this share of its level, however long y is fitted exactly.
LEAST_VARIANCE = 1e-6
#: A series that has never moved has moved once its standardised innovation is above this.
_MOVED = 1e-6
#: Among a learning series' first values, an outlier shows that the guess was wrong, and counts in full.
_FIRST_VALUES = 8.0
#: A value tells as much of the variance as the error has a share in F, but is counted as this at least.
_LEAST_LESSON = 0.2
#: A learnt variance is a mean with weights that rise linearly, until it remembers this many values.
_LONGEST_MEMORY = 64.0
#: Lanes pay for at least so many regressions, while their covariances stay in the processor's cache.
_FEWEST_IN_LANES, _WIDEST_IN_LANES = 6, 24


class Series(NamedTuple):
    """n regressions of one width."""

    y: Floats  # (n, T)
    z: Floats  # (n, T, k)
    known: Floats  # (n, T)


class FilterState(NamedTuple):
    """What is known of the coming period."""

    mean: Floats  # (n, k)
    cov: Floats  # (n, k, k)
    averages: Floats  # (n, 2): the quick and the slow one


class Recursion(NamedTuple):
    """The error variance h is a blend of two exponentially weighted means of E[ε² | data so far]."""

    moves: Moves
    drift: Floats  # (n, k, k)
    level: Floats  # (n,)
    decay: float
    slow_decay: float
    slow_weight: float


class Track(NamedTuple):
    """Each (n, T). Where y is missing the weight is 1, and what follows it is NaN."""

    variance: Floats  # h
    weight: Floats  # w: the value was taken as if its error had the variance h / w
    surprise: Floats  # the innovation v over its standard deviation
    errors: Floats  # the same as variances see it, with outliers cut short
    spread: Floats  # the innovation's variance F, before any weight
    energy: Floats  # E[ε² | data so far]


_LIMIT, _RECENT, _LEARNT, _LEVEL = range(4)


class _Work(NamedTuple):
    """The regression in hand. In lanes, each array has one more axis, which is the last."""

    mean: Floats  # (k)
    cov: Floats  # (k, k)
    drift: Floats  # (k, k)
    u: Floats  # (m, k), as in `Moves`
    v: Floats  # (m, k)
    shift: Floats  # (m)
    guard: Floats  # (4): its three parts, and the level
    averages: Floats  # (2)
    first: Floats  # (2, k) or (2, 0)
    cross: Floats  # (k, k) or (0, k): the covariance of the first period's coefficients with this one's
    z: Floats  # (k)
    period: Floats  # (2): y and `known`
    projection: Floats  # (k): P z
    track: Floats  # (6), in the order of `Track`


def _empty_numbers(*shape: int) -> Floats:
    return np.empty(shape)


def _work(empty: Callable[..., Floats], k: int, factors: int, smoothed: int) -> _Work:
    return _Work(
        mean=empty(k),
        cov=empty(k, k),
        drift=empty(k, k),
        u=empty(factors, k),
        v=empty(factors, k),
        shift=empty(factors),
        guard=empty(4),
        averages=empty(2),
        first=empty(2, smoothed),
        cross=empty(smoothed, k),
        z=empty(k),
        period=empty(2),
        projection=empty(k),
        track=empty(len(Track._fields)),
    )


def followed(
    data: Series, state: FilterState, rule: Recursion, guard: Guard, first: Floats | None = None
) -> Track:
    """Filter with an error variance that follows the errors, and leave `state` at the period after.

    Outliers lose weight as `guard` says; see `outliers.py`. `first`, (n, 2, k), receives the means and
    variances of the first period's coefficients given all periods, by the fixed-point smoother.
    """
    count, periods, k = data.z.shape
    if first is None:
        first = np.empty((count, 2, 0))
    track = np.empty((len(Track._fields), count, periods))
    sizes = k, rule.moves.u.shape[1], first.shape[2]
    if count >= _FEWEST_IN_LANES and k <= _WIDEST_IN_LANES:
        _follow_in_lanes(data, state, rule, guard, track, first, _work(empty_vectors, *sizes))
    else:
        _follow_singly(data, state, rule, guard, track, first, _work(_empty_numbers, *sizes))
    return Track(*track)


@kernel
def _follow_in_lanes(
    data: Series, state: FilterState, rule: Recursion, guard: Guard, track: Floats, first: Floats, work: _Work
) -> None:
    for n in range(0, len(data.y), WIDTH):
        _follow(data, state, rule, guard, track, first, work, n, WIDTH, filled(0.0))


@kernel
def _follow_singly(
    data: Series, state: FilterState, rule: Recursion, guard: Guard, track: Floats, first: Floats, work: _Work
) -> None:
    for n in range(len(data.y)):
        _follow(data, state, rule, guard, track, first, work, n, 1, 0.0)


@inlined
def _follow(
    data: Series, state: FilterState, rule: Recursion, guard: Guard, track: Floats, first: Floats,
    work: _Work, n: int, width: int, zero: Vector,
) -> None:  # fmt: skip
    """The `width` regressions from n on. `zero` is a number or a vector, as their entries are."""
    count, periods, k = data.z.shape
    used = min(width, count - n)
    for lane in range(width):
        _take_up(state, rule, guard, work, n + min(lane, used - 1), lane, width)
    _begin_smoothing(work, zero)
    z = work.z.flat
    period = work.period.flat
    found = work.track.flat
    for t in range(periods):
        for lane in range(width):
            own = n + min(lane, used - 1)
            period[lane] = data.y[own, t]
            period[width + lane] = data.known[own, t]
            for j in range(k):
                z[j * width + lane] = data.z[own, t, j]
        _filter_period(rule, work, zero)
        _time_step(work, zero)
        for part in range(len(track)):
            for lane in range(used):
                track[part, n + lane, t] = found[part * width + lane]
    for lane in range(used):
        _put_back(state, guard, first, work, n + lane, lane, width)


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
def _take_up(
    state: FilterState, rule: Recursion, guard: Guard, work: _Work, n: int, lane: int, width: int
) -> None:
    _load(work.mean, state.mean[n], lane, width)
    _load(work.cov, state.cov[n], lane, width)
    _load(work.averages, state.averages[n], lane, width)
    _load(work.drift, rule.drift[n], lane, width)
    _load(work.u, rule.moves.u[n], lane, width)
    _load(work.v, rule.moves.v[n], lane, width)
    _load(work.shift, rule.moves.shift[n], lane, width)
    parts = work.guard.flat
    parts[_LIMIT * width + lane] = guard.limit[n]
    parts[_RECENT * width + lane] = guard.recent[n]
    parts[_LEARNT * width + lane] = guard.learnt[n]
    parts[_LEVEL * width + lane] = rule.level[n]


@inlined
def _put_back(
    state: FilterState, guard: Guard, first: Floats, work: _Work, n: int, lane: int, width: int
) -> None:
    _unload(state.mean[n], work.mean, lane, width)
    _unload(state.cov[n], work.cov, lane, width)
    _unload(state.averages[n], work.averages, lane, width)
    _unload(first[n], work.first, lane, width)
    guard.recent[n] = work.guard.flat[_RECENT * width + lane]
    guard.learnt[n] = work.guard.flat[_LEARNT * width + lane]


@inlined
def _begin_smoothing(work: _Work, zero: Vector) -> None:
    mean = entries(work.mean, zero)
    cov = entries(work.cov, zero)
    first = entries(work.first, zero)
    cross = entries(work.cross, zero)
    for i in range(len(work.cross)):
        first[0, i] = mean[i]
        first[1, i] = cov[i, i]
        for j in range(len(work.mean)):
            cross[i, j] = cov[i, j]


@inlined
def _filter_period(rule: Recursion, work: _Work, zero: Vector) -> None:
    """Predict y, judge its innovation, and update the coefficients and the error variance."""
    guard = entries(work.guard, zero)
    averages = entries(work.averages, zero)
    period = entries(work.period, zero)
    track = entries(work.track, zero)
    learnt = guard[_LEARNT]
    known = period[1]
    observed = period[0] == period[0]
    variance = error_variance(averages[0], averages[1], rule.slow_weight, guard[_LEVEL])

    innovation, explained = _predict(work, observed, zero)
    spread = explained + variance * known
    root = where(observed, 1.0 / sqrt(spread), 0.0)
    surprise = innovation * root
    share = variance * known * root * root

    limit = where(learnt > 0.0, present_limit(guard[_LIMIT], guard[_RECENT]), math.inf)
    outlier = magnitude(surprise) > limit
    seen = smaller(larger(surprise, 0.0 - SEEN * limit), SEEN * limit)
    energy = expected_square(variance, share, seen * seen)
    weight = zero + 1.0
    if any_lane(outlier):
        excess = surprise / limit
        weight = where(outlier, weight_of(excess * excess, share), 1.0)
        refutes_guess = outlier & (learnt < _FIRST_VALUES)
        energy = where(refutes_guess, (innovation * innovation - explained) / known, energy)
        root = where(outlier, root / magnitude(excess), root)
    guard[_RECENT] = where(observed, counted(guard[_RECENT], outlier), guard[_RECENT])
    _update(work, root, innovation * root, zero)

    energy = where(observed, energy, variance)
    least_rate = zero
    if any_lane(learnt < math.inf):
        dormant = observed & (learnt == 0.0)
        seen = where(dormant, math.nan, seen)
        # The coefficients take a series' first move whole. Its variance then begins at its guess.
        wakes = dormant & (magnitude(surprise) > _MOVED)
        energy = where(wakes, guard[_LEVEL], where(dormant, variance, energy))
        averages[0] = where(wakes, energy, averages[0])
        averages[1] = where(wakes, energy, averages[1])
        learning = observed & (learnt > 0.0) & (learnt < math.inf)
        remembered = smaller(learnt + larger(share, _LEAST_LESSON), _LONGEST_MEMORY)
        least_rate = where(learning, 2.0 / (remembered + 1.0), 0.0)
        guard[_LEARNT] = where(wakes, 1.0, where(learning, remembered, learnt))
    averages[0] = averages[0] + larger(least_rate, 1.0 - rule.decay) * (energy - averages[0])
    averages[1] = averages[1] + larger(least_rate, 1.0 - rule.slow_decay) * (energy - averages[1])

    track[0] = variance
    track[1] = weight
    track[2] = where(observed, surprise, math.nan)
    track[3] = where(observed, seen, math.nan)
    track[4] = where(observed, spread, math.nan)
    track[5] = where(observed, energy, math.nan)


@inlined
def error_variance(quick: Vector, slow: Vector, slow_weight: float, level: Vector) -> Vector:
    return larger(quick + slow_weight * (slow - quick), LEAST_VARIANCE * level)


@inlined
def expected_square(variance: Vector, share: Vector, square: Vector) -> Vector:
    """E[ε² | data so far], from the error's share h / F of the innovation's variance, and v² / F."""
    return variance * (share * square + 1.0 - share)


@inlined
def _predict(work: _Work, observed: Mask, zero: Vector) -> tuple[Vector, Vector]:
    """Form P z. Returns the innovation and zᵀP z, which are zero where nothing is observed."""
    k = len(work.mean)
    mean = entries(work.mean, zero)
    cov = entries(work.cov, zero)
    z = entries(work.z, zero)
    projection = entries(work.projection, zero)
    for j in range(k):
        z[j] = where(observed, z[j], 0.0)
    innovation = where(observed, entries(work.period, zero)[0], 0.0)
    explained = zero
    for i in range(k):
        total = zero
        for j in range(k):
            total = total + cov[i, j] * z[j]
        projection[i] = total
        explained = explained + total * z[i]
        innovation = innovation - mean[i] * z[i]
    return innovation, magnitude(explained)


@inlined
def _update(work: _Work, root: Vector, error: Vector, zero: Vector) -> None:
    """The measurement update, given 1 / √F and v / √F."""
    k = len(work.mean)
    mean = entries(work.mean, zero)
    cov = entries(work.cov, zero)
    z = entries(work.z, zero)
    gain = entries(work.projection, zero)
    first = entries(work.first, zero)
    cross = entries(work.cross, zero)
    for i in range(k):
        gain[i] = gain[i] * root
    for i in range(len(work.cross)):
        total = zero
        for j in range(k):
            total = total + cross[i, j] * z[j]
        first_gain = total * root
        first[0, i] = first[0, i] + first_gain * error
        first[1, i] = first[1, i] - first_gain * first_gain
        for j in range(k):
            cross[i, j] = cross[i, j] - first_gain * gain[j]
    for i in range(k):
        own_gain = gain[i]
        mean[i] = mean[i] + own_gain * error
        for j in range(k):
            cov[i, j] = cov[i, j] - own_gain * gain[j]


@inlined
def _time_step(work: _Work, zero: Vector) -> None:
    k = len(work.mean)
    cov = entries(work.cov, zero)
    drift = entries(work.drift, zero)
    for factor in range(len(work.shift)):
        u = entries(work.u[factor], zero)
        v = entries(work.v[factor], zero)
        move_vector(entries(work.mean, zero), u, v, k, entries(work.shift, zero)[factor])
        move_covariance(cov, u, v, k, entries(work.projection, zero))
        for i in range(len(work.cross)):
            move_vector(entries(work.cross[i], zero), u, v, k, zero)
    for i in range(k):
        for j in range(k):
            cov[i, j] = cov[i, j] + drift[i, j]
