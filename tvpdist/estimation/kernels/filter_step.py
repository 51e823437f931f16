"""One period of a single regression's Kalman filter in covariance form, at O(k²).

    v = y - zᵀb;    F = zᵀP z + h · known;    b += P z v / F;    P -= P z zᵀP / F

The time step then applies the transition and adds Q. The error variance h is a blend of a quick and a slow
exponentially weighted mean of E[ε² | data so far]. An outlier enlarges F, as `outliers.py` says. The callers
standardise the regressors and give a proper start, which is what makes this form accurate.

The step is written once, for numbers or for vectors whose lanes hold different regressions. That is why it
chooses with `where`, and not with `if`. The argument `zero` is a number or a vector, and so tells which.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from tvpdist.arrays import Floats
from tvpdist.estimation.kernels.outliers import CLIP_MULTIPLE, counted, present_limit, weight_of
from tvpdist.estimation.kernels.records import FilterModel, FilterPaths
from tvpdist.estimation.kernels.transition import move_covariance, move_vector
from tvpdist.linalg._jit.compiled import inlined
from tvpdist.linalg._jit.vectors import (
    Mask,
    Vector,
    any_lane,
    entries,
    larger,
    magnitude,
    smaller,
    sqrt,
    where,
)

#: A variance that moves stays above this share of σ², however long y is fitted exactly.
LEAST_VARIANCE = 1e-6
#: A series that has never moved has moved once its standardised innovation is above this.
_MOVED = 1e-6
#: Among a learning series' first values, an outlier shows that the guess was wrong, and counts in full.
_FIRST_VALUES = 8.0
#: A value tells as much of the variance as the error has a share in F, but is counted as this at least.
_LEAST_INFORMATION = 0.2
#: A learnt variance is a mean with weights that rise linearly, until it remembers this many values.
_LONGEST_MEMORY = 64.0
#: The entries of `Work.outlier_state`.
LIMIT, RECENT, LEARNT, BASE_VARIANCE = range(4)


class Work(NamedTuple):
    """The regression in hand. In lanes, each array has one more axis, which is the last."""

    mean: Floats  # (k)
    cov: Floats  # (k, k)
    drift: Floats  # (k, k)
    u: Floats  # (m, k), as in `TransitionFactors`
    v: Floats  # (m, k)
    shift: Floats  # (m)
    outlier_state: Floats  # (4): the three parts of an `OutlierState`, and σ²
    averages: Floats  # (2)
    first: Floats  # (2, k) or (2, 0): the means and variances of the first period's coefficients
    cross: Floats  # (k, k) or (0, k): the covariance of the first period's coefficients with this one's
    z: Floats  # (k)
    period: Floats  # (2): y and `known`
    projection: Floats  # (k): P z
    paths: Floats  # (6), in the order of `FilterPaths`


def work_for(empty: Callable[..., Floats], k: int, factors: int, smoothed: int) -> Work:
    """For a transition of so many `factors`. `smoothed` is k if the start is to be smoothed, and else 0."""
    return Work(
        mean=empty(k),
        cov=empty(k, k),
        drift=empty(k, k),
        u=empty(factors, k),
        v=empty(factors, k),
        shift=empty(factors),
        outlier_state=empty(4),
        averages=empty(2),
        first=empty(2, smoothed),
        cross=empty(smoothed, k),
        z=empty(k),
        period=empty(2),
        projection=empty(k),
        paths=empty(len(FilterPaths._fields)),
    )


@inlined
def begin_smoothing(work: Work, zero: Vector) -> None:
    """The fixed-point smoother carries a copy of the first period's coefficients, which does not drift."""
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
def observe(model: FilterModel, work: Work, zero: Vector) -> None:
    """Predict y, judge its innovation, and update the coefficients and the error variance."""
    outlier_state = entries(work.outlier_state, zero)
    averages = entries(work.averages, zero)
    period = entries(work.period, zero)
    paths = entries(work.paths, zero)
    learnt = outlier_state[LEARNT]
    known = period[1]
    observed = period[0] == period[0]  # false for NaN
    variance = moving_variance(averages[0], averages[1], model.slow_weight, outlier_state[BASE_VARIANCE])

    innovation, explained = _predict(work, observed, zero)
    innovation_variance = explained + variance * known
    inverse_root = where(observed, 1.0 / sqrt(innovation_variance), 0.0)
    standardised = innovation * inverse_root
    share = variance * known * inverse_root * inverse_root

    # A series that has never moved has no outliers.
    limit = where(learnt > 0.0, present_limit(outlier_state[LIMIT], outlier_state[RECENT]), math.inf)
    outlier = magnitude(standardised) > limit
    clipped = smaller(larger(standardised, 0.0 - CLIP_MULTIPLE * limit), CLIP_MULTIPLE * limit)
    error_square = expected_square(variance, share, clipped * clipped)
    weight = zero + 1.0
    if any_lane(outlier):
        excess = standardised / limit
        weight = where(outlier, weight_of(excess * excess, share), 1.0)
        refutes_guess = outlier & (learnt < _FIRST_VALUES)
        error_square = where(refutes_guess, (innovation * innovation - explained) / known, error_square)
        inverse_root = where(outlier, inverse_root / magnitude(excess), inverse_root)
    outlier_state[RECENT] = where(observed, counted(outlier_state[RECENT], outlier), outlier_state[RECENT])
    _update(work, inverse_root, innovation * inverse_root, zero)

    error_square = where(observed, error_square, variance)
    # A series that is still learning its variance forgets its guess faster than the decays would.
    least_rate = zero
    if any_lane(learnt < math.inf):
        dormant = observed & (learnt == 0.0)
        clipped = where(dormant, math.nan, clipped)
        # The coefficients take a series' first move whole. Its variance then begins at its guess.
        wakes = dormant & (magnitude(standardised) > _MOVED)
        error_square = where(wakes, outlier_state[BASE_VARIANCE], where(dormant, variance, error_square))
        averages[0] = where(wakes, error_square, averages[0])
        averages[1] = where(wakes, error_square, averages[1])
        learning = observed & (learnt > 0.0) & (learnt < math.inf)
        remembered = smaller(learnt + larger(share, _LEAST_INFORMATION), _LONGEST_MEMORY)
        least_rate = where(learning, 2.0 / (remembered + 1.0), 0.0)
        outlier_state[LEARNT] = where(wakes, 1.0, where(learning, remembered, learnt))
    averages[0] = averages[0] + larger(least_rate, 1.0 - model.decay) * (error_square - averages[0])
    averages[1] = averages[1] + larger(least_rate, 1.0 - model.slow_decay) * (error_square - averages[1])

    paths[0] = variance
    paths[1] = weight
    paths[2] = where(observed, standardised, math.nan)
    paths[3] = where(observed, clipped, math.nan)
    paths[4] = where(observed, innovation_variance, math.nan)
    paths[5] = where(observed, error_square, math.nan)


