"""The likelihoods of many candidate models of each regression, one candidate in each vector lane.

Each is the Kalman filter of `filter_step.py`, with the error variance h · known:

    m = P z;    F = zᵀ m + h · known;    v = y - zᵀ b;    b += m v / F;    P += Q - m mᵀ / F

A period's change of P is made in the next period, in the same pass over P that forms m.
"""

import math
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.estimation.kernels.filter_step import expected_square, moving_variance
from tvpdist.estimation.kernels.records import Regressions
from tvpdist.linalg._jit.compiled import inlined, routine
from tvpdist.linalg._jit.vectors import WIDTH, any_lane, empty_vectors, filled, magnitude, vectors

#: The product of the F goes into the sum of logarithms once it is this far from 1.
_WIDEST_PRODUCT = 1e100


class Candidates(NamedTuple):
    """m models of each of n regressions."""

    mean: Floats  # (n, k): of the start, shared by all
    start: Floats  # (n, k, m): its variances
    drift: Floats  # (n, k, m): the variances of independent steps
    error: Floats  # (n, m)
    #: (n, k, k): column j is how step j moves the coefficients; (n, 0, 0) for the identity.
    steps: Floats
    #: The decay, the slow decay and the slow weight, as in `FilterModel`. Each `error` is a σ².
    volatility: Floats
    #: The transition, in f factors: each adds `gains` (n, f, m) times one coefficient to another or itself.
    #: `links` (n, f, 2) are the place of the coefficient that moves, and of the one that is added.
    links: Ints
    gains: Floats


class _Lanes(NamedTuple):
    """WIDTH candidates of one regression. A symmetric matrix has its lower triangle, row after row."""

    mean: Floats  # (k)
    cov: Floats  # (k (k + 1) / 2)
    drift: Floats  # likewise, or (k) if it is diagonal
    projections: Floats  # (2, k): m of the last period and of this one, in turn
    base_variance: Floats  # (1): σ²
    gains: Floats  # (f)
    sums: Floats  # (4): Σ log F, Σ v² / F, Σ v² · weights, and the product of the F not yet in the first


def compare(data: Regressions, models: Candidates, weights: Floats) -> Floats:
    """Every model's Σ log F, Σ v²/F and Σ v² · weights, as (3, n, m)."""
    k = data.z.shape[2]
    triangle = k * (k + 1) // 2
    lanes = _Lanes(
        mean=empty_vectors(k),
        cov=empty_vectors(triangle),
        drift=empty_vectors(triangle if models.steps.shape[1] else k),
        projections=empty_vectors(2, k),
        base_variance=empty_vectors(1),
        gains=empty_vectors(max(models.gains.shape[1], 1)),
        sums=empty_vectors(4),
    )
    sums = np.empty((3, *models.error.shape))
    _compare(data, Candidates._make(map(np.ascontiguousarray, models)), weights, lanes, sums)
    return sums


@routine()
def _compare(data: Regressions, models: Candidates, weights: Floats, lanes: _Lanes, sums: Floats) -> None:
    count, candidates = models.error.shape
    for n in range(count):
        for first in range(0, candidates, WIDTH):
            _start(models, n, first, lanes)
            _filter(
                data.y[n], data.z[n], data.known[n], weights[n], models.volatility, models.links[n], lanes
            )
            for lane in range(min(WIDTH, candidates - first)):
                for which in range(3):
                    sums[which, n, first + lane] = lanes.sums[which, lane]


