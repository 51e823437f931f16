"""Kalman filters of single regressions in covariance form, at O(k²) a period.

The callers standardise the regressors and give a proper start, which is what makes this form accurate.
`known` holds multipliers of the error variance by period, and y is NaN where it is missing.
"""

import math
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.estimation.kernels.outliers import SEEN, Guard, counted, present_limit, weight_of
from tvpdist.estimation.kernels.transition import Moves, move_covariance, move_vector
from tvpdist.linalg._jit.compiled import inlined, kernel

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


@inlined
def _blend(quick: float, slow: float, slow_weight: float, level: float) -> float:
    return max(quick + slow_weight * (slow - quick), LEAST_VARIANCE * level)


@inlined
def _energy(variance: float, share: float, square: float) -> float:
    """E[ε² | data so far], from the error's share h / F of the innovation's variance, and v² / F."""
    return variance * (share * square + 1.0 - share)


@kernel
def follow(
    data: Series, state: FilterState, rule: Recursion, guard: Guard, track: Track, first: Floats
) -> None:
    """Filter with an error variance that follows the errors, and leave `state` at the period after.

    Outliers lose weight as `guard` says; see `outliers.py`.

    `first`, (n, 2, k) or (n, 2, 0), receives the means and variances of the first period's coefficients
    given all periods, by the fixed-point smoother.
    """
    count, periods, k = data.z.shape
    smoothed = first.shape[2]
    pull, cross = np.empty(k), np.empty((smoothed, k))
    for n in range(count):
        mean, cov, drift = state.mean[n], state.cov[n], rule.drift[n]
        quick, slow = state.averages[n, 0], state.averages[n, 1]
        recent = guard.recent[n]
        learnt = guard.learnt[n]
        for i in range(smoothed):
            first[n, 0, i], first[n, 1, i] = mean[i], cov[i, i]
            for j in range(k):
                cross[i, j] = cov[i, j]
        for t in range(periods):
            h = _blend(quick, slow, rule.slow_weight, rule.level[n])
            track.variance[n, t], innovation, energy = h, data.y[n, t], h
            track.weight[n, t] = 1.0
            least_rate = 0.0
            if math.isnan(innovation):
                track.surprise[n, t] = track.errors[n, t] = math.nan
                track.spread[n, t] = track.energy[n, t] = math.nan
            else:
                explained, known = 0.0, data.known[n, t]
                for i in range(k):
                    total = 0.0
                    for j in range(k):
                        total += cov[i, j] * data.z[n, t, j]
                    pull[i] = total
                    explained += total * data.z[n, t, i]
                    innovation -= mean[i] * data.z[n, t, i]
                spread = abs(explained) + h * known
                root = 1.0 / math.sqrt(spread)
                error, share = innovation * root, h * known * root * root
                track.surprise[n, t] = error
                limit = present_limit(guard.limit[n], recent) if learnt > 0.0 else math.inf
                seen = min(max(error, -SEEN * limit), SEEN * limit)
                energy = _energy(h, share, seen * seen)
                recent = counted(recent, abs(error) > limit)
                if abs(error) > limit:
                    track.weight[n, t] = weight_of((error / limit) ** 2, share)
                    if learnt < _FIRST_VALUES:
                        energy = (innovation * innovation - abs(explained)) / known
                    root *= limit / abs(error)
                    error = innovation * root
                for i in range(k):
                    pull[i] *= root
                for i in range(smoothed):
                    total = 0.0
                    for j in range(k):
                        total += cross[i, j] * data.z[n, t, j]
                    total *= root
                    first[n, 0, i] += total * error
                    first[n, 1, i] -= total * total
                    for j in range(k):
                        cross[i, j] -= total * pull[j]
                for i in range(k):
                    gain = pull[i]
                    mean[i] += gain * error
                    for j in range(k):
                        cov[i, j] -= gain * pull[j]
                if learnt == 0.0 and abs(error) > _MOVED:
                    # The coefficients have taken this first move whole. The variance begins at its guess.
                    learnt = 1.0
                    quick = slow = energy = rule.level[n]
                    seen = math.nan
                elif learnt == 0.0:
                    energy = h
                    seen = math.nan
                elif learnt < math.inf:
                    learnt = min(learnt + max(share, _LEAST_LESSON), _LONGEST_MEMORY)
                    least_rate = 2.0 / (learnt + 1.0)
                track.errors[n, t], track.spread[n, t], track.energy[n, t] = seen, spread, energy
            for f in range(rule.moves.u.shape[1]):
                u = rule.moves.u[n, f]
                v = rule.moves.v[n, f]
                move_vector(mean, u, v, rule.moves.shift[n, f])
                move_covariance(cov, u, v, pull)
                for i in range(smoothed):
                    move_vector(cross[i], u, v, 0.0)
            for i in range(k):
                for j in range(k):
                    cov[i, j] += drift[i, j]
            quick += max(1.0 - rule.decay, least_rate) * (energy - quick)
            slow += max(1.0 - rule.slow_decay, least_rate) * (energy - slow)
        state.averages[n, 0], state.averages[n, 1] = quick, slow
        guard.recent[n] = recent
        guard.learnt[n] = learnt


def followed(
    data: Series, state: FilterState, rule: Recursion, guard: Guard, first: Floats | None = None
) -> Track:
    """`follow`, with room made for what it finds."""
    track = Track(*np.empty((len(Track._fields), *data.y.shape)))
    follow(data, state, rule, guard, track, np.empty((len(data.y), 2, 0)) if first is None else first)
    return track