@inlined
def moving_variance(quick: Vector, slow: Vector, slow_weight: float, base_variance: Vector) -> Vector:
    """h, from the two means."""
    return larger(quick + slow_weight * (slow - quick), LEAST_VARIANCE * base_variance)


@inlined
def expected_square(variance: Vector, share: Vector, square: Vector) -> Vector:
    """E[ε² | data so far], from the error's share h / F of the innovation's variance, and v² / F."""
    return variance * (share * square + 1.0 - share)


@inlined
def _predict(work: Work, observed: Mask, zero: Vector) -> tuple[Vector, Vector]:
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
def _update(work: Work, inverse_root: Vector, error: Vector, zero: Vector) -> None:
    """The measurement update, given 1 / √F and v / √F."""
    k = len(work.mean)
    mean = entries(work.mean, zero)
    cov = entries(work.cov, zero)
    z = entries(work.z, zero)
    gain = entries(work.projection, zero)
    first = entries(work.first, zero)
    cross = entries(work.cross, zero)
    for i in range(k):
        gain[i] = gain[i] * inverse_root
    # `gain` is now the Kalman gain times √F. The first period's coefficients are updated likewise.
    for i in range(len(work.cross)):
        total = zero
        for j in range(k):
            total = total + cross[i, j] * z[j]
        first_gain = total * inverse_root
        first[0, i] = first[0, i] + first_gain * error
        first[1, i] = first[1, i] - first_gain * first_gain
        for j in range(k):
            cross[i, j] = cross[i, j] - first_gain * gain[j]
    for i in range(k):
        row_gain = gain[i]
        mean[i] = mean[i] + row_gain * error
        for j in range(k):
            cov[i, j] = cov[i, j] - row_gain * gain[j]


@inlined
def time_step(work: Work, zero: Vector) -> None:
    """Apply each factor of the transition, and add Q."""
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