@inlined
def _start(models: Candidates, n: int, first: int, lanes: _Lanes) -> None:
    """Deal the candidates from `first` on into the lanes. Spare lanes repeat the last."""
    k = len(lanes.mean)
    cov = vectors(lanes.cov)
    drift = vectors(lanes.drift)
    step_variances = lanes.projections[0]
    for place in range(len(lanes.cov)):
        cov[place] = 0.0
    for lane in range(WIDTH):
        candidate = min(first + lane, models.error.shape[1] - 1)
        lanes.base_variance[0, lane] = models.error[n, candidate]
        for i in range(k):
            lanes.mean[i, lane] = models.mean[n, i]
            lanes.cov[i * (i + 3) // 2, lane] = models.start[n, i, candidate]
            step_variances[i, lane] = models.drift[n, i, candidate]
        for factor in range(models.gains.shape[1]):
            lanes.gains[factor, lane] = models.gains[n, factor, candidate]
    variances = vectors(step_variances)
    place = 0
    for i in range(k):
        if models.steps.shape[1] == 0:
            drift[i] = variances[i]
            continue
        for j in range(i + 1):
            entry = filled(0.0)
            for step in range(k):
                loading = models.steps[n, i, step] * models.steps[n, j, step]
                if loading != 0.0:
                    entry = entry + loading * variances[step]
            drift[place] = entry
            place += 1


@inlined
def _filter(
    y: Floats, z: Floats, known: Floats, weights: Floats, volatility: Floats, links: Ints, lanes: _Lanes
) -> None:
    k = len(lanes.mean)
    diagonal_drift = len(lanes.drift) == k
    mean = vectors(lanes.mean)
    cov = vectors(lanes.cov)
    drift = vectors(lanes.drift)
    projections = vectors(lanes.projections)
    sums = vectors(lanes.sums)
    decay = volatility[0]
    slow_decay = volatility[1]
    slow_weight = volatility[2]
    quick = slow = base_variance = vectors(lanes.base_variance)[0]
    for i in range(k):
        projections[1, i] = 0.0
    for which in range(4):
        sums[which] = 1.0 if which == 3 else 0.0

    precision = filled(0.0)  # 1 / F of the last observed period
    steps = 0.0  # of drift since then
    now = 0
    for t in range(len(y)):
        variance = moving_variance(quick, slow, slow_weight, base_variance)
        error_square = variance
        if not math.isnan(y[t]):
            last = 1 - now
            place = 0
            for i in range(k):
                gain = projections[last, i] * precision
                projection = filled(0.0)
                for j in range(i):
                    entry = cov[place] - gain * projections[last, j]
                    if not diagonal_drift:
                        entry = entry + steps * drift[place]
                    cov[place] = entry
                    projection = projection + entry * z[t, j]
                    projections[now, j] = projections[now, j] + entry * z[t, i]
                    place += 1
                added = steps * drift[i if diagonal_drift else place]
                entry = cov[place] - gain * projections[last, i] + added
                cov[place] = entry
                projections[now, i] = projection + entry * z[t, i]
                place += 1

            innovation = filled(y[t])
            explained = filled(0.0)
            for i in range(k):
                innovation = innovation - mean[i] * z[t, i]
                explained = explained + projections[now, i] * z[t, i]
            of_error = variance * known[t]
            innovation_variance = magnitude(explained) + of_error
            precision = 1.0 / innovation_variance
            weighted_innovation = innovation * precision
            for i in range(k):
                mean[i] = mean[i] + projections[now, i] * weighted_innovation

            square = innovation * weighted_innovation
            error_square = expected_square(variance, of_error * precision, square)
            sums[1] = sums[1] + square
            sums[2] = sums[2] + innovation * innovation * weights[t]
            sums[3] = sums[3] * innovation_variance
            if any_lane((sums[3] > _WIDEST_PRODUCT) | (sums[3] < 1.0 / _WIDEST_PRODUCT)):
                _take_logarithms(lanes.sums)
            steps = 0.0
            now = last
        if len(links) > 0:
            _move(lanes, links, steps, 1 - now)
            steps = 0.0
        steps += 1.0
        if decay < 1.0:
            quick = quick + (1.0 - decay) * (error_square - quick)
            slow = slow + (1.0 - slow_decay) * (error_square - slow)
    _take_logarithms(lanes.sums)


@inlined
def _packed(i: int, j: int) -> int:
    """The place of an entry of a symmetric matrix."""
    row = max(i, j)
    return row * (row + 1) // 2 + min(i, j)


@routine()
def _move(lanes: _Lanes, links: Ints, steps: float, last: int) -> None:
    """The transition: add the `steps` of drift that P still lacks, and then move b, P and the `last` m."""
    k = len(lanes.mean)
    mean = vectors(lanes.mean)
    cov = vectors(lanes.cov)
    drift = vectors(lanes.drift)
    projections = vectors(lanes.projections)
    if steps > 0.0:
        for entry in range(len(lanes.drift)):
            place = _packed(entry, entry) if len(lanes.drift) == k else entry
            cov[place] = cov[place] + steps * drift[entry]
    for factor in range(len(links)):
        target = links[factor, 0]
        source = links[factor, 1]
        gain = vectors(lanes.gains)[factor]
        mean[target] = mean[target] + gain * mean[source]
        projections[last, target] = projections[last, target] + gain * projections[last, source]
        added = 2.0 * cov[_packed(target, source)] + gain * cov[_packed(source, source)]
        cov[_packed(target, target)] = cov[_packed(target, target)] + gain * added
        for j in range(k):
            if j != target:
                cov[_packed(target, j)] = cov[_packed(target, j)] + gain * cov[_packed(source, j)]


@inlined
def _take_logarithms(sums: Floats) -> None:
    for lane in range(WIDTH):
        sums[0, lane] += math.log(sums[3, lane])
        sums[3, lane] = 1.0
