"""Kalman filters of single regressions in covariance form, at O(k²) a period.

The callers standardise the regressors and give a proper start, which is what makes this form accurate.
`known` holds multipliers of the error variance by period, and y is NaN where it is missing.
"""

import math
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.estimation.kernels.outliers import SEEN, Guard, counted, present_limit, weight_of
from tvpdist.linalg._jit.compiled import inlined, kernel

#: A variance that moves stays above this share of its level, however long y is fitted exactly.
LEAST_VARIANCE = 1e-6
#: A series that has never moved has moved once its standardised innovation is above this.
_MOVED = 1e-6
#: A variance that is being learnt sees its first errors whole, however far out they are: it was a guess.
_FIRST_VALUES = 8.0
#: It is a mean with weights that rise in a straight line, until it remembers this many values.
_LONGEST_MEMORY = 64.0


class Series(NamedTuple):
    """n regressions of one width."""

    y: Floats  # (n, T)
    z: Floats  # (n, T, k)
    known: Floats  # (n, T)


class Candidates(NamedTuple):
    """m models of each regression. The last axis is theirs, so that they fill the vector registers."""

    mean: Floats  # (n, k): of the start, shared by all
    start: Floats  # (n, k, m): its variances
    drift: Floats  # (n, k, m): the variances of independent steps
    error: Floats  # (n, m)
    #: (n, k, k): column j is how step j moves the coefficients; (n, 0, 0) for the identity.
    steps: Floats
    #: The decay, the slow decay and the slow weight, as in `Recursion`. Each `error` is a level.
    volatility: Floats


class FilterState(NamedTuple):
    """What is known of the coming period."""

    mean: Floats  # (n, k)
    cov: Floats  # (n, k, k)
    averages: Floats  # (n, 2): the quick and the slow one


class Recursion(NamedTuple):
    """The error variance h is a blend of two exponentially weighted means of E[ε² | data so far]."""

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
def compare(data: Series, models: Candidates, weights: Floats, sums: Floats) -> None:
    """`sums`, (3, n, m), receives every model's Σ log F, Σ v²/F and Σ v² · weights."""
    logs, squares, weighted = sums[0], sums[1], sums[2]
    count, periods, k = data.z.shape
    m, coupled = models.error.shape[1], models.steps.shape[1] > 0
    cov, drift = np.empty((k, k, m)), np.empty((k, k, m))
    mean, pull, gain = np.empty((k, m)), np.empty((k, m)), np.empty(m)
    innovation, spread, product = np.empty(m), np.empty(m), np.empty(m)
    quick, slow, variance, energy = np.empty(m), np.empty(m), np.empty(m), np.empty(m)
    decay, slow_decay, slow_weight = models.volatility[0], models.volatility[1], models.volatility[2]
    for n in range(count):
        for c in range(m):
            quick[c] = slow[c] = models.error[n, c]
        for i in range(k):
            for j in range(i + 1):
                for c in range(m):
                    cov[i, j, c] = models.start[n, i, c] if i == j else 0.0
                    drift[i, j, c] = models.drift[n, i, c] if i == j and not coupled else 0.0
                for step in range(k if coupled else 0):
                    weight = models.steps[n, i, step] * models.steps[n, j, step]
                    for c in range(m if weight else 0):
                        drift[i, j, c] += weight * models.drift[n, step, c]
            for c in range(m):
                mean[i, c] = models.mean[n, i]
        for c in range(m):
            logs[n, c], squares[n, c], weighted[n, c], product[c] = 0.0, 0.0, 0.0, 1.0
        for t in range(periods):
            y, known, weight = data.y[n, t], data.known[n, t], weights[n, t]
            for c in range(m):
                variance[c] = energy[c] = _blend(quick[c], slow[c], slow_weight, models.error[n, c])
            if not math.isnan(y):
                for i in range(k):
                    zi = data.z[n, t, i]
                    for c in range(m):
                        pull[i, c] = cov[i, i, c] * zi
                    for j in range(i):
                        zj = data.z[n, t, j]
                        for c in range(m):
                            pull[i, c] += cov[i, j, c] * zj
                        for c in range(m):
                            pull[j, c] += cov[i, j, c] * zi
                for c in range(m):
                    innovation[c], spread[c] = y, 0.0
                for i in range(k):
                    zi = data.z[n, t, i]
                    for c in range(m):
                        innovation[c] -= mean[i, c] * zi
                        spread[c] += pull[i, c] * zi
                for c in range(m):
                    total = abs(spread[c]) + variance[c] * known
                    product[c] *= total
                    spread[c] = 1.0 / total
                for c in range(m):
                    square = innovation[c] * innovation[c]
                    squares[n, c] += square * spread[c]
                    weighted[n, c] += square * weight
                for c in range(m):
                    square = innovation[c] * innovation[c] * spread[c]
                    energy[c] = _energy(variance[c], variance[c] * known * spread[c], square)
                for i in range(k):
                    for c in range(m):
                        gain[c] = pull[i, c] * spread[c]
                        mean[i, c] += gain[c] * innovation[c]
                    for j in range(i + 1):
                        for c in range(m):
                            cov[i, j, c] -= gain[c] * pull[j, c]
            for i in range(k):
                for j in range(0 if coupled else i, i + 1):
                    for c in range(m):
                        cov[i, j, c] += drift[i, j, c]
            for c in range(m if decay < 1.0 else 0):
                quick[c] += (1.0 - decay) * (energy[c] - quick[c])
                slow[c] += (1.0 - slow_decay) * (energy[c] - slow[c])
            if t % 8 == 7 or t == periods - 1:  # a logarithm costs as much as a period
                for c in range(m):
                    logs[n, c] += math.log(product[c])
                    product[c] = 1.0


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
                for i in range(k):
                    for j in range(k):
                        cov[i, j] += drift[i, j]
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
                energy = _energy(h, share, error * error if learnt < _FIRST_VALUES else seen * seen)
                recent = counted(recent, abs(error) > limit)
                if abs(error) > limit:
                    track.weight[n, t] = weight_of((error / limit) ** 2, share)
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
                        cov[i, j] += drift[i, j] - gain * pull[j]
                if learnt == 0.0 and abs(error) > _MOVED:
                    # The coefficients have taken this first move whole. The variance begins at its guess.
                    learnt = 1.0
                    quick = slow = energy = rule.level[n]
                    seen = math.nan
                elif learnt == 0.0:
                    energy = h
                    seen = math.nan
                elif learnt < math.inf:
                    learnt = min(learnt + 1.0, _LONGEST_MEMORY)
                    least_rate = 2.0 / (learnt + 1.0)
                track.errors[n, t], track.spread[n, t], track.energy[n, t] = seen, spread, energy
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
